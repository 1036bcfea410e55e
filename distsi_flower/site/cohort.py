"""The rows of a site that a study uses, with no value that too few of its patients have.

They are chosen once for the whole site, from its predictors alone, before it describes or splits
them. If a count or a sum could include a patient whom another left out, the difference between
the two would be that patient.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from distsi_flower.data.patients import Patients
from distsi_flower.data.raw import Labels
from distsi_flower.data.table import StudyTable
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices, Mask

from .cells import Cells, Strata, cells_of
from .isolation import isolated_patients

# Masking mislabels a patient, which biases the estimates if the rare value matters, and leaving
# the patient out does not. But with many sparse columns, nearly everyone has some rare value.
_MAX_LEFT_OUT = 0.25

# The screen is cubic in the indicators. Beyond this, the guard on the selected model must do.
_MAX_SCREENED = 500


class Cohort:
    """These `rows` of the file, in which a patient with a rare value takes the commonest one.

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
        return (
            levels
            + len(self._plain_zero_one)
            + sum(len(each.needed) - 1 for each in self._cells.values())
        )

    def numbers(self, name: str, rows: Indices) -> Floats:
        """A column of numbers after masking, with NaN where it is missing."""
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
        """A category, or a column of 0 and 1 as one."""
        if name in self.labels:
            return self.labels[name].on(rows)
        return Labels(self.numbers(name, rows).astype(np.int32), ("0", "1"))

    def rare_values(self, rows: Indices) -> Iterator[tuple[Mask, int]]:
        """For each value that too few of these rows' patients have, the file's rows that do.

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
        """The same for the cells of built terms, each after the name of its column."""
        for name, cells in self._cells.items():
            counts = self.patients.at_each_level(cells.labels, rows)
            for code in np.flatnonzero((counts > 0) & (counts < cells.needed)):
                yield name, cells.labels.codes == code, int(cells.needed[code])

    def indicators(self, rows: Indices) -> Floats:
        """The 0/1 columns, and one for each of the cohort's levels and cells but each first."""
        columns = [self.numbers(name, rows) for name in self._plain_zero_one]
        for column in (*self.labels.values(), *(each.labels for each in self._cells.values())):
            codes = column.codes[rows]
            columns += [1.0 * (codes == code) for code in self._levels(column)[1:]]
        return np.array(columns).T

    def can_screen(self, rows: Indices) -> bool:
        """Whether to look among these rows for patients whom the indicators single out.

        With more indicators, most rows are singled out by chance, as none is by the few that will
        be selected.
        """
        most = min(self.patients.count(rows) / 2, _MAX_SCREENED)
        return 2 <= self.indicator_count <= most

    def singled_out(self, rows: Indices) -> Mask:
        """The file's rows of those patients whom the indicators single out among these rows."""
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
    def _cells(self) -> dict[str, Cells]:
        """For each column of numbers that has gaps and each interaction, if it has several."""
        table, names = self.table, {fold(name): name for name in self.table.predictors.positions}
        found = {name: [self._strata(name)] for name in table.gaps}
        for pair in table.task.interactions:
            if all(fold(name) in names for name in pair):
                found[":".join(pair)] = [self._strata(names[fold(name)]) for name in pair]
        cells = {
            n: cells_of(each, self.rows, table.policy.min_patients) for n, each in found.items()
        }
        return {name: each for name, each in cells.items() if len(each.needed) > 1}

    def _strata(self, name: str) -> Strata:
        table = self.table
        if name in self.labels:
            return Strata(self.labels[name].codes, np.ones(len(self.labels[name].labels), int))
        if name in table.zero_one:
            return Strata(self.numbers(name, np.arange(table.raw.rows)) == 1, np.ones(2, int))
        gaps = table.gaps.get(name, np.zeros(table.raw.rows, dtype=bool))
        return Strata(gaps, np.array([1 + table.task.term_count_of(name), 1]))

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
    """Patients with a rare value are left out or, if they are many, masked.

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
    """Which `rows` are of clusters that also have an incomplete row, if those are too few."""
    patients, is_incomplete = table.patients, np.ones(table.raw.rows, dtype=bool)
    is_incomplete[table.complete] = False
    theirs = patients.rows_of(is_incomplete)[rows]
    is_few = patients.are_clusters and patients.count(rows[theirs]) < table.policy.min_patients
    return theirs & is_few


def narrowed_cohort(table: StudyTable, earlier: Cohort) -> Cohort:
    """The cohort on fewer columns than those on which the `earlier` one was described.

    Fewer columns give back the patients whom the others cost. If those are too few, they stay out.
    """
    cohort = cohort_of(table)
    changed = table.patients.count(np.setxor1d(cohort.rows, earlier.rows))
    if earlier.has_enough_patients and 0 < changed < table.policy.min_patients:
        return Cohort(table, earlier.rows, earlier.left_out_for)
    return cohort


def nearly_constant(
    numbers: Floats, rows: Indices, columns: Sequence[int], fewest: int, patients: Patients
) -> dict[int, float]:
    """The columns where some patients, but under `fewest`, differ from one value; and that value.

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
