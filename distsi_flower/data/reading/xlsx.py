"""This module reads the sheets of an Excel workbook, with openpyxl."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import IO, Any

import openpyxl
from openpyxl.utils import coordinate_to_tuple, range_boundaries

from .workbook import Gap, Sheet

_BLOCK_BYTES = 2**22
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HAS_FORMULA = re.compile(rb"[<:]f[\s>]")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c(\s[^<>]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?(?:v|is><t)\b[^<>]*>([^<]*))?"
)
_PLACE = re.compile(rb"""\sr=["']([A-Z]+\d+)""")
_GIVES_TEXT = re.compile(rb"""\st=["']str""")
_NEVER_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


@contextmanager
def open_sheets(file: IO[bytes]) -> Iterator[list[Sheet]]:
    with zipfile.ZipFile(file) as archive:
        has_part = "xl/workbook.xml" in archive.namelist()
        is_stale = has_part and bool(_NEVER_COMPUTED.search(archive.read("xl/workbook.xml")))
    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as workbook:
        yield [
            Sheet(
                sheet.title,
                sheet.sheet_state == "visible",
                partial(_rows, sheet),
                partial(_gaps, sheet, is_stale=is_stale),
            )
            for sheet in workbook.worksheets
        ]


def _rows(sheet: Any) -> Iterator[Sequence[object]]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    yield from sheet.iter_rows(values_only=True)


def _gaps(sheet: Any, *, is_stale: bool) -> Iterator[Gap]:
    """Find the gaps in the sheet's XML, since openpyxl's quick mode shows no merge or formula.

    A program that cannot compute formulas stores no value for them, or zero for all of them, and
    marks the workbook as stale.
    """
    zeros: list[bytes] = []
    could_be_filler = is_stale
    for block in _whole_rows(sheet):
        for reference in _MERGED.findall(block):
            left, top, right, bottom = (each or 1 for each in range_boundaries(reference.decode()))
            yield Gap("merged", range(top - 1, bottom), range(left - 1, right))
        for cell, value in _FORMULA.findall(block) if _HAS_FORMULA.search(block) else ():
            if not value.strip() and not _GIVES_TEXT.search(cell):
                yield from _uncomputed(cell)
            elif could_be_filler := could_be_filler and value == b"0":
                zeros.append(cell)
    for cell in zeros if could_be_filler else ():
        yield from _uncomputed(cell)


def _uncomputed(attributes: bytes) -> Iterator[Gap]:
    for place in _PLACE.findall(attributes):
        row, column = coordinate_to_tuple(place.decode())
        yield Gap.uncomputed(row - 1, column - 1)


def _whole_rows(sheet: Any) -> Iterator[bytes]:
    rest = b""
    with sheet._get_source() as source:
        while block := source.read(_BLOCK_BYTES):
            rows, _, rest = (rest + block).rpartition(b"row>")
            yield rows
    yield rest
