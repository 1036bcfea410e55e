"""A patient set is the ledger's record of the rows behind a reply, and of what was summed."""

import hashlib
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from distsi_flower.data.table import StudyTable
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.families import FAMILIES

from .cohort import Cohort
from .design import CohortDesign
from .own_terms import Knots, own_terms

Hashes = NDArray[np.uint32]
Keys = NDArray[np.uint64]

AS_THE_OUTCOME = " as the outcome"

# A set keeps at most so many cells, and as many values of terms, though never of fewer columns.
_MAX_CELLS = 10**7
_MIN_COLUMNS = 8

_MISSING = 0xFFFFFFFF
_ODD = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Summed:
    """Summed has the `values` of some terms, as (terms, rows), and each row's part."""

    names: tuple[str, ...]
    values: Floats
    parts: Indices


@dataclass(frozen=True)
class PatientSet:
    """A PatientSet is some `rows` of one `export` of a site's table, by their places in the file.

    One patient's rows share a number in `patients`. `cells` has a hash of each cell, as (columns,
    rows), for the `columns` that the study used, whose names are folded. If it `is_trusted`, its
    sums left only within a mask, with the guards waived. Nothing is `summed` in a description, and
    release 0.2.0 recorded none of it.

    A new export may add, drop or reorder rows and columns, and need have no identifier. So there a
    row is known by its hashes.
    """

    export: str
    is_trusted: bool
    rows: Indices
    patients: Indices
    columns: tuple[str, ...]
    cells: Hashes
    summed: Summed | None = None

    @classmethod
    def of(cls, cohort: Cohort, export: str, *, is_trusted: bool = False) -> "PatientSet":
        table, rows = cohort.table, cohort.rows
        task, places = table.task, places_of(table)
        names = [name for name in task.fixed_columns if name not in (task.outcome, task.cluster)]
        names += sorted(table.predictors.positions, key=fold)
        names = names[: _most_columns(table)]
        # As it is counted, since another `event` can change it for one patient.
        cells = [_of_numbers(table.y[rows]), *(_of_column(table, name, rows) for name in names)]
        columns = (fold(task.outcome) + AS_THE_OUTCOME, *map(fold, names))
        patients = places[table.patients.ids[rows]]
        return cls(export, is_trusted, places[rows], patients, columns, np.array(cells))

    def with_sums(self, cohort: Cohort, parts: Iterable[Indices], knots: Knots) -> "PatientSet":
        """Add the outcome and each term of its cohort, with a term for every level."""
        table, task, rows = cohort.table, cohort.table.task, cohort.rows
        fixed = {"the outcome": table.y}
        if FAMILIES[task.family].is_binary:
            fixed = {"the event": table.y, "no event": 1 - table.y}
        if task.offset or task.exposure:
            fixed["the offset"] = table.offset
        for role, name in (("the time", task.time), ("the entry", task.entry)):
            fixed |= {role: table.reader.numbers(name)} if name else {}
        terms = own_terms(cohort, knots, with_references=True)[: _most_columns(table)]
        built = CohortDesign(cohort, terms).matrix(rows, np.arange(len(terms)))
        values = np.vstack([*(each[rows] for each in fixed.values()), built.T])
        in_part = np.zeros(table.raw.rows, dtype=np.intp)
        for k, own in enumerate(parts):
            in_part[own] = k
        names = *fixed, *(term.name for term in terms)
        return replace(self, summed=Summed(names, values, in_part[rows]))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.export, self.is_trusted, self.columns)).encode())
        digest.update(self.rows.astype("<i8").tobytes() + self.cells.astype("<u4").tobytes())
        if summed := self.summed:
            digest.update(repr(summed.names).encode() + summed.parts.astype("<i8").tobytes())
            digest.update(_of_numbers(summed.values).tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def size(self) -> tuple[int, int]:
        """The size is its number of rows, and of patients."""
        return len(self.rows), self.count(slice(None))

    @cached_property
    def subsets(self) -> list[Mask]:
        """These mark the rows of each sum that the centre can have: the whole, then any parts."""
        parts = self.summed.parts if self.summed else np.zeros(1, dtype=np.intp)
        own = [parts == k for k in np.unique(parts)]
        return [np.ones(len(self.rows), dtype=bool), *(own if len(own) > 1 else ())]

    @cached_property
    def description(self) -> "PatientSet":
        """This is the set as the describe round recorded it."""
        return replace(self, summed=None)

    def cells_alone(self, rows: Mask) -> "PatientSet":
        """Return these rows as a set with nothing summed, as release 0.2.0 recorded a part."""
        own = self.rows[rows], self.patients[rows], self.columns, self.cells[:, rows]
        return PatientSet(self.export, self.is_trusted, *own)

    def count(self, rows: Mask | Indices | slice) -> int:
        return len(np.unique(self.patients[rows]))

    def rows_in(self, other: "PatientSet") -> Indices:
        """Return the place of each row among the other set's, or -1.

        In another export, a row is the same if its cells are, or all of them but one.
        """
        if self.export == other.export:
            return _paired(self.rows, other.rows)
        names = [name for name in self.columns if name in other.columns]
        pairs = [(self._hashes(name), other._hashes(name)) for name in names]
        # A column that was revised throughout says nothing of who is who, but the others still do.
        steady = [pair for pair in pairs if 10 * np.isin(*pair).sum() > min(map(len, pair))]
        places = np.full(len(self.rows), -1)
        if not steady or 2 * len(steady) < len(pairs):
            return places
        own, theirs = (_mixed(each) for each in zip(*steady, strict=True))
        keys, their_keys = own.sum(axis=0), theirs.sum(axis=0)
        is_free = np.ones(len(other.rows), dtype=bool)
        for j in [None, *range(len(steady) if len(steady) > 2 else 0)]:
            left, free = np.flatnonzero(places < 0), np.flatnonzero(is_free)
            ignored = (0, 0) if j is None else (own[j, left], theirs[j, free])
            found = _paired(keys[left] - ignored[0], their_keys[free] - ignored[1])
            places[left[found >= 0]] = taken = free[found[found >= 0]]
            is_free[taken] = False
        return places

    def _hashes(self, column: str) -> Hashes:
        return np.asarray(self.cells[self.columns.index(column)])


def content_of(table: StudyTable) -> str:
    """Return a digest of the cells that a study reads, however the file orders or writes them."""
    names = sorted({*table.columns, *table.predictors.positions}, key=fold)
    rows, keys = np.arange(table.raw.rows), np.zeros(table.raw.rows, dtype=np.uint64)
    for name in names:
        keys = _mixed([keys ^ _of_column(table, name, rows)])[0]
    about = repr(list(map(fold, names))).encode()
    return hashlib.sha256(about + np.sort(keys).astype("<u8").tobytes()).hexdigest()


def places_of(table: StudyTable) -> Indices:
    """Return the place in the file of each row that the study's `where` keeps."""
    kept = table.inclusion
    return np.flatnonzero(kept.is_kept) if kept else np.arange(table.raw.rows)


def _most_columns(table: StudyTable) -> int:
    return max(_MAX_CELLS // table.raw.rows, _MIN_COLUMNS)


def _of_column(table: StudyTable, name: str, rows: Indices) -> Hashes:
    """Hash the cells as the file holds them, so that two studies' ways of coding them agree."""
    j = table.catalogue.position_of(name)
    hashes = _of_numbers(table.raw.numbers[rows, j])
    if texts := table.raw.texts.get(j):
        codes = texts.codes[rows]
        labels = [zlib.crc32(level_key(each).encode()) for each in texts.labels]
        hashes[codes >= 0] = np.array(labels, np.uint32)[codes[codes >= 0]]
    if name in table.indicated:
        hashes[table.indicated[name][rows]] = _MISSING
    return hashes


def _of_numbers(values: Floats) -> Hashes:
    """Hash numbers in single precision, since another export may write fewer digits."""
    return (values.astype(np.float32) + np.float32(0)).view(np.uint32)


def _mixed(columns: Sequence[Hashes | Keys]) -> Keys:
    """Spread each cell's hash over 64 bits, in its column's own way, so that rows' sums differ."""
    keys = np.array(columns, dtype=np.uint64)
    keys += np.arange(1, len(keys) + 1, dtype=np.uint64)[:, None] << np.uint64(32)
    for _ in range(2):
        keys *= np.uint64(_ODD)
        keys ^= keys >> np.uint64(29)
    return keys


def _paired(own: NDArray[np.integer], theirs: NDArray[np.integer]) -> Indices:
    """Pair each of `own` with an equal one of `theirs`, in order. Return its place, or -1."""
    order, their_order = np.argsort(own, kind="stable"), np.argsort(theirs, kind="stable")
    keys, their_keys = own[order], theirs[their_order]
    at = np.searchsorted(their_keys, keys) + np.arange(len(own)) - np.searchsorted(keys, keys)
    is_paired = at < np.searchsorted(their_keys, keys, "right")
    places = np.full(len(own), -1)
    places[order[is_paired]] = their_order[at[is_paired]]
    return places
