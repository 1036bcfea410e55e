"""This module reads the sheets of an Excel workbook from 2003 or before, with xlrd."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import IO, Any

import xlrd

from distsi_flower.errors import InputError

from .workbook import HAS_PASSWORD, Gap, Sheet

# An xlsx workbook with a password is wrapped in the old format, under this name.
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
_ELAPSED = re.compile(r"\[(hh?|mm?|ss?)\]", re.IGNORECASE)


@contextmanager
def open_sheets(file: IO[bytes]) -> Iterator[list[Sheet]]:
    content = file.read()
    try:
        # xlrd prints its remarks, which may quote a cell, unless it has a log.
        workbook = xlrd.open_workbook(
            file_contents=content, formatting_info=True, logfile=io.StringIO()
        )
    except Exception as error:
        if _ENCRYPTED in content or "encrypted" in str(error):
            raise InputError(HAS_PASSWORD) from None
        raise
    with workbook:
        yield [
            Sheet(sheet.name, not sheet.visibility, partial(_rows, sheet), partial(_gaps, sheet))
            for sheet in workbook.sheets()
        ]


def _rows(sheet: Any) -> Iterator[Sequence[object]]:
    for row in sheet.get_rows():
        yield [_value(cell, sheet.book) for cell in row]


def _value(cell: Any, book: Any) -> object:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_DATE:
        display = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        with suppress(OverflowError):
            if _ELAPSED.search(display):
                return timedelta(days=cell.value)
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
    return cell.value


def _gaps(sheet: Any) -> Iterator[Gap]:
    for top, bottom, left, right in sheet.merged_cells:
        yield Gap("merged", range(top, bottom), range(left, right))
    # A formula that was never computed is stored as empty text, and xlrd shows no formulas. So
    # only a column of nothing else can be told.
    for j in range(sheet.ncols):
        cells = sheet.col(j)
        rows = [i for i, c in enumerate(cells) if c.ctype == xlrd.XL_CELL_TEXT and not c.value]
        if 2 * len(rows) > len(cells) and all(cell.value == "" for cell in cells[rows[0] :]):
            yield from (Gap.uncomputed(i, j) for i in rows)
