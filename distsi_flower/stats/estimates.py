"""This module gives Wald estimates, the dispersion, and the naive and splitting baselines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from distsi_flower.errors import InputError

from .arrays import Floats, Mask
from .expansion import Expansion, add, pool
from .linalg import ROUNDING, Factor, identified


@dataclass(frozen=True)
class Estimates:
    """Estimates hold each term's value, interval and p-value: (terms,), and NaN if it has none."""

    values: Floats
    std_errors: Floats
    lower: Floats
    upper: Floats
    p_values: Floats

    @classmethod
    def wald(cls, known: Mask, values: Floats, variances: Floats, level: float) -> "Estimates":
        known = known & np.isfinite(variances)
        values = np.where(known, values, np.nan)
        errors = np.sqrt(np.where(known, variances, np.nan))
        lower, upper = wald_interval(values, errors, level)
        return cls(values, errors, lower, upper, wald_p_values(values, errors))


@dataclass(frozen=True)
class SelectedModel:
    """A SelectedModel marks the summarised terms: those `in_model`, then others a site chose.

    A term is `estimable` unless it is a combination of earlier ones, `forced` if it had no penalty,
    and `separated` if it decides the outcome, so that its coefficient is infinite.
    """

    in_model: Mask
    estimable: Mask
    forced: Mask
    separated: Mask

    @property
    def fitted(self) -> Mask:
        return self.in_model & self.estimable

    @property
    def reportable(self) -> Mask:
        return self.fitted & ~self.separated


def estimable_terms(expansions: Sequence[Expansion]) -> Mask:
    """Mark the terms that are no combination of earlier ones and the intercepts, over all rows."""
    return Factor(np.sum([each.information for each in expansions], axis=0)).kept


def estimate_dispersion(fits: Sequence[Expansion], terms: Mask, idle_rows: int) -> float:
    dispersion = pearson_dispersion(fits, terms, idle_rows)
    if np.isnan(dispersion):
        raise exact_fit()
    return dispersion


def exact_fit() -> InputError:
    return InputError(
        "The selected predictors fit the outcome exactly, so its variance cannot be "
        "estimated. List any column that was derived from the outcome under `exclude`."
    )


def naive(pooled: Expansion, model: SelectedModel, dispersion: float, level: float) -> Estimates:
    return _wald(pooled, model.fitted, model.reportable, dispersion, level)


def split(
    held_out: Sequence[Expansion],
    model: SelectedModel,
    dispersion: float | None,
    level: float,
    idle_rows: int,
) -> Estimates:
    """Return the splitting baseline: Wald estimates from the held-out rows alone."""
    information = add(held_out, np.zeros(len(model.fitted))).information
    terms = Factor(information, among=model.fitted).kept
    pooled = pool(held_out, terms)
    known = identified(information, model.fitted) & model.reportable
    dispersion = dispersion or pearson_dispersion([pooled], terms, idle_rows)
    return _wald(pooled, terms, known, dispersion, level)


def own_estimates(expansion: Expansion, terms: Mask) -> tuple[Floats, Floats]:
    """Return these rows' one-step estimates, and their variances, or NaN if not estimable."""
    factor = Factor(expansion.information, among=terms)
    step = factor.solve(expansion.score)
    known = identified(expansion.information, terms)
    return expansion.point + step, np.where(known, factor.inverse_diagonal(), np.nan)


def _wald(
    pooled: Expansion, terms: Mask, known: Mask, dispersion: float, level: float
) -> Estimates:
    factor = Factor(pooled.information, ROUNDING, among=terms)
    variances = dispersion * factor.inverse_diagonal()
    return Estimates.wald(known & factor.kept, pooled.point, variances, level)


def wald_interval(estimates: Floats, std_errors: Floats, level: float) -> tuple[Floats, Floats]:
    half_width = -ndtri((1 - level) / 2) * std_errors
    return estimates - half_width, estimates + half_width


def wald_p_values(estimates: Floats, std_errors: Floats) -> Floats:
    return np.asarray(2 * ndtr(-np.abs(estimates / std_errors)))


def pearson_dispersion(fits: Sequence[Expansion], terms: Mask, idle_rows: int = 0) -> float:
    """Estimate the dispersion from separate fits, each about its MLE on `terms`.

    `idle_rows` give no degrees of freedom. The result is NaN if the fits leave no residual.
    """
    freedom = -idle_rows + sum(
        fit.rows - fit.intercepts - Factor(fit.information, among=terms).rank for fit in fits
    )
    pearson = sum(fit.pearson for fit in fits)
    is_exact_fit = pearson <= 1e-14 * sum(abs(fit.loglik_ratio) for fit in fits)
    return np.nan if freedom <= 0 or is_exact_fit else pearson / freedom


def finite(number: float) -> float | None:
    """Return the number, or None if it is NaN or infinite, which JSON cannot hold."""
    return number if math.isfinite(number) else None
