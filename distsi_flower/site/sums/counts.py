"""Before any other masked sum, the sites count the patients on whom each term would rest."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.cells import CellLayout, CountedColumn, CountsReply, Flow
from distsi_flower.protocol.sums import ONE_NUMBER, Query, Shape
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices
from distsi_flower.stats.families import FAMILIES

from ..cells import CellCounter
from ..cohort import Cohort
from .base import FittedRows, Sum
from .own_fit import columns_with_own_estimates


class CountsSum(Sum[CountsReply]):
    """This sum is of counts alone, in the cells of these `columns`, and is only ever masked."""

    name = "counts"
    reply = CountsReply

    columns: tuple[CountedColumn, ...]

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.counts_first

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield (
            "Exact counts, in a mask: of the rows read, left out and used, and of the patients "
            "and events at each level, at each pair of levels, and in each cell of a built term. "
            "From their totals, the centre merges or leaves out each term that rests on too few."
        )

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        layout = CellLayout(query.plan.task, self.columns)
        return {
            "flow": dict.fromkeys(Flow.model_fields, ONE_NUMBER),
            "failed": len(layout.task.where),
            "missing": len(self.columns),
            "rows": [layout.size(axis) for axis in layout.indicators],
            "outcome": ONE_NUMBER,
            "cells": [4 * layout.cells(table) for table in layout.tables],
            "crossed": [layout.size(axis) * layout.measured_cells for axis in layout.indicators],
            "apart": math.comb(len(layout.compared), 2),
            "withholding": len(self.columns),
            "withheld": [4 * layout.cells(table) for table in layout.plain_tables],
        }

    def check(self, query: Query) -> None:
        if not query.plan.is_counted:
            raise ValueError("the plan is not counted")
        for knots in (column.knots for column in self.columns if column.knots):
            if len(knots) < 3 or any(low >= high for low, high in pairwise(knots)):
                raise ValueError("the knots do not rise, or are too few")

    def guard(self, rows: FittedRows) -> None:
        """Allow it, since `check` has made sure of the mask."""

    def without_a_fit(self, rows: FittedRows) -> CountsReply:
        return self.compute(rows)

    def compute(self, rows: FittedRows) -> CountsReply:
        cohort, layout = rows.cohort, CellLayout(rows.query.plan.task, self.columns)
        table, inclusion = cohort.table, cohort.table.inclusion
        in_sums = CellCounter.of_a_sum(
            cohort, cohort.rows if rows.parts else cohort.rows[:0], layout
        )
        is_everyone = len(in_sums.rows) == len(cohort.rows)
        everyone = in_sums if is_everyone else CellCounter(cohort, cohort.rows, layout)
        counts, plain = in_sums.counts(), layout.plain_tables
        own = columns_with_own_estimates(cohort, in_sums)
        missing = {fold(name): int(each.missing.sum()) for name, each in table.columns.items()}
        conditions = inclusion.conditions.values() if inclusion else ()
        return CountsReply(
            flow=_flow(cohort),
            failed=tuple(int(np.count_nonzero(~each.is_met)) for each in conditions),
            missing=tuple(missing.get(fold(column.name), 0) for column in self.columns),
            rows=_vectors(everyone.rows_in((axis,)) for axis in layout.indicators),
            outcome=in_sums.outcome_minority(),
            cells=_vectors(counts.tables.values()),
            crossed=_vectors(counts.crossed.values()),
            apart=tuple(counts.apart.tolist()),
            withholding=tuple(int(j not in own) for j in range(len(self.columns))),
            withheld=_vectors(counts.tables[t] * (j not in own) for t, j in plain.items()),
        )


def _vectors(arrays: Iterable[Indices]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(each.ravel().tolist()) for each in arrays)


def _flow(cohort: Cohort) -> Flow:
    table, inclusion = cohort.table, cohort.table.inclusion
    read = inclusion.file.rows if inclusion else table.raw.rows
    unknown = [each.is_unknown for each in inclusion.conditions.values()] if inclusion else []
    patients = cohort.patients.count(cohort.rows) if table.task.cluster else len(cohort.rows)
    has_events = FAMILIES[table.task.family].is_binary
    return Flow(
        read=read,
        ineligible=read - table.raw.rows,
        unknown=int(np.count_nonzero(np.any(unknown, axis=0))),
        incomplete=table.raw.rows - len(table.complete),
        used=len(cohort.rows),
        patients=patients,
        events=int(np.count_nonzero(table.y[cohort.rows])) if has_events else 0,
    )
