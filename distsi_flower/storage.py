"""Files are written so that a crash leaves the old content or the new, and secrets stay private."""

import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from distsi_flower.errors import InputError

_PRIVATE = 0o600
_LOCK_WAIT_SECONDS = 600


def prepare_folder(folder: Path, *, private: bool = False) -> None:
    """Make a folder and check that it is writable, so that a long run can save its results."""
    try:
        folder.mkdir(0o700 if private else 0o777, parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error.strerror) from None
    if not os.access(folder, os.W_OK):
        raise _unwritable(folder, "Permission denied")


def write_atomically(path: Path, content: str | bytes, *, private: bool = False) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        _write(draft, content, "wb", _PRIVATE if private else 0o666)
        draft.replace(path)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    finally:
        draft.unlink(missing_ok=True)


def append(path: Path, text: str, *, private: bool = False) -> None:
    """Add text to a file, and return once it is on the disk."""
    try:
        _write(path, text, "ab", _PRIVATE if private else 0o666)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other process or thread is within a block that locks this path.

    The file is an empty SQLite database, since SQLite locks a file on every system, and the lock
    ends with the process that holds it. Messages give no path, as a site's may go to the centre.
    """
    import sqlite3

    name, deadline = f"{path.parent.name}/{path.name}", time.monotonic() + _LOCK_WAIT_SECONDS
    try:
        # Each wait is short, since Ctrl-C cannot end one.
        database = sqlite3.connect(path, timeout=0.2, isolation_level=None)
    except sqlite3.Error as error:
        raise _unlockable(name, error) from None
    with closing(database):
        while True:
            try:
                database.execute("PRAGMA journal_mode = MEMORY")
                database.execute("BEGIN EXCLUSIVE")
                break
            except sqlite3.Error as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise _unlockable(name, error) from None
            if time.monotonic() > deadline:
                raise InputError(
                    f"Another command has held {name} for {_LOCK_WAIT_SECONDS // 60} minutes. Let "
                    "it end, or stop it, and give this one again."
                )
        yield


def _unlockable(name: str, cause: Exception) -> InputError:
    return InputError(
        f"Cannot lock {name}: {cause}. Delete that file, and check that its folder is writable."
    )


def _write(path: Path, content: str | bytes, mode: str, permissions: int) -> None:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with open(path, mode, opener=lambda name, flags: os.open(name, flags, permissions)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"Cannot write to {path}: {cause}. Choose another place for the output.")
