"""This module finds totals, subtotals, means and other rows that summarise rows, by their values.

A row is compared with each run of rows beside it, and with the table as a whole. A cell that equals
a statistic of its column is evidence, measured in digits: 3 where one patient's value in a thousand
would do so by chance. A cell that equals none costs a digit. A table with any summary has one near
an end, or has one that is the largest in its columns, so only those rows are tried, and a few that
look odd.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from distsi_flower.errors import DataError
from distsi_flower.stats.arrays import Floats, Indices, Mask

from ..columns import IF_NO_SUMMARY
from ..raw import RawTable, StorageFault
from .note_rows import cells_of, name_rows

_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?|gesamt|mean|average", re.IGNORECASE)

_DIGITS_NEEDED = 6.5
_MAX_DIGITS_FOR_A_CELL = 5
_DIGITS_FOR_SIZE = 2

_MIN_ROWS = 4
_END_ROWS = 8
_SAMPLE_ROWS = 400
_LONGEST_RUN = 1000
_RUNS_TRIED = 3
_ODD_ROWS = 4
_MAX_FOUND = 100
_COLUMNS_SEEN = 200
_COLUMNS_SCREENED = 4
_COLUMNS_USED = 12

# A total that was pasted as a value is this far off once a few rows have changed.
_STALE = 0.1

# A value so many times the largest of the others is large, as a total is.
_FAR = 3

_COLUMNS_FOR_LOOKS = 48
_COMMONEST_ODDITY = 0.25
_MAX_DIGITS_FOR_LOOKS = 3

# The kinds of cell. A label's kind also tells whether it has a digit, and whether it is alone.
_EMPTY, _NUMBER, _LABEL = 0, 1, 2
_KINDS = 6

_STATISTICS = (np.mean, len, np.min, np.max, np.std, partial(np.std, ddof=1), np.median)


def screened_for_summaries(table: RawTable) -> RawTable:
    """Refuse a table that has a summary among its rows.

    A last row that has only a word such as "total" against it may be a patient's, as after a total
    hip replacement. That word is a fault of its column, and stops only a study that uses it.
    """
    if rows := find_summary_rows(table):
        raise DataError(
            f"{name_rows(rows, table.rows)} like a total or another summary of the other rows, and "
            f"not a patient. Remove every such row. {IF_NO_SUMMARY}",
            detail=cells_of(table, rows),
        )
    faults: dict[int, StorageFault] = dict.fromkeys(_labelled_as_total(table), "total")
    return replace(table, faults=faults | table.faults) if faults else table


def find_summary_rows(table: RawTable) -> list[int]:
    with np.errstate(all="ignore"):
        is_total = bool(_labelled_as_total(table)) and _could_summarise(table)
        found = {table.rows - 1} if is_total else set()
        if table.rows >= _MIN_ROWS:
            found |= _Search(table).summaries()
    return sorted(found)


def _labelled_as_total(table: RawTable) -> list[int]:
    """Return the columns in which the last row, and no other, has a word such as "total"."""
    return [
        j
        for j, labels in table.texts.items()
        if table.rows
        and (last := labels.codes[-1]) >= 0
        and _TOTAL.fullmatch(labels.labels[last])
        and np.sum(labels.codes == last) == 1
    ]


def _could_summarise(table: RawTable) -> bool:
    """Tell whether a third of the last row's numbers are sums, means or far beyond the others."""
    values, signs = table.numbers[-1, :_COLUMNS_SEEN], []
    for j in np.flatnonzero(np.isfinite(values)):
        cells, value = table.numbers[:-1, j], values[j]
        cells, tolerance = cells[np.isfinite(cells)], float(_tolerances(value))
        if len(cells) > 1 and np.ptp(cells) > 0:
            signs.append(
                abs(value) > _FAR * np.abs(cells).max()
                or (abs(cells.sum() - value) <= tolerance and np.count_nonzero(cells) > 1)
                or _is_statistic(value, cells, tolerance, of_any_kind=False)
            )
    return bool(signs and 3 * sum(signs) >= len(signs))


