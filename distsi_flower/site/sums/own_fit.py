"""Beside its masked sums, a site with enough patients and events may send its own estimates."""

from collections.abc import Iterator

import numpy as np
from pydantic import PositiveFloat

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.cells import (
    MORE_THAN_TWO,
    PATIENTS,
    UNMERGEABLE,
    WITH_EVENT,
    WITHOUT_EVENT,
    CellLayout,
    CountedColumn,
)
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.summaries import unpacked
from distsi_flower.protocol.sums import Query, Shape
from distsi_flower.stats.estimates import own_estimates
from distsi_flower.stats.expansion import adjusted
from distsi_flower.stats.families import FAMILIES

from ..cells import CellCounter
from ..cohort import Cohort
from .base import FittedRows, Sum
from .sandwich import SandwichSum


class OwnFitReply(ReplyRecord):
    """Each term, by its name, has a one-step estimate and the model's variance of it."""

    terms: dict[str, tuple[float, PositiveFloat]]


class OwnFitSum(Sum[OwnFitReply]):
    """This sum is of the terms of these `columns`, and goes with the sandwich."""

    name = "own_fit"
    reply = OwnFitReply
    adds_up = False
    goes_beside_masks = True

    columns: tuple[CountedColumn, ...]

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.counts_first

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield (
            "Without a mask: your own estimate of a term, with its variance, where each of its "
            "levels has `min_total` patients and enough events."
        )

    @property
    def is_optional(self) -> bool:
        return True

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        return {"terms": dict.fromkeys((term.name for term in query.terms), 2)}

    def check(self, query: Query) -> None:
        if not (query.plan.is_counted and any(isinstance(s, SandwichSum) for s in query.sums)):
            raise ValueError("the plan is not counted, or the sandwich is not asked for")

    def guard(self, rows: FittedRows) -> None:
        """Allow it, since `columns_with_own_estimates` guards each column by itself."""

    def compute(self, rows: FittedRows) -> OwnFitReply | None:
        cohort, query, part = rows.cohort, rows.query, rows.parts["whole"]
        counter = CellCounter.of_a_sum(cohort, part.rows, CellLayout(query.plan.task, self.columns))
        allowed = {self.columns[j].name for j in columns_with_own_estimates(cohort, counter)}
        if not allowed:
            return None
        inverse = next(each.inverse for each in query.sums if isinstance(each, SandwichSum))
        estimates, variances = own_estimates(
            adjusted(part.expansion, part.sample, part.eta), unpacked(inverse).diagonal() > 0
        )
        return OwnFitReply(
            terms={
                term.name: (float(estimate), float(variance))
                for term, estimate, variance in zip(query.terms, estimates, variances, strict=True)
                if term.column in allowed and variance > 0
            }
        )


def columns_with_own_estimates(cohort: Cohort, counter: CellCounter) -> set[int]:
    """Return the columns in which the site by itself has all that is asked of a total.

    Each of its cells must have events too, or the estimate would say that it has none.
    """
    policy, family = cohort.table.policy, FAMILIES[cohort.table.task.family]
    if not policy.sends_own_estimates or counter.outcome_minority() < policy.min_total:
        return set()
    fewest = np.zeros(UNMERGEABLE, dtype=np.intp)
    fewest[PATIENTS] = policy.min_total
    fewest[WITH_EVENT] = MORE_THAN_TWO * family.counts_events
    fewest[WITHOUT_EVENT] = MORE_THAN_TWO * family.is_logistic
    plain, withheld = counter.layout.plain_tables, set()
    for table, j in plain.items():
        cells = counter.tables[table][:, :UNMERGEABLE]
        if np.any(cells[cells[:, PATIENTS] > 0] < fewest):
            withheld.add(j)
    return set(plain.values()) - withheld
