"""Maximum-likelihood fits: a part's own, at its site, and the pooled one, over several rounds."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Mask
from .expansion import Expansion, add, pool
from .linalg import ROUNDING, Factor
from .newton import Quadratic, minimise
from .sample import Sample

MAX_ROUNDS = 30

# Steps, in standard errors.
CONVERGED = 0.01
NEGLIGIBLE = 0.001
# The longest steps at which a transcript may end a fit: along a finite term, and along a separated
# one. Transcripts rely on these, so they may grow, and must never shrink.
_RECORDED_STEP, _RECORDED_STEP_IF_SEPARATED = 0.05, 0.005

# Along a separating direction each Newton step multiplies the variance by about e.
_VARIANCE_GROWTH = 1.5


def fit_locally(part: Sample, indicators: Mask | None = None) -> tuple[Floats, bool]:
    """Return the MLE and True or, where none exists, a ridge estimate and False.

    A column that depends on earlier ones gets a coefficient of zero. See `fit_with_ridge` for
    `indicators`.
    """
    point = np.zeros(part.x.shape[1])
    eta = part.predict(point)
    factor = Factor(part.information(eta))
    if part.family.is_quadratic:
        return factor.solve(part.score(eta)), True

    independent = part.on(np.flatnonzero(factor.kept))
    with suppress(ConvergenceError):
        point[factor.kept], there = _fit(independent, ridge=np.zeros(factor.rank))
        if not _is_running_away(independent, there):
            return point, True
    return fit_with_ridge(part, indicators), False


def fit_with_ridge(part: Sample, indicators: Mask | None = None) -> Floats:
    """With a standard normal prior on the effect of one typical deviation in each column.

    For any `indicators`, it is on the whole effect. A rare level's typical deviation is so small
    that its estimate would run far out, where the part says nothing of the pooled fit.
    """
    ridge = np.mean(part.x**2, axis=0)
    return _fit(part, ridge if indicators is None else np.where(indicators, 1, ridge))[0]


def _fit(part: Sample, ridge: Floats) -> tuple[Floats, Quadratic]:
    def expand(point: Floats) -> Quadratic:
        eta = part.predict(point)
        return Quadratic(
            part.loss(eta) + float(ridge @ point**2) / 2,
            ridge * point - part.score(eta),
            part.information(eta) + np.diag(ridge),
        )

    return minimise(expand, np.zeros(len(ridge)), name="A site's own fit")


def _is_running_away(part: Sample, there: Quadratic) -> bool:
    """Under separation the likelihood flattens, yet each step moves some rows' log-odds by 1."""
    factor = Factor(there.hessian)
    movement = np.abs(part.x @ factor.solve(there.gradient)).max(initial=0)
    return bool(not factor.kept.all() or movement > 1e-3)


def is_near(step: Floats, errors: Floats, separated: Mask) -> bool:
    """Say whether a transcript may end a fit that has this Newton step still to take."""
    limits = np.where(separated, _RECORDED_STEP_IF_SEPARATED, _RECORDED_STEP)
    return not np.any(np.abs(step) > limits * errors)


class NoPooledFit(ConvergenceError):
    """The pooled fit's failure, which the caller puts into words, since it knows the terms."""


class PooledFit:
    """Ask every part to expand at `point` and pass the answers to `update`, until `done`.

    A short step alone does not show convergence: under separation the standard error outgrows the
    step. Terms whose variance keeps growing over a negligible step end up in `separated`.
    """

    def __init__(self, local: Sequence[Expansion], terms: Mask) -> None:
        self._terms, self._start = terms, pool(local, terms)
        self.point = self._start.point
        self.done = self.is_near = False
        self.separated = np.zeros_like(terms)
        self._variances = self._factor(self._start).inverse_diagonal()
        self._last_step = np.inf
        self._best: Expansion | None = None

    def update(self, expansions: Sequence[Expansion]) -> None:
        """Take a round's answers, which a transcript may have had at another point than `point`."""
        here = add(expansions, expansions[0].point)
        self.point, self.done, self.is_near = here.point, False, False
        if here.loglik_ratio < (self._best.loglik_ratio if self._best else 0) - 1e-6:
            self.shorten_step()
        else:
            self._advance(here)

    def shorten_step(self) -> None:
        """Move `point` back, because it overshot."""
        self.point, self.done = self._retreat(), False

    def _retreat(self) -> Floats:
        """Halve a step that overshot. A start that is worse than zero gives way to zero."""
        return (self._best.point + self.point) / 2 if self._best else np.zeros_like(self.point)

    def _advance(self, here: Expansion) -> None:
        factor = self._factor(here)
        step, variances = factor.solve(here.score), factor.inverse_diagonal()
        length = np.max(np.abs(step[self._terms]) / np.sqrt(variances[self._terms]), initial=0)
        growing = variances > _VARIANCE_GROWTH * self._variances
        self.done = bool(self._last_step < NEGLIGIBLE or (length < CONVERGED and not growing.any()))
        self.is_near, self.separated = is_near(step, np.sqrt(variances), growing), growing
        self._best, self._variances, self._last_step = here, variances, length
        self.point = here.point + step

    def _factor(self, expansion: Expansion) -> Factor:
        factor = Factor(expansion.information, ROUNDING, among=self._terms)
        if factor.rank < self._terms.sum():
            raise NoPooledFit
        return factor
