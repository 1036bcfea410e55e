"""A part's own maximum-likelihood fit, where it expands in the first statistics round."""

from contextlib import suppress

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats
from .linalg import Factor
from .newton import Quadratic, minimise
from .part import Part


def fit_locally(part: Part) -> tuple[Floats, bool]:
    """Return the MLE and True or, where none exists, a ridge estimate and False.

    A column that depends on earlier ones gets a coefficient of zero.
    """
    point = np.zeros(part.x.shape[1])
    eta = part.predict(point)
    factor = Factor(part.information(eta))
    if part.family.is_quadratic:
        return factor.solve(part.score(eta)), True

    independent = part.on(np.flatnonzero(factor.kept))
    with suppress(ConvergenceError):
        point[factor.kept], there = _fit(independent, ridge=np.zeros(factor.rank))
        if not _is_running_away(independent, there):
            return point, True
    return fit_with_ridge(part), False


def fit_with_ridge(part: Part) -> Floats:
    """With a standard normal prior on the effect of one typical deviation in each column."""
    return _fit(part, ridge=np.mean(part.x**2, axis=0))[0]


def _fit(part: Part, ridge: Floats) -> tuple[Floats, Quadratic]:
    def expand(point: Floats) -> Quadratic:
        eta = part.predict(point)
        return Quadratic(
            part.loss(eta) + float(ridge @ point**2) / 2,
            ridge * point - part.score(eta),
            part.information(eta) + np.diag(ridge),
        )

    return minimise(expand, np.zeros(len(ridge)), name="A site's own fit")


def _is_running_away(part: Part, there: Quadratic) -> bool:
    """Under separation the likelihood flattens, yet each step moves some rows' log-odds by 1."""
    factor = Factor(there.hessian)
    movement = np.abs(part.x @ factor.solve(there.gradient)).max(initial=0)
    return bool(not factor.kept.all() or movement > 1e-3)
