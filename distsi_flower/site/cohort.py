"""A cohort is the rows of a site that a study uses, with no value that too few patients have.

They are chosen once for the whole site, from its predictors alone, before it describes or splits
them. If a count or a sum could include a patient whom another left out, the difference between
the two would be that patient.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from distsi_flower.data.patients import Patients
from distsi_flower.data.raw import Labels
from distsi_flower.data.table import StudyTable
from distsi_flower.settings.policy import Policy
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import first_spellings, fold
from distsi_flower.stats.arrays import Floats, Indices, Mask

from .isolation import isolated_patients

# Masking mislabels a patient, which biases the estimates if the rare value matters, and leaving
# the patient out does not. But with many sparse columns, nearly everyone has some rare value.
_MAX_LEFT_OUT = 0.25

# The screen is cubic in the indicators. Beyond this, the guard on the selected model must do.
_MAX_SCREENED = 500


class Cohort:
    """A Cohort is some `rows` of the file, where a patient with a rare value takes the commonest.

    `labels` are the categories after that masking, and `constants` the columns of numbers that it
    left with one value. `masked` names the columns that it changed, and `is_masked` marks the rows
    of the file. `left_out_for` names the columns whose rare values kept other rows out.
    """

    def __init__(
        self, table: StudyTable, rows: Indices, left_out_for: frozenset[str] = frozenset()
    ) -> None:
        self.table, self.rows, self.left_out_for = table, rows, left_out_for
        self.patients = table.patients
        columns = table.predictors.columns
        self.labels = {name: each.labels for name, each in columns.items() if each.labels}
        self.constants: dict[str, float] = {}
        self.masked: set[str] = set()
        self.is_masked = np.zeros(table.raw.rows, dtype=bool)
        if len(rows):
            self._mask(self.patients.without_copies(rows))

    @property
    def has_enough_patients(self) -> bool:
        return self.patients.count(self.rows) >= self.table.policy.fewest_rows

    @property
    def has_left_rows_out(self) -> bool:
        return len(self.rows) < len(self.table.complete)

    @cached_property
    def indicator_count(self) -> int:
        levels = sum(len(self._levels(column)[1:]) for column in self.labels.values())
        cells = sum(len(needed) - 1 for _, needed in self._cells.values())
        return levels + len(self._plain_zero_one) + cells

    @cached_property
    def last_rows(self) -> Indices:
        """These are the rows with which the patients' follow-up ends, in a Cox model."""
        if not self.patients.have_several_rows:
            return self.rows
        assert self.table.follow_up is not None
        rows = self.rows[np.argsort(-self.table.follow_up[self.rows, 1], kind="stable")]
        return rows[np.unique(self.patients.ids[rows], return_index=True)[1]]

    def numbers(self, name: str, rows: Indices) -> Floats:
        """Return a column of numbers after masking, with NaN where it is missing."""
        if name in self.labels:
            return np.array([0, 1, np.nan])[self.labels[name].codes[rows]]
        values = self.table.numbers(name, rows)
        if name in self.constants:
            values[~np.isnan(values)] = self.constants[name]
        return values

    def is_missing(self, name: str, rows: Indices) -> Mask:
        if column := self.labels.get(name):
            return column.on(rows).where([label == MISSING for label in column.labels])
        return np.isnan(self.numbers(name, rows))

    def labels_on(self, name: str, rows: Indices) -> Labels:
        """Return a category, or a column of 0 and 1 as one."""
        if name in self.labels:
            return self.labels[name].on(rows)
        return Labels(self.numbers(name, rows).astype(np.int32), ("0", "1"))

    def rare_values(self, rows: Indices) -> Iterator[tuple[Mask, int]]:
        """Yield a mask of the file's rows for each value that too few of these patients have.

        With them comes the number of patients that it needs.
        """
        rows, fewest = self.patients.without_copies(rows), self.table.policy.min_patients
        for column in self.labels.values():
            for code in np.flatnonzero(self._is_rare(self.patients.at_each_level(column, rows))):
                yield column.codes == code, fewest
        for name, usual in self._nearly_constant(rows).items():
            yield self._differs(name, np.arange(self.table.raw.rows), usual), fewest
        for _, is_in_it, needed in self.rare_cells(rows):
            yield is_in_it, needed

    def rare_cells(self, rows: Indices) -> Iterator[tuple[str, Mask, int]]:
        """Yield the same for the cells of built terms, each after the name of its column."""
        for name, (cells, needed) in self._cells.items():
            counts = self.patients.at_each_level(cells, rows)
            for code in np.flatnonzero((counts > 0) & (counts < needed)):
                yield name, cells.codes == code, int(needed[code])

    def indicators(self, rows: Indices) -> Floats:
        """Return the 0/1 columns, and one for each level and cell but the first of its column."""
        columns = [self.numbers(name, rows) for name in self._plain_zero_one]
        for column in (*self.labels.values(), *(cells for cells, _ in self._cells.values())):
            codes = column.codes[rows]
            columns += [1.0 * (codes == code) for code in self._levels(column)[1:]]
        return np.array(columns).T

    def can_screen(self, rows: Indices) -> bool:
        """Say whether to look among these rows for patients whom the indicators single out.

        With more indicators, most rows are singled out by chance, as none is by the few that will
        be selected.
        """
        most = min(self.patients.count(rows) / 2, _MAX_SCREENED)
        return 2 <= self.indicator_count <= most

    def singled_out(self, rows: Indices) -> Mask:
        """Mark the file's rows of the patients whom the indicators single out among these rows."""
        rows, fewest = self.patients.without_copies(rows), self.table.policy.min_patients
        is_alone = isolated_patients(self.indicators(rows), self.patients.clusters(rows), fewest)
        return self.patients.rows_of(rows[is_alone])

    def _mask(self, rows: Indices) -> None:
        for name, column in self.labels.items():
            counts = self.patients.at_each_level(column, rows)
            is_rare = self._is_rare(counts)
            if is_rare.any():
                recode = np.where(is_rare, counts.argmax(), np.arange(len(counts)))
                codes = np.append(recode, -1).astype(np.int32)[column.codes]
                self.labels[name] = Labels(codes, column.labels)
                self.is_masked |= codes != column.codes
                self.masked.add(name)
        for name, usual in self._nearly_constant(rows).items():
            self.is_masked[self.rows] |= self._differs(name, self.rows, usual)
            self.constants[name] = usual
            self.masked.add(name)

    def _differs(self, name: str, rows: Indices, usual: float) -> Mask:
        values = self.table.numbers(name, rows)
        return np.asarray((values != usual) & ~np.isnan(values))

    @property
    def _plain_zero_one(self) -> list[str]:
        return sorted(self.table.zero_one - self.labels.keys())

    @cached_property
    def _cells(self) -> dict[str, tuple[Labels, Indices]]:
        """These are the cells of each column with gaps and each interaction that has several."""
        names = first_spellings(self.table.predictors.positions)
        cells = {name: self._cells_of([name]) for name in self.table.gaps}
        for pair in self.table.task.interactions:
            if all(fold(name) in names for name in pair):
                cells[":".join(pair)] = self._cells_of([names[fold(name)] for name in pair])
        return {name: each for name, each in cells.items() if len(each[1]) > 1}

    def _cells_of(self, columns: Sequence[str]) -> tuple[Labels, Indices]:
        """Return each row's cell in these columns' product, and the patients that each cell needs.

        A product of two categories has a cell for each pair of levels, and a column with an
        indicator of missing values has two. Terms can be combined so that they are zero outside one
        cell. If it has slopes of its own, each slope can cancel one more of its patients.
        """
        codes, coefficients = np.zeros(len(self.rows), dtype=np.intp), np.ones(1, dtype=np.intp)
        for strata, in_each in map(self._strata, columns):
            codes = codes * len(in_each) + strata[self.rows]
            coefficients = np.outer(coefficients, in_each).ravel()
        present, codes = np.unique(codes, return_inverse=True)
        in_file = np.full(self.table.raw.rows, -1, dtype=np.int32)
        in_file[self.rows] = codes
        needed = self.table.policy.min_patients - 1 + coefficients[present]
        return Labels(in_file, tuple(map(str, present))), needed

    def _strata(self, name: str) -> tuple[NDArray[np.int32] | Mask, Indices]:
        """Return each row's stratum in one column, and the number of coefficients in each."""
        table = self.table
        if name in self.labels:
            return self.labels[name].codes, np.ones(len(self.labels[name].labels), int)
        if name in table.zero_one:
            return self.numbers(name, np.arange(table.raw.rows)) == 1, np.ones(2, int)
        gaps = table.gaps.get(name, np.zeros(table.raw.rows, dtype=bool))
        return gaps, np.array([1 + table.task.term_count_of(name), 1])

    def _is_rare(self, counts: Indices) -> Mask:
        return (counts > 0) & (counts < self.table.policy.min_patients)

    def _levels(self, column: Labels) -> Indices:
        return np.flatnonzero(column.on(self.rows).counts())

    def _nearly_constant(self, rows: Indices) -> dict[str, float]:
        table, fewest = self.table, self.table.policy.min_patients
        names = {
            j: name
            for name, j in table.predictors.positions.items()
            if name not in self.labels and name not in self.constants
        }
        whole = [j for j in names if names[j] not in table.gaps]
        found = nearly_constant(table.raw.numbers, rows, whole, fewest, self.patients)
        for j in sorted(names.keys() - whole):
            observed = rows[~table.gaps[names[j]][rows]]
            # Too few to tell the usual value by are a rare cell anyway.
            if self.patients.count(observed) > fewest:
                found |= nearly_constant(table.raw.numbers, observed, [j], fewest, self.patients)
        return {names[j]: usual for j, usual in found.items()}


