"""A site finds here how far a part's data can move before its selection event ends.

The Lasso's solution is piecewise linear in its linear term. The paths along several directions are
followed together, and each updates its own inverse of the active block at a knot.
"""

from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Indices, Mask
from .lasso import LassoFit
from .linalg import ROUNDING, Factor, identified

# In units of correlation. A copied column's rate is zero but for rounding.
_STILL = 1e-9
_TIE = 1e-9

# In standard deviations. A knot beyond this is rounding, and would change no probability.
_HORIZON = 1e6
_FAR = 100

# An inverse with a larger entry than this, before an update or after, is computed afresh.
_LARGEST_UPDATED = 1e4

_MAX_NUMBERS_AT_ONCE = 2**22
_MAX_KNOTS_PER_TERM = 50


@dataclass(frozen=True)
class LassoEvent:
    """A LassoEvent is a part's Lasso, with the changes to it that would change the model.

    Attributes
    ----------
    information : (all columns, len(columns))
        The part's observed information between every column and `columns`.
    columns
        The model's terms, and any others in a group that the Lasso chose.
    lasso, penalties
        The part's Lasso solution and its penalties, on all columns.
    groups : (len(columns),)
        A label for each term's group. The event ends when a group gains its first term, or loses
        its last. A column that is not among `columns` ends it by entering.
    free_to_change : (len(columns),)
        True for terms that an earlier site has selected. They are in the union whatever this site
        does, so the path goes on when they enter or leave.
    noise
        The outcome's standard deviation at unit variance: the root of a rough dispersion.
    """

    information: Floats
    columns: Indices
    lasso: LassoFit
    penalties: Floats
    groups: Indices
    free_to_change: Mask
    noise: float

    def margins(self, directions: Floats) -> Floats:
        """Return the largest t for which the linear term can move by -t, and t, times a direction.

        `directions` are (directions, all columns), and the result is (2, directions).
        """
        paths = _Paths(self)
        sizes = np.abs(directions[:, self.columns] / paths.scale).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        both = np.concatenate([-directions, directions]) / np.tile(sizes, 2)[:, None]
        at_once = max(_MAX_NUMBERS_AT_ONCE // max(len(self.columns) ** 2, len(self.penalties)), 1)
        lengths = [paths.follow(both[i : i + at_once]) for i in range(0, len(both), at_once)]
        return np.asarray(np.concatenate([np.zeros(0), *lengths]).reshape(2, -1) / sizes)


def find_windows(event: LassoEvent, in_model: Mask) -> Floats:
    """Return how far each of a part's own estimates could move down and up within the event.

    `in_model` is over the event's columns. The result is (2, terms of the model), and NaN for a
    term that the part cannot identify.
    """
    block = event.information[event.columns]
    known = identified(block, in_model)
    inverse = Factor(block, among=in_model).solve(np.eye(len(block))[:, known])
    margins = np.full((2, len(block)), np.nan)
    margins[:, known] = event.margins((event.information @ inverse / inverse[known].diagonal()).T)
    return margins[:, in_model]


class _Paths:
    """These are the Lasso's paths from one solution.

    Coefficients are in standard units, and each score is a share of its penalty.
    """

    def __init__(self, event: LassoEvent) -> None:
        information, columns = event.information, event.columns
        lasso, penalties = event.lasso, event.penalties
        variances = information[columns].diagonal()
        self.scale = scale = np.sqrt(np.where(variances > 0, variances, 1))
        self._columns = columns
        self._horizon = _HORIZON * event.noise
        self._far = _FAR * event.noise
        self._gram = information[columns] / scale / scale[:, None]
        self._is_penalised = penalties[columns] > 0
        self._limits = limits = np.where(penalties > 0, penalties, np.inf)
        self._response = (information / scale / limits[:, None]).T
        self._still = _STILL * np.abs(self._response).max(axis=0)
        self._scores = lasso.subgradient / limits
        self._coefficients = lasso.coefficients[columns] * scale
        self._slots = np.full(len(penalties), -1)
        self._slots[columns] = np.arange(len(columns))
        self._is_free = event.free_to_change
        self._fellows = (event.groups[:, None] == event.groups) & ~np.eye(len(columns), dtype=bool)
        start = Factor(self._gram, among=(self._coefficients != 0) | ~self._is_penalised)
        self._active, self._inverse = start.kept, start.solve(np.eye(len(columns)))

    def follow(self, directions: Floats) -> Floats:
        """Return how far each path goes before the event ends."""
        lengths, live = np.zeros(len(directions)), np.arange(len(directions))
        score_rates = directions[:, self._columns] / self.scale
        free_drifts = directions / self._limits
        coefficients = np.tile(self._coefficients, (len(live), 1))
        scores = np.tile(self._scores, (len(live), 1))
        active = np.tile(self._active, (len(live), 1))
        inverses = np.broadcast_to(self._inverse, (len(live), *self._inverse.shape))
        for _ in range(_MAX_KNOTS_PER_TERM * len(self._columns)):
            moves = (inverses @ score_rates[live, :, None])[:, :, 0]
            drifts = free_drifts[live] - moves @ self._response
            steps, knots = self._next_knots(coefficients, moves, scores, drifts, active)
            steps[steps > self._horizon] = np.inf
            lengths[live] += steps
            slots = self._slots[knots]
            is_harmless = self._is_free[slots] | np.any(active & self._fellows[slots], axis=1)
            going = np.isfinite(steps) & (slots >= 0) & is_harmless
            if not going.any():
                return lengths
            live, slots, steps = live[going], slots[going], steps[going, None]
            coefficients = coefficients[going] + steps * moves[going]
            scores = scores[going] + steps * drifts[going]
            active, inverses = active[going], inverses[going]
            self._toggle(slots, active, inverses)
            coefficients *= active
        # Far out, rounding can send a path back and forth at one knot, where nothing hangs on it.
        if lengths[live].min() > self._far:
            return lengths
        raise ConvergenceError.of("The Lasso's path")

    def _next_knots(
        self, coefficients: Floats, moves: Floats, scores: Floats, drifts: Floats, active: Mask
    ) -> tuple[Floats, Indices]:
        size = np.abs(drifts)
        steps = np.full(drifts.shape, np.inf)
        np.divide(1 - np.sign(drifts) * scores, size, out=steps, where=size > self._still)
        signs = np.sign(scores[:, self._columns])
        leaving = np.full(moves.shape, np.inf)
        is_leaving = self._is_penalised & (signs * moves < -_STILL)
        np.divide(-coefficients, moves, out=leaving, where=is_leaving)
        steps[:, self._columns] = np.where(active, leaving, steps[:, self._columns])
        first = np.maximum(steps.min(axis=1), 0)
        # Of copies that tie, the earliest enters, as it does in the Lasso itself.
        return first, np.argmax(steps <= first[:, None] * (1 + _TIE), axis=1)

    def _toggle(self, slots: Indices, active: Mask, inverses: Floats) -> None:
        """Take each path's column into its active block, or out of it, in place."""
        paths = np.arange(len(slots))
        leaves = active[paths, slots]
        entering = (inverses @ self._gram[slots, :, None])[:, :, 0]
        unexplained = self._gram[slots, slots] - np.sum(entering * self._gram[slots], axis=1)
        entering[paths, slots] = -1
        vectors = np.where(leaves[:, None], inverses[paths, slots], entering)
        pivots = np.where(leaves, -inverses[paths, slots, slots], unexplained)
        inverses += vectors[:, :, None] * (vectors / pivots[:, None])[:, None, :]
        inverses[paths[leaves], slots[leaves], :] = inverses[paths[leaves], :, slots[leaves]] = 0
        active[paths, slots] = ~leaves
        # Among nearly collinear columns, such as a spline's, each update loses most of its digits.
        largest = np.maximum(np.abs(inverses.diagonal(0, 1, 2)).max(axis=1), np.abs(pivots))
        for k in np.flatnonzero(~(largest < _LARGEST_UPDATED)).tolist():
            factor = Factor(self._gram, ROUNDING, among=active[k])
            inverses[k] = factor.solve(np.eye(len(self._gram)))
