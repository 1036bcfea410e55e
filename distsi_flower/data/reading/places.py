"""An error names rows by their place for the centre, and by their content for the site's log."""

from collections.abc import Sequence

import numpy as np

from distsi_flower.phrases import listed
from distsi_flower.spelling import label_of

from ..raw import RawTable

_MAX_ROWS = 6
_MAX_CELLS = 12
_NEAR_THE_END = 20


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
