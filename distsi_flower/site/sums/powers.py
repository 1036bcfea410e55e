"""Where the centre sees only totals, its table of characteristics needs sums of powers."""

from collections.abc import Iterator

import numpy as np

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.sums import Query, Shape

from .base import FittedRows, Sum
from .moments import characterised_columns, values_of


class PowersReply(ReplyRecord):
    """Each column has the number of its known values, their sum, and the sum of their squares."""

    columns: dict[str, tuple[float, float, float]]


class PowersSum(Sum[PowersReply]):
    """This sum is of the `columns` that passed the counts, in their own units."""

    name = "powers"
    reply = PowersReply

    columns: tuple[str, ...]

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.counts_first

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield "The sum of each column of numbers, and of its squares, for the overall mean and SD."

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        return {"columns": dict.fromkeys(self.columns, 3)}

    def check(self, query: Query) -> None:
        allowed = {*characterised_columns(query.plan), query.plan.task.outcome}
        if not (query.plan.is_counted and allowed.issuperset(self.columns)):
            raise ValueError("the plan is not counted, or lacks a column")

    def guard(self, rows: FittedRows) -> None:
        """Allow it, since `check` has made sure of the mask."""

    def without_a_fit(self, rows: FittedRows) -> PowersReply:
        return self.compute(rows)

    def compute(self, rows: FittedRows) -> PowersReply:
        found = {}
        for column, values in values_of(rows.cohort, self.columns):
            known = values[~np.isnan(values)]
            found[column] = float(len(known)), float(known.sum()), float(known @ known)
        return PowersReply(columns=found)