def cohort_of(table: StudyTable) -> Cohort:
    """Choose the cohort. Patients with a rare value are left out or, if they are many, masked.

    Those in a rare cell, and those whom the indicators single out between them, are left out too.
    A patient's rows go together: where all have three visits, a level's count that is one short of
    a multiple of three would show the level of the patient who lost a row.
    """
    cohort = Cohort(table, table.complete)
    while cohort.has_enough_patients and table.policy.min_patients > 1:
        rows = cohort.rows
        common = rows[~table.patients.rows_of(rows[cohort.is_masked[rows]])[rows]]
        if (1 - _MAX_LEFT_OUT) * len(table.complete) <= len(common) < len(rows):
            without = Cohort(table, common, cohort.left_out_for | cohort.masked)
            if without.has_enough_patients:
                cohort = without
                continue
        if rare := list(cohort.rare_cells(rows)):
            is_rare = table.patients.rows_of(rows[np.any([each[1][rows] for each in rare], axis=0)])
            names = {name for name, _, _ in rare}
            cohort = Cohort(table, rows[~is_rare[rows]], cohort.left_out_for | names)
            continue
        alone = _few_with_incomplete_rows(table, rows)
        if not alone.any() and cohort.can_screen(rows):
            alone = cohort.singled_out(rows)[rows]
        if not alone.any():
            break
        cohort = Cohort(table, rows[~alone], cohort.left_out_for)
    return cohort


