"""A cell is a group of patients on whom some term's sums rest, such as a level of a category.

A site counts the patients in each, and the centre judges the totals. Both take the cells from the
`CellLayout` here, and `docs/privacy.md` gives the rule.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeInt

from distsi_flower.settings.fields import is_absent, is_unused
from distsi_flower.settings.model_keys import Task
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices

from .record import ReplyRecord, RequestRecord

PATIENTS, WITH_EVENT, WITHOUT_EVENT, UNMERGEABLE = range(4)
"""Each cell has these four counts.

The first three are of a site's minority if the cell is made of levels alone: the lesser of those in
it and those outside, since sums are centred within a site. The last counts the sites at which the
cell's minority would not simply add to another's, as where the cell holds most of the patients.
"""

MORE_THAN_TWO = 3


class CountedColumn(RequestRecord):
    """A CountedColumn has the keys of each named level, or else is a column of numbers.

    If it `is_zero_one`, it has no level but those two. `fill` and `knots` are on the study's scale.
    """

    name: str
    levels: tuple[tuple[str, ...], ...] | None = Field(default=None, exclude_if=is_absent)
    is_zero_one: bool = Field(default=False, exclude_if=is_unused)
    fill: float = Field(default=0, exclude_if=is_unused)
    knots: tuple[float, ...] = Field(default=(), exclude_if=is_unused)


Kind = Literal["levels", "observed", "exceptions", "filled", "intervals", "lower", "upper"]


class Axis(NamedTuple):
    """An Axis divides the patients by one `column`, given by its position.

    - `levels` are the named ones, and then all others as one. A column of numbers has one level.
      Under `incomplete: indicate`, the missing cells come last.
    - `observed` are those with a value, and `exceptions` those whose value is not the site's
      median. `filled` are the exceptions once missing cells have their fill.
    - `intervals` lie between the knots, and the outer two run on beyond them.
    - `lower` and `upper` are the shortest tails to which a curve can be confined.
    """

    column: int
    kind: Kind


Table = tuple[Axis, ...]
"""A table has a cell for each combination of its axes' groups."""


class Source(NamedTuple):
    """A Source is what some terms are built from: a column, its curve, or an interaction."""

    kind: Literal["column", "curve", "interaction"]
    columns: tuple[int, ...]


@dataclass(frozen=True)
class CellLayout:
    """A CellLayout lists the cells of these `columns`, in the order in which they are counted."""

    task: Task
    columns: Sequence[CountedColumn]

    def size(self, axis: Axis) -> int:
        column = self.columns[axis.column]
        if axis.kind == "levels":
            named = 0 if column.levels is None else len(column.levels)
            return named + 1 + self.task.keeps_incomplete
        return len(column.knots) - 1 if axis.kind == "intervals" else 1

    def shape(self, table: Table) -> tuple[int, ...]:
        return tuple(map(self.size, table))

    def cells(self, table: Table) -> int:
        return math.prod(self.shape(table))

    @cached_property
    def tables(self) -> dict[Table, Source]:
        """Each of these tables has cells on which its source's terms rest."""
        tables: dict[Table, Source] = {}
        for j, column in enumerate(self.columns):
            kinds = self._kinds(j)
            if column.levels is None and self.task.keeps_incomplete:
                kinds.append("filled")
            for kind in kinds:
                tables[Axis(j, kind),] = Source("column", (j,))
            if column.knots:
                tables[Axis(j, "intervals"),] = Source("curve", (j,))
        for pair in self._pairs():
            axes = [[Axis(j, kind) for kind in self._kinds(j) + self._tails(j)] for j in pair]
            tables |= dict.fromkeys(product(*axes), Source("interaction", pair))
        return tables

    @cached_property
    def indicators(self) -> list[Axis]:
        return [axis for axis, *more in self.tables if axis.kind == "levels" and not more]

    @cached_property
    def compared(self) -> list[tuple[Axis, int]]:
        """Each two of these levels are compared, since two terms can differ in just a few patients.

        The missing cells of two measurements often do. A number has no other level to compare, and
        in a complete column of 0 and 1, the 1s stand for both.
        """
        compared = []
        for axis in self.indicators:
            column, levels = self.columns[axis.column], list(range(self.size(axis)))
            if column.levels is None:
                levels = levels[1:]
            elif column.is_zero_one:
                levels = [0, 1, 3] if self.task.keeps_incomplete else [1]
            compared += [(axis, level) for level in levels]
        return compared

    @cached_property
    def measured(self) -> dict[Table, Source]:
        """A built term holds a measurement within a cell of these tables, and is flat outside it.

        Its product with an indicator is then the sum of that measurement over their common
        patients. So each indicator is crossed with these cells.
        """
        tables: dict[Table, Source] = {}
        for j, column in enumerate(self.columns):
            if column.levels is None and self.task.keeps_incomplete:
                tables[Axis(j, "observed"),] = Source("column", (j,))
            tables |= {(Axis(j, tail),): Source("curve", (j,)) for tail in self._tails(j)}
        for pair in self._pairs():
            axes = [Axis(j, "levels" if self.columns[j].levels else "observed") for j in pair]
            if any(axis.kind == "observed" for axis in axes):
                tables[tuple(axes)] = Source("interaction", pair)
        return tables

    @cached_property
    def measured_spans(self) -> dict[Table, slice]:
        """Each of the `measured` tables has these columns in an indicator's crossed counts."""
        ends = np.cumsum([0, *map(self.cells, self.measured)]).tolist()
        return {table: slice(*ends[k : k + 2]) for k, table in enumerate(self.measured)}

    @cached_property
    def measured_cells(self) -> int:
        return sum(map(self.cells, self.measured))

    @cached_property
    def plain_tables(self) -> dict[Table, int]:
        """These are the tables of each column that has no curve and is in no interaction."""
        built = {j for each in self.tables.values() if each.kind != "column" for j in each.columns}
        return {t: s.columns[0] for t, s in self.tables.items() if built.isdisjoint(s.columns)}

    def _kinds(self, j: int) -> list[Kind]:
        if self.columns[j].levels is not None:
            return ["levels"]
        return ["exceptions", "levels"] if self.task.keeps_incomplete else ["exceptions"]

    def _tails(self, j: int) -> list[Kind]:
        return ["lower", "upper"] if self.columns[j].knots else []

    def _pairs(self) -> Iterator[tuple[int, ...]]:
        positions = {fold(column.name): j for j, column in enumerate(self.columns)}
        for pair in self.task.interactions:
            if all(fold(name) in positions for name in pair):
                yield tuple(positions[fold(name)] for name in pair)


