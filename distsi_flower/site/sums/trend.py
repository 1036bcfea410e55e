"""The test of proportional hazards needs a Cox model's sums, weighted by the order of events.

The alternative adds to a column's terms their products with g(t), a rising function of time, as in
Grambsch and Therneau (1994). Here g is a step function of each part's own order of events, so no
time is shared, and sites may count in different units.
"""

from collections.abc import Iterator

import numpy as np

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.summaries import packed, packed_size
from distsi_flower.protocol.sums import Query, Shape
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.cox import CoxSample

from ..cohort import Cohort
from ..survival import hidden_events, risk_sets
from .base import FittedRows, Sum

# More periods would add little power, and would place each event more exactly.
_MAX_PERIODS = 5


class TrendReply(ReplyRecord):
    """The reply has the `score` of the terms times g, and two kinds of block for each column.

    `cross` is their information with the terms themselves, and `information` their own. Each is an
    upper triangle. No product of two columns is sent, since the late risk sets are small.
    """

    score: tuple[float, ...]
    cross: tuple[tuple[float, ...], ...]
    information: tuple[tuple[float, ...], ...]


class TrendSum(Sum[TrendReply]):
    """This sum is over the parts that have enough events for two periods."""

    name = "trend"
    reply = TrendReply

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return bool(study.task.time)

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield "Sums for a test of proportional hazards, by period of follow-up, but no time."

    @property
    def is_optional(self) -> bool:
        return True

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        blocks: Shape = [packed_size(len(terms)) for terms in query.terms_by_column.values()]
        return {"score": len(query.model), "cross": blocks, "information": blocks}

    def check(self, query: Query) -> None:
        if not query.plan.task.time:
            raise ValueError("a trend is for a model of times")

    def guard(self, rows: FittedRows) -> None:
        """Allow it, since `periods_of` guards each part's periods as it makes them."""

    def compute(self, rows: FittedRows) -> TrendReply | None:
        by_part = []
        for part in rows.parts.values():
            if (periods := periods_of(rows.cohort, part.rows)) is not None:
                sample = part.sample.on(np.arange(len(rows.query.model)))
                assert isinstance(sample, CoxSample)
                by_part.append(trend_of(sample, part.eta, periods))
        if not by_part:
            return None
        score, *matrices = (np.sum(each, axis=0) for each in zip(*by_part, strict=True))
        cross, information = (
            tuple(packed(each[np.ix_(own, own)]) for own in rows.query.terms_by_column.values())
            for each in matrices
        )
        return TrendReply(score=tuple(score.tolist()), cross=cross, information=information)


def periods_of(cohort: Cohort, rows: Indices) -> Indices | None:
    """Give each event time of these rows a period, or return None if there cannot be two.

    The periods have about equal numbers of events. With the score, the test's sums can give a
    period's own score, so each must pass as a part would.
    """
    sets = risk_sets(cohort, rows)
    ranks = (np.cumsum(sets.ties) - sets.ties / 2) / len(sets.events)
    is_hidden = hidden_events(cohort, rows, sets)
    hidden, times = rows[sets.events[is_hidden]], sets.event_times[is_hidden]
    for count in range(_MAX_PERIODS, 1, -1):
        periods = np.unique((count * ranks).astype(int), return_inverse=True)[1]
        patients = [cohort.patients.count(hidden[periods[times] == k]) for k in np.unique(periods)]
        if len(patients) > 1 and min(patients) >= cohort.table.policy.min_patients:
            return periods
    return None


def trend_of(sample: CoxSample, eta: Floats, periods: Indices) -> tuple[Floats, Floats, Floats]:
    """Return the score and the two matrices, where g is the mean rank of a period's events.

    Ranks are shares of the part's events, less a half. So g sums to zero over the events, and a
    slope that differs from the other sites' is not taken for a trend.
    """
    shares = np.bincount(periods, sample.risk_sets.ties) / sample.y.sum()
    g = (np.cumsum(shares) - shares / 2 - 0.5)[periods]
    cross, information = (sample.information_over_time(eta, each) for each in (g, g**2))
    return sample.score_over_time(eta, g), cross, information
