"""Some codes, such as SNOMED's, have more digits than a float keeps. These checks find them."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from distsi_flower.spelling import fold

from ..raw import RawTable

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_IN_DOUBLE = 2**53
_LARGEST_IN_SINGLE = 2**24
_SPREADSHEET_DIGITS = 15

# As a spreadsheet saves a code of twelve digits or more in a CSV file.
_SCIENTIFIC = re.compile(r"\d[.,]\d+[eE]\+?0?(1[1-9]|[2-9]\d)")


def has_long_codes(cells: "pd.Series") -> bool:
    """Say whether a column of whole numbers has one that a float would round."""
    return bool(((cells > _LARGEST_IN_DOUBLE) | (cells < -_LARGEST_IN_DOUBLE)).any())


def are_rounded(codes: "pd.Series", *, in_spreadsheet: bool) -> bool:
    """Say whether the way that these codes are stored may have cost some their last digits."""
    is_single = str(codes.dtype).lower() in ("float32", "float[pyarrow]")
    largest = _LARGEST_IN_SINGLE if is_single else _LARGEST_IN_DOUBLE
    numbers = [
        abs(code)
        for code in codes.dropna().tolist()
        if isinstance(code, int | float) and abs(code) < np.inf
    ]
    if any(isinstance(number, float) and number >= largest for number in numbers):
        return True
    long = [str(int(number)) for number in numbers if number >= 10**_SPREADSHEET_DIGITS]
    is_cut = all(len(digits.rstrip("0")) <= _SPREADSHEET_DIGITS for digits in long)
    return in_spreadsheet and bool(long) and is_cut


def with_shortened_codes_marked(table: RawTable, as_text: Collection[str]) -> RawTable:
    """Add a fault for each column of codes that has one written like 5.555E+17."""
    faults = dict(table.faults)
    for j, texts in table.texts.items():
        if fold(table.names[j]) in as_text and any(map(_SCIENTIFIC.fullmatch, texts.labels)):
            faults[j] = "rounded"
    return replace(table, faults=faults)
