"""This module describes how rows leave the follow-up, and draws a site's times to an event."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from distsi_flower.stats.arrays import Floats

TIME, ENTRY = "time", "entry"
"""These columns of a drawn table hold its follow-up."""

_MONTHS = 36


@dataclass(frozen=True)
class Exits:
    """Exits are each row's chance of an event at each time, and of `leaving` just after it.

    Both are (times, rows). A late entry counts as leaving with a chance of -1, so the sum of
    `leaving` from a time onwards is the chance of being at risk then.
    """

    events: Floats | csr_array
    leaving: Floats | csr_array

    @classmethod
    def observed(cls, event: Floats, time: Floats, entry: Floats | None = None) -> Self:
        """Return the exits of rows whose events and times are known."""
        times = np.unique(time[event > 0])

        def at_last_time_by(ends: Floats, chances: Floats) -> csr_array:
            last = np.searchsorted(times, ends, side="right") - 1
            rows = np.flatnonzero((last >= 0) & (chances > 0))
            return csr_array((chances[rows], (last[rows], rows)), shape=(len(times), len(ends)))

        leaving = at_last_time_by(time, np.ones(len(time)))
        if entry is not None:
            leaving = leaving - at_last_time_by(entry, np.ones(len(time)))
        return cls(at_last_time_by(time, event), leaving)


@dataclass(frozen=True)
class SurvivalLaw:
    """A SurvivalLaw draws one site's times, in whole months. Each array has an entry a month.

    A month's hazard is `baseline` times the exponential of `strength` times the linear predictor.
    `followed` is the chance that a patient has not been censored before it.
    """

    baseline: Floats
    strength: Floats
    followed: Floats

    keys: ClassVar[dict[str, Any]] = {"outcome": "y", "family": "cox", "time": TIME}

    @classmethod
    def of_a_site(cls, rng: np.random.Generator, waning: float) -> Self:
        """Draw a site's Weibull baseline, length of follow-up and rate of dropping out.

        Effects go from 1 + `waning` times their size to 1 - `waning` times it in three years.
        """
        edges = np.arange(rng.integers(_MONTHS // 2, _MONTHS + 1) + 1) / _MONTHS
        return cls(
            baseline=np.diff(edges ** rng.uniform(0.6, 1.6)),
            strength=1 + waning * (1 - edges[:-1] - edges[1:]),
            followed=np.exp(-rng.uniform(0.1, 1) * edges[:-1]),
        )

    def draw(self, rng: np.random.Generator, eta: Floats) -> dict[str, Floats]:
        failure = 1 + np.sum(self._cumulative_hazards(eta) < rng.exponential(size=len(eta)), axis=0)
        censoring = np.sum(self.followed[:, None] > rng.random(len(eta)), axis=0)
        return {"y": 1.0 * (failure <= censoring), TIME: 1.0 * np.minimum(failure, censoring)}

    def means(self, etas: Floats, weights: Floats) -> Exits:
        survival = np.ones((len(self.baseline) + 1, etas.shape[1]))
        survival[1:] = sum(
            weight * np.exp(-self._cumulative_hazards(eta))
            for eta, weight in zip(etas, weights, strict=True)
        )
        at_risk = survival[:-1] * self.followed[:, None]
        events = at_risk - survival[1:] * self.followed[:, None]
        return Exits(events, -np.diff(at_risk, axis=0, append=0))

    def _cumulative_hazards(self, eta: Floats) -> Floats:
        return np.cumsum(self.baseline[:, None] * np.exp(np.outer(self.strength, eta)), axis=0)
