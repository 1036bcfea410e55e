"""A sample's Lasso is solved by proximal Newton steps on a working set of columns.

Each step solves a Lasso with a quadratic loss by an active-set method: columns enter in batches,
and a linear solve gives the exact minimum for their signs. Coordinate descent gains digits too
slowly on correlated columns.

It is our own because inference needs a penalty for each column, offsets, the Poisson family and
tight KKT conditions, which scikit-learn does not offer together.
"""

import math
from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Indices
from .linalg import Factor, profile_out
from .newton import is_no_worse, step_sizes
from .sample import Sample
from .threads import LARGE_CELLS, one_blas_thread

MAX_ITERATIONS = 200

# Inference needs the KKT conditions to 1e-8 of the penalty. Settling ties may use some of that.
_KKT_TOLERANCE = 1e-9

# Each step costs a pass over all the columns, so on a large table fewer and larger steps pay. They
# do with few rows too, where a step's fixed costs outweigh those of its information matrix.
_NEWCOMERS = 40
_NEWCOMERS_IN_LARGE_STEPS = 80
_FEW_ROWS = 150

TIE = 4e-9
"""Two scores tie when they differ by less than this share of the penalty."""

_ENTERING_TOGETHER = 16

# A forced column that nearly copies others, or separates the outcome, keeps a small score that no
# step removes. After so many, a thousandth of its noise will do, since it is never selected.
_ITERATIONS_FOR_FORCED, _ROUGH_FOR_FORCED = 100, 1e-3 / _KKT_TOLERANCE


@dataclass(frozen=True)
class LassoFit:
    """A LassoFit is the solution and its score, the penalty's subgradient. Both are (columns,)."""

    coefficients: Floats
    subgradient: Floats

    def on(self, columns: Indices) -> "LassoFit":
        return LassoFit(self.coefficients[columns], self.subgradient[columns])


def fit_lasso(sample: Sample, penalties: Floats, *, start: Floats | None = None) -> LassoFit:
    """Minimise the sample's loss + Σ penalties·|b|. A penalty may be zero or infinite."""
    coefficients = np.zeros(len(penalties)) if start is None else start.copy()
    with one_blas_thread(sample.design.size < LARGE_CELLS):
        return _descend(sample, penalties, coefficients)


def _descend(sample: Sample, penalties: Floats, coefficients: Floats) -> LassoFit:
    eta = sample.predict(coefficients)
    tolerances = _tolerances(sample, eta, penalties)
    is_middling = sample.rows > _FEW_ROWS and sample.design.size < LARGE_CELLS
    newcomers = _NEWCOMERS if is_middling else _NEWCOMERS_IN_LARGE_STEPS
    for iteration in range(MAX_ITERATIONS):
        score = sample.score(eta)
        violations = _kkt_violations(coefficients, score, penalties) / tolerances
        if iteration >= _ITERATIONS_FOR_FORCED:
            violations[penalties == 0] /= _ROUGH_FOR_FORCED
        if violations.max(initial=0) <= 1:
            return LassoFit(_settle_ties(sample, eta, coefficients, score, penalties), score)
        working = _working_set(coefficients, violations, penalties, newcomers)
        coefficients[working], eta = _proximal_newton_step(
            sample.on(working), eta, coefficients[working], score[working], penalties[working]
        )
    raise ConvergenceError.of("The Lasso")


def _tolerances(sample: Sample, eta: Floats, penalties: Floats) -> Floats:
    column_norms = sample.column_norms
    noise = column_norms * np.sqrt(np.mean(sample.residuals(eta) ** 2))
    scale = np.where((penalties > 0) & np.isfinite(penalties), penalties, noise)
    # Forced terms that separate the outcome run off until the likelihood is flat to rounding.
    rounding = np.where(penalties == 0, sample.flat_below, Sample.flat_below)
    rounding *= column_norms * np.linalg.norm(sample.y)
    return np.asarray(np.maximum(np.maximum(_KKT_TOLERANCE * scale, rounding), 1e-150))


def _kkt_violations(coefficients: Floats, score: Floats, penalties: Floats) -> Floats:
    return np.where(
        coefficients == 0,
        np.maximum(np.abs(score) - penalties, 0),
        np.abs(score - np.copysign(penalties, coefficients)),
    )


def _working_set(
    coefficients: Floats, violations: Floats, penalties: Floats, newcomers: int
) -> Indices:
    """Return the columns in use, and the rest's worst KKT violations: at most as many again."""
    in_use = (coefficients != 0) | (penalties == 0)
    offenders = np.flatnonzero(~in_use & (violations > 1))
    places = max(newcomers, int(in_use.sum()))
    in_use[offenders[np.argsort(-violations[offenders], kind="stable")[:places]]] = True
    # Taking them all then costs little more, and saves a copy and often a second step.
    is_most = 2 * in_use.sum() > len(in_use)
    return np.flatnonzero(np.isfinite(penalties) if is_most else in_use)


