"""A lottery trial is one run that compares the lottery, multi-splitting and multi-carving."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from distsi_flower.api.lottery import lottery_p_values
from distsi_flower.errors import DistSIError
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.estimates import own_estimates, wald_p_values
from distsi_flower.stats.expansion import expand
from distsi_flower.stats.lottery import Subsample, Test, selective_test, support
from distsi_flower.stats.sample import Sample

from .carving import carving_test
from .lottery_design import LotteryDesign
from .study_trial import Tally


def splitting_test(
    part: Sample, subsamples: Sequence[Subsample], forced: Mask, dispersion: float | None
) -> Floats:
    """Return multi-splitting's p-values: Wald's, on the rows that did not select."""
    (subsample,), columns = subsamples, support(subsamples, forced)
    assert dispersion
    rest = part.on(columns).on_rows(np.setdiff1d(np.arange(part.rows), subsample.rows))
    estimates, variances = own_estimates(
        expand(rest, np.zeros(len(columns))), np.ones(len(columns), bool)
    )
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
