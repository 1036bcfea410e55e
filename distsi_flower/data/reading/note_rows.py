"""A table may hold rows of words: a footnote, a heading, or a second row of column names.

An error names such a row, or a total, by its place for the centre and by its cells for the log.
"""

from collections.abc import Collection, Sequence

import numpy as np

from distsi_flower.errors import DataError
from distsi_flower.phrases import listed
from distsi_flower.spelling import fold, label_of

from ..patterns import MARKERS
from ..raw import RawTable

_MAX_NOTES = 50
_MAX_ROWS = 6
_MAX_CELLS = 12
_NEAR_THE_END = 20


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


def name_rows(rows: Sequence[int], total: int) -> str:
    """Return the start of a sentence about these rows, as in "The last row looks".

    Rows near the end count from there, since their numbers would give the table's exact length.
    """

    def place(row: int) -> str:
        if total - row <= min(_NEAR_THE_END, row):
            return "the last row" if row == total - 1 else f"row {total - row} from the end"
        return f"row {row + 1} under the header" if row else "the first row under the header"

    places = listed(list(map(place, rows)), _MAX_ROWS)
    return f"{places[0].upper()}{places[1:]} {'looks' if len(rows) == 1 else 'each look'}"


def cells_of(table: RawTable, rows: Sequence[int]) -> str:
    """Quote the first cells of each row, for the site's log alone: they may be a patient's."""

    def cell(row: int, j: int) -> str:
        if j in table.texts and (code := int(table.texts[j].codes[row])) >= 0:
            return table.texts[j].labels[code][:60]
        return "" if np.isnan(number := table.numbers[row, j]) else label_of(float(number))

    columns = range(min(len(table.names), _MAX_CELLS))
    lines = [f"Row {row + 1} begins {[cell(row, j) for j in columns]}." for row in rows[:_MAX_ROWS]]
    return "\n".join(["Rows count from the header, without the empty ones.", *lines])