def _proximal_newton_step(
    sample: Sample, eta: Floats, start: Floats, score: Floats, penalties: Floats
) -> tuple[Floats, Floats]:
    with one_blas_thread(sample.design.size < LARGE_CELLS):
        information = sample.information(eta)
    with one_blas_thread():
        target = solve_quadratic_lasso(information, score, start, penalties)
    before = sample.loss(eta) + float(penalties @ np.abs(start))
    for size in step_sizes():
        trial = (1 - size) * start + size * target
        eta = sample.predict(trial)
        # For a quadratic loss the step is exact, and a comparison would only measure rounding.
        if sample.family.is_quadratic or is_no_worse(
            sample.loss(eta) + float(penalties @ np.abs(trial)), before
        ):
            return trial, eta
    raise ConvergenceError.of("The Lasso")


def _settle_ties(
    sample: Sample, eta: Floats, coefficients: Floats, score: Floats, penalties: Floats
) -> Floats:
    """Take the solution that uses the earliest columns, where copied columns allow many.

    A column that only ties is left with a coefficient of rounding error, and is not selected.
    """
    tied = (penalties > 0) & (np.abs(score) >= penalties * (1 - TIE))
    if not coefficients[tied].all():
        columns = np.concatenate([np.flatnonzero(penalties == 0), np.flatnonzero(tied)])
        gram = sample.on(columns).information(eta)
        signed = np.sign(score[columns]) * penalties[columns]
        coefficients[columns] = drop_dependent(gram, score[columns], coefficients[columns], signed)
    effect_on_score = np.abs(coefficients) * sample.column_norms**2 * sample.weights(eta).mean()
    return np.where(effect_on_score < _KKT_TOLERANCE * penalties, 0, coefficients)


def fit_quadratic_lasso(information: Floats, linear: Floats, penalties: Floats) -> LassoFit:
    """Minimise ½ b'Hb - linear'b + Σ penalties·|b|. Of copied columns, the earliest is used."""
    coefficients, usable = np.zeros(len(linear)), np.flatnonzero(np.isfinite(penalties))
    gram, own = information[np.ix_(usable, usable)], penalties[usable]
    solution = solve_quadratic_lasso(gram, linear[usable], np.zeros(len(usable)), own)
    score = linear[usable] - gram @ solution
    if np.any(_kkt_violations(solution, score, own)[own > 0] > TIE * own[own > 0]):
        raise ConvergenceError.of("The Lasso")
    is_tied = (own > 0) & (np.abs(score) >= own * (1 - TIE))
    solution = drop_dependent(gram, score, solution, np.sign(score) * own * is_tied)
    is_rounding = np.abs(solution) * gram.diagonal() < _KKT_TOLERANCE * own
    coefficients[usable] = np.where(is_rounding, 0, solution)
    return LassoFit(coefficients, linear - information @ coefficients)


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
    """Take a coordinate step, in place, on each of the worst KKT violations, and count them."""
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
    signed_penalties, solution = np.sign(rough) * penalties, rough.copy()
    if not (in_use := np.count_nonzero(solution)):
        return solution
    factor = Factor(gram, among=solution != 0)
    if factor.rank < in_use:
        solution = drop_dependent(gram, linear - gram @ solution, solution, signed_penalties)
        factor = Factor(gram, among=solution != 0)
    while True:
        step = factor.solve(linear - gram @ solution - signed_penalties)
        size, blocker = _first_to_reach_zero(solution, step, signed_penalties)
        if size > 1:
            return solution + step
        solution += size * step
        solution[blocker] = 0
        factor = Factor(gram, among=solution != 0)


def drop_dependent(
    gram: Floats, score: Floats, coefficients: Floats, signed_penalties: Floats
) -> Floats:
    """Return a fit at least as good whose penalised columns are linearly independent.

    `signed_penalties` are zero but for the penalised columns that may be used.
    Where it makes no difference, weight moves to the earlier column.
    """
    coefficients = coefficients.copy()
    usable = (signed_penalties != 0) | (coefficients != 0)
    while True:
        factor = Factor(gram, among=usable)
        dependent = np.flatnonzero(usable & ~factor.kept & (signed_penalties != 0))
        if len(dependent) == 0:
            return coefficients
        late = dependent[0]
        direction = factor.solve(gram[:, late])
        direction[late] = -1
        direction *= np.sign(signed_penalties[late])
        if (score - signed_penalties) @ direction < -TIE * abs(signed_penalties[late]):
            direction = -direction
        size, blocker = _first_to_reach_zero(coefficients, direction, signed_penalties)
        if np.isfinite(size):
            coefficients += size * direction
            coefficients[blocker] = 0
        usable[blocker if np.isfinite(size) else late] = False


def _first_to_reach_zero(
    start: Floats, direction: Floats, signed_penalties: Floats
) -> tuple[float, int]:
    # Entries of a direction that are mere rounding must not block it.
    rate = signed_penalties * direction
    shrinking = (rate < -1e-12 * np.abs(rate).max()).nonzero()[0]
    if not len(shrinking):
        return math.inf, 0
    sizes = -start[shrinking] / direction[shrinking]
    first = sizes.argmin()
    return float(sizes[first]), int(shrinking[first])
