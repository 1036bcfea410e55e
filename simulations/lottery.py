"""The lottery, multi-splitting and multi-carving are compared on one simulated table."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from distsi_flower.api.lottery import lottery_p_values
from distsi_flower.errors import DistSIError
from distsi_flower.settings.fields import Positive, Settings, validate
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.estimates import own_estimates, wald_p_values
from distsi_flower.stats.expansion import expand
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lottery import Subsample, Test, selective_test, support
from distsi_flower.stats.penalty import noise_level
from distsi_flower.stats.sample import Sample
from distsi_flower.study.lottery import Lottery

from .carving import STEPS, carving_test
from .designs import Correlation, Rows
from .draws import autoregressive, tuned_multiplier
from .outcomes import responses
from .study_trial import Tally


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
        signs = rng.choice([-1, 1], self.signals)
        effects[rng.choice(self.columns, self.signals, replace=False)] = size * signs
        y = responses(rng, "gaussian", x @ effects)
        unit, multiplier = noise_level(y, self.columns), self.multiplier
        if multiplier == "tuned":
            rows = 2 * round(self.share * self.rows)
            extra = autoregressive(rng, rows, self.columns, self.correlation) / np.sqrt(self.rows)
            multiplier = tuned_multiplier(rng, "gaussian", extra, effects, unit)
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


def splitting_test(
    part: Sample, subsamples: Sequence[Subsample], forced: Mask, dispersion: float | None
) -> Floats:
    """Return multi-splitting's p-values: Wald's, on the rows that did not select."""
    (subsample,), columns = subsamples, support(subsamples, forced)
    assert dispersion
    rest = part.on(columns).on_rows(np.setdiff1d(np.arange(part.rows), subsample.rows))
    expansion = expand(rest, np.zeros(len(columns)))
    estimates, variances = own_estimates(expansion, np.ones(len(columns), bool))
    return wald_p_values(estimates, np.sqrt(dispersion * variances))


LOTTERY_TESTS: dict[str, Callable[[LotteryDesign, int], Test]] = {
    "lottery": lambda design, seed: selective_test,
    "multi-splitting": lambda design, seed: splitting_test,
    "multi-carving": lambda design, seed: partial(
        carving_test, rng=np.random.default_rng(seed), steps=design.chain_steps
    ),
}


def lottery_trial(
    design: LotteryDesign, rng: np.random.Generator, methods: Sequence[str]
) -> dict[str, Tally]:
    """Tally each method on the same table, subsamples and selections."""
    part, is_signal, settings = design.draw(rng)
    tallies: dict[str, Tally] = {}
    for method in methods:
        test = LOTTERY_TESTS[method](design, settings.seed)
        try:
            p_values, _, _ = lottery_p_values(part, np.zeros_like(is_signal), settings, test)
        except DistSIError as error:
            tallies[method] = {"error": str(error)}
            continue
        rejected = p_values <= settings.level
        tallies[method] = {
            "signals": int(is_signal.sum()),
            "found": int(np.sum(rejected & is_signal)),
            "nulls": int(np.sum(~is_signal)),
            "false": int(np.sum(rejected & ~is_signal)),
        }
    return tallies
