"""This module reads the sheets of an OpenDocument workbook, with calamine."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetVisibleEnum

from distsi_flower.errors import InputError

from .workbook import HAS_PASSWORD, Gap, Sheet

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_VALUES = {f"{_OFFICE}{kind}value" for kind in ("", "string-", "boolean-", "date-", "time-")}
_DURATION = re.compile(r"(-?)PT(\d{1,9})H(\d\d?)M(\d\d?(?:\.\d+)?)S")

_SPREADSHEET = b"application/vnd.oasis.opendocument.spreadsheet"
_MANIFEST = "META-INF/manifest.xml"

# calamine cuts a sheet off at this size, in silence.
_ROWS, _COLUMNS = 2**20, 2**14
_TOO_LARGE = (
    f"A sheet is over the limit for ods of {_ROWS - 1:,} rows, {_COLUMNS - 1:,} columns and "
    "100,000,000 cells. Save the table as CSV."
)


class _Marks(NamedTuple):
    """Marks are what calamine omits of a sheet. `errors` has the columns of each row's errors."""

    gaps: list[Gap]
    errors: dict[int, list[int]]


@contextmanager
def open_sheets(file: IO[bytes]) -> Iterator[list[Sheet]]:
    try:
        workbook = CalamineWorkbook.from_filelike(_with_every_part(file))
    except PasswordError:
        raise InputError(HAS_PASSWORD) from None
    except CalamineError as error:
        if "limit exceeded" in str(error):
            raise InputError(_TOO_LARGE) from None
        raise
    with workbook:
        marks = _marks_by_sheet(file)
        yield [
            Sheet(
                about.name,
                about.visible == SheetVisibleEnum.Visible,
                partial(_rows, workbook, about.name, marks[about.name].errors),
                marks[about.name].gaps.copy,
            )
            for about in workbook.sheets_metadata
        ]


def _with_every_part(file: IO[bytes]) -> IO[bytes]:
    """Add, in memory, the parts that calamine asks for and that some programs leave out."""
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if "mimetype" in names and not archive.read("mimetype").startswith(_SPREADSHEET):
            raise InputError(
                "The file is an OpenDocument text, drawing or presentation, and no workbook. Copy "
                "the table into a spreadsheet, and save that."
            )
    file.seek(0)
    parts = {"mimetype": _SPREADSHEET, _MANIFEST: b"<manifest/>"}
    if absent := parts.keys() - names:
        file = io.BytesIO(file.read())
        with zipfile.ZipFile(file, "a") as archive:
            for name in absent:
                archive.writestr(name, parts[name])
        file.seek(0)
    return file


def _rows(
    workbook: CalamineWorkbook, title: str, errors: dict[int, list[int]]
) -> Iterator[Sequence[object]]:
    sheet = workbook.get_sheet_by_name(title)
    if sheet.end and (sheet.end[0] + 1 >= _ROWS or sheet.end[1] + 1 >= _COLUMNS):
        raise InputError(_TOO_LARGE)
    for i, row in enumerate(sheet.to_python(skip_empty_area=False)):
        # Some programs store an error, such as a division by zero, as the number 0.
        for j in errors.get(i, ()):
            if j < len(row):
                row[j] = "#N/A"
        yield [_value(cell) if isinstance(cell, str) else cell for cell in row]


def _value(text: str) -> object:
    """Read a duration of a day or more, which calamine leaves as the file writes it."""
    if not (found := _DURATION.fullmatch(text)):
        return text
    hours, minutes, seconds = map(float, found.groups()[1:])
    return timedelta(hours=hours, minutes=minutes, seconds=seconds) * (-1 if found[1] else 1)


def _marks_by_sheet(file: IO[bytes]) -> dict[str, _Marks]:
    with zipfile.ZipFile(file) as archive:
        content = archive.read("content.xml")
    marks: dict[str, _Marks] = defaultdict(lambda: _Marks([], {}))
    if b"-spanned=" not in content and b":formula=" not in content:
        return marks
    title, row = "", 0
    for event, element in iterparse(io.BytesIO(content), ("start", "end")):
        if (event, element.tag) == ("start", f"{_TABLE}table"):
            title, row = element.get(f"{_TABLE}name", ""), 0
        elif (event, element.tag) == ("end", f"{_TABLE}table-row"):
            rows = _extent(element, "rows-repeated", row)
            _mark_row(element, rows, marks[title])
            row = rows.stop
            element.clear()
    return marks


def _mark_row(row: Element, rows: range, marks: _Marks) -> None:
    column = 0
    for cell in row:
        columns = _extent(cell, "columns-repeated", column)
        down = _extent(cell, "rows-spanned", rows.start)
        across = _extent(cell, "columns-spanned", column)
        if len(down) * len(across) > 1:
            marks.gaps.append(Gap("merged", down, across))
        if f"{_TABLE}formula" in cell.attrib:
            shown = "".join(cell.itertext()).strip()
            if not shown and not len(cell) and _VALUES.isdisjoint(cell.attrib):
                marks.gaps.append(Gap("uncomputed", rows, columns))
            elif shown.startswith(("#", "Err:")) and not _holds_value(cell, shown):
                for i in rows[:_ROWS]:
                    marks.errors.setdefault(i, []).extend(columns[:_COLUMNS])
        column = columns.stop


def _holds_value(cell: Element, shown: str) -> bool:
    """Say whether a cell that shows # is no error, but a label or a number too wide to show."""
    return not shown.strip("#") or bool(cell.get(f"{_OFFICE}string-value"))


def _extent(element: Element, count: str, start: int) -> range:
    return range(start, start + int(element.get(f"{_TABLE}number-{count}", 1)))
