"""Designs: each draws the sites' tables, with every row's true mean."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtri

from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FAMILIES

FamilyName = Literal["gaussian", "binomial"]


@dataclass(frozen=True)
class Draw:
    """`keys` are the study keys that suit the design. The outcome is `y`."""

    tables: dict[str, pd.DataFrame]
    means: dict[str, Floats]
    keys: dict[str, Any]


@dataclass(frozen=True)
class PaperDesign:
    """Section 6 of the paper: alike sites, one of them held out, and five signals.

    The signals are ±√(2·strength·log p), on columns of unit norm over all rows.
    """

    family: FamilyName = "gaussian"
    sites: int = 8
    selecting_rows: int = 8000
    held_out_rows: int = 1000
    columns: int = 100
    strength: float = 0.1
    multiplier: float = 2.0

    def draw(self, rng: np.random.Generator) -> Draw:
        sizes = {f"site{k + 1}": self.selecting_rows // self.sites for k in range(self.sites)}
        sizes["centre"] = self.held_out_rows
        rows = sum(sizes.values())
        x = _autoregressive(rng, rows, self.columns, correlation=0.9)
        x /= np.linalg.norm(x, axis=0)
        effects = np.zeros(self.columns)
        size = np.sqrt(2 * self.strength * np.log(self.columns))
        effects[rng.choice(self.columns, 5, replace=False)] = size * rng.choice([-1, 1], 5)
        blocks = dict(zip(sizes, np.split(x, np.cumsum([*sizes.values()])[:-1]), strict=True))
        tables, means = _respond(rng, self.family, blocks, effects, dict.fromkeys(sizes, 0.0))
        spread = np.concatenate([table["y"] for table in tables.values()]).std()
        per_row = self.multiplier * spread * np.sqrt(2 * np.log(self.columns) / rows)
        keys: dict[str, Any] = {
            "family": self.family,
            "intercept": "none",
            "holdout_sites": ["centre"],
            "penalty": {"per_row": per_row},
        }
        return Draw(tables, means, keys)


@dataclass(frozen=True)
class UnlikeHospitals:
    """Forty columns, half of them binary with a prevalence of 2-40%, and six effects.

    Correlation, spread, prevalence and baseline all differ by site.
    """

    family: FamilyName = "gaussian"
    rows: tuple[int, ...] = (300, 500, 800, 1200)
    multiplier: float = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        blocks = {f"site{k + 1}": _case_mix(rng, rows) for k, rows in enumerate(self.rows)}
        effects = np.zeros(40)
        effects[rng.choice(20, 3, replace=False)] = (0.15, -0.1, 0.05)
        effects[20 + rng.choice(20, 3, replace=False)] = (0.3, -0.2, 0.15)
        if self.family == "binomial":
            effects *= 2
        baselines = {site: rng.uniform(-1.5, 0) for site in blocks}
        tables, means = _respond(rng, self.family, blocks, effects, baselines)
        return Draw(
            tables, means, {"family": self.family, "penalty": {"multiplier": self.multiplier}}
        )


@dataclass(frozen=True)
class RareLevels:
    """Six hospitals of 250 rows, where the sites' policy has much to do.

    A diagnosis has levels down to 1%, and each of the `flags` has a prevalence of 0.3-3%. Rare
    levels have the largest effects.
    """

    family: FamilyName = "gaussian"
    flags: int = 5

    def draw(self, rng: np.random.Generator) -> Draw:
        shares = {"a": 0.6, "b": 0.25, "c": 0.08, "d": 0.04, "e": 0.02, "f": 0.01}
        effects = np.zeros(6 + self.flags + len(shares))
        effects[[0, 1, 6, 7]] = (0.2, -0.1, 0.6, -0.6)
        effects[-len(shares) :] = (0, 0.2, -0.3, 0.5, 0.7, -0.7)
        blocks, diagnoses = {}, {}
        for site in (f"site{k + 1}" for k in range(6)):
            diagnoses[site] = rng.choice(list(shares), 250, p=list(shares.values()))
            flags = rng.random((250, self.flags)) < rng.uniform(0.003, 0.03, self.flags)
            levels = diagnoses[site][:, None] == list(shares)
            blocks[site] = np.column_stack([rng.standard_normal((250, 6)), flags, levels])
        effects *= 2 if self.family == "binomial" else 1
        baselines = {site: rng.uniform(-1, 0) for site in blocks}
        tables, means = _respond(rng, self.family, blocks, effects, baselines)
        tables = {
            site: table.drop(columns=table.columns[-len(shares) - 1 : -1]).assign(
                diagnosis=diagnoses[site]
            )
            for site, table in tables.items()
        }
        return Draw(tables, means, {"family": self.family, "penalty": {"multiplier": 0.7}})


def _case_mix(rng: np.random.Generator, rows: int) -> Floats:
    x = _autoregressive(rng, rows, 40, correlation=rng.uniform(0, 0.7))
    x[:, :20] *= rng.uniform(0.6, 1.6, 20)
    x[:, 20:] = x[:, 20:] < ndtri(rng.uniform(0.02, 0.4, 20))
    return x


def _autoregressive(
    rng: np.random.Generator, rows: int, columns: int, correlation: float
) -> Floats:
    """Standard normal columns, correlated by `correlation` to the power of their distance."""
    noise = rng.standard_normal((rows, columns))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return np.asarray(lfilter([1.0], [1.0, -correlation], noise, axis=1))


def _respond(
    rng: np.random.Generator,
    family: FamilyName,
    blocks: dict[str, Floats],
    effects: Floats,
    baselines: dict[str, float],
) -> tuple[dict[str, pd.DataFrame], dict[str, Floats]]:
    tables, means = {}, {}
    names = [f"x{j + 1:03}" for j in range(len(effects))]
    for site, x in blocks.items():
        mean = means[site] = FAMILIES[family].mean(baselines[site] + x @ effects)
        y = rng.normal(mean) if family == "gaussian" else rng.binomial(1, mean)
        tables[site] = pd.DataFrame(np.column_stack([x, y]), columns=[*names, "y"])
    return tables, means
