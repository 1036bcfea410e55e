"""Writing files so that a crash leaves the old content or the new, and secrets stay private."""

import os
from pathlib import Path

from distsi_flower.errors import InputError

_PRIVATE = 0o600


def prepare_folder(folder: Path, *, private: bool = False) -> None:
    """Call before a long run, so that it cannot end with nowhere to write."""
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
    """The text is on the disk when this returns."""
    try:
        _write(path, text, "ab", _PRIVATE if private else 0o666)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _write(path: Path, content: str | bytes, mode: str, permissions: int) -> None:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with open(path, mode, opener=lambda name, flags: os.open(name, flags, permissions)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"Cannot write to {path}: {cause}. Choose another place for the output.")
