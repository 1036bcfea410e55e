"""A law gives a simulated or redrawn row its outcome, its study keys and its true mean.

The designs know only the linear predictor. `truth.py` fits the selected model to the true means.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array

from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FAMILIES, GLMS, FamilyName

TIME, ENTRY = "time", "entry"
"""These columns of a drawn table hold its follow-up."""

_MONTHS = 36
_QUADRATURE_POINTS = 15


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


Means = Floats | Exits
"""Means are what some rows' outcomes are on average. For times, that is a chance at each time."""


def responses(rng: np.random.Generator, family: FamilyName, eta: Floats) -> Floats:
    return GLMS[family].draw(rng, GLMS[family].mean(eta))


@dataclass(frozen=True)
class GlmLaw:
    family: FamilyName

    @property
    def keys(self) -> dict[str, Any]:
        return {"outcome": "y", "family": self.family}

    def draw(self, rng: np.random.Generator, eta: Floats) -> dict[str, Floats]:
        return {"y": responses(rng, self.family, eta)}

    def means(self, etas: Floats, weights: Floats) -> Floats:
        return np.asarray(weights @ GLMS[self.family].mean(etas))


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


Law = GlmLaw | SurvivalLaw
"""A Law says how a site's outcome follows from the linear predictor.

`draw` gives the outcome's columns, and `keys` name them for a study. `means` are those of a mixture
of several linear predictors (mixture, rows).
"""


def site_law(rng: np.random.Generator, family: FamilyName, waning: float = 0) -> Law:
    return SurvivalLaw.of_a_site(rng, waning) if FAMILIES[family].has_times else GlmLaw(family)


def true_means(law: Law, eta: Floats, unobserved_sd: Floats | None = None) -> Means:
    """Return the mean outcome, averaged over any unobserved normal term in the predictor."""
    if unobserved_sd is None or not unobserved_sd.any():
        return law.means(eta[None], np.ones(1))
    points, weights = hermegauss(_QUADRATURE_POINTS)
    return law.means(eta + np.outer(points, unobserved_sd), weights / weights.sum())


def real_means(table: pd.DataFrame, keys: dict[str, Any]) -> Means:
    """Return real rows' outcomes as their true means, since they are their own population."""
    y = table["y"].to_numpy()
    if "time" not in keys:
        return y
    entry = table[ENTRY].to_numpy() if "entry" in keys else None
    return Exits.observed(y, table[TIME].to_numpy(), entry)
