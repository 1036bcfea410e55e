"""A delimited file's first lines show its separator, its header and its decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from statistics import StatisticsError, median_low

from distsi_flower.errors import InputError
from distsi_flower.settings.files import DataFile

from ..patterns import is_numeral
from ..raw import check_shape
from .header import ROWS_TO_JUDGE_BY, find_header
from .numerals import Notation, find_notation, has_thousands

# In order of preference: with decimal commas, a comma also splits each line evenly.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([\t -~])"?\s*')

# The header that R's `write.table` gives by default.
_QUOTED_WORDS = re.compile(r'"[^"]*"( "[^"]*")+\s*')
_NAMES_A_KEY = re.compile(
    r"id$|\bid|[\W_]no$|^no?\W*$|nr|num|mrn|pa[ct]i|record|case|fall|subj|serial|c[oó]d|[#№]",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """A Layout says how to parse the rows after `header_lines`. An unnamed column is called ""."""

    separator: str
    names: list[str]
    header_lines: int
    notation: Notation
    doubtful: frozenset[int]
    """In these columns, the decimal mark seems to separate thousands."""


def find_separator(lines: Sequence[str], options: DataFile) -> str:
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


def least_columns(lines: Sequence[str], separator: str) -> int:
    """Return how many fields most of the first rows have at the least, and refuse too many."""
    check_shape(0, max((line.count(separator) + 1 for line in lines), default=0))
    rows = islice(csv.reader(lines, delimiter=separator), ROWS_TO_JUDGE_BY)
    with suppress(csv.Error, StatisticsError):
        return median_low(len(row) for row in rows if row)
    return 1


def find_layout(lines: Sequence[str], separator: str, options: DataFile) -> Layout:
    if lines and _DECLARATION.fullmatch(lines[0]):
        lines = ["\n", *lines[1:]]
    records = list(_records(lines, separator))
    rows = [row for row, _ in records]
    header = find_header(rows, options.header_row)
    names, body = rows[header], [row for row in rows[header + 1 :] if any(row)]
    if len(names) < 2:
        raise InputError(
            "The file has only one column: no comma, semicolon, tab or bar divides its lines. "
            "State `separator`, or export it again as CSV."
        )
    # Some programs end each row, or the header alone, with one separator too many.
    if body and all(len(row) == len(names) + 1 and not row[-1] for row in body):
        names = [*names, ""]
    elif body and not names[-1] and all(len(row) == len(names) - 1 for row in body):
        names = names[:-1]
    elif body and all(len(row) == len(names) + 1 for row in body):
        _require_row_names(names, body, lines[records[header][1]])
        names = ["", *names]
    if options.decimal:
        notation = Notation(options.decimal, has_stated=True)
        return Layout(separator, names, records[header][1], notation, frozenset())
    columns = list(zip_longest(*body, fillvalue=""))
    notation = find_notation(columns, separator)
    mark = notation.decimal
    doubtful = frozenset(
        j for j, cells in enumerate(columns) if mark and has_thousands(cells, mark)
    )
    return Layout(separator, names, records[header][1], notation, doubtful)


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
