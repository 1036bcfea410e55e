"""This module finds the row of a sheet or a text file that names the columns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from distsi_flower.errors import InputError
from distsi_flower.settings.files import DataFile
from distsi_flower.spelling import fold, label_of

from ..patterns import is_numeral

ROWS_TO_JUDGE_BY = 300

_MAX_TITLE_ROWS = 50


def find_header(rows: Sequence[Sequence[str]], stated: int | None) -> int:
    """Return the index of the header among the first rows, whose cells are trimmed."""
    filled = [i for i, row in enumerate(rows) if any(row)][:_MAX_TITLE_ROWS]
    if not filled:
        raise InputError("The table is empty. Check that the export finished.")
    if stated:
        if stated > len(rows) or not any(rows[stated - 1]):
            raise InputError(f"`header_row` is {stated}, but that row is empty. Correct it.")
        return stated - 1
    # A title fills a cell or two. A header fills about as many as the fullest row of data.
    widths = [sum(map(bool, rows[i])) for i in filled]
    usual = max(Counter(widths).most_common(), key=lambda pair: (pair[1], pair[0]))[0]
    header = next(
        i for i, width in zip(filled, widths, strict=True) if width >= max(usual - 1, usual * 0.7)
    )
    _refuse_data_as_header(rows[header], rows[header + 1 :][:_MAX_TITLE_ROWS])
    return header


def renamed(names: Iterable[object], options: DataFile) -> list[str]:
    """Return the names by which the study knows the columns."""
    own = [label_of(name) for name in names]
    new = {fold(old): name for old, name in options.rename.items()}
    if absent := new.keys() - map(fold, own):
        raise InputError(
            f"`rename` should give a column the name {new[min(absent)]!r}, but the file has no "
            "such column. Write `rename: {name in the file: name in the study}`."
        )
    return [new.get(fold(name), name) for name in own]


def _refuse_data_as_header(header: Sequence[str], body: Sequence[Sequence[str]]) -> None:
    """Refuse a header that looks like a patient's row, since column names leave the site."""
    over_numbers = [
        is_numeral(name)
        for name, *cells in zip_longest(header, *body, fillvalue="")
        if name and 2 * sum(map(is_numeral, cells)) > sum(map(bool, cells))
    ]
    if 2 * sum(over_numbers) >= max(len(over_numbers), 1):
        raise InputError(
            "The first full row holds numbers, so it looks like a patient's row and not a header. "
            "Add a row of column names or, if those are the names, state `header_row`."
        )
