"""These functions find how a text file is written: its encoding, separator, header and decimals."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from statistics import StatisticsError, median_low

from distsi_flower.data.patterns import is_numeral
from distsi_flower.data.raw import MAX_LINE_BYTES, check_shape
from distsi_flower.errors import InputError
from distsi_flower.settings.files import DataFile
from distsi_flower.spelling import marked_encoding

from .header import ROWS_TO_JUDGE_BY, find_header
from .numerals import Notation, find_notation
from .stored import StoredTable

_SAMPLE_CHARACTERS = 2**18
_LINES_PAST_SAMPLE = 5

# In order of preference: with decimal commas, a comma also splits each line evenly.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([\t -~])"?\s*')

# The header that R's `write.table` gives by default.
_QUOTED_WORDS = re.compile(r'"[^"]*"( "[^"]*")+\s*')
_NAMES_A_KEY = re.compile(
    r"id$|\bid|[\W_]no$|^no?\W*$|nr|num|mrn|pa[ct]i|record|case|fall|subj|serial|c[oó]d|[#№]",
    re.IGNORECASE,
)
_GUESS = "cp1252"

# Read as Windows-1252, other code pages give runs of accented letters, or symbols within words.
_SIGN = "[\xa1-\xa9\xab-\xaf\xb1-\xb3\xb6-\xb9\xbb-\xbf\xd7\xf7]"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f]{{3}}|[\ufffd\u0192\u02c6\u02dc\u0178\u2020\u2021]|[\xc2\xc3][^\x00-\x7f]"
    rf"|[a-z]{_SIGN}[a-z]|[\xa3\xaf\xb3\xb9][a-z\xe0-\xff]"
)


@dataclass(frozen=True)
class Layout:
    """A Layout says how to parse the rows after `header_lines`. An unnamed column is called ""."""

    encoding: str
    is_guessed: bool
    most_lines: int
    separator: str
    names: list[str]
    header_lines: int
    notation: Notation
    doubtful: set[int]
    """In these columns, the decimal mark seems to separate thousands."""


def find_layout(stored: StoredTable, options: DataFile) -> Layout:
    # The width comes before the pass over the whole file, so that the pass can stop at a limit.
    declared = _declared_encoding(stored, options.encoding)
    lines = _first_lines(stored, declared or "utf-8")
    separator = _find_separator(lines, options)
    encoding, most_lines = _survey(stored, declared, _least_columns(lines, separator))
    if is_guessed := not declared and encoding == _GUESS:
        lines = _first_lines(stored, encoding)
    if lines and _DECLARATION.fullmatch(lines[0]):
        lines[0] = "\n"
    records = list(_records(lines, separator))
    rows = [row for row, _ in records]
    header = find_header(rows, options.header_row)
    body, start = [row for row in rows[header + 1 :] if any(row)], records[header][1]
    names = _names(rows[header], body, lines[start:])
    notation, doubtful = find_notation(zip_longest(*body, fillvalue=""), separator, options.decimal)
    return Layout(encoding, is_guessed, most_lines, separator, names, start, notation, doubtful)


def _first_lines(stored: StoredTable, encoding: str) -> list[str]:
    with io.TextIOWrapper(stored.open(), encoding=encoding, errors="replace") as file:
        lines = io.StringIO(file.read(_SAMPLE_CHARACTERS)).readlines()
        if lines and not lines[-1].endswith("\n"):
            lines[-1] += file.readline(MAX_LINE_BYTES + 1)
        lines += (file.readline(MAX_LINE_BYTES + 1) for _ in range(_LINES_PAST_SAMPLE))
    for line in lines:
        _check_line(len(line.removesuffix("\n")))
    return [line.lstrip("\ufeff") for line in lines if line]


def _find_separator(lines: Sequence[str], options: DataFile) -> str:
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    if stated := options.separator or (declared and declared[1]):
        return stated
    if lines and _QUOTED_WORDS.fullmatch(lines[0]):
        return " "
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    if not present:
        widths = {len(row) for row, _ in islice(_records(lines, " "), 1, None) if row}
        return " " if len(widths) == 1 else _SEPARATORS[0]
    if len(present) == 1:
        return present[0]

    def evenly_split(separator: str) -> int:
        rows = islice(_records(lines, separator), ROWS_TO_JUDGE_BY)
        return max(Counter(len(row) for row, _ in rows if len(row) > 1).values(), default=0)

    return max(present, key=evenly_split)


def _least_columns(lines: Sequence[str], separator: str) -> int:
    """Return how many fields most of the first rows have at the least, and refuse too many."""
    check_shape(0, max((line.count(separator) + 1 for line in lines), default=0))
    rows = islice(csv.reader(lines, delimiter=separator), ROWS_TO_JUDGE_BY)
    with suppress(csv.Error, StatisticsError):
        return median_low(len(row) for row in rows if row)
    return 1


def _names(names: list[str], body: list[list[str]], lines_below: Sequence[str]) -> list[str]:
    """Return the header's names, with one for each field of the rows."""
    if len(names) < 2:
        raise InputError(
            "The file has only one column: no comma, semicolon, tab or bar divides its lines. "
            "State `separator`, or export it again as CSV."
        )
    # Some programs end each row, or the header alone, with one separator too many.
    extra = {len(row) - len(names) for row in body}
    if extra == {-1} and not names[-1]:
        return names[:-1]
    if extra != {1}:
        return names
    if not any(row[-1] for row in body):
        return [*names, ""]
    _require_row_names(names, body, lines_below[0])
    return ["", *names]


