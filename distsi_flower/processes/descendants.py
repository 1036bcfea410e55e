"""This module finds and ends some processes, with every process that they started."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue

import psutil


class Descendants:
    """Descendants are tracked by their sessions, since Flower and Ray detach their helpers."""

    def __init__(self) -> None:
        self._leaders: list[psutil.Process] = []
        self._sessions: set[int] = set()

    def add(self, pid: int) -> None:
        """Track a process, which must lead a session of its own."""
        self._sessions.add(pid)
        with suppress(psutil.NoSuchProcess):
            self._leaders.append(psutil.Process(pid))

    def survey(self) -> set[psutil.Process]:
        """Return every living member. Call it often, as an orphan's parent cannot be found."""
        members: set[psutil.Process] = set()
        for leader in self._leaders:
            with suppress(psutil.Error):
                members.update([leader, *leader.children(recursive=True)])
        sessions = self._sessions | _sessions_of(members)
        members.update(each for each in psutil.process_iter() if _session(each) in sessions)
        # The number of a session that has ended may go to a stranger's.
        self._sessions = _sessions_of(members)
        return set(filter(is_alive, members))

    def surveying(
        self, lines: Iterable[str], is_open: Callable[[], bool] = lambda: True
    ) -> Iterator[str]:
        """Yield a pipe's lines, surveying each second, until it ends or is quiet and not open."""
        queue: SimpleQueue[str | None] = SimpleQueue()

        def read() -> None:
            with suppress(ValueError):  # The pipe is closed once the processes are ended.
                for line in lines:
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
                if not is_open():
                    return

    def end(self, grace: float) -> set[psutil.Process]:
        """Give the leaders `grace` seconds to end, latest first. Kill and return all who remain."""
        self.survey()
        deadline = time.monotonic() + grace
        for leader in reversed(self._leaders) if grace else ():
            with suppress(psutil.NoSuchProcess):
                leader.terminate()
            while is_alive(leader) and time.monotonic() < deadline:
                time.sleep(0.05)
        # One may start another while we look, so go on until a survey finds none.
        killed: set[psutil.Process] = set()
        while members := self.survey():
            killed |= members
            for member in members:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        return killed


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _sessions_of(processes: set[psutil.Process]) -> set[int]:
    return set(filter(None, map(_session, processes)))


def _session(process: psutil.Process) -> int | None:
    with suppress(OSError, AttributeError):  # Windows has no sessions.
        return os.getsid(process.pid)
    return None
