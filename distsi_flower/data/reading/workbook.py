"""Excel workbooks."""

import warnings
import zipfile
from contextlib import closing
from typing import Any

import openpyxl
import pandas as pd

from distsi_flower.errors import DataError
from distsi_flower.study import DataFile
from distsi_flower.text import fold, label_of

from ..limits import MOST_WORKBOOK_BYTES, check_shape, check_size
from .header import ROWS_TO_JUDGE_BY, find_header


def read_workbook(options: DataFile) -> pd.DataFrame:
    with zipfile.ZipFile(options.file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_size(unpacked, options.file.stat().st_size, MOST_WORKBOOK_BYTES)
    with options.file.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of styles that it skips, and may quote a cell as it does.
        warnings.simplefilter("ignore")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as workbook:
            rows = _rows(_sheet(workbook, options.sheet))
    texts = [list(map(_text, row)) for row in rows[:ROWS_TO_JUDGE_BY]]
    header = find_header(texts, options.header_row)
    frame = pd.DataFrame([row for row in rows[header:] if row], dtype=object)[1:]
    names = texts[header] + [""] * (frame.shape[1] - len(texts[header]))
    return frame.set_axis(names, axis=1)


def _sheet(workbook: Any, name: str | None) -> Any:
    if name:
        sheets = [sheet for sheet in workbook.worksheets if fold(sheet.title) == fold(name)]
    else:
        sheets = [
            sheet
            for sheet in workbook.worksheets
            if sheet.sheet_state == "visible" and any(any(row) for row in _values(sheet))
        ]
    if len(sheets) != 1:
        cause = f"no sheet {name!r}" if name else f"{len(sheets)} sheets with something on them"
        raise DataError(
            f"The workbook has {cause}. Name the right one, as in `{{file: a.xlsx, sheet: Data}}`.",
            detail=f"The sheets are {workbook.sheetnames}.",
        )
    return sheets[0]


def _values(sheet: Any) -> Any:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _rows(sheet: Any) -> list[list[object]]:
    rows, widest = [], 1
    for cells in _values(sheet):
        row = list(cells)
        while row and not _text(row[-1]):
            row.pop()
        rows.append(row)
        widest = max(widest, len(row))
        check_shape(len(rows), widest)
    return rows


def _text(cell: object) -> str:
    return "" if cell is None else label_of(cell)
