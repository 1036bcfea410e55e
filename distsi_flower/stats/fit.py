"""A site fits its own sample by maximum likelihood, or with a ridge if that has no maximum."""

from contextlib import suppress

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Mask
from .linalg import Factor
from .newton import Quadratic, minimise
from .sample import Sample


def fit_locally(sample: Sample, indicators: Mask | None = None) -> tuple[Floats, bool]:
    """Return the MLE and True or, where none exists, a ridge estimate and False.

    A column that depends on earlier ones gets a coefficient of zero. See `fit_with_ridge` for
    `indicators`.
    """
    point = np.zeros(sample.x.shape[1])
    eta = sample.predict(point)
    factor = Factor(sample.information(eta))
    if sample.family.is_quadratic:
        return factor.solve(sample.score(eta)), True

    independent = sample.on(np.flatnonzero(factor.kept))
    with suppress(ConvergenceError):
        point[factor.kept], there = _fit(independent, ridge=np.zeros(factor.rank))
        if not _is_running_away(independent, there):
            return point, True
    return fit_with_ridge(sample, indicators), False


def fit_with_ridge(sample: Sample, indicators: Mask | None = None) -> Floats:
    """Fit with a standard normal prior on the effect of one typical deviation in each column.

    For any `indicators`, it is on the whole effect. A rare level's typical deviation is so small
    that its estimate would run far out, where the sample says nothing of the pooled fit.
    """
    ridge = np.mean(sample.x**2, axis=0)
    return _fit(sample, ridge if indicators is None else np.where(indicators, 1, ridge))[0]


def _fit(sample: Sample, ridge: Floats) -> tuple[Floats, Quadratic]:
    def expand(point: Floats) -> Quadratic:
        eta = sample.predict(point)
        return Quadratic(
            sample.loss(eta) + float(ridge @ point**2) / 2,
            ridge * point - sample.score(eta),
            sample.information(eta) + np.diag(ridge),
        )

    return minimise(expand, np.zeros(len(ridge)), name="A site's own fit")


def _is_running_away(sample: Sample, there: Quadratic) -> bool:
    """Detect separation: the likelihood is flat, yet a step moves some rows' log-odds by 1."""
    factor = Factor(there.hessian)
    movement = np.abs(sample.x @ factor.solve(there.gradient)).max(initial=0)
    return bool(not factor.kept.all() or movement > 1e-3)
