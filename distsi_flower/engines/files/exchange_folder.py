"""An exchange folder holds requests and replies, each known by its content and not its name."""

import re
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from distsi_flower.errors import InputError
from distsi_flower.phrases import printable
from distsi_flower.storage import prepare_folder, write_atomically

from .message_file import MARK, NO_MESSAGE, MessageFile, Unusable

_DONE = "done"
_MAX_BYTES = 2**28
_HEAD_BYTES = 1024
# Parsed, JSON takes up to thirty times its size, so a larger file must first look like a message.
_ALWAYS_PARSED_BYTES = 2**20
_MAX_BRACKETS = 2**20
_NAME_LETTERS = 40
_TOO_LARGE = "is too large to be a request or reply. Take it out of the folder."

Files = dict[Path, MessageFile]
Check = Callable[[MessageFile], None]
"""A Check raises `Unusable` for a file that is not signed as it should be."""


class ExchangeFolder:
    """An ExchangeFolder moves used files to `done`, and never deletes or overwrites one."""

    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self.folder = folder
        self._warn = warn

    def read(self, check: Check) -> Files:
        """Return the files that pass the `check`, oldest first, and warn of the others."""
        try:
            paths = sorted(self.folder.iterdir())
        except OSError as error:
            raise InputError(
                f"Cannot read the folder {self.folder}: {error.strerror}. Check the path."
            ) from None
        found = {}
        for path in paths:
            try:
                if (data := _content(path)) is not None:
                    check(file := MessageFile.parse(data))
                    found[path] = file
            except Unusable as fault:
                self.name(path, str(fault))
        return dict(sorted(found.items(), key=lambda item: item[1].written))

    def served(self, run: int, number: int, check: Check) -> Files:
        """Return the files in `done`, unless renamed, for this round of a run and the next."""
        found = {}
        for each in (number, number + 1):
            for path in sorted((self.folder / _DONE).glob(f"*-{each}-*-{run}*.json")):
                with suppress(Unusable):
                    check(file := MessageFile.parse(_content(path) or b""))
                    found[path] = file
        return found

    def write(self, file: MessageFile) -> Path:
        prepare_folder(self.folder)
        kind = "request" if file.is_request else "refusal" if file.refusal else "reply"
        site = re.sub(r"[^\w-]", "_", file.site)[:_NAME_LETTERS]
        path = _free(self.folder / f"{kind}-{file.round}-{site}-{file.run}.json")
        write_atomically(path, file.text())
        return path

    def name(self, path: Path, fault: str) -> None:
        self._warn(printable(f"{path} {fault}"))

    def put_away(self, path: Path, fault: str = "") -> None:
        """Move a file to `done`, and name it if it has a `fault`."""
        done = self.folder / _DONE
        try:
            done.mkdir(exist_ok=True)
            path.rename(_free(done / path.name))
        except OSError as error:
            # As when Windows has it open. It does no harm where it is.
            self.name(path, f"{fault or 'has served.'} It cannot be moved: {error.strerror}.")
        else:
            if fault:
                self.name(path, f"{fault} It was moved to {done}, and nothing need be done.")


def _content(path: Path) -> bytes | None:
    """Read a file, or return None if it is no part of the exchange, as a note is not."""
    is_json = path.suffix.lower() == ".json"
    try:
        if path.name.startswith(".") or not path.is_file():
            return None
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if not is_json and not _has_mark(head):
                return None
            if (size := path.stat().st_size) > _MAX_BYTES:
                raise Unusable(_TOO_LARGE)
            if size > _ALWAYS_PARSED_BYTES:
                _check_before_parsing(file)
            file.seek(0)
            return file.read()
    except OSError as error:
        if is_json:
            raise Unusable(f"cannot be read: {error.strerror}. Copy it again.") from None
        return None


def _has_mark(data: bytes) -> bool:
    # Dropping the zeros finds the mark in UTF-16 too.
    return f'"{MARK} re'.encode() in data.replace(b"\0", b"")


def _check_before_parsing(file: BinaryIO) -> None:
    """Refuse a large file with too many brackets, or no mark anywhere, a block at a time."""
    file.seek(0)
    is_marked, brackets, before = False, 0, b""
    while block := file.read(_ALWAYS_PARSED_BYTES):
        is_marked = is_marked or _has_mark(before[-_HEAD_BYTES:] + block)
        brackets, before = brackets + block.count(b"[") + block.count(b"{"), block
    if not is_marked:
        raise Unusable(NO_MESSAGE)
    if brackets > _MAX_BRACKETS:
        raise Unusable(_TOO_LARGE)


def _free(path: Path) -> Path:
    """Return the path, with a number added if it is taken."""
    names = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
    return next(name for name in names if not name.exists())
