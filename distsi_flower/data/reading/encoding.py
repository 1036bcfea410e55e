"""One pass finds a text file's encoding and length, and holds little of the file at a time."""

import codecs
import re
from dataclasses import dataclass

from distsi_flower.errors import InputError
from distsi_flower.spelling import marked_encoding

from ..raw import MAX_LINE_BYTES, check_shape
from .stored import StoredTable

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


def declared_encoding(stored: StoredTable, stated: str | None) -> str | None:
    """Return the encoding that the file's first bytes settle, or else the `stated` one."""
    with stored.open() as file:
        start = file.read(4096)
    encoding = marked_encoding(start) or stated
    if encoding is None and b"\0" in start:
        raise InputError(
            "The file is not text, nor a workbook, Parquet, Stata, SPSS or SAS. Save it in one of "
            "those forms."
        )
    return encoding


def survey_text(stored: StoredTable, encoding: str | None, columns: int) -> TextFile:
    """Find the encoding and count the lines. Stop once a line or the table passes a limit."""
    try:
        likely = encoding or "utf-8"
        return TextFile(likely, False, _count_lines(stored, likely, columns))
    except UnicodeError:
        if encoding:
            raise InputError(
                f"The file is not valid {encoding} text. Correct `encoding`, or save it as UTF-8."
            ) from None
    lines = _count_lines(stored, "latin-1", columns)
    for block in stored.blocks():
        if not block.isascii() and _NOT_WESTERN.search(block.decode(_GUESS, errors="replace")):
            # A table has too few words for a detector, which then names a wrong code page.
            raise InputError(
                "The file is not UTF-8, and its code page cannot be told for certain. State it, "
                "as in `{file: data.csv, encoding: cp1250}`, or save the file as UTF-8."
            )
    return TextFile(_GUESS, True, lines)


def check_line(length: int) -> None:
    if length > MAX_LINE_BYTES:
        raise InputError(
            f"A line of the file is over the limit of {MAX_LINE_BYTES >> 20} MB. Check that it is "
            "a table, with one patient to a line."
        )


def _count_lines(stored: StoredTable, encoding: str, columns: int) -> int:
    decoder = codecs.getincrementaldecoder(encoding)()
    lines, unended = 1, 0
    # No block is longer than a line may be, so only a line that runs on from one can be too long.
    for block in stored.blocks():
        firsts = [at for end in b"\n\r" if (at := block.find(end)) >= 0]
        check_line(unended + min(firsts, default=len(block)))
        last = max(map(block.rfind, b"\n\r"))
        unended = len(block) - last - 1 + (0 if firsts else unended)
        text = decoder.decode(block)
        lines += text.count("\n")
        if "\r" in text:
            lines += text.count("\r") - text.count("\r\n")
        check_shape(lines, columns)
    decoder.decode(b"", final=True)
    return lines
