"""This module fits Cox's model to unlimited rows, and shares no code with the product's fit.

With unlimited rows, every time has unlimited ties. Efron's rule takes their weight D out of the
risk set's weight R in equal steps, so its sum becomes an integral: each event costs the mean of
log(R - uD) over u from 0 to 1. statsmodels' PHReg has neither that limit nor fractions of an event.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from distsi_flower.errors import ConvergenceError
from distsi_flower.stats.arrays import Floats

from .survival import Exits

_QUADRATURE_POINTS = 24
_MAX_STEPS = 100

# Of the squared length of Newton's step, in the population's standard errors. A coefficient that
# runs to infinity meets it too.
_TOLERANCE = 1e-9


def cox_limit(x: Floats, offset: Floats, strata: Sequence[Exits]) -> Floats:
    """Return the coefficients. `x` and `offset` have the rows of each stratum in turn."""
    ends = np.cumsum([each.events.shape[1] for each in strata])[:-1]
    parts = list(zip(np.split(x, ends), np.split(offset, ends), strata, strict=True))
    point, step, best = np.zeros(x.shape[1]), np.zeros(x.shape[1]), -np.inf
    for _ in range(_MAX_STEPS):
        with np.errstate(all="ignore"):
            each = [_likelihood(own, own @ (point + step) + o, exits) for own, o, exits in parts]
        value, score, information = map(sum, zip(*each, strict=True))
        if not (np.isfinite(value) and value >= best - 1e-12 * abs(best)):
            step /= 2
            continue
        point, best = point + step, value
        step = np.linalg.lstsq(information, score)[0]
        if step @ score < _TOLERANCE:
            return np.asarray(point + step)
    raise ConvergenceError.of("The Cox fit to the population")


def _likelihood(x: Floats, eta: Floats, exits: Exits) -> tuple[float, Floats, Floats]:
    """Return one stratum's log partial likelihood, score and information."""
    nodes, weights = leggauss(_QUADRATURE_POINTS)
    u, eta = (nodes + 1) / 2, eta - eta.max()
    risks, by_row = np.exp(eta), exits.events.sum(axis=0)
    moments = np.column_stack([risks, risks[:, None] * x])
    at_risk = np.cumsum((exits.leaving @ moments)[::-1], axis=0)[::-1]
    tied = exits.events @ moments
    # These are (times, points).
    remaining = at_risk[:, :1] - tied[:, :1] * u
    events = np.outer(exits.events.sum(axis=1), weights / 2)
    hazards = events / remaining
    expected = risks * (
        exits.leaving.T @ np.cumsum(hazards.sum(axis=1)) - exits.events.T @ (hazards @ u)
    )
    information = (x.T * expected) @ x
    for k in range(len(u)):
        means = (at_risk[:, 1:] - u[k] * tied[:, 1:]) / remaining[:, [k]]
        information -= (means.T * events[:, k]) @ means
    value = by_row @ eta - np.sum(events * np.log(remaining))
    return value, x.T @ (by_row - expected), information
