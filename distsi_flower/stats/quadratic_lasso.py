"""The Lasso for a quadratic loss, which is the inner problem of a proximal Newton step.

It is an active-set method: columns enter in batches, and a linear solve gives the exact minimum for
their signs. Coordinate descent gains digits too slowly on correlated columns.
"""

import math

import numpy as np

from .arrays import Floats
from .linalg import Factor, profile_out

TIE = 4e-9
"""Two scores tie when they differ by less than this share of the penalty."""

_ENTERING_TOGETHER = 16


def solve_quadratic_lasso(
    information: Floats, score: Floats, start: Floats, penalties: Floats
) -> Floats:
    """Minimise ½ d'Hd - score'd + Σ penalties·|start + d|, and return start + d."""
    free, penalised = penalties == 0, penalties > 0
    if penalised.all():
        return _solve_penalised(information, score, start, penalties)
    solution = start.copy()
    if penalised.any():
        gram, rest = profile_out(information, score, free)
        solution[penalised] = _solve_penalised(
            gram[penalised][:, penalised], rest[penalised], start[penalised], penalties[penalised]
        )
    left = score - information @ (solution - start)
    return solution + Factor(information, among=free).solve(left)


def _solve_penalised(gram: Floats, score: Floats, start: Floats, penalties: Floats) -> Floats:
    linear, solution = score + gram @ start, start
    for _ in range(len(start) + 1):
        solution = _solve_on_support(gram, linear, solution, penalties)
        if not _let_in(gram, linear, solution, penalties):
            break
    return solution


def _let_in(gram: Floats, linear: Floats, solution: Floats, penalties: Floats) -> int:
    """In place, give the worst offenders a coordinate step each. Return how many there were."""
    score, variances = linear - gram @ solution, gram.diagonal()
    weights = ((solution == 0) & (variances > 0)) / penalties
    for entered in range(_ENTERING_TOGETHER):
        pressure = np.abs(score) * weights
        j = pressure.argmax()
        if (excess := float(pressure[j]) - 1) < TIE / 10:
            return entered
        solution[j] = math.copysign(excess * penalties[j] / variances[j], score[j])
        score -= gram[j] * solution[j]
        weights[j] = 0
    return _ENTERING_TOGETHER


def _solve_on_support(gram: Floats, linear: Floats, rough: Floats, penalties: Floats) -> Floats:
    """Descend to the exact minimum for these signs, dropping any coefficient that meets zero."""
    pull, solution = np.sign(rough) * penalties, rough.copy()
    if not solution.any():
        return solution
    factor = Factor(gram, among=solution != 0)
    if factor.rank < np.count_nonzero(solution):
        solution = drop_dependent(gram, linear - gram @ solution, solution, pull)
        factor = Factor(gram, among=solution != 0)
    while True:
        step = factor.solve(linear - gram @ solution - pull)
        size, blocker = _first_to_reach_zero(solution, step, pull)
        if size > 1:
            return solution + step
        solution += size * step
        solution[blocker] = 0
        factor = Factor(gram, among=solution != 0)


def drop_dependent(gram: Floats, score: Floats, coefficients: Floats, pull: Floats) -> Floats:
    """An equally good fit, or a better, whose penalised columns are linearly independent.

    `pull` is sign·penalty for the penalised columns that may be used, and zero for the others.
    Where it makes no difference, weight moves to the earlier column.
    """
    coefficients = coefficients.copy()
    usable = (pull != 0) | (coefficients != 0)
    while True:
        factor = Factor(gram, among=usable)
        dependent = np.flatnonzero(usable & ~factor.kept & (pull != 0))
        if len(dependent) == 0:
            return coefficients
        late = dependent[0]
        direction = factor.solve(gram[:, late])
        direction[late] = -1
        direction *= np.sign(pull[late])
        if (score - pull) @ direction < -TIE * abs(pull[late]):
            direction = -direction
        size, blocker = _first_to_reach_zero(coefficients, direction, pull)
        if np.isfinite(size):
            coefficients += size * direction
            coefficients[blocker] = 0
        usable[blocker if np.isfinite(size) else late] = False


def _first_to_reach_zero(start: Floats, direction: Floats, pull: Floats) -> tuple[float, int]:
    # Entries of a direction that are mere rounding must not block it.
    rate = pull * direction
    shrinking = rate < -1e-12 * np.abs(rate).max()
    sizes = np.full(len(start), np.inf)
    sizes[shrinking] = -start[shrinking] / direction[shrinking]
    return float(sizes.min()), int(sizes.argmin())
