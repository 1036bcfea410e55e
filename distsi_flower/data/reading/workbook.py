"""This module finds the table in a workbook, whose format's reader gives it each `Sheet`."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import import_module
from typing import NamedTuple

import pandas as pd

from distsi_flower.errors import DataError, InputError
from distsi_flower.settings.files import DataFile
from distsi_flower.spelling import fold, label_of

from ..raw import StorageFault, check_shape
from .header import ROWS_TO_JUDGE_BY, find_header
from .stored import StoredTable

Rows = list[list[object]]

HAS_PASSWORD = "The workbook has a password. Save a copy without one."

# So many rows of nothing but formulas may be totals, which are no loss.
_MAX_ROWS_OF_FORMULAS = 8


class Gap(NamedTuple):
    """A Gap is a block of cells that show something but store no value. Places count from 0."""

    fault: StorageFault
    rows: range
    columns: range

    @classmethod
    def uncomputed(cls, row: int, column: int) -> "Gap":
        return cls("uncomputed", range(row, row + 1), range(column, column + 1))


class Sheet(NamedTuple):
    """A Sheet reads its `rows`, from its first cell, and its `gaps` only when they are called."""

    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[object]]]
    gaps: Callable[[], Iterable[Gap]]


class SheetError(DataError):
    """The sheet to read is in doubt. `titles` are those that it could be."""

    def __init__(self, cause: str, titles: list[str]) -> None:
        super().__init__(
            f"The workbook has {cause}. Name the right one, as in `{{file: a.xlsx, sheet: Data}}`.",
            detail=f"The sheets with something on them are {titles}.",
        )
        self.titles = titles


def read_workbook(
    stored: StoredTable, options: DataFile
) -> tuple[pd.DataFrame, dict[int, StorageFault]]:
    """Return the table, and the columns whose values the sheet does not all store."""
    reader = import_module(f".{stored.kind}", __package__)
    with stored.open() as file, warnings.catch_warnings():
        # openpyxl warns of styles that it skips, and may quote a cell as it does.
        warnings.simplefilter("ignore")
        with reader.open_sheets(file) as sheets:
            sheet = _choose(sheets, options.sheet)
            rows, gaps = _rows(sheet), list(sheet.gaps())
    texts = [list(map(_text, row)) for row in rows[:ROWS_TO_JUDGE_BY]]
    header = find_header(texts, options.header_row)
    width = max(map(len, rows[header:]))
    names = texts[header] + [""] * (width - len(texts[header]))
    body = [row for row in rows[header + 1 :] if row]
    for row in body:
        row += [None] * (width - len(row))
    for gap in gaps:
        # Under a heading for several columns, the names of the others are merged from above.
        if header in gap.rows[1:] and len(gap.columns) == 1 and (j := gap.columns[0]) < len(names):
            names[j] = names[j] or _text(_cell(rows, gap.rows[0], j))
    below = [gap for gap in gaps if gap.rows.start > header]
    return pd.DataFrame(body, columns=names, dtype=object), dict(_faults(below, rows, width))


def _choose(sheets: Sequence[Sheet], name: str | None) -> Sheet:
    wanted = [s for s in sheets if (fold(s.title) == fold(name) if name else s.is_visible)]
    found = list(filter(_has_content, wanted))
    if len(found) == 1:
        return found[0]
    filled = found or list(filter(_has_content, sheets))
    if not filled:
        raise InputError(
            "The workbook is empty: no sheet has a value in it. Check that the export finished. If "
            "its cells are all formulas, open it in a spreadsheet program and save it."
        )
    if found:
        cause = f"{len(found)} sheets with something on them"
    elif name:
        cause = f"nothing on its sheet {name!r}" if wanted else f"no sheet {name!r}"
    else:
        cause = "nothing on its visible sheets, and something on a hidden one"
    raise SheetError(cause, [each.title for each in filled])


def _has_content(sheet: Sheet) -> bool:
    return any(cell and _text(cell) for row in sheet.rows() for cell in row)


def _rows(sheet: Sheet) -> Rows:
    rows, widest = [], 1
    for cells in sheet.rows():
        row = list(cells)
        while row and not _text(row[-1]):
            row.pop()
        rows.append(row)
        widest = max(widest, len(row))
        check_shape(len(rows), widest)
    return rows


def _faults(gaps: list[Gap], rows: Rows, width: int) -> Iterator[tuple[int, StorageFault]]:
    def is_filled(i: int) -> bool:
        return i < len(rows) and bool(rows[i])

    formulas = [gap for gap in gaps if gap.fault == "uncomputed"]
    unfilled = {gap.rows[0] for gap in formulas if not is_filled(gap.rows[0])}
    for gap in formulas:
        if is_filled(gap.rows[0]) or len(unfilled) > _MAX_ROWS_OF_FORMULAS:
            yield from ((j, gap.fault) for j in gap.columns[:width])
    for gap in gaps:
        first = _cell(rows, gap.rows[0], gap.columns[0])
        if gap.fault == "merged" and _text(first):
            # Text across a row is a note, or says that nothing was measured.
            covered = gap.rows[isinstance(first, str) : len(rows)]
            for j in gap.columns[:width]:
                if any(is_filled(i) and not _text(_cell(rows, i, j)) for i in covered):
                    yield j, gap.fault


def _cell(rows: Rows, i: int, j: int) -> object:
    return rows[i][j] if i < len(rows) and j < len(rows[i]) else None


def _text(cell: object) -> str:
    return "" if cell is None else label_of(cell)
