"""A site counts here the patients in each cell of a study's terms."""

from functools import cached_property

import numpy as np

from distsi_flower.protocol.cells import (
    UNMERGEABLE,
    Axis,
    CellCounts,
    CellLayout,
    Table,
    is_of_levels,
)
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.families import FAMILIES

from .cohort import Cohort
from .design import CohortDesign
from .survival import risk_sets

_ROWS_AT_ONCE = 20_000


class CellCounter:
    """A CellCounter counts the patients of some of a cohort's `rows`, in a `layout`'s cells."""

    def __init__(self, cohort: Cohort, rows: Indices, layout: CellLayout) -> None:
        self.layout, self.rows = layout, rows
        self._cohort, self._design = cohort, CohortDesign(cohort, ())
        self._ids = cohort.patients.ids[rows] if cohort.patients.have_several_rows else None
        self._groups: dict[Axis, Indices] = {}
        family, has_event = FAMILIES[layout.task.family], cohort.table.y[rows] > 0
        # Only in a logistic model do a few patients without the event outweigh the rest.
        self._outcomes = (
            np.ones_like(has_event),
            has_event & family.counts_events,
            ~has_event & family.is_logistic,
        )

    @classmethod
    def of_a_sum(cls, cohort: Cohort, rows: Indices, layout: CellLayout) -> "CellCounter":
        """Return the counter of those of these rows that a sum over them rests on."""
        if layout.task.time and len(rows):
            rows = rows[risk_sets(cohort, rows).is_ever_at_risk]
        return cls(cohort, rows, layout)

    @cached_property
    def tables(self) -> dict[Table, Indices]:
        """Each of the layout's tables has the four counts of each of its cells."""
        return {table: self._count(table) for table in self.layout.tables}

    def counts(self) -> CellCounts:
        crossed = {axis: self._crossed(axis) for axis in self.layout.indicators}
        return CellCounts(self.tables, crossed, self._apart())

    def _count(self, table: Table) -> Indices:
        codes, cells = self._codes(table), self.layout.cells(table)
        sides = np.array([self._sides(codes, cells, rows) for rows in self._outcomes])
        inside, outside, only_there = sides[0]
        counts = np.empty((cells, 4), dtype=np.intp)
        is_outside = (inside > outside) & is_of_levels(table)
        counts[:, :UNMERGEABLE] = np.where(is_outside, sides[:, 1], sides[:, 0]).T
        counts[:, UNMERGEABLE] = only_there < inside
        if is_of_levels(table):
            # Any union of the smallest cells, up to half the patients, is the minority too.
            order = np.argsort(inside, kind="stable")
            patients = (only_there + outside)[order]
            counts[order, UNMERGEABLE] |= 2 * np.cumsum(inside[order]) > patients
        return counts

    def rows_in(self, table: Table) -> Indices:
        return np.bincount(self._codes(table) + 1, minlength=self.layout.cells(table) + 1)[1:]

    def outcome_minority(self) -> int:
        """Count the patients whose outcome is not the usual one, or who have a timed event."""
        table = self._cohort.table
        y, family = table.y[self.rows], FAMILIES[table.task.family]
        if family.is_quadratic:
            y = y - table.offset[self.rows]
        return self._cohort.patients.count(self.rows[y > 0 if family.has_times else _unusual(y)])

    def _sides(self, codes: Indices, cells: int, rows: Mask) -> tuple[Indices, Indices, Indices]:
        """Count by cell the patients with one of these rows in it, outside it, and in it alone."""
        codes = codes[rows] + 1
        if self._ids is None:
            inside = np.bincount(codes, minlength=cells + 1)[1:]
            return inside, len(codes) - inside, inside
        ids, codes = np.divmod(np.unique(self._ids[rows] * (cells + 1) + codes), cells + 1)
        _, whose, places = np.unique(ids, return_inverse=True, return_counts=True)
        only_there = np.bincount(codes[places[whose] == 1], minlength=cells + 1)[1:]
        return np.bincount(codes, minlength=cells + 1)[1:], len(places) - only_there, only_there

    def _crossed(self, axis: Axis) -> Indices:
        """Count the patients of each level's minority in each of the measured cells."""
        codes, levels = self._groups_of(axis), self.layout.size(axis)
        crossed = np.zeros((levels, self.layout.measured_cells), dtype=np.intp)
        if not crossed.size:
            return crossed
        inside, outside, _ = self._sides(codes, levels, self._outcomes[0])
        for level in np.flatnonzero(np.minimum(inside, outside)):
            is_minority = (codes == level) ^ (inside[level] > outside[level])
            crossed[level] = self._patients_in(self._in_measured_cells[is_minority], is_minority)
        return crossed

    def _apart(self) -> Indices:
        compared, rows = self.layout.compared, len(self.rows)
        is_at = np.empty((rows, len(compared)), dtype=bool, order="F")
        for k, (axis, level) in enumerate(compared):
            is_at[:, k] = self._groups_of(axis) == level
        apart = np.zeros((len(compared),) * 2, dtype=np.intp)
        if self._ids is None:
            for start in range(0, rows, _ROWS_AT_ONCE):
                signs = 2.0 * is_at[start : start + _ROWS_AT_ONCE] - 1
                apart += (signs.T @ signs).astype(np.intp)
            apart = (rows - np.abs(apart)) // 2
        else:
            for k in range(len(compared)):
                differs = is_at[:, k:] != is_at[:, [k]]
                apart[k, k:] = np.minimum(*map(self._patients_in, (differs, ~differs)))
        return apart[np.triu_indices(len(compared), 1)]

    def _patients_in(self, marks: Mask, rows: Mask | slice = slice(None)) -> Indices:
        """Count the patients who have a mark in each column. The marks are of these of the rows."""
        if self._ids is not None and len(marks):
            ids = self._ids[rows]
            order = np.argsort(ids, kind="stable")
            starts = np.flatnonzero(np.diff(ids[order], prepend=-1))
            marks = np.logical_or.reduceat(marks[order], starts)
        return np.asarray(np.count_nonzero(marks, axis=0))

    @cached_property
    def _in_measured_cells(self) -> Mask:
        layout = self.layout
        return np.hstack(
            [self._codes(t)[:, None] == np.arange(layout.cells(t)) for t in layout.measured]
        )

    def _codes(self, table: Table) -> Indices:
        """Return each row's cell in a table, or -1 if it is in none."""
        codes = self._groups_of(table[0])
        for axis in table[1:]:
            own = self._groups_of(axis)
            codes = np.where((codes < 0) | (own < 0), -1, codes * self.layout.size(axis) + own)
        return codes

    def _groups_of(self, axis: Axis) -> Indices:
        if axis not in self._groups:
            self._groups[axis] = self._divide(axis).astype(np.int32)
        return self._groups[axis]

    def _divide(self, axis: Axis) -> Indices:
        column = self.layout.columns[axis.column]
        if column.levels is not None:
            return self._design.level_codes(column.name, column.levels, self.rows)
        values = self._design.scaled(column.name, self.rows)
        is_missing = np.isnan(values)
        match axis.kind:
            case "levels":
                return is_missing.astype(np.intp)
            case "intervals":
                return np.where(is_missing, -1, np.searchsorted(column.knots[1:-1], values))
            case "observed":
                is_in_it = ~is_missing
            case "exceptions":
                is_in_it = _unusual(values)
            case "filled":
                is_in_it = _unusual(np.where(is_missing, column.fill, values))
            case "lower":
                is_in_it = values < column.knots[2]
            case "upper":
                is_in_it = values > column.knots[-3]
        return is_in_it.astype(np.intp) - 1


def _unusual(values: Floats) -> Mask:
    """Mark the known values that are not the median, which any value of over half of them is."""
    known = values[~np.isnan(values)]
    if not len(known):
        return np.zeros(len(values), dtype=bool)
    median = np.partition(known, len(known) // 2)[len(known) // 2]
    return np.asarray((values != median) & ~np.isnan(values))
