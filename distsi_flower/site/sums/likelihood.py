"""Every method fits its model from each part's log-likelihood, to second order."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.plan import Role
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.summaries import PartSummaryMessage, packed_size
from distsi_flower.protocol.sums import ONE_NUMBER, Query, Shape
from distsi_flower.stats.expansion import Expansion, PartSummary, adjusted
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.separation import decided_rows

from ..cohort import Cohort
from .base import FittedPart, FittedRows, Sum
from .guards import check_rarer_outcome


class LikelihoodReply(ReplyRecord):
    parts: dict[Role, PartSummaryMessage]


class LikelihoodSum(Sum[LikelihoodReply]):
    """This sum is each part's score and information, and the selecting part's Lasso.

    If it `is_modified`, the score and the value are those of the modified profile likelihood.
    """

    name = "likelihood"
    reply = LikelihoodReply

    is_modified: bool = False

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return True

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        if not study.sites_select:
            over = "all those rows, on every candidate and then on the model"
        elif selects:
            over = "the rows that chose, and over the rest, on all the sites' choices"
        else:
            over = "all those rows, on the columns that the other sites choose"
        yield (
            f"Exact sums over {over}: the number of rows, the score, the Pearson statistic, the "
            "gain in log-likelihood, and the information matrix, which holds the products of each "
            "pair of columns. They may be asked for in several rounds, at the centre's "
            "coefficients."
        )
        if study.sites_select:
            yield "The coefficients of your own fit on those columns, for the first such sums."
        if not FAMILIES[study.task.family].is_quadratic:
            yield "If a term predicts the outcome perfectly for some rows, how many those are."

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        """Leave out a part's point and Lasso, which do not add up. Its message checks those."""
        part: Shape = {
            "rows": ONE_NUMBER,
            "score": len(query.columns),
            "information": packed_size(len(query.columns)),
            "pearson": ONE_NUMBER,
            "loglik_ratio": ONE_NUMBER,
            "decided": 2,
        }
        return {"parts": dict.fromkeys(query.plan.roles, part)}

    def read_total(self, content: dict[str, Any], query: Query) -> LikelihoodReply:
        given = {"point": query.point, "mle_is_absent": False, "lasso": None}
        return self.read({"parts": {role: own | given for role, own in content["parts"].items()}})

    def check(self, query: Query) -> None:
        if self.is_modified and "whole" not in query.plan.roles:
            raise ValueError("only a whole site's likelihood is modified")

    def guard(self, rows: FittedRows) -> None:
        # The parts have passed the rules of `disclosure`, which were made for this sum.
        if self.is_modified:
            check_rarer_outcome(rows.cohort, len(rows.query.model))

    def compute(self, rows: FittedRows) -> LikelihoodReply:
        parts = {}
        for role, part in rows.parts.items():
            expansion, lasso = part.expansion, None
            if self.is_modified:
                expansion = adjusted(expansion, part.sample, part.eta)
            if role == "selecting" and rows.lasso:
                in_own_units = rows.lasso.design.in_own_units(rows.lasso.fit)
                lasso = in_own_units.on(np.array(rows.query.columns))
            parts[role] = PartSummaryMessage.of(
                PartSummary(expansion, lasso),
                mle_is_absent=part.mle_is_absent,
                decided=decided_counts(rows.cohort, part) if rows.query.point else None,
            )
        return LikelihoodReply(parts=parts)

    def without_a_fit(self, rows: FittedRows) -> LikelihoodReply:
        zeros = np.zeros(len(rows.query.columns))
        flat = Expansion(len(rows.cohort.rows), 1, zeros, zeros, np.diag(zeros), 0, 0)
        whole = PartSummaryMessage.of(PartSummary(flat, None), mle_is_absent=False, decided=None)
        return LikelihoodReply(parts={"whole": whole})


def decided_counts(cohort: Cohort, part: FittedPart) -> tuple[int, int] | None:
    """Count the rows that the fit decides, without the event and with it, unless they are few."""
    if part.sample.family.is_quadratic:
        return None
    decided, y = decided_rows(part.sample, part.eta), part.sample.y
    if decided.all() or not decided.any():
        return None
    groups = decided & (y == 0), decided & (y > 0), ~decided
    counts = [cohort.table.policy.shareable(cohort.patients.count(part.rows[g])) for g in groups]
    return None if None in counts else (int(groups[0].sum()), int(groups[1].sum()))