class _Candidate(NamedTuple):
    """A candidate is a row, with its filled `columns` in order of the `digits` a match gives."""

    row: int
    looks: float
    columns: Indices
    values: Floats
    tolerances: Floats
    digits: Floats

    def fits(self, sums: Floats, counts: Indices, *, may_be_stale: bool = False) -> Indices:
        """Count, for each set of rows, the cells that are its sum or mean, or 0 if too few are.

        This is a quick screen. The sets are given by their `sums`: (first few columns, sets).
        """
        width = len(sums)
        values, tolerances = self.values[:width, None], self.tolerances[:width, None]
        slack = _STALE * np.abs(values) if may_be_stale and self.looks else 0
        is_sum = np.abs(sums - values) <= tolerances + slack
        matches = is_sum | (np.abs(sums - values * counts) <= tolerances * counts)
        if np.count_nonzero(matches) < width - 1:
            return np.zeros(sums.shape[1], dtype=np.intp)
        cells = matches.sum(axis=0)
        return np.where(cells >= width - (is_sum.any(axis=0) & (width > 2)), cells, 0)


class _Search:
    """A search looks for summaries in a few columns, which it holds in `_x` as (columns, rows)."""

    def __init__(self, table: RawTable) -> None:
        self._table, self._n = table, table.rows
        self._sample = _sample_rows(table.rows)
        self._x = table.numbers.T[_telling_columns(table, self._sample)]
        self._is_known = np.isfinite(self._x)
        self._x[~self._is_known] = np.nan
        self._sampled = self._x.take(self._sample, axis=1)
        self._x[~self._is_known] = 0
        self._sums, self._counts = self._x.sum(axis=1), np.count_nonzero(self._is_known, axis=1)
        self._middles = _medians(self._sampled)
        self._spreads = 2 * _medians(np.abs(self._sampled - self._middles[:, None]))
        self._sizes = np.abs(self._x).sum(axis=1) / self._counts
        self._looks = _oddness(table, self._sample)

    def summaries(self) -> set[int]:
        if not self._x.size:
            return set()
        n, largest = self._n, Counter(self._x.argmax(axis=1).tolist())
        is_odd = (self._sample < _END_ROWS) | (self._sample >= n - _END_ROWS)
        is_odd[np.argsort(-self._looks, kind="stable")[:_ODD_ROWS]] = True
        odd = self._sample[is_odd & (self._looks > 0)].tolist()
        waiting = {0, 1, n - 2, n - 1, *(row for row in largest if largest[row] > 1), *odd}
        tried: set[int] = set()
        found: set[int] = set()
        while waiting and len(found) < _MAX_FOUND:
            tried |= waiting
            neighbours = set()
            for candidate in self._candidates(np.array(sorted(waiting))):
                if (rows := self._summarised_by(candidate)) is not None:
                    found.add(candidate.row)
                    # The next subtotal stands where this one's rows end.
                    neighbours |= {int(rows.min()) - 1, int(rows.max()) + 1}
            waiting = neighbours - tried - {-1, n}
        return found

    def _candidates(self, rows: Indices) -> Iterator[_Candidate]:
        values, is_known = self._x[:, rows].T, self._is_known[:, rows].T
        tolerances = _tolerances(values)
        # A row of the sample is not compared with itself.
        itself = (rows[:, None] == self._sample).any(axis=1, keepdims=True)
        is_near = np.abs(self._sampled - values[..., None]) <= tolerances[..., None]
        others = np.count_nonzero(~np.isnan(self._sampled), axis=1) - itself
        shares = (np.count_nonzero(is_near, axis=2) - itself) / np.maximum(others, 1)
        spreads = np.maximum(self._spreads, np.abs(values - self._middles))
        digits = _in_digits(np.maximum(shares, 2 * tolerances / spreads))
        for i, row in enumerate(rows.tolist()):
            looks, columns = self._looks_of(row), np.flatnonzero(is_known[i])
            best = columns[np.argsort(-digits[i, columns])]
            if digits[i, best].sum() + looks + _DIGITS_FOR_SIZE >= _DIGITS_NEEDED:
                yield _Candidate(
                    row, looks, best, values[i, best], tolerances[i, best], digits[i, best]
                )

    def _looks_of(self, row: int) -> float:
        if self._sample[place := self._sample.searchsorted(row)] == row:
            return float(self._looks[place])
        return float(_oddness(self._table, np.append(self._sample, row))[-1])

    def _summarised_by(self, candidate: _Candidate) -> Indices | None:
        for groups, is_run in ((self._whole_tables, False), (self._runs, True)):
            for rows in groups(candidate):
                if self._digits(candidate, rows, is_run=is_run) >= _DIGITS_NEEDED:
                    return rows
        return None

    def _whole_tables(self, candidate: _Candidate) -> Iterator[Indices]:
        """Yield all rows but this one, or but a block of summaries at an end that includes it."""
        n, row, screened = self._n, candidate.row, candidate.columns[:_COLUMNS_SCREENED]
        sizes = range(2, min(_END_ROWS, n - 2) + 1)
        blocks = [range(row, row + 1)]
        blocks += [range(size) for size in sizes if row < size]
        blocks += [range(n - size, n) for size in sizes if row >= n - size]
        rows = np.array([each for block in blocks for each in block])
        cells, starts = np.ix_(screened, rows), [0, *accumulate(map(len, blocks[:-1]))]
        sums = self._sums[screened, None] - np.add.reduceat(self._x[cells], starts, axis=1)
        counts = self._counts[screened, None] - np.add.reduceat(self._is_known[cells], starts, 1)
        fits = candidate.fits(sums, counts, may_be_stale=True)
        for block, fit in zip(blocks, fits.tolist(), strict=True):
            # A median and its like cannot be screened, so they are tried where they are likeliest.
            is_innermost = row == (block[-1] if block.start == 0 else block[0])
            is_outermost = block.start == 0 or block.stop == n
            if fit or (candidate.looks and is_innermost and is_outermost):
                yield np.r_[: block.start, block.stop : n]

    def _runs(self, candidate: _Candidate) -> Iterator[Indices]:
        """Yield runs of two or more rows that end just above this one, or start just below it."""
        n, row, screened = self._n, candidate.row, candidate.columns[:_COLUMNS_SCREENED]
        # A subtotal's size says how long its run can be.
        length = 4 * (np.abs(candidate.values) / self._sizes[candidate.columns]).max()
        reach = int(min(n, max(_LONGEST_RUN, length)))
        for step, count in ((-1, min(reach, row)), (1, min(reach, n - 1 - row))):
            if count < 2:
                continue
            sums = self._x[:, row + step :: step][screened, :count].cumsum(axis=1)
            counts = self._is_known[:, row + step :: step][screened, :count].cumsum(axis=1)
            fits = candidate.fits(sums, counts)
            lasts = 1 + np.flatnonzero(fits[1:])
            for last in sorted(lasts.tolist(), key=lambda last: -fits[last])[:_RUNS_TRIED]:
                yield row + step * np.arange(1, last + 2)

    def _digits(self, candidate: _Candidate, rows: Indices, *, is_run: bool) -> float:
        """Return the evidence that the candidate summarises these rows."""
        is_set_apart = bool(candidate.looks) and not is_run
        digits: dict[tuple[float, float], float] = {}
        misses, has_sum, is_large = 0, False, False
        for j, value, tolerance, cell_digits in zip(*candidate[2:], strict=True):
            cells = self._x[j, rows][self._is_known[j, rows]]
            if len(cells) < 2:
                continue
            total = cells.sum()
            gap, is_far = abs(total - value), abs(value) > _FAR * np.abs(cells).max()
            is_stale = is_set_apart and is_far and tolerance < gap <= _STALE * abs(value)
            if is_stale or (gap <= tolerance and np.count_nonzero(cells) > 1):
                has_sum, is_large = True, is_large or is_far
            elif gap <= tolerance:
                continue
            elif not _is_statistic(value, cells, tolerance, of_any_kind=is_set_apart):
                misses += 1
                if 3 * misses > len(candidate.columns) or (misses > 1 and not has_sum):
                    return 0
                continue
            chance = (
                2 * gap / abs(value) if is_stale else np.mean(np.abs(cells - value) <= tolerance)
            )
            # Columns that copy one another count once.
            digits[value, total] = min(cell_digits, float(_in_digits(chance)))
        # A patient whose gaps were filled with means has labels, or an outcome, of their own.
        if not has_sum and (misses or (not candidate.looks and self._has_categories)):
            return 0
        # One sum among values of their own is a large patient.
        if misses and misses >= sum(each >= 1 for each in digits.values()):
            return 0
        # There are many runs to try, and a patient may well be the sum of two or three others.
        is_ordinary = not candidate.looks and not is_large
        tries = np.log10(len(rows)) + _DIGITS_FOR_SIZE * is_ordinary if is_run else 0
        signs = candidate.looks + _DIGITS_FOR_SIZE * is_large
        return float(sum(digits.values()) + signs - tries - misses)

    @cached_property
    def _has_categories(self) -> bool:
        counts = (labels.counts() for labels in self._table.texts.values())
        return any(each[each > 1].sum() > self._n / 2 for each in counts)


