"""A lock lets one `start` at a time use a site's folder, or the centre's."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import psutil

from distsi_flower.errors import InputError
from distsi_flower.processes.descendants import is_alive

_CLEARING_UP_SECONDS = 15


@contextmanager
def start_lock(work: Path, service: str) -> Iterator[int]:
    """Yield the lock's file descriptor, for `process_tree`.

    The watchdog of a start that was killed holds the lock until it has ended that start's
    children, so a new one waits for that.
    """
    deadline = time.monotonic() + _CLEARING_UP_SECONDS
    with (work / "start.pid").open("a+") as file:
        while not _takes(file):
            file.seek(0)
            pid = file.read().strip()
            if _is_running(pid):
                raise already_running(service, int(pid))
            if time.monotonic() > deadline:
                raise InputError(
                    f"{service} was stopped, but one of its processes still holds {file.name}. "
                    "Find it with `fuser`, and end it."
                )
            time.sleep(0.1)
        file.truncate(0)
        print(os.getpid(), file=file, flush=True)
        yield file.fileno()


def already_running(service: str, pid: int) -> InputError:
    return InputError(
        f"{service} is running already, as process {pid}. Leave it, or stop it first with "
        f"`kill {pid}`."
    )


def _takes(file: TextIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_running(pid: str) -> bool:
    with suppress(ValueError, psutil.Error):
        return is_alive(psutil.Process(int(pid)))
    return False
