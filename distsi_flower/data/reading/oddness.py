"""A row's oddness says how unlike a patient's row it looks, by its gaps and its labels alone."""

import numpy as np

from distsi_flower.stats.arrays import Floats, Indices, Mask

from ..raw import RawTable

_COLUMNS = 48
_COMMONEST_ODDITY = 0.25
_MAX_DIGITS = 3

# The kinds of cell. A label's kind also tells whether it has a digit, and whether it is alone.
_EMPTY, _NUMBER, _LABEL = 0, 1, 2
_KINDS = 6


def oddness(table: RawTable, rows: Indices) -> Floats:
    """Score each row as -log10 of the frequency of its rarest gap and label. A usual row has 0."""
    has_no_number = np.isnan(table.numbers[rows, :_COLUMNS])
    if not has_no_number.any():
        return np.zeros(len(rows))
    kinds = _kinds(table, rows, has_no_number)
    kinds = kinds[:, np.any(kinds != kinds[0], axis=0)]
    if not kinds.size:
        return np.zeros(len(rows))
    shares = np.ones(kinds.shape)
    for kind in range(_KINDS):
        shares = np.where(kinds == kind, np.mean(kinds == kind, axis=0), shares)
    digits = np.where(shares <= _COMMONEST_ODDITY, -np.log10(shares), 0)
    # A patient's gaps tend to come together, so only the oddest gap and the oddest label count.
    gap, label = (
        digits.max(axis=1, initial=0, where=is_so) for is_so in (kinds == _EMPTY, kinds >= _LABEL)
    )
    return np.asarray(np.minimum(gap + label, _MAX_DIGITS))


def _kinds(table: RawTable, rows: Indices, has_no_number: Mask) -> Indices:
    kinds = np.where(has_no_number, _EMPTY, _NUMBER)
    for j, texts in table.texts.items():
        if j < _COLUMNS:
            has_label = texts.codes[rows] >= 0
            codes, positions = np.unique(texts.codes[rows][has_label], return_inverse=True)
            has_digit = np.array([any(map(str.isdigit, texts.labels[code])) for code in codes])
            is_alone = texts.counts()[codes] == 1
            kinds[has_label, j] = (_LABEL + has_digit + 2 * is_alone)[positions]
    return kinds
