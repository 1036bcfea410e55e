"""The centre finds the selective MLE, for `mle` and for `paper`, by solving a convex problem.

Given selection, the negative log-likelihood is a quadratic from the rows that did not select, plus
for each selecting part the log-probability of its Lasso's signs. A barrier problem approximates
that probability. `docs/method.md` has the formulae.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Mask
from .estimates import Estimates, SelectedModel, naive
from .expansion import Expansion, pool
from .linalg import ROUNDING, Factor, profile_out, solve_each
from .newton import Quadratic, minimise

BarrierScale = Callable[[Floats], Floats]
"""A BarrierScale gives the barrier's scale from the diagonal of its quadratic form."""


def unit_free_scale(diagonal: Floats) -> Floats:
    """Return one conditional standard error, so that results do not depend on a column's units."""
    return 1 / np.sqrt(diagonal)


@dataclass(frozen=True)
class SignEvent:
    """A SignEvent is one part's selection event: the signs of its non-zero Lasso coefficients.

    Attributes
    ----------
    information : (terms, terms)
        The part's information, over the dispersion, with the unpenalised terms profiled out.
    score : (terms,)
        The gradient of the part's log-likelihood at the pooled MLE, treated in the same way.
    solution : (terms,)
        The Lasso's coefficients.
    barrier_scale
        Gives the width of the barrier that keeps each coefficient on its side of zero.
    """

    information: Floats
    score: Floats
    solution: Floats
    barrier_scale: BarrierScale


class Barriers:
    """Barriers minimise ½ d'Pd - d'(M·shift - score) + Σ log(1 + scale/x), x > 0, for each event.

    M is the information's signed active rows, P its active block, and x the size of each active
    coefficient after the move d. Working in the move keeps the digits when an effect is many
    standard errors large. The problems are padded to one size and solved together.
    """

    def __init__(self, events: Sequence[SignEvent], terms: int) -> None:
        actives = [
            np.flatnonzero((each.solution != 0) & (each.information.diagonal() > 0))
            for each in events
        ]
        size = max(map(len, actives), default=0)
        self._precision = np.tile(np.eye(size), (len(events), 1, 1))
        self._response = np.zeros((len(events), size, terms))
        self._score, self._scale = np.zeros((2, len(events), size))
        self._observed = np.ones((len(events), size))
        for k, (event, active) in enumerate(zip(events, actives, strict=True)):
            used, diagonal = slice(len(active)), event.information.diagonal()[active]
            # Each coordinate is in its own conditional standard errors.
            unit = np.sign(event.solution[active]) / np.sqrt(diagonal)
            self._response[k, used] = response = unit[:, None] * event.information[active]
            self._precision[k, used, used] = response[:, active] * unit
            self._score[k, used] = unit * event.score[active]
            self._observed[k, used] = event.solution[active] / unit
            self._scale[k, used] = event.barrier_scale(diagonal) * np.sqrt(diagonal)
        # Newton's method only doubles a distance from the wall in each step, so start clear of it.
        self._move = np.maximum(0.1 - self._observed, 0)

    def solve(self, shift: Floats) -> Quadratic:
        """Return minus the summed minima, to second order in `shift`, from the last solution."""
        if not self._move.size:
            return Quadratic(0.0, np.zeros(len(shift)), np.zeros((len(shift),) * 2))
        linear = self._response @ shift - self._score
        self._move, there = minimise(
            lambda move: self._expand(move, linear),
            self._move,
            name="The barrier problem",
            direction=self._direction,
        )
        response = self._response.reshape(-1, len(shift))
        curvature = response.T @ solve_each(there.hessian, self._response).reshape(response.shape)
        return Quadratic(-there.value, self._move.ravel() @ response, (curvature + curvature.T) / 2)

    def _expand(self, move: Floats, linear: Floats) -> Quadratic | None:
        x = self._observed + move
        if x.min() <= 0:
            return None
        product = (self._precision @ move[:, :, None])[:, :, 0]
        near, far = 1 / x, 1 / (x + self._scale)
        slope = self._scale * near * far
        hessian = self._precision.copy()
        # The last term keeps a block of copied columns from being singular to rounding.
        hessian.reshape(len(x), -1)[:, :: x.shape[1] + 1] += slope * (near + far) + 1e-14
        value = float(np.vdot(move, product / 2 - linear) + np.log1p(self._scale * near).sum())
        return Quadratic(value, product - linear - slope, hessian)

    def _direction(self, move: Floats, here: Quadratic) -> Floats:
        """Return Newton's steps, each cut short of its own bound so that it slows no other."""
        steps = -solve_each(here.hessian, here.gradient)
        overshoot = (-steps / (self._observed + move)).max(axis=1, keepdims=True)
        return np.asarray(steps / np.maximum(overshoot / 0.75, 1))


class SelectiveLikelihood:
    """A SelectiveLikelihood is the likelihood given selection, on every term that a site chose.

    It begins as the likelihood of all the `parts`. Call `condition_on` for each one that selected,
    and then `estimates`. `pooled` is the parts' sum about the aggregated MLE.
    """

    def __init__(self, parts: Sequence[Expansion], model: SelectedModel, dispersion: float) -> None:
        self.pooled = pooled = pool(parts, model.estimable)
        self._model = model
        self._dispersion = dispersion
        # A separated term's sign is a foregone conclusion, so there is nothing to condition on.
        self._free = model.forced | model.separated
        # What selection has left untouched: in the end, the held-out rows and the free terms.
        self._information = pooled.information / dispersion
        self._score = pooled.score / dispersion
        self._events: list[SignEvent] = []

    def condition_on(self, part: Expansion, solution: Floats, barrier_scale: BarrierScale) -> None:
        """Condition on a part's subgradient and its Lasso's signs. It is expanded at `pooled`."""
        information, score = profile_out(
            part.information / self._dispersion, part.score / self._dispersion, self._free
        )
        self._information = self._information - information
        self._score = self._score - score
        if solution.any():
            self._events.append(SignEvent(information, score, solution, barrier_scale))

    def estimates(self, level: float) -> Estimates:
        """Return Wald's intervals about the maximum, projected onto the terms of the model."""
        model, information = self._model, self.pooled.information
        if not model.reportable.any():
            return naive(self.pooled, model, self._dispersion, level)
        values, selective_information = self._maximise(model.estimable)
        projection, others = np.eye(len(values)), model.estimable & ~model.in_model
        if others.any():
            factor = Factor(information, ROUNDING, among=model.fitted)
            projection[:, others] = factor.solve(information[:, others])
        variances = np.sum(selective_information.whiten(projection.T) ** 2, axis=0)
        return Estimates.wald(model.reportable, projection @ values, variances, level)

    def _maximise(self, terms: Mask) -> tuple[Floats, Factor]:
        barriers = Barriers(self._events, len(terms))

        def on_terms(short: Floats) -> Quadratic:
            move = np.zeros(len(terms))
            move[terms] = short
            product, events = self._information @ move, barriers.solve(move)
            value = float(move @ (product / 2 - self._score)) + events.value
            gradient = product - self._score + events.gradient
            hessian = self._information + events.hessian
            return Quadratic(value, gradient[terms], hessian[terms][:, terms])

        move, there = minimise(on_terms, np.zeros(terms.sum()), name="The central solve")
        estimates, information = np.zeros(len(terms)), np.zeros((len(terms),) * 2)
        estimates[terms] = self.pooled.point[terms] + move
        information[np.ix_(terms, terms)] = there.hessian
        factor = Factor(information, ROUNDING, among=terms)
        if factor.rank < terms.sum():
            raise ConvergenceError.of("The central solve")
        return estimates, factor
