"""The barrier problem whose value approximates the log-probability of a part's selected signs."""

import numpy as np

from .arrays import Floats
from .newton import Quadratic, minimise


class BarrierProblem:
    """Minimise ½ d'Pd - linear'd + Σ log(1 + scale / x) over x = observed + d > 0.

    Working in the move `d` from the observed solution keeps the digits when an effect is many
    standard errors large. Each solve starts from the one before.
    """

    def __init__(self, precision: Floats, observed: Floats, scale: Floats) -> None:
        self._precision = precision
        self._observed = observed
        self._scale = scale
        # Newton's method only doubles a distance from the wall in each step, so start clear of it.
        self._move = np.maximum(0.1 / np.sqrt(precision.diagonal()) - observed, 0)

    def solve(self, linear: Floats) -> tuple[Floats, Quadratic]:
        """Return the best move, and the value and Hessian there."""
        self._move, there = minimise(
            lambda move: self._expand(move, linear), self._move, name="The barrier problem"
        )
        return self._move, there

    def _expand(self, move: Floats, linear: Floats) -> Quadratic | None:
        x = self._observed + move
        if np.any(x <= 0):
            return None
        pull = self._precision @ move
        slope = self._scale / (x * (x + self._scale))
        return Quadratic(
            float(move @ (pull / 2 - linear) + np.log1p(self._scale / x).sum()),
            pull - linear - slope,
            self._precision + np.diag(slope * (1 / x + 1 / (x + self._scale))),
        )