def is_of_levels(table: Table) -> bool:
    return all(axis.kind == "levels" for axis in table)


def more_than_two(min_total: int) -> int:
    """Return the fewest where the rule is "not one or two", which a low `min_total` lowers too."""
    return min(MORE_THAN_TWO, min_total)


def fewest_in_a_cell(min_total: int) -> Indices:
    """Return the fewest patients, events and others that a cell may hold, unless it holds none."""
    return np.array([min_total, *[more_than_two(min_total)] * 2])


Vector = tuple[NonNegativeInt, ...]


class Flow(ReplyRecord):
    """A Flow counts rows: those `read`, less the `ineligible` and the `incomplete`, and `used`.

    The rest were left out by a site's policy. The rows `used` are of so many `patients`, and so
    many are `events`. Of the ineligible, `unknown` lack a value that `where` needs.
    """

    read: NonNegativeInt
    ineligible: NonNegativeInt
    unknown: NonNegativeInt
    incomplete: NonNegativeInt
    used: NonNegativeInt
    patients: NonNegativeInt
    events: NonNegativeInt


class CountsReply(ReplyRecord):
    """The reply counts a site's rows, and its patients in each cell of a `CellLayout`.

    `failed` has the rows that fail each condition of `where`, `missing` the incomplete rows that
    lack each column, and `rows` those at each level of each of the layout's `indicators`.

    The rest are of the patients who are in the sums, as none is at a site with no event.
    `outcome` is the minority in the outcome. `cells` follows the layout's `tables`, and `crossed`
    its `indicators`. For each two `compared` levels, `apart` has the lesser of the patients in whom
    they differ and agree. A site that would send no estimate of its own for a column is among its
    `withholding` sites, and repeats that column's counts under `withheld`.
    """

    flow: Flow
    failed: Vector
    missing: Vector
    rows: tuple[Vector, ...]
    outcome: NonNegativeInt
    cells: tuple[Vector, ...]
    crossed: tuple[Vector, ...]
    apart: Vector
    withholding: Vector
    withheld: tuple[Vector, ...]


@dataclass(frozen=True)
class CellCounts:
    """CellCounts are arrays of a layout's counts, for one site or in total.

    Each of the `tables` is (cells, 4). `crossed` is (levels, measured cells) for each indicator.
    `apart` is the triangle above the diagonal, by rows, of the compared levels.
    """

    tables: dict[Table, Indices]
    crossed: dict[Axis, Indices] = field(default_factory=dict)
    apart: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    @classmethod
    def of(cls, layout: CellLayout, reply: CountsReply) -> Self:
        crossed = {
            axis: np.array(counts, dtype=np.intp).reshape(layout.size(axis), -1)
            for axis, counts in zip(layout.indicators, reply.crossed, strict=True)
        }
        return cls(_by_table(layout.tables, reply.cells), crossed, np.array(reply.apart))

    @classmethod
    def withheld(cls, layout: CellLayout, reply: CountsReply) -> Self:
        return cls(_by_table(layout.plain_tables, reply.withheld))


def _by_table(tables: Iterable[Table], counts: Sequence[Vector]) -> dict[Table, Indices]:
    return {table: np.reshape(own, (-1, 4)) for table, own in zip(tables, counts, strict=True)}