def _oddness(table: RawTable, rows: Indices) -> Floats:
    """Score each row as -log10 of the frequency of its rarest gap and label. A usual row has 0."""
    has_no_number = np.isnan(table.numbers[rows, :_COLUMNS_FOR_LOOKS])
    if not has_no_number.any():
        return np.zeros(len(rows))
    kinds = _kinds(table, rows, has_no_number)
    kinds = kinds[:, np.any(kinds != kinds[0], axis=0)]
    shares = np.ones(kinds.shape)
    for kind in range(_KINDS):
        shares = np.where(kinds == kind, np.mean(kinds == kind, axis=0), shares)
    digits = np.where(shares <= _COMMONEST_ODDITY, -np.log10(shares), 0)
    # A patient's gaps tend to come together, so only the oddest gap and the oddest label count.
    gap = digits.max(axis=1, initial=0, where=kinds == _EMPTY)
    label = digits.max(axis=1, initial=0, where=kinds >= _LABEL)
    return np.asarray(np.minimum(gap + label, _MAX_DIGITS_FOR_LOOKS))


def _kinds(table: RawTable, rows: Indices, has_no_number: Mask) -> Indices:
    kinds = np.where(has_no_number, _EMPTY, _NUMBER)
    for j, texts in table.texts.items():
        if j < _COLUMNS_FOR_LOOKS:
            has_label = texts.codes[rows] >= 0
            codes, positions = np.unique(texts.codes[rows][has_label], return_inverse=True)
            has_digit = np.array([any(map(str.isdigit, texts.labels[code])) for code in codes])
            is_alone = texts.counts()[codes] == 1
            kinds[has_label, j] = (_LABEL + has_digit + 2 * is_alone)[positions]
    return kinds


