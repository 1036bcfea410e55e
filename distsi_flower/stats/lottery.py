"""The p-value lottery (section 5 of the paper) selects on subsamples and infers on all the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .arrays import Floats, Indices, Mask
from .estimates import pearson_dispersion, wald_p_values
from .expansion import Expansion, expand
from .fit import fit_locally
from .lasso import LassoFit
from .linalg import ROUNDING, Factor, profile_out
from .sample import Sample
from .selective_mle import Barriers, BarrierScale, SignEvent, unit_free_scale


@dataclass(frozen=True)
class Subsample:
    rows: Indices
    fit: LassoFit


Test = Callable[[Sample, Sequence[Subsample], Mask, float | None], Floats]
"""A Test gives a p-value, or NaN, for each column of the `support`.

It takes the table, the subsamples, the forced columns and any fixed dispersion.
"""


def support(subsamples: Sequence[Subsample], forced: Mask) -> Indices:
    """Return the union of the subsamples' choices, with the forced columns first."""
    chosen = np.zeros_like(forced)
    for each in subsamples:
        chosen |= each.fit.coefficients != 0
    return np.concatenate([forced.nonzero()[0], (chosen & ~forced).nonzero()[0]])


def selective_test(
    sample: Sample, subsamples: Sequence[Subsample], forced: Mask, dispersion: float | None
) -> Floats:
    columns = support(subsamples, forced)
    p_values = np.full(len(columns), np.nan)
    # With fewer spare rows than terms, the selection has used up the residuals.
    if (1 if dispersion else 2) * len(columns) + sample.has_intercept >= sample.rows:
        return p_values
    selected = sample.on(columns)
    point, exists = fit_locally(selected)
    whole = expand(selected, point)
    terms = Factor(whole.information).kept
    fits = [each.fit.on(columns) for each in subsamples]
    share = len(subsamples[0].rows) / sample.rows if subsamples else 0
    solve = partial(solve_resampled, whole, fits, share, terms=terms, free=forced[columns])
    first = dispersion or pearson_dispersion([whole], terms)
    if not exists or np.isnan(first):
        return p_values
    values, variances = solve(first)
    if dispersion is None:
        # With p > n, terms chosen for fitting the noise leave too small a residual. The residual
        # at the corrected estimates has that noise back, and is the same where effects are strong.
        step = values - whole.point
        restored = replace(whole, pearson=whole.pearson + float(step @ whole.information @ step))
        values, variances = solve(pearson_dispersion([restored], terms))
    p_values[terms] = wald_p_values(values[terms], np.sqrt(variances[terms]))
    return p_values


def solve_resampled(
    whole: Expansion,
    fits: Sequence[LassoFit],
    share: float,
    dispersion: float,
    *,
    terms: Mask,
    free: Mask,
    barrier_scale: BarrierScale = unit_free_scale,
) -> tuple[Floats, Floats]:
    """Return estimates and variances, given Lasso `fits` to independent subsamples of the `whole`.

    `whole` is about its MLE on `terms`. Each subsample has a `share` of its rows.
    """
    weight = share / (1 - share) / dispersion
    information = whole.information / dispersion
    events = []
    for fit in fits:
        noise = whole.information @ (whole.point - fit.coefficients) - fit.subgradient / share
        precision, pull = profile_out(weight * whole.information, weight * noise, free)
        events.append(SignEvent(precision, -pull, fit.coefficients, barrier_scale))
    signs = Barriers(events, len(terms)).solve(np.zeros(len(terms)))
    shift = -sum((event.score for event in events), signs.gradient)
    extra = sum((event.information for event in events), -signs.hessian)
    inverse = Factor(information, ROUNDING, among=terms).solve(np.eye(len(terms)))
    variances = inverse.diagonal() + np.sum(inverse @ extra * inverse, axis=1)
    return whole.point + inverse @ shift, variances


def combine_p_values(p_values: Floats, gamma_min: float) -> Floats:
    """Combine each column of (repeats, terms) into one p-value, by its adaptive quantile."""
    gammas = np.arange(1, len(p_values) + 1) / len(p_values)
    quantiles = np.sort(p_values, axis=0) / gammas[:, None]
    best = quantiles[gammas >= gamma_min - 1e-12].min(axis=0)
    return np.asarray(np.minimum((1 - np.log(gamma_min)) * best, 1))
