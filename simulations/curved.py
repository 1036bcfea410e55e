"""The curved design needs a spline, an interaction and indicators of missing cells."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit

from distsi_flower.settings.fields import Positive, Settings
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FamilyName

from .designs import Rows, effect_scale
from .draws import POPULATION, Draw
from .outcomes import site_law, true_means

_NUMBERS = ("null1", "null2", "null3")
_FLAGS = ("null4", "null5")
_CATEGORIES = ("null6", "null7")

# Each has a factor that is independent of all else, so it has no effect in any selected model.
_NULL_PAIRS = [
    *(("arm", column) for column in (*_NUMBERS, *_FLAGS, *_CATEGORIES)),
    ("age", "null1"),
    ("crp", "null4"),
    ("sex", "null2"),
]


class Curved(Settings):
    """In this trial age has a curve, CRP acts by its log, and the drug's effect differs by sex.

    Each predictor but the arm lacks the share `missing` of its cells. The cells of CRP are missing
    more often where it is low, and the others by chance. The truth is that of a far larger draw
    from the same sites, with the same gaps.
    """

    kind: Literal["curved"] = "curved"
    family: FamilyName = "gaussian"
    rows: Annotated[tuple[Rows, ...], Field(min_length=1)] = (300, 500, 800, 1200)
    missing: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        tables, population, means = {}, {}, {}
        for k, rows in enumerate(self.rows):
            site, law = f"site{k + 1}", site_law(rng, self.family)
            columns, effects = self._patients(rng, rows * (1 + POPULATION))
            eta = rng.uniform(-1.5, 0) + effects * effect_scale(self.family)
            tables[site] = columns[:rows].assign(**law.draw(rng, eta[:rows]))
            population[site], means[site] = columns[rows:], true_means(law, eta[rows:])
        keys = law.keys | {
            "penalty": {"multiplier": self.multiplier},
            "reference": {"arm": "placebo", "sex": "F"} | dict.fromkeys(_CATEGORIES, "a"),
            "transform": {"crp": "log"},
            "per": {"age": 10},
            "splines": {"age": 4},
            "interactions": [("arm", "sex"), *_NULL_PAIRS],
            "incomplete": "indicate",
        }
        signals = [{"(age/10)'", "(age/10)''"}, {"log(crp)"}, {"sbp"}, {"arm=drug:sex=M"}]
        nulls = frozenset(map(":".join, _NULL_PAIRS))
        return Draw(tables, keys, population, means, signals, nulls)

    def _patients(self, rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, Floats]:
        """Draw one site's predictors with their gaps, and the effect of their full values."""

        def category(shares: dict[str, float]) -> "pd.Categorical[str]":
            codes = rng.choice(len(shares), rows, p=list(shares.values()))
            return pd.Categorical.from_codes(codes, pd.Index(list(shares)))

        age = rng.normal(rng.uniform(55, 70), rng.uniform(9, 14), rows)
        log_crp, men = rng.standard_normal(rows), rng.uniform(0.35, 0.65)
        table = pd.DataFrame(
            {
                "arm": category({"placebo": 0.5, "drug": 0.5}),
                "sex": category({"F": 1 - men, "M": men}),
                "age": age,
                "crp": np.exp(rng.uniform(1, 2) + log_crp),
                "sbp": rng.normal(100 + age / 2, 18),
            }
            | {column: rng.standard_normal(rows) for column in _NUMBERS}
            | {column: 1.0 * (rng.random(rows) < 0.3) for column in _FLAGS}
            | {column: category({"a": 0.5, "b": 0.3, "c": 0.2}) for column in _CATEGORIES}
        )
        drug, man = table["arm"] == "drug", table["sex"] == "M"
        effects = 0.25 * np.hypot(1, (age - 60) / 8) - 0.5 + 0.15 * log_crp
        effects += 0.005 * (table["sbp"] - 130) + 0.1 * man - 0.1 * drug - 0.35 * (drug & man)
        for column in table.columns.drop("arm"):
            chance = self.missing * (2 * expit(-log_crp) if column == "crp" else 1)
            table[column] = table[column].mask(rng.random(rows) < chance)
        return table, np.asarray(effects)
