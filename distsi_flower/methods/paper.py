"""`method: paper` is Algorithms 1 and 2 of Liu and Panigrahi, JMLR 26 (2025), arXiv:2301.06162.

Each local machine k runs a Lasso, and the central machine takes the union E of their choices. Each
then sends its MLE and observed information on E, and its subgradient. From those the central
machine solves one convex problem for the selective MLE and its information.

====================================  ==========================================================
In the paper                          Here
====================================  ==========================================================
local machine k, with n_k rows        a selecting part; `part.expansion.rows`
the central machine, with n_0 rows    the held-out parts together; `held_out_rows`
ρ_k = n_k / n                         `share`
machine k's Lasso solution B_k        `part.lasso.coefficients`, with support E_k and signs s_k
its subgradient γ_k                   `part.lasso.subgradient`, which is ρ_k γ_k
its MLE and observed information      `part.expansion.point` and `.information`
the aggregated MLE β                  `pooled.point`
the aggregated information H          `pooled.information`
====================================  ==========================================================

All are sums over rows, so no √n appears, and all are divided by the dispersion, which the paper
takes to be 1. With one coordinate for each machine k and term j of E_k, the paper's solution is

    W = diag(ρ) + ρρ'/ρ_0              q = 1 + Σ_kl W_kl                                     (1)
    P[kj, lm] = W_kl H_jm s_kj s_lm    A[kj, ·] = s_kj H[j, ·] Σ_l W_kl                      (2)
    x = argmin ½ x'Px - x'c + Barr(x)  c[kj] = (Aβ)[kj] - s_kj Σ_l W_kl γ_lj                 (3)
    estimate   = qβ - H⁻¹ (A'x + Σ_kl W_kl γ_l)                                              (4)
    covariance = H⁻¹ (qH - A'(P + ∇²Barr(x))⁻¹ A) H⁻¹                                        (5)

The numbers are this file's. W is the precision of the randomisation that splitting the rows
amounts to, and P is the paper's Γ⁻¹. Its printed estimate has Ψ'Θ⁻¹ where Ψ'Γ⁻¹ is meant.

Solving (3) as written is cubic in the number of machines. But (3) is what remains of a problem in
the coefficients and x together, once the coefficients are eliminated. Eliminating x first leaves
one small barrier problem for each machine, which is `SelectiveLikelihood`. Its maximum is (4), and
its inverse Hessian is (5). `tests/dense.py` computes (1) to (5) as written, and agrees.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.protocol.messages import Rounds
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import pool
from distsi_flower.stats.selective_mle import BarrierScale, SelectiveLikelihood, unit_free_scale

from .answers import BySite
from .base import Correction, Method
from .fit import Fit
from .rounds import FitRounds

# A site's information on a term, over its share of the whole, or the inverse of that.
_MAX_UNLIKE = 2


@dataclass(frozen=True)
class Paper(Method):
    """The paper's method names no barrier. `barrier_scale=np.sqrt` gives that of the authors."""

    barrier_scale: BarrierScale = unit_free_scale

    name = "paper"
    description = "by the selective maximum likelihood of Liu and Panigrahi (2025)"

    def fit(self, rounds: FitRounds[BySite]) -> Rounds[Fit[BySite]]:
        problem = rounds.problem
        # Algorithm 1: one exchange, at each machine's own MLE.
        first = last = yield from rounds.ask(None)
        _require_held_out_rows_and_mles(first)
        model = problem.model(first)
        if not problem.is_union and not problem.family.is_quadratic:
            # Algorithm 2: for other rules, the machines also answer at the aggregated MLE.
            last = yield from rounds.ask(pool(first.expansions, model.fitted).point[model.in_model])
        return Fit(problem, model, first, last)

    def correct(self, fit: Fit[BySite]) -> Correction:
        likelihood = SelectiveLikelihood(fit.last.expansions, fit.model, fit.dispersion)
        pooled = likelihood.pooled
        held_out_rows = sum(each.rows for each in fit.last.held_out)
        for part in fit.last.parts.values():
            if lasso := part.lasso:
                # (2): the machines are alike, so each has its share of the information.
                share = part.expansion.rows / pooled.rows
                information = share * pooled.information
                # c of (3): the score at β that the Lasso's stationarity condition then implies.
                score = lasso.subgradient + information @ (lasso.coefficients - pooled.point)
                # Barr of (3) scales with the diagonal of P, which is W_kk / ρ_k times this part's.
                coupling = 1 + part.expansion.rows / held_out_rows
                likelihood.condition_on(
                    replace(pooled, information=information, score=score),
                    lasso.coefficients,
                    partial(self._coupled_scale, coupling),
                )
        # (4) and (5), and for Algorithm 2 their projection onto the model.
        return Correction(likelihood.estimates(fit.problem.level), _warn_of_unlike_sites(fit))

    def _coupled_scale(self, coupling: float, diagonal: Floats) -> Floats:
        return self.barrier_scale(coupling * diagonal)


def _require_held_out_rows_and_mles(first: BySite) -> None:
    if not first.held_out:
        raise InputError(
            "`method: paper` needs held-out rows, and no site has enough in which the outcome "
            "varies. Raise `holdout`, or use `method: mle`."
        )
    for (site, _), part in first.messages.items():
        if part.mle_is_absent:
            raise InputError(
                f"Site {site!r} has no maximum-likelihood fit of its own, because the selected "
                "predictors separate its outcomes. `method: paper` needs one. Use `method: mle`."
            )


def _warn_of_unlike_sites(fit: Fit[BySite]) -> list[str]:
    rows, information = np.array(list(fit.last.rows.values())), fit.last.information_by_site
    assumed = np.outer(rows / rows.sum(), information.sum(axis=0))
    unlike = (information > _MAX_UNLIKE * assumed) | (_MAX_UNLIKE * information < assumed)
    if not unlike.any():
        return []
    return [
        "`method: paper` takes the sites to be alike, but the information on "
        f"{fit.problem.places(fit.last, unlike)} "
        "is over twice or under half what it assumes. Its estimates can then be biased, and "
        "its intervals miss. Use `method: mle`."
    ]
