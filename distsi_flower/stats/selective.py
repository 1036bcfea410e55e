"""The selective MLE: the convex problem that the centre solves, for `mle` and for `paper`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Mask
from .barrier import BarrierProblem
from .expansion import Expansion, PartSummary
from .linalg import ROUNDING, Factor, profile_out
from .newton import Quadratic, minimise

BarrierScale = Callable[[Floats], Floats]
"""From the diagonal of a barrier problem's quadratic form to the barrier's scale."""


def unit_free_scale(diagonal: Floats) -> Floats:
    """One conditional standard error, so that results do not depend on a column's units."""
    return 1 / np.sqrt(diagonal)


def solve_mle(
    parts: Sequence[PartSummary], pooled: Expansion, dispersion: float, *, terms: Mask, free: Mask
) -> tuple[Floats, Floats]:
    """Estimates and variances, with each part's own information.

    `pooled` is the parts' sum about the aggregated MLE. Only `terms` are estimated, and `free`
    ones carry no sign constraint.
    """
    likelihood = _SelectiveLikelihood(pooled, dispersion, free)
    for part in parts:
        if part.lasso:
            own = part.expansion.moved_to(pooled.point)
            likelihood.condition_on(own, part.lasso.coefficients, unit_free_scale)
    return likelihood.maximise(terms)


def solve_paper(
    parts: Sequence[PartSummary],
    pooled: Expansion,
    dispersion: float,
    *,
    terms: Mask,
    free: Mask,
    barrier_scale: BarrierScale = unit_free_scale,
) -> tuple[Floats, Floats]:
    """Algorithm 1 of Liu and Panigrahi (2025). It needs a held-out part.

    That is the problem of `solve_mle`, once each part is given its share of the pooled information
    and the score that its subgradient then implies. So the cost is linear in the number of parts.
    """
    held_out_rows = sum(part.expansion.rows for part in parts if not part.lasso)
    likelihood = _SelectiveLikelihood(pooled, dispersion, free)
    for part in parts:
        if lasso := part.lasso:
            rows = part.expansion.rows
            information = rows / pooled.rows * pooled.information
            score = lasso.subgradient + information @ (lasso.coefficients - pooled.point)
            # The paper eliminates the coefficients first, which scales the diagonal by this much.
            coupling = 1 + rows / held_out_rows
            likelihood.condition_on(
                replace(pooled, information=information, score=score),
                lasso.coefficients,
                lambda diagonal: barrier_scale(coupling * diagonal),  # noqa: B023  (called at once)
            )
    return likelihood.maximise(terms)


class _SelectiveLikelihood:
    """The negative log-likelihood given selection, in the move from the aggregated MLE."""

    def __init__(self, pooled: Expansion, dispersion: float, free: Mask) -> None:
        self._centre = pooled.point
        self._dispersion = dispersion
        self._free = free
        # What selection has left untouched: in the end, the held-out rows and the free terms.
        self._information = pooled.information / dispersion
        self._score = pooled.score / dispersion
        self._events: list[tuple[BarrierProblem, Floats, Floats]] = []

    def condition_on(self, part: Expansion, solution: Floats, barrier_scale: BarrierScale) -> None:
        """Condition on a part's subgradient, and on the signs of its Lasso solution."""
        information, score = profile_out(
            part.information / self._dispersion, part.score / self._dispersion, self._free
        )
        self._information = self._information - information
        self._score = self._score - score
        active = (solution != 0) & (information.diagonal() > 0)
        if active.any():
            signs = np.sign(solution[active])
            response = signs[:, None] * information[active]
            precision = response[:, active] * signs
            problem = BarrierProblem(
                precision, np.abs(solution[active]), barrier_scale(precision.diagonal())
            )
            self._events.append((problem, response, signs * score[active]))

    def maximise(self, terms: Mask) -> tuple[Floats, Floats]:
        def on_terms(short: Floats) -> Quadratic:
            move = np.zeros(len(terms))
            move[terms] = short
            value, gradient, hessian = self._expand(move)
            return Quadratic(value, gradient[terms], hessian[np.ix_(terms, terms)])

        move, there = minimise(on_terms, np.zeros(terms.sum()), name="The central solve")
        factor = Factor(there.hessian, ROUNDING)
        if not factor.kept.all():
            raise ConvergenceError.of("The central solve")
        estimates, variances = np.full((2, len(terms)), np.nan)
        estimates[terms] = self._centre[terms] + move
        variances[terms] = factor.inverse_diagonal()
        return estimates, variances

    def _expand(self, move: Floats) -> Quadratic:
        pull = self._information @ move
        value = float(move @ (pull / 2 - self._score))
        gradient, hessian = pull - self._score, self._information.copy()
        for problem, response, score in self._events:
            best, there = problem.solve(response @ move - score)
            whitened = Factor(there.hessian, ROUNDING).whiten(response)
            value -= there.value
            gradient += response.T @ best
            hessian += whitened.T @ whitened
        return Quadratic(value, gradient, hessian)