def _require_row_names(names: list[str], body: list[list[str]], first_line: str) -> None:
    """Refuse rows with a field more than the header, unless they start with R's row names.

    The field without a name could also be the last, and then every name would slip by a column.
    """

    def are_keys(j: int) -> bool:
        cells = [row[j] for row in body]
        has_amounts = any(is_numeral(cell) and not cell.isdecimal() for cell in cells)
        return all(cells) and len(set(cells)) == len(cells) and not has_amounts

    # Only R quotes a row's number, and no other number.
    is_marked = re.match(r'"\d+"', first_line) and re.search(
        r"[\s,;|]-?[\d.]+([\s,;|]|$)", first_line
    )
    could_slip = not all(row[-1] for row in body) or (
        _NAMES_A_KEY.search(names[0]) and not are_keys(1)
    )
    if not is_marked and (could_slip or not are_keys(0)):
        raise InputError(
            f"The header has {len(names)} fields, but the rows have {len(names) + 1}. Add the "
            "name that it lacks: at its start if the rows begin with R's row names. Or quote the "
            "cells that hold the separator."
        )


def _records(lines: Sequence[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield each row's trimmed cells, and the line on which it ends."""
    reader = csv.reader(lines, delimiter=separator)
    # A cell too long for this reader only ends the sample.
    with suppress(csv.Error):
        for row in reader:
            yield [cell.strip() for cell in row], reader.line_num


def _declared_encoding(stored: StoredTable, stated: str | None) -> str | None:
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


def _survey(stored: StoredTable, encoding: str | None, columns: int) -> tuple[str, int]:
    """Find the encoding and count the lines. Stop once a line or the table passes a limit."""
    try:
        likely = encoding or "utf-8"
        return likely, _count_lines(stored, likely, columns)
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
    return _GUESS, lines


def _check_line(length: int) -> None:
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
        _check_line(unended + min(firsts, default=len(block)))
        last = max(map(block.rfind, b"\n\r"))
        unended = len(block) - last - 1 + (0 if firsts else unended)
        text = decoder.decode(block)
        lines += text.count("\n")
        if "\r" in text:
            lines += text.count("\r") - text.count("\r\n")
        check_shape(lines, columns)
    decoder.decode(b"", final=True)
    return lines
