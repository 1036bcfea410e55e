"""A small cell is a group of a site's patients so few that its own sums could show their values.

Masked counts keep such a cell out of any total. Without them nothing does, so the site names each
for its data manager, and its policy may refuse the study.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.phrases import counted
from distsi_flower.protocol.approved_study import TO_AVOID_SMALL_CELLS
from distsi_flower.protocol.cells import (
    PATIENTS,
    UNMERGEABLE,
    WITH_EVENT,
    WITHOUT_EVENT,
    Axis,
    CellLayout,
    CountedColumn,
    Table,
    fewest_in_a_cell,
    is_of_levels,
    more_than_two,
)
from distsi_flower.protocol.plan import Role
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices

from .cells import CellCounter
from .cohort import Cohort
from .own_terms import Knots, own_levels

# The work on pairs is square in the columns, and a model has few of so many.
_MAX_PAIRED = 500

_IN_A_PART: dict[Role, str] = {
    "selecting": ", among the rows that select",
    "held_out": ", among the held-out rows",
}


class SmallCell(NamedTuple):
    name: str
    size: str


def small_cells(cohort: Cohort, parts: Mapping[Role, Indices], knots: Knots) -> list[SmallCell]:
    """Name each cell that is small in the cohort, and then each that is so only in a part."""
    cells, found = _Cells(cohort, knots), dict[str, str]()
    sets = [("", cohort.rows)] + [
        (_IN_A_PART[role], parts[role]) for role in parts if len(parts) > 1
    ]
    for where, rows in sets:
        for name, size in cells.small_in(rows):
            found.setdefault(name, size + where)
    return [SmallCell(*each) for each in found.items()]


def refuse_small_cells(cohort: Cohort, parts: Mapping[Role, Indices], knots: Knots) -> None:
    """Refuse if the policy says so. To name a cell would tell the centre what it protects."""
    if cohort.table.policy.small_cells == "refuse" and small_cells(cohort, parts, knots):
        raise InputError(f"Its policy does not allow this study's sums. {TO_AVOID_SMALL_CELLS}")


class _Cells:
    """_Cells are those of a cohort's own levels, with their names."""

    def __init__(self, cohort: Cohort, knots: Knots) -> None:
        self._cohort, task = cohort, cohort.table.task
        self._levels = [own_levels(cohort, name) for name in cohort.table.predictors.positions]
        columns = []
        for name, levels in zip(cohort.table.predictors.positions, self._levels, strict=True):
            keys = tuple((task.level_key_of(name)(level),) for level in levels or ())
            own = {"knots": knots.get(fold(name), ())} if levels is None else {"levels": keys}
            is_zero_one = name in cohort.table.zero_one and len(keys) == 2
            columns.append(CountedColumn(name=name, is_zero_one=is_zero_one).model_copy(update=own))
        self._layout = CellLayout(task, columns)
        self._min_total = cohort.table.policy.min_total

    def small_in(self, rows: Indices) -> Iterator[tuple[str, str]]:
        layout, counter = self._layout, CellCounter.of_a_sum(self._cohort, rows, self._layout)
        fewest = fewest_in_a_cell(self._min_total)
        # The fill is the centre's to choose, and the other tables have its patients.
        for table in (each for each in layout.tables if each[0].kind != "filled"):
            counts = counter.tables[table][:, :UNMERGEABLE]
            for cell in np.flatnonzero(np.any((counts > 0) & (counts < fewest), axis=1)).tolist():
                if name := self._minority(counter, table, cell):
                    yield name, _size(counts[cell], fewest)
        if len(layout.columns) <= _MAX_PAIRED:
            yield from self._small_pairs(counter)

    def _small_pairs(self, counter: CellCounter) -> Iterator[tuple[str, str]]:
        layout, counts = self._layout, counter.counts()
        for axis, (table, source) in product(layout.indicators, layout.measured.items()):
            crossed = counts.crossed[axis][:, layout.measured_spans[table]]
            is_small = (crossed > 0) & (crossed < more_than_two(self._min_total))
            for level, cell in np.argwhere(is_small) if axis.column not in source.columns else ():
                if name := self._minority(counter, (axis,), level):
                    size = counted(crossed[level, cell], "patient")
                    yield f"{name}, with {self._names(table)[cell]}", size
        for pair, apart in zip(combinations(layout.compared, 2), counts.apart, strict=True):
            varies = (counts.tables[axis,][level, PATIENTS] for axis, level in pair)
            if (
                0 < apart < self._min_total
                and pair[0][0] != pair[1][0]
                and all(each >= self._min_total for each in varies)
            ):
                one, other = (layout.columns[axis.column].name for axis, _ in pair)
                yield f"the exceptions to how {one} goes with {other}", counted(apart, "patient")

    def _minority(self, counter: CellCounter, table: Table, cell: int) -> str | None:
        """Name the smaller side of a cell, unless that is the table's only other cell."""
        rows, name = counter.rows_in(table), self._names(table)[cell]
        if not is_of_levels(table) or 2 * rows[cell] <= len(counter.rows):
            return name
        return f"all but {name}" if np.count_nonzero(rows) > 2 else None

    def _names(self, table: Table) -> list[str]:
        return [" and ".join(names) for names in product(*map(self._groups, table))]

    def _groups(self, axis: Axis) -> list[str]:
        column, levels = self._layout.columns[axis.column], self._levels[axis.column]
        name, task = column.name, self._layout.task
        knots = [f"{knot:.6g}" for knot in task.scale_of(name).undo(np.array(column.knots))]
        match axis.kind:
            case "levels":
                named = [f"{name} = {level}" for level in levels or ()]
                return [*named, f"{name} recorded", *[f"{name} missing"] * task.keeps_incomplete]
            case "intervals":
                inner = [f"{name} from {low} to {high}" for low, high in pairwise(knots[1:-1])]
                return [f"{name} up to {knots[1]}", *inner, f"{name} over {knots[-2]}"]
            case "lower":
                return [f"{name} under {knots[2]}"]
            case "upper":
                return [f"{name} over {knots[-3]}"]
            case "observed":
                return [f"{name} recorded"]
        return [f"{name} unlike its usual value"]


def _size(counts: Indices, fewest: Indices) -> str:
    size, is_few = counted(counts[PATIENTS], "patient"), (counts > 0) & (counts < fewest)
    if is_few[PATIENTS]:
        return size
    side = WITH_EVENT if is_few[WITH_EVENT] else WITHOUT_EVENT
    return f"{size}, {counts[side]} {'with' if side == WITH_EVENT else 'without'} the event"
