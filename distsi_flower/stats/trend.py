"""The score test that a Cox model's coefficients do not change over the follow-up.

The alternative adds to a column's terms their products with g(t), a rising function of time, as in
Grambsch and Therneau (1994). Here g is a step function of each part's own order of events, so no
time is shared, and sites may count in different units.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Indices
from .cox import CoxSample
from .linalg import Factor, profile_out


@dataclass(frozen=True)
class Trend:
    """The score for the terms times g, their `cross` information with the terms, and their own."""

    score: Floats
    cross: Floats
    information: Floats

    @classmethod
    def of(cls, part: CoxSample, eta: Floats, periods: Indices) -> "Trend":
        """`periods` numbers each event time's period. There, g is the mean rank of its events.

        Ranks are shares of the part's events, less a half. So g sums to zero over the events, and
        a slope that differs from the other sites' is not taken for a trend.
        """
        shares = np.bincount(periods, part.risk_sets.ties) / part.y.sum()
        g = (np.cumsum(shares) - shares / 2 - 0.5)[periods]
        return cls(
            part.score_over_time(eta, g),
            part.information_over_time(eta, g),
            part.information_over_time(eta, g**2),
        )

    def __add__(self, other: "Trend") -> "Trend":
        return Trend(
            self.score + other.score, self.cross + other.cross, self.information + other.information
        )

    def test(self, terms: Indices, score: Floats, information: Floats) -> tuple[float, int]:
        """The χ² statistic for a trend in these terms, and its degrees of freedom.

        `score` and `information` are the model's, at the same point. Only these terms' own
        coefficients are profiled out, which can only make the statistic smaller. To profile out the
        rest would need products of different columns over the late risk sets, which are small.
        """
        block = np.ix_(terms, terms)
        cross = self.cross[block]
        joint = np.block([[information[block], cross], [cross, self.information[block]]])
        is_own = np.arange(2 * len(terms)) < len(terms)
        remaining, rest = profile_out(joint, np.append(score[terms], self.score[terms]), is_own)
        factor = Factor(remaining, among=~is_own)
        return float(np.sum(factor.whiten(rest) ** 2)), factor.rank
