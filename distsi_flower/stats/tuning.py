"""Choosing a penalty by how well its Lasso predicts rows that it did not see."""

from collections.abc import Sequence

import numpy as np

from .arrays import Floats, Indices, Mask
from .lasso import fit_lasso
from .part import Part
from .penalty import lasso_penalties

MULTIPLIERS = (0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0, 1.25, 1.5, 2.0)


def cross_validate(part: Part, folds: Indices, *, standardize: bool, forced: Mask) -> float:
    """The best of `MULTIPLIERS`; of equals, the lowest. `folds` gives each row's fold."""
    losses = np.zeros(len(MULTIPLIERS))
    for fold in np.unique(folds):
        training = part.on_rows(folds != fold)
        if training.is_informative:
            unit = lasso_penalties(training, 1, None, standardize=standardize, forced=forced)
            fits = lasso_path(training, unit, MULTIPLIERS)
            losses += [_test_loss(part, folds == fold, fit) for fit in fits]
    return MULTIPLIERS[int(losses.argmin())]


def lasso_path(part: Part, unit_penalties: Floats, multipliers: Sequence[float]) -> list[Floats]:
    """The solution at each of the rising `multipliers`, each fit starting from the one above."""
    fits: list[Floats] = []
    for multiplier in reversed(multipliers):
        start = fits[-1] if fits else None
        fits.append(fit_lasso(part, multiplier * unit_penalties, start=start).coefficients)
    return fits[::-1]


def _test_loss(part: Part, is_test: Mask, coefficients: Floats) -> float:
    eta = part.offset + part.x @ coefficients
    if part.has_intercept:
        eta += part.family.intercept(part.y[~is_test], eta[~is_test])
    return part.family.loss(part.y[is_test], eta[is_test])
