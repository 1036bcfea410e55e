"""The Lasso for a quadratic loss, which is the inner problem of a proximal Newton step.

Coordinate descent finds the support quickly but gains digits slowly on correlated columns, so a
linear solve on that support finishes the job. A few columns enter sooner by those solves alone.
"""

import math
import threading
import warnings

import numpy as np

from .arrays import Floats
from .linalg import Factor, profile_out

TIE = 4e-9
"""Two scores tie when they differ by less than this share of the penalty."""

_MOST_ADDED_SINGLY = 40
_ENTERING_TOGETHER = 6

# Sites may run in threads, and the filters are the whole process's.
_WARNING_FILTERS = threading.Lock()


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
    linear = score + gram @ start
    if np.count_nonzero((start == 0) & (np.abs(score) > penalties)) > _MOST_ADDED_SINGLY:
        start = _coordinate_descent(gram, linear, start, penalties)
    return _finish(gram, linear, start, penalties)


def _coordinate_descent(gram: Floats, linear: Floats, start: Floats, penalties: Floats) -> Floats:
    # scikit-learn takes a second to import, and a small Lasso does without it.
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    factor = Factor(gram)
    if factor.rank == 0:
        return np.zeros_like(start)
    # A least-squares problem with this Gram matrix, scaled so that every penalty is 1.
    design = np.asfortranarray(factor.whiten(gram) / penalties)
    with (
        _WARNING_FILTERS,
        warnings.catch_warnings(),
        config_context(skip_parameter_validation=True),
    ):
        # The caller checks the KKT conditions, which is stricter.
        warnings.simplefilter("ignore", ConvergenceWarning)
        _, path, _ = lasso_path(
            design,
            factor.whiten(linear),
            alphas=np.array([1 / factor.rank]),
            coef_init=start * penalties,
            precompute=False,
            check_input=False,
            tol=1e-7,
        )
    return np.asarray(path[:, 0] / penalties)


def _finish(gram: Floats, linear: Floats, rough: Floats, penalties: Floats) -> Floats:
    """Let in the worst offenders among the other columns, until there is none."""
    solution = _solve_on_support(gram, linear, rough, penalties)
    variances = gram.diagonal()
    for _ in range(len(solution)):
        score = linear - gram @ solution
        weights = ((solution == 0) & (variances > 0)) / penalties
        for entered in range(_ENTERING_TOGETHER):
            pressure = np.abs(score) * weights
            if (excess := float(pressure[j := pressure.argmax()]) - 1) < TIE / 10:
                if entered:
                    break
                return solution
            solution[j] = math.copysign(excess * penalties[j] / variances[j], score[j])
            score -= gram[j] * solution[j]
            weights[j] = 0
        solution = _solve_on_support(gram, linear, solution, penalties)
    return solution


def _solve_on_support(gram: Floats, linear: Floats, rough: Floats, penalties: Floats) -> Floats:
    """Descend to the exact minimum for these signs, dropping any coefficient that meets zero."""
    pull = np.sign(rough) * penalties
    solution, is_independent = rough.copy(), False
    while (support := solution != 0).any():
        factor = Factor(gram, among=support)
        if not is_independent and factor.rank < np.count_nonzero(support):
            solution, is_independent = (
                drop_dependent(gram, linear - gram @ rough, rough, pull),
                True,
            )
            continue
        step, is_independent = factor.solve(linear - gram @ solution - pull), True
        if (pull * (solution + step))[support].min() > 0:
            return solution + step
        size, blocker = _first_to_reach_zero(solution, step, pull)
        if size > 1:
            return solution + step
        solution = solution + size * step
        solution[blocker] = 0
    return solution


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
