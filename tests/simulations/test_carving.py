"""Multi-carving must be a fair opponent."""

import numpy as np
import pytest
from scipy.stats import kstest, truncnorm

from distsi_flower.simulations.carving import carving_test
from distsi_flower.simulations.lottery import splitting_test
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.lottery import Subsample
from distsi_flower.stats.sample import Sample


def selected(x, y, rows, penalty):
    part = Sample.of(FAMILIES["gaussian"], x, y, 0 * y, has_intercept=False)
    fit = fit_lasso(part.on_rows(rows), np.full(x.shape[1], penalty))
    return part, [Subsample(rows, fit)], np.zeros(x.shape[1], dtype=bool), 1.0


@pytest.mark.parametrize("z", [1.6, 2.5, 4.0])
def test_with_one_constraint_it_is_the_truncated_normal(z):
    # The last row is left out but weighs next to nothing, so selection just cuts z at 1.5.
    x = np.r_[np.full(25, 0.2), 1e-6][:, None]
    p_value = carving_test(
        *selected(x, z * x[:, 0], np.arange(25), 1.5), rng=np.random.default_rng(0), steps=50
    )
    tail = truncnorm.sf(z, 1.5, np.inf)
    assert p_value[0] == pytest.approx(2 * min(tail, 1 - tail), rel=1e-3)


def test_null_p_values_are_uniform():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 6)) + rng.normal(size=(30, 1))
    carved, split = [], []
    while len(carved) < 150:
        case = selected(x, rng.normal(size=30), np.arange(22), 7.0)
        if case[1][0].fit.coefficients.any():
            carved.append(carving_test(*case, rng=rng, steps=150)[0])
            split.append(splitting_test(*case)[0])
    assert kstest(carved, "uniform").pvalue > 0.01
    assert kstest(split, "uniform").pvalue > 0.01
