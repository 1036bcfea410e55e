"""The totals of the sites' counts decide which terms may be summed. No patient is lost by it.

A term passes if each of its cells has no patient in the sums, or has enough. A rare level is
merged, and any other term that fails is left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from distsi_flower.protocol.cells import (
    PATIENTS,
    UNMERGEABLE,
    Axis,
    CellCounts,
    CellLayout,
    CountsReply,
    Kind,
    Source,
    Table,
    fewest_in_a_cell,
    is_of_levels,
    more_than_two,
)
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices, Mask
from distsi_flower.study import Study

Groups = list[list[int]]
"""Each group is some cells that have one term between them, or none."""


@dataclass(frozen=True)
class Tally:
    """A Tally has some `counts` for each cell of one table, and the `fewest` that each may be.

    The count of a union is the sum of its cells', unless one of them is `unmergeable`.
    """

    counts: Indices
    fewest: Indices
    unmergeable: Indices
    is_of_minorities: bool

    def passes(self, cells: Sequence[int]) -> bool:
        """Say whether each count of these cells together is surely none, or surely enough."""
        is_present = (self.counts[:, PATIENTS] > 0) | (self.unmergeable > 0)
        own = [cell for cell in cells if is_present[cell]]
        if self.is_of_minorities and len(own) > 1 and is_present.sum() - len(own) < 2:
            # A minority is the same, whichever side of it is named.
            own = [cell for cell in np.flatnonzero(is_present).tolist() if cell not in own]
        counts = self.counts[own]
        least = most = counts.sum(axis=0)
        if len(own) > 1 and self.unmergeable[own].any():
            # Each further cell can take at most its own minority from the largest one's.
            largest = counts.max(axis=0)
            least = 2 * largest - most if self.is_of_minorities else largest
        return bool(np.all((most == 0) | (least >= self.fewest)))


@dataclass
class Merging:
    """A Merging says what became of one column's levels, by their positions on its axis.

    The `reference` comes first among those that count as it. `among` are the built terms within
    whose cells some level was rare, and the columns that one nearly copies.
    """

    reference: list[int]
    kept: list[int]
    other: list[int] = field(default_factory=list)
    among: list[Source] = field(default_factory=list)

    @property
    def groups(self) -> Groups:
        return [each for each in (self.reference, self.other) if each] + [[k] for k in self.kept]


class Verdict:
    """A Verdict has each column's `mergings` and the `lost` sources, after all the counts.

    `references` has the position of each category's preferred reference, by column. Each lost
    source has any others together with which it singled out patients.
    """

    def __init__(
        self,
        study: Study,
        layout: CellLayout,
        totals: CountsReply,
        references: dict[int, int],
        min_total: int,
    ) -> None:
        self._study, self.layout, self.totals = study, layout, totals
        self._references, self.min_total = references, min_total
        self._counts = CellCounts.of(layout, totals)
        self.rows = {a.column: n for a, n in zip(layout.indicators, totals.rows, strict=True)}
        self.lost: dict[Source, list[Source]] = {}
        self.mergings: dict[int, Merging] = {}
        # A term's own cells come first, so that nothing gives way to a term that is lost anyway.
        for is_crossed in (False, True):
            while newly_lost := self._judge(is_crossed=is_crossed):
                self.lost |= newly_lost

    def is_lost(self, source: Source) -> bool:
        return source in self.lost or any(_column(j) in self.lost for j in source.columns)

    def minority(self, column: int, kind: Kind = "levels") -> Indices:
        """Return the patients in each cell of one of a column's axes."""
        return self._counts.tables[Axis(column, kind),][:, PATIENTS]

    def varies(self, column: int) -> bool:
        tables = (t for t, source in self.layout.tables.items() if source == _column(column))
        return any(self._counts.tables[table][:, PATIENTS].any() for table in tables)

    def columns_for_own_estimates(self) -> list[int]:
        """Return the columns whose withholding sites are none, or together pass as all sites did.

        The totals less the other sites' estimates would show something of those sites.
        """
        withheld, tables = CellCounts.withheld(self.layout, self.totals), self.layout.plain_tables
        found = []
        for j in dict.fromkeys(tables.values()):
            if self.is_lost(_column(j)):
                continue
            own = [table for table in tables if tables[table] == j]
            are_many = any(withheld.tables[table][:, PATIENTS].any() for table in own) and all(
                self._passes(table, withheld) for table in own
            )
            if are_many or not self.totals.withholding[j]:
                found.append(j)
        return found

    def _judge(self, *, is_crossed: bool) -> dict[Source, list[Source]]:
        """Merge each column's levels afresh, and return the first sources that must go."""
        lost: dict[Source, list[Source]] = {}
        self.mergings.clear()
        for axis in sorted(self.layout.indicators, key=self._rank):
            if not self.is_lost(own := _column(axis.column)):
                stronger = [t for t in self._crossed_with(axis) if self._prevails(t, axis)]
                crossed, copied = (stronger, self._copied(axis)) if is_crossed else ([], {})
                self.mergings[axis.column] = merging = self._merge(axis, crossed, copied)
                if not merging.reference:
                    lost[own] = merging.among
        for kind in ("column", "curve", "interaction"):
            if lost:
                return lost
            for table, source in self.layout.tables.items():
                if source.kind == kind and self._stands(table, source):
                    is_merged = table[0] in self.layout.indicators and len(table) == 1
                    if not (is_merged or self._passes(table, self._counts)):
                        lost[source] = []
        return lost or (dict(self._failing_crosses()) if is_crossed else {})

    def _rank(self, axis: Axis) -> tuple[bool, int, str]:
        """Order the columns so that, of two near copies, it is the later that gives way.

        To lose a whole column of two levels misleads less than to merge one level of several.
        """
        column = self.layout.columns[axis.column]
        is_forced = self._is_forced(_column(axis.column))
        return not is_forced, -len(column.levels or ()), fold(column.name)

    def _copied(self, axis: Axis) -> dict[int, Source]:
        """Return the levels that nearly copy a term of a column that has been merged already."""
        return {
            level: _column(other.column)
            for level, other, theirs in self._near_copies.get(axis, ())
            if (merging := self.mergings.get(other.column))
            and [theirs] in merging.groups
            and len(merging.groups) > 1
        }

    @cached_property
    def _near_copies(self) -> dict[Axis, list[tuple[int, Axis, int]]]:
        """Each column has its levels that differ in too few patients from another's level."""
        compared, found = self.layout.compared, dict[Axis, list[tuple[int, Axis, int]]]()
        for k, i in np.argwhere(self._are_few(self._apart)).tolist():
            are_common = min(self._apart[k, k], self._apart[i, i]) >= self.min_total
            if are_common and compared[k][0] != compared[i][0]:
                found.setdefault(compared[k][0], []).append((compared[k][1], *compared[i]))
        return found

    def _copied_by_a_union(self, axis: Axis, levels: list[int]) -> list[Source]:
        """Return the other columns with a level that these rare ones, once merged, nearly copy.

        Each rare level adds its own patients to the difference, less twice those that are shared.
        """
        compared, minorities = self.layout.compared, self._apart.diagonal()
        own = [k for k, (each, level) in enumerate(compared) if each == axis and level in levels]
        apart = self._apart[own].sum(axis=0) - (len(own) - 1) * minorities
        near = np.flatnonzero(self._are_few(apart) & (minorities >= self.min_total))
        return [_column(compared[k][0].column) for k in near if compared[k][0] != axis]

    @cached_property
    def _apart(self) -> Indices:
        """This has the patients in whom each two compared levels differ, and their minorities."""
        compared = self.layout.compared
        apart = np.diag([self.minority(axis.column)[level] for axis, level in compared])
        above = np.triu_indices(len(compared), 1)
        apart[above] = apart.T[above] = self._counts.apart
        return apart

    def _are_few(self, patients: Indices) -> Mask:
        return (patients > 0) & (patients < self.min_total)

    def _failing_crosses(self) -> Iterator[tuple[Source, list[Source]]]:
        for axis in self.layout.indicators:
            if self.is_lost(_column(axis.column)):
                continue
            for table in self._crossed_with(axis):
                groups = self.mergings[axis.column].groups
                if not (
                    self._prevails(table, axis)
                    or all(map(self._tally(axis, [table]).passes, groups))
                ):
                    yield self.layout.measured[table], [_column(axis.column)]

    def _stands(self, table: Table, source: Source) -> bool:
        """Say whether the terms that rest on this table are still in the design."""
        curves = [Source("curve", (a.column,)) for a in table if a.kind in ("lower", "upper")]
        return not any(map(self.is_lost, (source, *curves)))

    def _crossed_with(self, axis: Axis) -> list[Table]:
        return [
            table
            for table, source in self.layout.measured.items()
            if axis.column not in source.columns and self._stands(table, source)
        ]

    def _prevails(self, table: Table, axis: Axis) -> bool:
        """Say whether a level that is rare within this table's cells gives way to their term.

        What is forced outranks what is not. Otherwise a column outranks a level, and a level a
        curve or an interaction.
        """
        source = self.layout.measured[table]
        ranks = self._is_forced(source), source.kind == "column"
        return ranks > (self._is_forced(_column(axis.column)), False)

    def _is_forced(self, source: Source) -> bool:
        name = ":".join(self.layout.columns[j].name for j in source.columns)
        return fold(name) in self._study.forced_columns

    def _passes(self, table: Table, counts: CellCounts) -> bool:
        cells = counts.tables[table]
        fewest = fewest_in_a_cell(self.min_total)
        tally = Tally(cells[:, :UNMERGEABLE], fewest, cells[:, UNMERGEABLE], is_of_levels(table))
        return all(map(tally.passes, self._groups(table)))

    def _groups(self, table: Table) -> Groups:
        """Return the table's cells as the terms will have them, once the levels are merged."""
        cells = np.arange(self.layout.cells(table)).reshape(self.layout.shape(table))
        by_axis = [
            self.mergings[axis.column].groups
            if axis.kind == "levels"
            else [[k] for k in range(self.layout.size(axis))]
            for axis in table
        ]
        return [cells[np.ix_(*groups)].ravel().tolist() for groups in product(*by_axis)]

    def _tally(self, axis: Axis, crossed: Sequence[Table]) -> Tally:
        """Return the counts of a column's levels, and those within the cells of these tables."""
        cells, spans = self._counts.tables[axis,], self.layout.measured_spans
        within = [
            self._counts.crossed[axis][:, spans[table]][:, group].sum(axis=1)
            for table in crossed
            for group in self._groups(table)
        ]
        fewest = [
            *fewest_in_a_cell(self.min_total),
            *[more_than_two(self.min_total)] * len(within),
        ]
        counts = np.column_stack([cells[:, :UNMERGEABLE], *within])
        return Tally(counts, np.array(fewest), cells[:, UNMERGEABLE], is_of_minorities=True)

    def _merge(self, axis: Axis, crossed: Sequence[Table], copied: dict[int, Source]) -> Merging:
        """Merge a column's rare levels. It has no reference if the column must go."""
        j, tally = axis.column, self._tally(axis, crossed)
        column, rows = self.layout.columns[j], self.rows[j]
        present = [k for k in range(len(rows)) if rows[k]]
        named = range(1 if column.levels is None else len(column.levels))
        unnamed = [] if column.levels is None else [len(named)]
        rare = [k for k in present if k in (*unnamed, *copied) or not tally.passes([k])]
        kept = sorted((k for k in present if k not in rare), key=lambda k: -rows[k])
        alone = self._tally(axis, [])
        among = [
            self.layout.measured[table]
            for table in crossed
            if any(alone.passes([k]) and not self._tally(axis, [table]).passes([k]) for k in rare)
        ]
        among += copied.values()
        if j not in self._references:
            return _merge_missing(rows, rare, kept, len(named), among)
        if not (candidates := [k for k in kept if k in named]):
            return Merging([], [], among=among)
        preferred = self._references[j]
        reference = preferred if preferred in candidates else candidates[0]
        kept.remove(reference)
        merging = Merging([reference], kept, among=among)
        # With a few more patients, a near copy would be one still.
        other = [k for k in rare if k not in copied]
        if tally.counts[other, PATIENTS].any() and tally.passes(other):
            merging.among += (copies := self._copied_by_a_union(axis, other))
            merging.other = [] if copies else other
        merging.reference += [k for k in rare if k not in merging.other]
        # The terms add up to all but the reference, so that must pass too.
        while kept and not tally.passes(merging.reference):
            merging.reference.append(kept.pop())
        return merging if kept or merging.other or not rare else Merging([], [], among=among)


def _merge_missing(
    rows: Sequence[int], rare: list[int], kept: list[int], values: int, among: list[Source]
) -> Merging:
    """Merge a column of numbers or of 0 and 1, where only the missing cells can join the rest."""
    if values > 1 and any(k < values for k in rare):
        return Merging([], [], among=among)
    commonest = max(range(values), key=rows.__getitem__)
    if values == 1 and rare:
        return Merging([commonest, len(rows) - 1], [], among=among)
    return Merging([commonest, *rare], [k for k in kept if k != commonest], among=among)


def _column(j: int) -> Source:
    return Source("column", (j,))