def _few_with_incomplete_rows(table: StudyTable, rows: Indices) -> Mask:
    """Mark the `rows` of clusters that also have an incomplete row, if those are too few."""
    patients = table.patients
    theirs = patients.rows_of(np.delete(np.arange(table.raw.rows), table.complete))[rows]
    is_few = patients.are_clusters and patients.count(rows[theirs]) < table.policy.min_patients
    return theirs & is_few


def narrowed_cohort(table: StudyTable, earlier: Cohort) -> Cohort:
    """Choose the cohort on fewer columns than those on which the `earlier` one was described.

    Fewer columns give back the patients whom the others cost. If those are too few, they stay out.
    """
    cohort = cohort_of(table)
    changed = table.patients.count(np.setxor1d(cohort.rows, earlier.rows))
    if earlier.has_enough_patients and 0 < changed < table.policy.min_patients:
        return Cohort(table, earlier.rows, earlier.left_out_for)
    return cohort


def shareable_count(
    policy: Policy, patients_in: Callable[[Indices], int], rows: Indices, is_counted: Mask
) -> int | None:
    """Count the marked ones among these rows, or return None if too few patients have them.

    The count and the total would give a small remainder away, so it is then the total.
    """
    if policy.shareable(patients_in(rows[is_counted])) is None:
        return None
    is_telling = policy.shareable(patients_in(rows[~is_counted])) is None
    return len(rows) if is_telling else int(is_counted.sum())


def nearly_constant(
    numbers: Floats, rows: Indices, columns: Sequence[int], fewest: int, patients: Patients
) -> dict[int, float]:
    """Find each column's usual value, if some patients but under `fewest` differ from it.

    `rows` hold no copies.
    """
    if not len(rows) or not columns:
        return {}
    firsts = patients.once(rows) if patients.are_clusters else rows
    start = np.sort(numbers[np.ix_(firsts[: 4 * fewest], np.array(columns))], axis=0)
    # Such a value fills most of the first patients' rows, so it is their median. Of very few
    # clusters it may not: half can start with a value that all have at some visit.
    is_short = patients.are_clusters and len(start) < 2 * fewest
    found = {}
    for usual in start if is_short else [start[len(start) // 2]]:
        for i in np.flatnonzero(np.sum(start != usual, axis=0) < fewest).tolist():
            others = rows[numbers[rows, columns[i]] != usual[i]]
            if 0 < (patients.count(others) if patients.are_clusters else len(others)) < fewest:
                found[columns[i]] = usual[i]
    return found
