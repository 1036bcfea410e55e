"""This module sets the Lasso's penalty on each column, and can choose it by cross-validation."""

from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Floats, Indices, Mask
from .fit import fit_locally
from .lasso import fit_lasso
from .sample import Sample

MULTIPLIERS = (0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0, 1.25, 1.5, 2.0)


def noise_level(residuals: Floats, columns: int) -> float:
    """Return the penalty for each row at a multiplier of 1, where noise is rarely selected.

    The `residuals` are from the model with no slopes. With no offset, the outcome will do.
    """
    return float(residuals.std()) * _noise_per_sd(len(residuals), columns)


def _noise_per_sd(rows: int, columns: int) -> float:
    # log 1 = 0 would leave a lone column unpenalised.
    return float(np.sqrt(2 * np.log(max(columns, 2)) / rows))


def lasso_penalties(
    sample: Sample,
    multiplier: float | None,
    per_row: float | None,
    *,
    standardize: bool,
    forced: Mask,
    after_forced: bool = False,
) -> Floats:
    """Return each column's penalty, from one of `multiplier` and `per_row`.

    A multiplier scales with the residuals from no slopes or, `after_forced`, from the forced ones.
    A column whose penalty would be zero by accident gets an infinite one, and is never selected.
    """
    if per_row is None:
        assert multiplier is not None
        eta = sample.null_eta
        if after_forced and forced.any():
            on_forced = sample.on(np.flatnonzero(forced))
            eta = on_forced.predict(fit_locally(on_forced)[0])
        per_row = multiplier * (sample.residual_sd(eta) * _noise_per_sd(sample.rows, len(forced)))
    penalties = per_row * sample.rows * (sample.column_sds if standardize else np.ones(len(forced)))
    return np.where(forced, 0, np.where(penalties > 0, penalties, np.inf))


def cross_validate(
    sample: Sample, folds: Indices, unit_penalties: Callable[[Sample], Floats]
) -> float:
    """Return the best of `MULTIPLIERS`, and the lowest of equals. `folds` has each row's fold.

    `unit_penalties` gives some rows' penalties at a multiplier of 1.
    """
    losses = np.zeros(len(MULTIPLIERS))
    for fold in np.unique(folds):
        training = sample.on_rows(folds != fold)
        if training.is_informative:
            fits = lasso_path(training, unit_penalties(training), MULTIPLIERS)
            losses += [sample.test_loss(folds == fold, training, fit) for fit in fits]
    return MULTIPLIERS[int(losses.argmin())]


def lasso_path(
    sample: Sample, unit_penalties: Floats, multipliers: Sequence[float]
) -> list[Floats]:
    """Return the solution at each of the rising `multipliers`, each started from the one above."""
    fits: list[Floats] = []
    for multiplier in reversed(multipliers):
        start = fits[-1] if fits else None
        fits.append(fit_lasso(sample, multiplier * unit_penalties, start=start).coefficients)
    return fits[::-1]
