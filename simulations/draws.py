"""A Draw is what a design produces. The designs share these functions to make one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import GLMS, FamilyName
from distsi_flower.stats.penalty import lasso_path, lasso_penalties
from distsi_flower.stats.sample import Sample

from .outcomes import Means, responses, site_law, true_means

CLUSTER = "cluster"
"""This column numbers a drawn table's clusters, if it has any."""

POPULATION = 20
"""A population has this many times the rows of a draw. The error of a truth that is fitted to it
adds at most a twentieth to the part of an estimate's variance that comes from drawing the
columns."""

_PAPERS_MULTIPLIERS = [step / 2 for step in range(1, 11)]


@dataclass(frozen=True)
class Draw:
    """A Draw holds the sites' `tables`, and the study `keys` that suit them.

    The truth is the fit to the `means` of the `population`. A signal is found when any of its
    terms is. The columns in `nulls` have no effect in any model.

    If the tables hold each level as a column of 0 and 1, `whole_columns` has the same rows with
    their categories.
    """

    tables: dict[str, pd.DataFrame]
    keys: dict[str, Any]
    population: dict[str, pd.DataFrame]
    means: dict[str, Means]
    signals: list[set[str]]
    nulls: frozenset[str] = frozenset()
    whole_columns: "Draw | None" = None

    def for_method(self, name: str) -> "Draw":
        """Return these rows as that method takes them, without clusters if it knows none."""
        if name == "robust":
            return self.whole_columns or self
        if "cluster" not in self.keys:
            return self
        return replace(
            self,
            tables={site: table.drop(columns=CLUSTER) for site, table in self.tables.items()},
            keys={key: value for key, value in self.keys.items() if key != "cluster"},
        )


def column_names(count: int) -> list[str]:
    return [f"x{j + 1:03}" for j in range(count)]


def autoregressive(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> Floats:
    """Draw standard normal columns, correlated by `correlation` to the power of their distance."""
    x = rng.standard_normal((columns, rows))
    x[1:] *= np.sqrt(1 - correlation**2)
    for j in range(1, columns):
        x[j] += correlation * x[j - 1]
    return x.T


def respond(
    rng: np.random.Generator,
    family: FamilyName,
    blocks: Mapping[str, Floats],
    effects: Floats,
    baselines: Mapping[str, float],
    names: Sequence[str] = (),
) -> Draw:
    """Draw each site's outcome. The caller adds study keys."""
    tables, means = {}, {}
    names = names or column_names(len(effects))
    for site, x in blocks.items():
        law, eta = site_law(rng, family), baselines.get(site, 0) + x @ effects
        outcome, means[site] = law.draw(rng, eta), true_means(law, eta)
        values = np.vstack([x.T, *outcome.values()]).T
        tables[site] = pd.DataFrame(values, columns=[*names, *outcome], copy=False)
    signals = [{names[j]} for j in np.flatnonzero(effects).tolist()]
    return Draw(tables, dict(law.keys), tables, means, signals)


def tuned_multiplier(
    rng: np.random.Generator, family: FamilyName, extra: Floats, effects: Floats, unit: float
) -> float:
    """Return the lowest multiplier whose Lasso on half the `extra` rows best predicts the rest."""
    y, half = responses(rng, family, extra @ effects), len(extra) // 2
    part = Sample.of(GLMS[family], extra[:half], y[:half], np.zeros(half), has_intercept=False)
    penalties = lasso_penalties(
        part, None, unit, standardize=True, forced=np.zeros(len(effects), bool)
    )
    fits = np.array(lasso_path(part, penalties, _PAPERS_MULTIPLIERS))
    losses = [GLMS[family].loss(y[half:], eta) for eta in fits @ extra[half:].T]
    return _PAPERS_MULTIPLIERS[int(np.argmin(losses))]
