"""From the parts' summaries to the corrected estimates and the two baselines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from distsi_flower.errors import InputError

from .arrays import Floats, Mask
from .expansion import Expansion, PartSummary, add, pool
from .families import Family
from .linalg import ROUNDING, Factor, identified
from .selective import solve_mle, solve_paper
from .wald import pearson_dispersion

MethodName = Literal["mle", "paper"]


@dataclass(frozen=True)
class Estimates:
    """Both (terms,), and NaN where a term has no answer."""

    values: Floats
    std_errors: Floats

    @classmethod
    def where(cls, known: Mask, values: Floats, variances: Floats) -> "Estimates":
        known = known & np.isfinite(variances)
        return cls(np.where(known, values, np.nan), np.sqrt(np.where(known, variances, np.nan)))


@dataclass(frozen=True)
class SelectedModel:
    """Masks over the selected terms."""

    estimable: Mask
    forced: Mask
    separated: Mask

    @property
    def reportable(self) -> Mask:
        return self.estimable & ~self.separated


def estimable_terms(expansions: Sequence[Expansion]) -> Mask:
    """The terms that are no combination of earlier ones and the intercepts, over all rows."""
    return Factor(add(expansions, expansions[0].point).information).kept


def infer(
    parts: Sequence[PartSummary],
    model: SelectedModel,
    *,
    family: Family,
    method: MethodName,
    dispersion: float | None,
) -> tuple[Estimates, Estimates, float]:
    """Return the corrected estimates, the naive ones, and the dispersion that both use."""
    expansions = [part.expansion for part in parts]
    pooled = pool(expansions, model.estimable)
    if dispersion is None:
        has_only_local_fits = method == "paper" and not family.is_quadratic
        dispersion = pearson_dispersion(expansions if has_only_local_fits else [pooled])
    if np.isnan(dispersion):
        raise InputError(
            "The selected predictors fit the outcome exactly, so its variance cannot be "
            "estimated. List any column that was derived from the outcome under `exclude`."
        )
    naive = _wald(pooled, model.estimable, model.reportable, dispersion)
    if not model.reportable.any():
        return naive, naive, dispersion
    solve = solve_paper if method == "paper" else solve_mle
    # A separated term's sign is a foregone conclusion, so there is nothing to condition on.
    free = model.forced | model.separated
    values, variances = solve(parts, pooled, dispersion, terms=model.estimable, free=free)
    return Estimates.where(model.reportable, values, variances), naive, dispersion


def split(
    held_out: Sequence[Expansion], model: SelectedModel, dispersion: float | None
) -> Estimates:
    """The splitting baseline: Wald estimates from the held-out rows alone."""
    information = add(held_out, np.zeros(len(model.estimable))).information
    terms = Factor(information, among=model.estimable).kept
    pooled = pool(held_out, terms)
    known = identified(information, model.estimable) & model.reportable
    return _wald(pooled, terms, known, dispersion or pearson_dispersion([pooled]))


def _wald(pooled: Expansion, terms: Mask, known: Mask, dispersion: float) -> Estimates:
    factor = Factor(pooled.information, ROUNDING, among=terms)
    return Estimates.where(
        known & factor.kept, pooled.point, dispersion * factor.inverse_diagonal()
    )
