"""This module reads numbers that are written with either decimal mark."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsi_flower.spelling import label_of
from distsi_flower.stats.arrays import Floats

from ..patterns import MINUS, SPACERS, is_numeral

_COULD_BE_THOUSANDS = re.compile(rf"[-+{MINUS}]?[1-9]\d{{0,2}}[.,]\d{{3}}")
_MIN_PLAIN = 3


@dataclass(frozen=True)
class Notation:
    """A Notation says how numbers are written. With no `decimal` mark, only whole ones are read.

    The other mark separates thousands only if the site `has_stated` its decimal mark.
    """

    decimal: str | None = "."
    has_stated: bool = False

    def parse(self, cells: pa.Array) -> Floats:
        """Return each trimmed cell's number, or NaN where it is none."""
        mark = self.decimal or ""
        spacers = SPACERS + (".,".replace(mark, "") if self.has_stated else "")
        whole = rf"(\d+|[1-9]\d{{0,2}}([{spacers}]\d{{3}})+)"
        body = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)" if mark else whole
        is_number = pc.match_substring_regex(cells, rf"^[-+{MINUS}]?{body}([eE][-+]?\d+)?$")
        numerals = pc.if_else(is_number, cells, None)
        numerals = pc.replace_substring_regex(numerals, f"[{spacers}]", "")
        for written, plain in ((",", "."), (MINUS, "-")):
            numerals = pc.replace_substring(numerals, written, plain)
        return np.asarray(numerals.cast(pa.float64()).to_numpy(zero_copy_only=False))


def find_notation(
    sample: Iterable[Sequence[str]], separator: str, stated: str | None
) -> tuple[Notation, set[int]]:
    """Return a text file's notation, and the columns in which its mark separates thousands.

    Unless `stated`, it is the mark that most columns show beyond doubt, as `1,5` does but not
    `1,234`.
    """
    if stated:
        return Notation(stated, has_stated=True), set()
    columns = list(sample)
    votes = {".": 0, ",": 0}
    has_doubt = separator == ";"
    for column in columns:
        for cell in column:
            mark = max(votes, key=cell.rfind)
            if cell.count(mark) != 1 or not is_numeral(cell):
                continue
            if not _COULD_BE_THOUSANDS.fullmatch(cell):
                votes[mark] += 1
                break
            has_doubt |= separator != ","
    if has_doubt and not any(votes.values()):
        return Notation(None), set()
    mark = max(votes, key=votes.__getitem__)
    return Notation(mark), {j for j, cells in enumerate(columns) if _has_thousands(cells, mark)}


def _has_thousands(cells: Sequence[str], mark: str) -> bool:
    """Say whether a column reads as 980, 1.720 and 3.250 do, whatever the other columns show.

    A program that writes decimals pads every number with zeros, or none.
    """
    if mark not in "".join(cells) or not _is_in_doubt(cells, mark):
        return False
    is_padded = any(mark in cell and cell.endswith("0") for cell in cells)
    plain = {cell for cell in cells if cell.isdecimal() and len(cell) <= 3}
    return is_padded and len(plain) >= _MIN_PLAIN


def doubtful_text_columns(columns: Mapping[int, Sequence[object]]) -> set[int]:
    """Return the columns of numbers stored as text in which a point could separate thousands."""
    texts = {
        j: [cell.strip() for cell in cells if isinstance(cell, str) and "." in cell]
        for j, cells in columns.items()
    }
    in_doubt = {j for j in texts if _is_in_doubt(texts[j], ".")}
    is_settled = bool(in_doubt) and any(
        cell.rfind(",") < cell.find(".") == cell.rfind(".") and is_numeral(cell)
        for j in texts.keys() - in_doubt
        for cell in texts[j]
    )
    cells = {j: list(map(label_of, columns[j])) for j in in_doubt}
    judge = _has_thousands if is_settled else _is_in_doubt
    return {j for j in in_doubt if judge(cells[j], ".")}


def _is_in_doubt(cells: Iterable[str], mark: str) -> bool:
    """Say whether the mark is in some number, and only where it could separate thousands."""
    has_mark = False
    for cell in cells:
        if cell.count(mark) == 1 and is_numeral(cell):
            if not _COULD_BE_THOUSANDS.fullmatch(cell):
                return False
            has_mark = True
    return has_mark
