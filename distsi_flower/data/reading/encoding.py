"""A text file's encoding and length, from one pass that holds little of it at a time."""

import codecs
import gzip
import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

from distsi_flower.errors import InputError
from distsi_flower.text import marked_encoding

from ..limits import MOST_LINE_BYTES, check_size

_GUESS = "cp1252"

# Read as Windows-1252, other code pages give runs of accented letters, or symbols within words.
_SIGN = "[\xa1-\xa9\xab-\xaf\xb1-\xb3\xb6-\xb9\xbb-\xbf\xd7\xf7]"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f]{{3}}|[\ufffd\u0192\u02c6\u02dc\u0178\u2020\u2021]|[\xc2\xc3][^\x00-\x7f]"
    rf"|[a-z]{_SIGN}[a-z]|[\xa3\xaf\xb3\xb9][a-z\xe0-\xff]"
)


@dataclass(frozen=True)
class TextFile:
    encoding: str
    is_guessed: bool
    most_lines: int


def open_bytes(path: Path) -> BufferedIOBase:
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def survey_text(path: Path, stated: str | None) -> TextFile:
    with open_bytes(path) as file:
        start = file.read(4096)
    encoding = marked_encoding(start) or stated
    if encoding is None and b"\0" in start:
        raise InputError(
            "The file is not text, nor xlsx, Parquet, Stata or SAS. Save it in one of those forms."
        )
    try:
        return TextFile(encoding or "utf-8", False, _count_lines(path, encoding or "utf-8"))
    except UnicodeError:
        if encoding:
            raise InputError(
                f"The file is not valid {encoding} text. Correct `encoding`, or save it as UTF-8."
            ) from None
    for block in _blocks(path):
        if not block.isascii() and _NOT_WESTERN.search(block.decode(_GUESS, errors="replace")):
            # A table has too few words for a detector, which then names a wrong code page.
            raise InputError(
                "The file is not UTF-8, and its code page cannot be told for certain. State it, "
                "as in `{file: data.csv, encoding: cp1250}`, or save the file as UTF-8."
            )
    return TextFile(_GUESS, True, _count_lines(path, _GUESS))


def _count_lines(path: Path, encoding: str) -> int:
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = 1
    for block in _blocks(path):
        text = decoder.decode(block)
        ends = text.count("\n")
        if "\r" in text:
            ends += text.count("\r") - text.count("\r\n")
        if len(block) == MOST_LINE_BYTES and not ends:
            raise InputError(
                f"A line of the file is over the limit of {MOST_LINE_BYTES >> 20} MB. Check that "
                "it is a table, with one patient to a line."
            )
        lines += ends
    decoder.decode(b"", final=True)
    return lines


def _blocks(path: Path) -> Iterator[bytes]:
    stored, unpacked = path.stat().st_size, 0
    with open_bytes(path) as file:
        while block := file.read(MOST_LINE_BYTES):
            unpacked += len(block)
            check_size(unpacked, stored)
            yield block
