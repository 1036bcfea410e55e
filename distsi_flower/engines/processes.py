"""Child processes that end, with all their descendants, when we are done with them."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from types import FrameType
from typing import IO, NoReturn

import psutil

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class ProcessTree:
    """Flower and Ray detach their helpers, so each is found by the session that it is in."""

    def __init__(self, environment: Mapping[str, str], folder: Path) -> None:
        self._environment = environment
        self._folder = folder
        self._children: list[subprocess.Popen[str]] = []
        self._sessions: set[int] = set()

    def start(
        self, command: Sequence[str], output: IO[str] | int | None = subprocess.PIPE
    ) -> subprocess.Popen[str]:
        child = subprocess.Popen(
            command,
            env=self._environment,
            cwd=self._folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )
        self._children.append(child)
        self._sessions.add(child.pid)
        return child

    def lines(self, child: subprocess.Popen[str]) -> Iterator[str]:
        """The child's output, until it ends. A helper that outlives it would hold the pipe open."""
        queue: SimpleQueue[str | None] = SimpleQueue()

        def read() -> None:
            with suppress(ValueError):  # The pipe is closed when the tree is killed.
                for line in child.stdout or ():
                    queue.put(line)
            queue.put(None)

        threading.Thread(target=read, daemon=True).start()
        surveyed = 0.0
        while True:
            if time.monotonic() > surveyed + 1:
                self.survey()
                surveyed = time.monotonic()
            try:
                if (line := queue.get(timeout=1)) is None:
                    return
                yield line
            except Empty:
                if child.poll() is not None:
                    return

    def all_are_running(self) -> bool:
        self.survey()
        return all(child.poll() is None for child in self._children)

    def ask_to_end(self, seconds: float) -> None:
        self.survey()
        for child in reversed(self._children):
            child.terminate()
            with suppress(subprocess.TimeoutExpired):
                child.wait(seconds)

    def survey(self) -> set[psutil.Process]:
        """Every living member. Call it now and then, since an orphan forgets its parent."""
        members: set[psutil.Process] = set()
        for child in self._children:
            if child.poll() is None:
                with suppress(psutil.Error):
                    parent = psutil.Process(child.pid)
                    members.update([parent, *parent.children(recursive=True)])
        self._sessions.update(filter(None, map(_session, members)))
        members.update(each for each in psutil.process_iter() if _session(each) in self._sessions)
        return set(filter(_is_alive, members))

    def kill(self) -> None:
        # One may start another while we look, so go on until a survey finds none.
        killed: set[psutil.Process] = set()
        while members := self.survey():
            killed |= members
            for member in members:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        for child in self._children:
            child.wait()
            if child.stdout:
                child.stdout.close()
        # The system takes a moment to clear orphans from its list, and some containers never do.
        psutil.wait_procs(killed, timeout=3)


@contextmanager
def process_tree(
    environment: Mapping[str, str], folder: Path, *, grace: float = 0
) -> Iterator[ProcessTree]:
    """On leaving, each child gets `grace` seconds to end by itself."""
    tree = ProcessTree(environment, folder)
    with _on_stop_signals(_leave):
        try:
            yield tree
        finally:
            # An impatient second Ctrl-C must not cut the clearing up short.
            with _on_stop_signals(signal.SIG_IGN):
                if grace:
                    tree.ask_to_end(grace)
                tree.kill()


def _leave(number: int, frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextmanager
def _on_stop_signals(
    handler: Callable[[int, FrameType | None], None] | signal.Handlers,
) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    # Under nohup a hang-up is ignored, and must stay so.
    numbers = [
        number
        for number in _STOP_SIGNALS
        if is_main and (number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN)
    ]
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def _session(process: psutil.Process) -> int | None:
    with suppress(OSError, AttributeError):  # Windows has no sessions.
        return os.getsid(process.pid)
    return None


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
