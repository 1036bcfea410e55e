"""A table may hold rows of words: a footnote, a heading, or a second row of column names."""

from collections.abc import Collection

import numpy as np

from distsi_flower.errors import DataError
from distsi_flower.spelling import fold

from ..patterns import MARKERS
from ..raw import RawTable
from .places import cells_of, name_rows

_MAX_NOTES = 50


def refuse_note_rows(table: RawTable, unreadable: Collection[str]) -> None:
    """Refuse rows of words that put the text in one of the `unreadable` columns of numbers.

    Those go by folded name. Elsewhere a note does no harm: it is dropped as an incomplete row.
    """
    has_text = np.zeros(table.rows, dtype=bool)
    for j, texts in table.texts.items():
        if fold(table.names[j]) in unreadable:
            has_text |= texts.where(list(map(_is_words, texts.labels)))
    rows = np.flatnonzero(has_text)
    rows = rows[np.isnan(table.numbers[rows]).all(axis=1)]
    if len(rows) > min(_MAX_NOTES, table.rows / 4):
        return
    # A patient has a number, or a label in common with patients who have.
    for texts in table.texts.values() if len(rows) else ():
        is_shared = np.isin(texts.codes[rows], np.delete(texts.codes, rows))
        rows = rows[~is_shared | (texts.codes[rows] < 0)]
    if notes := rows.tolist():
        raise DataError(
            f"{name_rows(notes, table.rows)} like a note or another row of column names, and not "
            "a patient, with words where the others have numbers. Remove every such row.",
            detail=cells_of(table, notes),
        )


def _is_words(label: str) -> bool:
    """Say whether a label is words or a unit's sign, such as %, and no number or missing marker."""
    is_numeric = any(map(str.isdigit, label)) and not any(map(str.isalpha, label))
    return not is_numeric and fold(label) not in MARKERS