def _sample_rows(rows: int) -> Indices:
    """Return rows from all over the table, with all of those near an end."""
    is_sampled = np.zeros(rows, dtype=bool)
    is_sampled[:_END_ROWS] = is_sampled[-_END_ROWS:] = True
    is_sampled[np.linspace(0, rows - 1, min(rows, _SAMPLE_ROWS)).round().astype(int)] = True
    return np.flatnonzero(is_sampled)


def _telling_columns(table: RawTable, sample: Indices) -> list[int]:
    """Choose among the named columns that vary: those with most values, and a few with fewest."""
    cells = np.ascontiguousarray(table.numbers[sample, :_COLUMNS_SEEN].T)
    is_serial = cells[:, 1] - cells[:, 0] == 1
    is_serial[is_serial] = np.all(np.diff(cells[is_serial]) == np.diff(sample), axis=1)
    cells.sort()
    values = 1 + np.count_nonzero(cells[:, 1:] > cells[:, :-1], axis=1)
    order = np.argsort(-values)
    usable = [j for j in order[((values > 1) & ~is_serial)[order]].tolist() if table.names[j]]
    return sorted({*usable[: _COLUMNS_USED - 3], *usable[-3:]})


def _medians(cells: Floats) -> Floats:
    """Return each line's median without its NaNs. On a short table, `np.nanmedian` is slower."""
    middles = np.sum(~np.isnan(cells), axis=1) // 2
    return np.asarray(np.sort(cells)[np.arange(len(cells)), middles])


def _tolerances(values: Floats) -> Floats:
    """Return half a unit of each value's last digit, plus the error of single precision."""
    units = 10.0 ** -np.arange(7)
    steps = np.divide.outer(values, units)
    is_whole = np.abs(steps - np.rint(steps)) <= 1e-12 * np.abs(steps)
    return np.asarray(np.max(is_whole * units, axis=-1) / 2 + 1e-6 * np.abs(values))


def _in_digits(chances: Floats) -> Floats:
    return np.asarray(np.minimum(-np.log10(np.minimum(chances, 1)), _MAX_DIGITS_FOR_A_CELL))


def _is_statistic(value: float, cells: Floats, tolerance: float, *, of_any_kind: bool) -> bool:
    """Say whether the value is the mean or, if `of_any_kind`, a usual statistic but the sum."""
    if not of_any_kind:
        # The mean of 0s and 1s would round to the commoner of them.
        is_coarse = 2 * tolerance > cells.std()
        return bool(abs(cells.mean() - value) <= (1e-6 * abs(value) if is_coarse else tolerance))
    return any(abs(statistic(cells) - value) <= tolerance for statistic in _STATISTICS)
