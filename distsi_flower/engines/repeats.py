"""A lottery's repeats: each draws subsamples, selects on them and tests."""

from collections.abc import Iterator

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.protocol.holdout import shuffled
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.lottery import Subsample, Test, combine_p_values, selective_test, support
from distsi_flower.stats.part import Part
from distsi_flower.stats.penalty import lasso_penalties
from distsi_flower.stats.threads import LARGE_CELLS, one_blas_thread
from distsi_flower.study.lottery import Lottery


def lottery_p_values(
    part: Part, forced: Mask, settings: Lottery, test: Test = selective_test
) -> tuple[Floats, Floats, int]:
    """Each term's p-value, how often it was selected, and how many repeats could not be tested."""
    p_values = np.ones((settings.repeats, len(forced)))
    selected, untested = np.zeros(len(forced)), 0
    with one_blas_thread(part.x.size < LARGE_CELLS):
        for repeat in range(settings.repeats):
            subsamples = list(_subsamples(part, forced, settings, repeat))
            columns = support(subsamples, forced)
            selected[columns] += 1
            if len(columns):
                found = test(part, subsamples, forced, settings.fixed_dispersion)
                untested += bool(np.isnan(found).all())
                factor = len(columns) if settings.familywise else 1
                p_values[repeat, columns] = np.fmin(factor * found, 1)
    return combine_p_values(p_values, settings.gamma_min), selected / settings.repeats, untested


def _subsamples(part: Part, forced: Mask, settings: Lottery, repeat: int) -> Iterator[Subsample]:
    size = round(settings.share * part.rows)
    if not 1 < size < part.rows:
        raise InputError(
            f"A `share` of {settings.share:g} takes {size} of {part.rows} rows. Change it."
        )
    for k in range(settings.subsamples):
        rows = shuffled(f"{settings.seed}:{repeat}:{k}", part.rows)[:size]
        sample, penalty = part.on_rows(rows), settings.penalty
        if sample.is_informative:
            penalties = lasso_penalties(
                sample,
                penalty.multiplier,
                penalty.per_row,
                standardize=settings.standardize,
                forced=forced,
            )
            yield Subsample(rows, fit_lasso(sample, penalties))
