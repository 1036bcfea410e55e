"""A part's Lasso, by proximal Newton steps on a working set of columns."""

from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Indices
from .newton import is_no_worse, step_sizes
from .part import Part
from .quadratic_lasso import TIE, drop_dependent, solve_quadratic_lasso
from .threads import LARGE_CELLS, one_blas_thread

MAX_ITERATIONS = 200

# Inference needs the KKT conditions to 1e-8 of the penalty. Settling ties may use some of that.
_KKT_TOLERANCE = 1e-9

# Each step costs a pass over all the columns, so on a large table fewer and larger steps pay.
_NEWCOMERS = 40
_NEWCOMERS_IF_LARGE = 80


@dataclass(frozen=True)
class LassoFit:
    """The solution, and the score there, which is the penalty's subgradient. Both (columns,)."""

    coefficients: Floats
    subgradient: Floats

    def on(self, columns: Indices) -> "LassoFit":
        return LassoFit(self.coefficients[columns], self.subgradient[columns])


def fit_lasso(part: Part, penalties: Floats, *, start: Floats | None = None) -> LassoFit:
    """Minimise the part's loss + Σ penalties·|b|. A penalty may be zero or infinite."""
    with one_blas_thread(part.x.size < LARGE_CELLS):
        return _descend(
            part, penalties, np.zeros(len(penalties)) if start is None else start.copy()
        )


def _descend(part: Part, penalties: Floats, coefficients: Floats) -> LassoFit:
    eta = part.predict(coefficients)
    tolerances = _tolerances(part, eta, penalties)
    newcomers = _NEWCOMERS if part.x.size < LARGE_CELLS else _NEWCOMERS_IF_LARGE
    for _ in range(MAX_ITERATIONS):
        score = part.score(eta)
        violations = _kkt_violations(coefficients, score, penalties) / tolerances
        if violations.max(initial=0) <= 1:
            return LassoFit(_settle_ties(part, eta, coefficients, score, penalties), score)
        working = _working_set(coefficients, violations, penalties, newcomers)
        coefficients[working], eta = _proximal_newton_step(
            part.on(working), eta, coefficients[working], score[working], penalties[working]
        )
    raise ConvergenceError.of("The Lasso")


def _tolerances(part: Part, eta: Floats, penalties: Floats) -> Floats:
    column_norms = part.column_norms
    noise = column_norms * np.sqrt(np.mean(part.residuals(eta) ** 2))
    scale = np.where((penalties > 0) & np.isfinite(penalties), penalties, noise)
    rounding = 4 * np.finfo(float).eps * column_norms * np.linalg.norm(part.y)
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
    """The columns in use, and the worst offenders among the rest: at most as many again."""
    in_use = (coefficients != 0) | (penalties == 0)
    offenders = np.flatnonzero(~in_use & (violations > 1))
    room = max(newcomers, int(in_use.sum()))
    in_use[offenders[np.argsort(-violations[offenders], kind="stable")[:room]]] = True
    # Taking them all then costs little more, and saves a copy and often a second step.
    is_most = 2 * in_use.sum() > len(in_use)
    return np.flatnonzero(np.isfinite(penalties) if is_most else in_use)


def _proximal_newton_step(
    part: Part, eta: Floats, start: Floats, score: Floats, penalties: Floats
) -> tuple[Floats, Floats]:
    with one_blas_thread(part.x.size < LARGE_CELLS):
        information = part.information(eta)
    with one_blas_thread():
        target = solve_quadratic_lasso(information, score, start, penalties)
    before = part.loss(eta) + float(penalties @ np.abs(start))
    for size in step_sizes():
        trial = (1 - size) * start + size * target
        eta = part.predict(trial)
        # For a quadratic loss the step is exact, and a comparison would only measure rounding.
        if part.family.is_quadratic or is_no_worse(
            part.loss(eta) + float(penalties @ np.abs(trial)), before
        ):
            return trial, eta
    raise ConvergenceError.of("The Lasso")


def _settle_ties(
    part: Part, eta: Floats, coefficients: Floats, score: Floats, penalties: Floats
) -> Floats:
    """Where copied columns allow many solutions, take the one that uses the earliest.

    A column that only ties is left with a coefficient of rounding error, and is not selected.
    """
    tied = (penalties > 0) & (np.abs(score) >= penalties * (1 - TIE))
    if not coefficients[tied].all():
        columns = np.concatenate([np.flatnonzero(penalties == 0), np.flatnonzero(tied)])
        pull = np.sign(score[columns]) * penalties[columns]
        coefficients[columns] = drop_dependent(
            part.on(columns).information(eta), score[columns], coefficients[columns], pull
        )
    effect_on_score = np.abs(coefficients) * part.column_norms**2 * part.family.variance(eta).mean()
    return np.where(effect_on_score < _KKT_TOLERANCE * penalties, 0, coefficients)
