"""A site's Lasso, beside the fastest library that reaches the same KKT accuracy."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from distsi_flower.simulations.draws import autoregressive
from distsi_flower.simulations.outcomes import responses
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.penalty import noise_level
from distsi_flower.stats.sample import Sample

from .measure import Line, medians, timed

_ACCURACY = 1e-8
# The loose ones let a slow library lose early: at a tight one, liblinear can run for minutes.
_TOLERANCES = [10.0**-power for power in (4, 6, *range(8, 15))]


def site_lassos() -> Iterator[Line]:
    for rows, columns, most in ((4000, 100, 1), (100_000, 500, 0.5), (2000, 20_000, 0.5)):
        rng = np.random.default_rng(0)
        x = autoregressive(rng, rows, columns, 0.9)
        effects = np.zeros(columns)
        effects[rng.choice(columns, 20, replace=False)] = rng.choice([-10, 10], 20) / np.sqrt(rows)
        for family in ("gaussian", "binomial"):
            y = responses(rng, family, x @ effects)
            per_row = 0.5 * noise_level(y, columns)
            name, peer = _fastest_peer(family, x, y, per_row)
            ours = partial(_ours, family, x, y, per_row)
            assert _kkt_error(family, x, y, per_row, ours()) <= _ACCURACY
            assert np.array_equal(ours() != 0, peer() != 0)
            own, other = medians(ours, peer)
            work = f"Site Lasso, {family}, {rows:,} × {columns:,}"
            yield Line.of_times(work, own, name, other, most)


def _ours(family: str, x: Floats, y: Floats, per_row: float) -> Floats:
    part = Sample.of(FAMILIES[family], x, y, np.zeros(len(y)), has_intercept=False)
    return fit_lasso(part, np.full(x.shape[1], per_row * len(y))).coefficients


def _kkt_error(family: str, x: Floats, y: Floats, per_row: float, fit: Floats) -> float:
    score = x.T @ (y - FAMILIES[family].mean(x @ fit)) / (per_row * len(y))
    return float(np.where(fit == 0, np.abs(score) - 1, np.abs(score - np.sign(fit))).max())


def _fastest_peer(
    family: str, x: Floats, y: Floats, per_row: float
) -> tuple[str, Callable[[], Floats]]:
    """Each library gets its loosest tolerance that is accurate enough, unless it loses first."""
    best: tuple[float, str, Callable[[], Floats]] | None = None
    # glum forms a p × p matrix, and takes a minute to lose on the wide table.
    for name in ("skglm", "scikit-learn", "glum")[: 3 if len(x) > x.shape[1] else 2]:
        # skglm compiles on first use.
        _peer(name, family, np.asfortranarray(x[:200, :50]), y[:200], per_row, 1e-4)
        for tolerance in _TOLERANCES:
            peer = partial(_peer, name, family, x, y, per_row, tolerance)
            fit, seconds = timed(peer)
            if best and seconds > best[0]:
                break
            if _kkt_error(family, x, y, per_row, fit) <= _ACCURACY:
                best = seconds, name, peer
                break
    assert best
    return best[1:]


def _peer(name: str, family: str, x: Floats, y: Floats, per_row: float, tolerance: float) -> Floats:
    import glum
    import skglm
    from sklearn.linear_model import Lasso, LogisticRegression

    common = {"fit_intercept": False, "max_iter": 10_000}
    if name == "glum":
        model = glum.GeneralizedLinearRegressor(
            family=family, alpha=per_row, l1_ratio=1, gradient_tol=tolerance, **common
        )
    elif name == "skglm":
        kind = skglm.Lasso if family == "gaussian" else skglm.SparseLogisticRegression
        model = kind(alpha=per_row, tol=tolerance, **common)
    elif family == "gaussian":
        model = Lasso(
            per_row, tol=tolerance, copy_X=False, precompute=len(x) > x.shape[1], **common
        )
    else:
        model = LogisticRegression(
            C=1 / (per_row * len(y)),
            l1_ratio=1,
            solver="liblinear",
            tol=tolerance,
            fit_intercept=False,
            max_iter=100,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.ravel(model.fit(x, y).coef_)
