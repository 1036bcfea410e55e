"""The misspecified design breaks the model's assumptions, as real hospitals do."""

from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat, model_validator

from distsi_flower.settings.fields import Positive, Settings, is_unused
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.families import FAMILIES, FamilyName

from .designs import Rows, case_mix, effect_scale, six_effects
from .draws import CLUSTER, POPULATION, Draw, column_names
from .outcomes import site_law, true_means

_LEVELS = {"a": 0.4, "b": 0.3, "c": 0.2, "d": 0.1}
_CATEGORIES = {
    "ward": (0, 0.1, -0.1, 0.2),
    "null1": (0, 0, 0, 0),
    "null2": (0, 0, 0, 0),
    "null3": (0, 0, 0, 0),
}
_NUMBERS = column_names(40)
_TERMS = [*_NUMBERS, *(f"{column}={level}" for column in _CATEGORIES for level in _LEVELS)]


class Misspecified(Settings):
    """This design gives the unlike hospitals four categories, three null, and up to four faults.

    A site's slope on each signal among the forty columns is off by a normal draw with `slope_sd`.
    `extra_noise` scales an unobserved term whose spread depends on three columns. A patient has
    `visits` rows, which share the binary columns, the categories and an effect with `patient_sd`.
    With `waning`, a Cox model's effects fall over the follow-up.

    Where the model is wrong, the best fit to the drawn columns varies with them. So the truth is
    that of a far larger draw from the same sites.
    """

    kind: Literal["misspecified"] = "misspecified"
    family: FamilyName = "gaussian"
    patients: Annotated[tuple[Rows, ...], Field(min_length=1)] = (300, 500, 800, 1200)
    slope_sd: NonNegativeFloat = 0.0
    extra_noise: NonNegativeFloat = 0.0
    visits: Annotated[int, Field(ge=1, le=100)] = 1
    patient_sd: NonNegativeFloat = 0.0
    waning: NonNegativeFloat = Field(default=0.0, exclude_if=is_unused)
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        common = np.concatenate([six_effects(rng), *_CATEGORIES.values()])
        varies = np.flatnonzero(common[: len(_NUMBERS)])
        tables, population, means = {}, {}, {}
        for k, patients in enumerate(self.patients):
            site, rows = f"site{k + 1}", patients * self.visits
            effects = common.copy()
            effects[varies] += self.slope_sd * rng.standard_normal(len(varies))
            x, codes = self._columns(rng, patients * (1 + POPULATION))
            eta = rng.uniform(-1.5, 0) + x @ effects * effect_scale(self.family)
            noise_sd = self.extra_noise * (abs(x[:, 0]) + abs(x[:, 1]) + 2 * x[:, 20])
            patient = np.arange(rows) // self.visits
            unobserved = noise_sd[:rows] * rng.standard_normal(rows)
            unobserved += self.patient_sd * rng.standard_normal(patients)[patient]
            law = site_law(rng, self.family, self.waning)
            outcome = law.draw(rng, eta[:rows] + unobserved)
            columns = dict(zip(_NUMBERS, x[:rows, : len(_NUMBERS)].T, strict=True))
            for column, its_codes in zip(_CATEGORIES, codes, strict=True):
                columns[column] = np.array(list(_LEVELS))[its_codes[:rows]]
            clusters = {CLUSTER: patient} if self.visits > 1 else {}
            tables[site] = pd.DataFrame(columns | outcome | clusters)
            population[site] = pd.DataFrame(x[rows:], columns=_TERMS, copy=False)
            means[site] = true_means(law, eta[rows:], np.hypot(noise_sd[rows:], self.patient_sd))
        keys = law.keys | {
            "penalty": {"multiplier": self.multiplier},
            "reference": dict.fromkeys(_CATEGORIES, "a"),
        }
        if self.visits > 1:
            keys["cluster"] = CLUSTER
        signals = [{_TERMS[j]} for j in np.flatnonzero(common).tolist()]
        nulls = frozenset(column for column, each in _CATEGORIES.items() if not any(each))
        return Draw(tables, keys, population, means, signals, nulls)

    def _columns(self, rng: np.random.Generator, patients: int) -> tuple[Floats, Indices]:
        """Draw each visit's terms (rows, terms), and its levels (categories, rows)."""
        numbers = case_mix(rng, patients * self.visits).T
        numbers[20:] = np.repeat(numbers[20:, :: self.visits], self.visits, axis=1)
        codes = rng.choice(len(_LEVELS), (len(_CATEGORIES), patients), p=list(_LEVELS.values()))
        codes = np.repeat(codes, self.visits, axis=1)
        levels = [each == np.arange(len(_LEVELS))[:, None] for each in codes]
        return np.vstack([numbers, *levels]).T, codes

    @model_validator(mode="after")
    def _wane_only_over_time(self) -> Self:
        if self.waning and not FAMILIES[self.family].has_times:
            raise ValueError("`waning` needs times. Set `family: cox`, or remove it.")
        return self
