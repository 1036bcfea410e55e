"""The selective MLE: the convex problem that the centre solves, for `mle` and for `paper`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Mask
from .barrier import Barriers, BarrierScale, SignEvent, unit_free_scale
from .expansion import Expansion, PartSummary
from .linalg import ROUNDING, Factor, profile_out
from .newton import Quadratic, minimise


def solve_mle(
    parts: Sequence[PartSummary], pooled: Expansion, dispersion: float, *, terms: Mask, free: Mask
) -> tuple[Floats, Factor]:
    """Estimates, and the factor of their selective information, with each part's own information.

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
) -> tuple[Floats, Factor]:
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
                partial(_coupled, barrier_scale, coupling),
            )
    return likelihood.maximise(terms)


def _coupled(barrier_scale: BarrierScale, coupling: float, diagonal: Floats) -> Floats:
    return barrier_scale(coupling * diagonal)


class _SelectiveLikelihood:
    """The negative log-likelihood given selection, in the move from the aggregated MLE."""

    def __init__(self, pooled: Expansion, dispersion: float, free: Mask) -> None:
        self._centre = pooled.point
        self._dispersion = dispersion
        self._free = free
        # What selection has left untouched: in the end, the held-out rows and the free terms.
        self._information = pooled.information / dispersion
        self._score = pooled.score / dispersion
        self._events: list[SignEvent] = []

    def condition_on(self, part: Expansion, solution: Floats, barrier_scale: BarrierScale) -> None:
        """Condition on a part's subgradient, and on the signs of its Lasso solution."""
        information, score = profile_out(
            part.information / self._dispersion, part.score / self._dispersion, self._free
        )
        self._information = self._information - information
        self._score = self._score - score
        if solution.any():
            self._events.append(SignEvent(information, score, solution, barrier_scale))

    def maximise(self, terms: Mask) -> tuple[Floats, Factor]:
        barriers = Barriers(self._events, len(terms))

        def on_terms(short: Floats) -> Quadratic:
            move = np.zeros(len(terms))
            move[terms] = short
            value, gradient, hessian = self._expand(move, barriers)
            return Quadratic(value, gradient[terms], hessian[terms][:, terms])

        move, there = minimise(on_terms, np.zeros(terms.sum()), name="The central solve")
        estimates, information = np.zeros(len(terms)), np.zeros((len(terms),) * 2)
        estimates[terms] = self._centre[terms] + move
        information[np.ix_(terms, terms)] = there.hessian
        factor = Factor(information, ROUNDING, among=terms)
        if factor.rank < terms.sum():
            raise ConvergenceError.of("The central solve")
        return estimates, factor

    def _expand(self, move: Floats, barriers: Barriers) -> Quadratic:
        pull, events = self._information @ move, barriers.solve(move)
        value = float(move @ (pull / 2 - self._score)) + events.value
        return Quadratic(
            value, pull - self._score + events.gradient, self._information + events.hessian
        )
