"""This module finds terms that decide the outcome, or nearly do, and the rows that they decide."""

from collections.abc import Sequence

import numpy as np

from .arrays import Floats, Mask
from .expansion import PartSummary
from .linalg import ROUNDING, Factor
from .sample import Sample

# A row's weight, over its weight with no slopes. The pooled fit stops with a decided row's near
# 1e-7, and an ordinary row's is seldom under 1e-3.
_DECIDED = 1e-4
_UNDECIDED = 1e-3

# The share of a separated term's variance that earlier ones leave, from which it has a direction.
_OWN_DIRECTION = 1e-3

# Of the largest term's share, from which a term is named beside it.
_NAMED = 0.25

# The likelihood's mean curvature from the Lasso's solution to the MLE, over that at the MLE.
_MAX_CURVATURE = 4


def decided_rows(sample: Sample, eta: Floats) -> Mask:
    """Mark the rows whose outcome this fit makes certain, if they stand apart from the rest.

    Without that gap, their number would change with the point, and so locate single patients.
    """
    weights = sample.weight_ratios(eta)
    decided = (weights < _DECIDED) & (np.abs(sample.residuals(eta)) < 0.5)
    return decided & bool(np.all(decided | (weights > _UNDECIDED)))


def separating_directions(information: Floats, fitted: Mask, separated: Mask) -> int:
    """Count the independent combinations of `separated` terms that have no finite coefficient."""
    if not separated.any():
        return 0
    correlation = _correlation(information, fitted, separated)
    return int(np.sum(np.linalg.eigvalsh(correlation) > _OWN_DIRECTION))


def finite_terms(information: Floats, fitted: Mask, separated: Mask) -> Mask:
    """Return the `fitted` terms, less one for each separating direction.

    With those held still the rest have finite coefficients. To hold every separated term still
    would also fix their finite combinations, and so understate the other terms' variances.
    """
    finite = fitted.copy()
    if separated.any():
        correlation = _correlation(information, fitted, separated)
        finite[separated] = ~Factor(correlation, _OWN_DIRECTION).kept
    return finite


def _correlation(information: Floats, fitted: Mask, separated: Mask) -> Floats:
    """Return the separated estimates' correlation, nearly all due to the separating directions."""
    whitened = Factor(information, ROUNDING, among=fitted).whiten(np.eye(len(fitted))[:, separated])
    norms = np.linalg.norm(whitened, axis=0)
    whitened /= np.where(norms > 0, norms, 1)
    # A term whose information is all gone has a direction of its own.
    return np.asarray(whitened.T @ whitened + np.diag(norms == 0))


def dominant_terms(sample: Sample, point: Floats) -> Mask:
    """Mark the terms that make most of the spread in the linear predictor."""
    return dominant(np.abs(point) * np.ptp(sample.x, axis=0))


def dominant(reach: Floats) -> Mask:
    """Mark the terms to name, from how far each moves the linear predictor."""
    return np.asarray(reach >= _NAMED * reach.max())


def nearly_separating(parts: Sequence[PartSummary], selected: Mask) -> Mask:
    """Mark those of the `selected` terms along which the likelihood is far from quadratic.

    The correction for selection takes one quadratic to hold from each Lasso's solution to the
    point of expansion. The scores at the two ends give the true curvature between them.
    """
    true, assumed = np.zeros(len(selected)), 0.0
    for part in parts:
        if part.lasso:
            step = part.expansion.point - part.lasso.coefficients
            true += step * (part.lasso.subgradient - part.expansion.score)
            assumed += float(step @ part.expansion.information @ step)
    is_far = true.sum() > _MAX_CURVATURE * max(assumed, 1)
    return np.asarray(selected & is_far & (true >= _NAMED * true.max()))
