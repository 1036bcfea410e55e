"""Joint selection scales its Lasso by the squares of each candidate's scores."""

from collections.abc import Iterator

import numpy as np
from pydantic import NonNegativeFloat

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.sums import Query, Shape
from distsi_flower.stats.influence import sums_by_label

from .base import FittedRows, Sum
from .guards import check_residuals


class ScoreSquaresReply(ReplyRecord):
    """`counts` are the patients and a Cox model's events in a mask, and are otherwise zero."""

    squares: tuple[NonNegativeFloat, ...]
    counts: tuple[NonNegativeFloat, ...]


class ScoreSquaresSum(Sum[ScoreSquaresReply]):
    """This sum is of the squares of each term's score, over rows or clusters."""

    name = "score_squares"
    reply = ScoreSquaresReply

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.is_joint

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield "The sum of each candidate's squared scores, which weights it by squared residuals."

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        return {"squares": len(query.model), "counts": 2}

    def check(self, query: Query) -> None:
        if not query.plan.is_joint:
            raise ValueError("the scores' squares are for a joint plan")

    def guard(self, rows: FittedRows) -> None:
        check_residuals(rows)

    def compute(self, rows: FittedRows) -> ScoreSquaresReply:
        part = rows.parts["whole"]
        scores = part.sample.row_scores(part.eta)
        if clusters := rows.clusters:
            scores = sums_by_label(scores, np.unique(clusters[0], return_inverse=True)[1])
        events = float(part.sample.y.sum()) if part.sample.family.has_times else 0
        return ScoreSquaresReply(
            squares=tuple(np.vecdot(scores.T, scores.T).tolist()),
            counts=(len(scores), events) if rows.query.plan.is_secure else (0, 0),
        )
