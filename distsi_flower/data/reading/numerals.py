"""Numbers as they are written, with either decimal mark."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsi_flower.stats.arrays import Floats

from ..patterns import MINUS, SPACERS, is_numeral

_COULD_BE_THOUSANDS = re.compile(rf"[-+{MINUS}]?[1-9]\d{{0,2}}[.,]\d{{3}}")


@dataclass(frozen=True)
class Notation:
    """With no `decimal` mark only whole numbers are read, and the rest stay text.

    The other mark separates thousands only if the site `has_stated` its decimal mark.
    """

    decimal: str | None = "."
    has_stated: bool = False

    def parse(self, cells: pa.Array) -> Floats:
        """NaN where a trimmed cell is not a number."""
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


def find_notation(columns: Iterable[Iterable[str]], separator: str) -> Notation:
    """The decimal mark that most columns show beyond doubt, as `1,5` does and `1,234` does not."""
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
        return Notation(None)
    return Notation(max(votes, key=votes.__getitem__))
