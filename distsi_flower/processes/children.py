"""Child processes end, with all their descendants, when we are done with them or are killed."""

import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import IO, NoReturn

import psutil

from . import watchdog
from .descendants import Descendants

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]

_STARTUP_SECONDS = 180


class ProcessTree(Descendants):
    """A ProcessTree starts children and ends their descendants. `process_tree` makes one."""

    def __init__(
        self, environment: Mapping[str, str], folder: Path, grace: float, lock: int | None
    ) -> None:
        super().__init__()
        self._environment = environment
        self._folder = folder
        self._grace = grace
        self._children: list[subprocess.Popen[str]] = []
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", "-m", watchdog.__name__, str(grace)],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            encoding="utf-8",
            pass_fds=() if lock is None else (lock,),
            start_new_session=True,
        )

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
        self.add(child.pid)
        print(child.pid, file=self._watchdog.stdin, flush=True)
        return child

    def lines(self, child: subprocess.Popen[str]) -> Iterator[str]:
        """Yield the child's output until it ends, even if a helper holds the pipe open."""
        return self.surveying(child.stdout or (), lambda: child.poll() is None)

    def all_are_running(self) -> bool:
        self.survey()
        return all(child.poll() is None for child in self._children)

    def close(self) -> None:
        killed = self.end(self._grace)
        for child in self._children:
            child.wait()
            if child.stdout:
                child.stdout.close()
        self._watchdog.kill()
        self._watchdog.communicate()
        # The system takes a moment to clear orphans from its list, and some containers never do.
        psutil.wait_procs(killed, timeout=3)


@contextmanager
def process_tree(
    environment: Mapping[str, str], folder: Path, *, grace: float = 0, lock: int | None = None
) -> Iterator[ProcessTree]:
    """Yield a ProcessTree. On leaving, give its children `grace` seconds to end by themselves.

    `lock` is a file descriptor that stays open until they have ended, even if we are killed.
    """
    tree = ProcessTree(environment, folder, grace, lock)
    with _on_stop_signals(_leave):
        try:
            yield tree
        finally:
            # An impatient second Ctrl-C must not cut the clearing up short.
            with _on_stop_signals(signal.SIG_IGN):
                tree.close()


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


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


def listener(port: int) -> str:
    """Name the process that listens on a port, unless it is another user's and hidden."""
    with suppress(psutil.Error):
        for each in psutil.net_connections("tcp"):
            if each.status == psutil.CONN_LISTEN and each.laddr[1:] == (port,) and each.pid:
                return f"process {each.pid} ({psutil.Process(each.pid).name()})"
    return "another process"


def comes_to_listen(server: subprocess.Popen[str], port: int) -> bool:
    deadline = time.monotonic() + _STARTUP_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        if is_listening(port):
            return True
        time.sleep(0.1)
    return False


def unstyled(line: str) -> str:
    """Return a line of Flower's output without its colours."""
    return re.sub(r"\x1b\[[\d;]*m", "", line).rstrip()
