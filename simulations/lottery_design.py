"""The lottery's design draws one simulated table."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from distsi_flower.settings.fields import Positive, Settings, validate
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.penalty import noise_level
from distsi_flower.stats.sample import Sample
from distsi_flower.study.lottery import Lottery

from .carving import STEPS
from .designs import Correlation, Rows
from .draws import autoregressive, tuned_multiplier
from .outcomes import responses


class LotteryDesign(Settings):
    """The paper's Gaussian table has signals of ±strength·√(log p), on unit-norm columns."""

    kind: Literal["lottery"] = "lottery"
    rows: Rows = 100
    columns: Annotated[int, Field(ge=2, le=10**5)] = 200
    correlation: Correlation = 0.9
    signals: Annotated[int, Field(ge=0)] = 20
    strength: NonNegativeFloat = 2.0
    multiplier: Positive | Literal["tuned"] = "tuned"
    share: float = 0.7
    repeats: int = 5
    gamma_min: float = 0.05
    level: float = 0.1
    familywise: bool = False
    knows_variance: bool = True
    chain_steps: PositiveInt = STEPS

    def draw(self, rng: np.random.Generator) -> tuple[Sample, Mask, Lottery]:
        """Return a table, which of its columns are signals, and the lottery's settings."""
        x = autoregressive(rng, self.rows, self.columns, self.correlation)
        x /= np.linalg.norm(x, axis=0)
        effects = np.zeros(self.columns)
        size = self.strength * np.sqrt(np.log(self.columns))
        effects[rng.choice(self.columns, self.signals, replace=False)] = size * rng.choice(
            [-1, 1], self.signals
        )
        y = responses(rng, "gaussian", x @ effects)
        unit, multiplier = noise_level(y, self.columns), self.multiplier
        if multiplier == "tuned":
            extra = autoregressive(
                rng, 2 * round(self.share * self.rows), self.columns, self.correlation
            )
            multiplier = tuned_multiplier(
                rng, "gaussian", extra / np.sqrt(self.rows), effects, unit
            )
        part = Sample.of(FAMILIES["gaussian"], x, y, np.zeros(self.rows), has_intercept=False)
        return part, effects != 0, self._settings(multiplier * unit, int(rng.integers(2**31)))

    def _settings(self, per_row: float, seed: int) -> Lottery:
        keys = self.model_dump(include={"share", "repeats", "gamma_min", "level", "familywise"})
        keys.update(outcome="y", family="gaussian", penalty={"per_row": per_row}, seed=seed)
        keys.update(dispersion=1 if self.knows_variance else "estimate")
        return validate(Lottery, keys, source="the design")

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        self._settings(1, 0)
        if self.signals > self.columns:
            raise ValueError("`signals` is over `columns`. Lower it.")
        return self
