import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import Lasso

from distsi_flower.stats.families import GLMS
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.penalty import lasso_penalties
from distsi_flower.stats.sample import Sample

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def penalties_of(part, multiplier, per_row, *, standardize):
    forced = np.zeros(part.x.shape[1], dtype=bool)
    return lasso_penalties(part, multiplier, per_row, standardize=standardize, forced=forced)


def problem(family, rng, rows, columns):
    x = rng.normal(size=(rows, columns)) + rng.uniform(0, 2) * rng.normal(size=(rows, 1))
    offset = rng.normal(0, 0.3, rows)
    mean = MEANS[family](offset + 0.6 * (x[:, 0] - x[:, 1]))
    draw = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    return x * 10.0 ** rng.uniform(-3, 3, columns), draw[family](mean).astype(float), offset


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("seed", range(12))
def test_kkt_conditions_hold(family, seed):
    rng = np.random.default_rng(seed)
    x, y, offset = problem(family, rng, *[(200, 10), (60, 150), (400, 60)][seed % 3])
    has_intercept = bool(seed % 4)
    part = Sample.of(GLMS[family], x, y, offset, has_intercept=has_intercept)
    multiplier = rng.uniform(0.15, 1)
    penalties = penalties_of(part, multiplier, None, standardize=True)
    null = sm.GLM(y, np.ones(len(y)), getattr(sm.families, family.capitalize())(), offset=offset)
    spread = np.std(y - (null.fit(tol=1e-12).mu if has_intercept else MEANS[family](offset)))
    expected = multiplier * spread * np.sqrt(2 * len(y) * np.log(x.shape[1])) * x.std(axis=0)
    assert penalties == pytest.approx(expected)
    penalties[2] = 0

    fit = fit_lasso(part, penalties)

    residuals = y - MEANS[family](part.predict(fit.coefficients))
    assert not has_intercept or abs(residuals.sum()) < 1e-9
    score = x.T @ residuals
    active = fit.coefficients != 0
    assert np.all(np.abs(score) <= penalties + 1e-8 * expected)
    assert np.all(
        np.abs(score - np.sign(fit.coefficients) * penalties)[active] < 1e-8 * expected[active]
    )
    assert np.all(np.abs(fit.subgradient - score) < 1e-8 * expected)


@pytest.mark.parametrize(
    ("columns", "per_row"), [(30, 0.05), (120, 0.002), (1000, 0.01)], ids=["few", "most", "wide"]
)
def test_gaussian_solution_is_scikit_learns(columns, per_row):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, columns))
    y = x[:, :4].sum(axis=1) + rng.normal(size=150)
    part = Sample.of(GLMS["gaussian"], x, y, np.zeros(150), has_intercept=True)
    fit = fit_lasso(part, penalties_of(part, None, per_row, standardize=False))
    expected = Lasso(per_row, tol=1e-14, max_iter=10**5).fit(x, y).coef_
    assert fit.coefficients == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("family", GLMS)
def test_of_two_copies_the_earlier_is_chosen(family):
    x, y, offset = problem(family, np.random.default_rng(0), 300, 5)
    part = Sample.of(GLMS[family], np.c_[x, -3 * x[:, 0]], y, offset, has_intercept=True)
    fit = fit_lasso(part, penalties_of(part, None, 0.02, standardize=True))
    assert fit.coefficients[0] > 0
    assert fit.coefficients[-1] == 0


def test_memory_stays_far_below_a_square_matrix():
    x, y, offset = problem("gaussian", np.random.default_rng(0), 50, 8000)
    part = Sample.of(GLMS["gaussian"], x, y, offset, has_intercept=True)
    penalties = penalties_of(part, 0.3, None, standardize=True)
    tracemalloc.start()
    fit = fit_lasso(part, penalties)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.coefficients.any()
    assert peak < 8 * 8000**2 / 50


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("margin", [1e-3, 1e-5, 1e-7])
def test_a_column_that_barely_enters_is_selected(family, margin):
    x, y, offset = problem(family, np.random.default_rng(0), 300, 5)
    part = Sample.of(GLMS[family], x, y, offset, has_intercept=True)
    pulls = np.abs(part.score(part.predict(np.zeros(5)))) / x.std(axis=0)
    fit = fit_lasso(part, pulls.max() * (1 - margin) * x.std(axis=0))
    assert list(np.flatnonzero(fit.coefficients)) == [pulls.argmax()]


@pytest.mark.parametrize("family", GLMS)
def test_a_column_that_only_ties_is_not_selected(family):
    """Among a few rows of indicators, a score can equal its penalty at a coefficient of zero."""
    rng, ties = np.random.default_rng(0), 0
    for _ in range(100):
        x, y = 1.0 * (rng.random((8, 30)) < 0.3), 1.0 * (np.arange(8) < 3)
        part = Sample.of(GLMS[family], x, y, 0 * y, has_intercept=False)
        fit = fit_lasso(part, np.full(30, 0.3))
        is_selected = fit.coefficients != 0
        assert np.all(np.abs(fit.coefficients[is_selected]) > 1e-8)
        ties += np.isclose(np.abs(fit.subgradient[~is_selected]), 0.3).any()
    assert ties > 0
