"""A law gives a simulated or redrawn row its outcome, its study keys and its true mean.

The designs know only the linear predictor. `truth.py` fits the selected model to the true means.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FAMILIES, GLMS, FamilyName

from .survival import ENTRY, TIME, Exits, SurvivalLaw

_QUADRATURE_POINTS = 15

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
