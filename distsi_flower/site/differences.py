"""This module finds the few patients by whom two studies' sums differ, whom the gap would show."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from distsi_flower.phrases import counted
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices, Mask

from .isolation import isolated_patients
from .patient_sets import AS_THE_OUTCOME, PatientSet

# The search for a combination is cubic in the terms.
_MAX_COMBINED = 600


class KnownRow(BaseModel):
    """A KnownRow is one row of a patient set. It `is_unique` if no other there has its `cells`."""

    export: str
    place: int
    cells: dict[str, int]
    is_unique: bool

    @classmethod
    def of(cls, patients: PatientSet, row: int) -> "KnownRow":
        own = patients.cells[:, row]
        return cls(
            export=patients.export,
            place=int(patients.rows[row]),
            cells=dict(zip(patients.columns, own.tolist(), strict=True)),
            is_unique=bool(np.all(own == patients.cells.T, axis=1).sum() == 1),
        )

    def is_same_as(self, other: "KnownRow") -> bool:
        if self.export == other.export:
            return self.place == other.place
        shared = self.cells.keys() & other.cells.keys()
        return (
            2 * len(shared) >= len(self.cells)
            and all(self.cells[name] == other.cells[name] for name in shared)
            and (self.place == other.place or (self.is_unique and other.is_unique))
        )


class Difference(BaseModel):
    """A Difference from the study of this `origin` rests on these few `rows`, of either study.

    It was found in the site's table of that `export`. Its `words` are for the data manager alone.
    It may show only `in_a_part` of the split.
    """

    origin: str
    export: str
    words: str
    rows: list[KnownRow]
    in_a_part: bool


class _Pair(NamedTuple):
    """A _Pair is a term of each set, which stand for the same. It `differs` in some new rows."""

    name: str
    own: int
    theirs: int
    differs: Mask


class Comparison:
    """A Comparison finds where a `new` set and an `earlier` differ by under `fewest` patients.

    Where either has nothing summed, it compares their cells, and only as a whole.
    """

    def __init__(self, new: PatientSet, earlier: PatientSet, origin: str, fewest: int) -> None:
        self._new, self._earlier, self._origin, self._fewest = new, earlier, origin, fewest
        self._places = new.rows_in(earlier)
        self._has_sums = bool(new.summed and earlier.summed)
        sizes = (np.unique_counts(each.patients).counts.max() for each in (new, earlier))
        self._most_rows = (fewest - 1) * max(sizes)
        self._names, self._values = self._terms_of(new, earlier)
        self._their_names, self._their_values = self._terms_of(earlier, new)

    def differences(self, subsets: list[int]) -> Iterator[Difference]:
        """Yield the differences of these of the new set's subsets, from each of the earlier's."""
        if not ((self._places >= 0).any() and self._share_a_column):
            return
        for k in subsets:
            for i, theirs in enumerate(self._earlier.subsets):
                for words, own_rows, their_rows in self._between(self._new.subsets[k], theirs):
                    rows = [KnownRow.of(self._new, row) for row in own_rows]
                    rows += [KnownRow.of(self._earlier, row) for row in their_rows]
                    yield Difference(
                        origin=self._origin,
                        export=self._new.export,
                        words=words,
                        rows=rows,
                        in_a_part=bool(k or i),
                    )

    def _between(self, own: Mask, theirs: Mask) -> Iterator[tuple[str, Indices, Indices]]:
        """Yield the words for each difference of two subsets, with its rows in each set."""
        places = self._places
        is_shared, is_lost = own & (places >= 0) & theirs[places], theirs.copy()
        is_lost[places[is_shared]] = False
        added, lost = np.flatnonzero(own & ~is_shared), np.flatnonzero(is_lost)
        if count := self._few(added, lost):
            yield f"Just one of the two has {count}", added, lost
            return
        is_same = not (len(added) or len(lost))
        own_marks, their_marks = self._marks
        marked = np.count_nonzero(own_marks & (own & ~is_shared), axis=1)
        their_marked = np.count_nonzero(their_marks & is_lost, axis=1)
        for pair in self._pairs if is_same or self._has_sums else ():
            if max(marked[pair.own], their_marked[pair.theirs]) > self._most_rows:
                continue
            changed = np.flatnonzero(pair.differs & is_shared)
            if 2 * len(changed) > np.count_nonzero(is_shared):
                changed = changed[:0]  # It is on another scale, and so hides nobody.
            own_rows = np.union1d(changed, added[own_marks[pair.own, added]])
            their_rows = lost[their_marks[pair.theirs, lost]]
            if count := self._few(own_rows, their_rows):
                is_changed = len(changed) == len(own_rows) + len(their_rows)
                words = f"Just one of the two has {count} with {pair.name}"
                words = f"The two differ in {pair.name} for {count}" if is_changed else words
                yield words, own_rows, np.union1d(their_rows, places[changed])
        if is_same and self._has_sums and len(alone := self._singled_out(np.flatnonzero(own))):
            count = counted(self._new.count(alone), "patient")
            yield f"Between them, the two studies' terms single out {count}", alone, places[alone]

    def _few(self, own: Indices, theirs: Indices) -> str:
        """Count these rows' patients in words, if there are some but too few."""
        counts = self._new.count(own), self._earlier.count(theirs)
        # In another export, a patient with several corrected cells is both lost and added.
        count = sum(counts) if self._new.export == self._earlier.export else max(counts)
        return counted(count, "patient") if 0 < count < self._fewest else ""

    def _singled_out(self, rows: Indices) -> Indices:
        """Return the rows that a combination of both sets' terms singles out, as neither's does.

        Those that differ in a pair of terms have been named already.
        """
        assert self._new.summed
        assert self._earlier.summed
        repeated = [pair.own for pair in self._pairs if self._is_settled(pair, rows)]
        further = np.setdiff1d(np.arange(len(self._new.summed.names)), repeated)
        if not len(further) or len(self._their_names) + len(further) > _MAX_COMBINED:
            return rows[:0]
        own = self._new.summed.values.take(rows, 1).T
        theirs = self._earlier.summed.values.take(self._places[rows], 1).T
        ids = np.unique(self._new.patients[rows], return_inverse=True)[1]
        clusters = ids if ids.max() + 1 < len(rows) else None
        together, *alone = (
            isolated_patients(x.copy(), clusters, self._fewest)
            for x in (np.hstack([theirs, own[:, further]]), own, theirs)
        )
        return np.asarray(rows[together & ~np.any(alone, axis=0)])

    def _is_settled(self, pair: _Pair, rows: Indices) -> bool:
        return self._new.count(rows[pair.differs[rows]]) < self._fewest

    @cached_property
    def _marks(self) -> tuple[Mask, Mask]:
        """These mark where each term of the new set, and of the earlier, is not zero."""
        return self._values != 0, self._their_values != 0

    @cached_property
    def _pairs(self) -> list[_Pair]:
        """Terms are paired by name or else, whatever their names, if they are all but equal."""
        rows = np.flatnonzero(self._places >= 0)
        own, theirs = self._values.take(rows, 1), self._their_values.take(self._places[rows], 1)
        by_name = {fold(name): j for j, name in enumerate(self._their_names)}
        found = [
            (i, by_name[key]) for i, key in enumerate(map(fold, self._names)) if key in by_name
        ]
        left = sorted(set(by_name.values()) - {j for _, j in found}) if self._has_sums else []
        left = [j for j in left if np.ptp(theirs[j])]
        for i, name in enumerate(self._names if left else ()):
            if fold(name) not in by_name and np.ptp(own[i]):
                gaps = np.count_nonzero(theirs[left] != own[i], axis=1)
                found += [(i, left[gaps.argmin()])] if gaps.min() <= self._most_rows else []
        pairs = []
        for i, j in found:
            differs = np.zeros(len(self._places), dtype=bool)
            differs[rows] = own[i] != theirs[j]
            name, then = self._names[i], self._their_names[j]
            pairs.append(
                _Pair(name if fold(name) == fold(then) else f"{name} (then {then})", i, j, differs)
            )
        return pairs

    @property
    def _share_a_column(self) -> bool:
        """Without one, no sum of either could be subtracted from a sum of the other."""
        own, theirs = (
            {name.removesuffix(AS_THE_OUTCOME) for name in each.columns}
            for each in (self._new, self._earlier)
        )
        every = np.arange(len(self._places))
        return bool(own & theirs) or any(self._is_settled(pair, every) for pair in self._pairs)

    def _terms_of(
        self, own: PatientSet, other: PatientSet
    ) -> tuple[tuple[str, ...], NDArray[np.generic]]:
        """Return a set's terms, with zeros for its columns' levels that only the other has."""
        if not (own.summed and other.summed):
            return own.columns, own.cells
        names = own.summed.names
        keys = set(map(fold, names))
        columns = {key.partition("=")[0] for key in keys if "=" in key}
        levels = {name: fold(name).partition("=") for name in other.summed.names}
        absent = [
            name
            for name, (column, sign, level) in levels.items()
            # One with a colon is a product, which just one of the studies may have.
            if sign and column in columns and ":" not in level and fold(name) not in keys
        ]
        # In single precision, since another export may write fewer digits.
        values = np.pad(own.summed.values.astype(np.float32), ((0, len(absent)), (0, 0)))
        return (*names, *absent), values
