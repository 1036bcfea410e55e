"""The layout of a delimited file, from its first lines: separator, header and decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest

from distsi_flower.errors import InputError
from distsi_flower.study import DataFile

from ..limits import check_shape
from .header import ROWS_TO_JUDGE_BY, find_header
from .numerals import Notation, find_notation

# In order of preference: with decimal commas, a comma also splits each line evenly.
_SEPARATORS = "\t;|,"


@dataclass(frozen=True)
class Layout:
    """The rows of data start after `header_lines` lines. A column with no name has ""."""

    separator: str
    names: list[str]
    header_lines: int
    notation: Notation


def find_layout(lines: Sequence[str], options: DataFile) -> Layout:
    declared = re.fullmatch(r'"?sep=([\t -~])"?\s*', lines[0]) if lines else None
    if declared:
        lines = ["\n", *lines[1:]]
    separator = options.separator or (declared[1] if declared else _find_separator(lines))
    check_shape(0, max((line.count(separator) for line in lines), default=0))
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
    if options.decimal:
        notation = Notation(options.decimal, has_stated=True)
    else:
        notation = find_notation(zip_longest(*body, fillvalue=""), separator)
    return Layout(separator, names, records[header][1], notation)


def _find_separator(lines: Sequence[str]) -> str:
    def evenly_split(separator: str) -> int:
        if not any(separator in line for line in lines):
            return 0
        rows = islice(_records(lines, separator), ROWS_TO_JUDGE_BY)
        return max(Counter(len(row) for row, _ in rows if len(row) > 1).values(), default=0)

    return max(_SEPARATORS, key=evenly_split)


def _records(lines: Sequence[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row's trimmed cells, and the line on which it ends."""
    reader = csv.reader(lines, delimiter=separator)
    # A cell too long for this reader only ends the sample.
    with suppress(csv.Error):
        for row in reader:
            yield [cell.strip() for cell in row], reader.line_num
