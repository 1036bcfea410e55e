"""The barrier problems, whose values approximate the log-probability of the selected signs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .newton import Quadratic, minimise

BarrierScale = Callable[[Floats], Floats]
"""From the diagonal of a barrier problem's quadratic form to the barrier's scale."""


def unit_free_scale(diagonal: Floats) -> Floats:
    """One conditional standard error, so that results do not depend on a column's units."""
    return 1 / np.sqrt(diagonal)


@dataclass(frozen=True)
class SignEvent:
    """A Lasso `solution`, with its part's `information`. `score` is what pulls on it at rest."""

    information: Floats
    score: Floats
    solution: Floats
    barrier_scale: BarrierScale


class Barriers:
    """For each event, minimise ½ d'Pd - d'(M·shift - pull) + Σ log(1 + scale/x) over x > 0.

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
        self._pull, self._scale = np.zeros((2, len(events), size))
        self._observed = np.ones((len(events), size))
        for k, (event, active) in enumerate(zip(events, actives, strict=True)):
            used, diagonal = slice(len(active)), event.information.diagonal()[active]
            # Each coordinate is in its own conditional standard errors.
            unit = np.sign(event.solution[active]) / np.sqrt(diagonal)
            self._response[k, used] = response = unit[:, None] * event.information[active]
            self._precision[k, used, used] = response[:, active] * unit
            self._pull[k, used] = unit * event.score[active]
            self._observed[k, used] = event.solution[active] / unit
            self._scale[k, used] = event.barrier_scale(diagonal) * np.sqrt(diagonal)
        # Newton's method only doubles a distance from the wall in each step, so start clear of it.
        self._move = np.maximum(0.1 - self._observed, 0)

    def solve(self, shift: Floats) -> Quadratic:
        """Minus the sum of the minima, to second order in `shift`. Starts from the last solve."""
        if not self._move.size:
            return Quadratic(0.0, np.zeros(len(shift)), np.zeros((len(shift),) * 2))
        linear = self._response @ shift - self._pull
        self._move, there = minimise(
            lambda move: self._expand(move, linear),
            self._move,
            name="The barrier problem",
            direction=self._direction,
        )
        response = self._response.reshape(-1, len(shift))
        curvature = response.T @ np.linalg.solve(there.hessian, self._response).reshape(
            response.shape
        )
        return Quadratic(-there.value, self._move.ravel() @ response, (curvature + curvature.T) / 2)

    def _expand(self, move: Floats, linear: Floats) -> Quadratic | None:
        x = self._observed + move
        if x.min() <= 0:
            return None
        pull, near, far = (
            (self._precision @ move[:, :, None])[:, :, 0],
            1 / x,
            1 / (x + self._scale),
        )
        slope = self._scale * near * far
        hessian = self._precision.copy()
        # The last term keeps a block of copied columns from being singular to rounding.
        hessian.reshape(len(x), -1)[:, :: x.shape[1] + 1] += slope * (near + far) + 1e-14
        value = float(np.vdot(move, pull / 2 - linear) + np.log1p(self._scale * near).sum())
        return Quadratic(value, pull - linear - slope, hessian)

    def _direction(self, move: Floats, here: Quadratic) -> Floats:
        """Newton's steps, each cut short of its own wall so that it holds no other back."""
        steps = -np.linalg.solve(here.hessian, here.gradient[:, :, None])[:, :, 0]
        overshoot = (-steps / (self._observed + move)).max(axis=1, keepdims=True)
        return np.asarray(steps / np.maximum(overshoot / 0.75, 1))
