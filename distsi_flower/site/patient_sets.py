"""A set of patients behind something that a site sends, and by how many patients two sets differ.

Within one export of the table, rows are known by their places. A new export may add, drop or
reorder rows and columns, and need have no identifier. So rows are also known by hashes of the cells
that the study used, which are just the cells that a difference of two sums would show.
"""

import hashlib
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from distsi_flower.data.table import StudyTable
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Indices, Mask

Hashes = NDArray[np.uint32]

# A set keeps the hashes of at most so many cells, though never of fewer columns than this.
_MAX_CELLS = 10**7
_MIN_COLUMNS = 8

_MISSING = 0xFFFFFFFF
_ODD = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class PatientSet:
    """Some rows of a site's table.

    Attributes
    ----------
    export
        A digest of the file, and of the options with which it is read.
    is_trusted
        Whether its sums left only within a mask, with the guards waived.
    rows, patients : (rows,)
        Each row's place in the file, and a number that one patient's rows share.
    columns, cells : (columns,), (columns, rows)
        The folded names of the columns that the study used, and a hash of each cell.
    """

    export: str
    is_trusted: bool
    rows: Indices
    patients: Indices
    columns: tuple[str, ...]
    cells: Hashes

    @classmethod
    def of(cls, table: StudyTable, rows: Indices, export: str, *, is_trusted: bool) -> "PatientSet":
        task, places = table.task, places_of(table)
        names = [name for name in task.fixed_columns if name not in (task.outcome, task.cluster)]
        names += sorted(table.predictors.positions, key=fold)
        names = names[: max(_MAX_CELLS // table.raw.rows, _MIN_COLUMNS)]
        # As it is counted, since another `event` can change it for one patient.
        cells = [_of_numbers(table.y[rows]), *(_of_column(table, name, rows) for name in names)]
        columns = (f"{fold(task.outcome)} as the outcome", *map(fold, names))
        patients = places[table.patients.ids[rows]]
        return cls(export, is_trusted, places[rows], patients, columns, np.array(cells))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.export, self.is_trusted, self.columns)).encode())
        digest.update(self.rows.astype("<i8").tobytes() + self.cells.astype("<u4").tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def size(self) -> tuple[int, int]:
        """Its rows, and its patients."""
        return len(self.rows), len(np.unique(self.patients))

    def nearly_equals(self, other: "PatientSet", fewest: int) -> bool:
        """Whether some patients, but under `fewest`, are in only one set, or differ in the two."""
        if self.export == other.export and not np.array_equal(self.rows, other.rows):
            own, theirs = ~np.isin(self.rows, other.rows), ~np.isin(other.rows, self.rows)
            return self._count(own) + other._count(theirs) < fewest
        pairs = [
            (self.cells[j], other.cells[other.columns.index(name)])
            for j, name in enumerate(self.columns)
            if name in other.columns
        ]
        # A column that was revised throughout says nothing of who is who, but the others still do.
        steady = [pair for pair in pairs if self._unmatched(other, *pair) < fewest]
        if not steady or 2 * len(steady) < len(pairs):
            return False
        own_keys, their_keys = (_of_rows(each) for each in zip(*steady, strict=True))
        return 0 < self._unmatched(other, own_keys, their_keys) < fewest

    def _unmatched(
        self, other: "PatientSet", own: NDArray[np.generic], theirs: NDArray[np.generic]
    ) -> int:
        """The patients whose keys the other set lacks, in whichever set has more of them."""
        if self.export == other.export:
            return self._count(own != theirs)
        return max(self._count(_surplus(own, theirs)), other._count(_surplus(theirs, own)))

    def _count(self, rows: Mask) -> int:
        return len(np.unique(self.patients[rows]))


def places_of(table: StudyTable) -> Indices:
    """The place in the file of each row that the study's `where` keeps."""
    kept = table.inclusion
    return np.flatnonzero(kept.is_kept) if kept else np.arange(table.raw.rows)


def _of_column(table: StudyTable, name: str, rows: Indices) -> Hashes:
    """From the cells as the file holds them, so that two studies' ways of coding them agree."""
    j = table.catalogue.position_of(name)
    hashes = _of_numbers(table.raw.numbers[rows, j])
    if texts := table.raw.texts.get(j):
        codes = texts.codes[rows]
        labels = np.array(
            [zlib.crc32(level_key(each).encode()) for each in texts.labels], np.uint32
        )
        hashes[codes >= 0] = labels[codes[codes >= 0]]
    if name in table.indicated:
        hashes[table.indicated[name][rows]] = _MISSING
    return hashes


def _of_numbers(values: NDArray[np.float64]) -> Hashes:
    """In single precision, since another export may write fewer digits."""
    return (values.astype(np.float32) + np.float32(0)).view(np.uint32)


def _of_rows(columns: tuple[Hashes, ...]) -> NDArray[np.uint64]:
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        keys = (keys + column) * np.uint64(_ODD)
        keys ^= keys >> np.uint64(29)
    return keys


def _surplus(own: NDArray[np.generic], theirs: NDArray[np.generic]) -> Mask:
    """Which of `own` are left over when each is paired with an equal one of `theirs`."""
    order, theirs = np.argsort(own, kind="stable"), np.sort(theirs)
    keys = own[order]
    available = np.searchsorted(theirs, keys, "right") - np.searchsorted(theirs, keys, "left")
    is_left = np.empty(len(own), dtype=bool)
    is_left[order] = np.arange(len(own)) - np.searchsorted(keys, keys, "left") >= available
    return is_left
