"""The centre reaches the pooled fit by Newton's method, with one step in each round."""

import math
from collections.abc import Sequence

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Mask
from .expansion import Expansion, add, pool
from .linalg import ROUNDING, Factor
from .separation import finite_terms

MAX_ROUNDS = 30
# Steps, in standard errors.
CONVERGED, NEGLIGIBLE = 0.01, 0.001
# The longest steps at which a transcript may end a fit, along a finite term and a separated one;
# and the step under which a likelihood that still rises is separated, with or without a leap.
# Transcripts rely on these, so they may grow, and must never shrink.
_RECORDED_STEP, _RECORDED_STEP_IF_SEPARATED, _SURELY_SEPARATED = 0.05, 0.005, 0.001
# Along a separating direction each Newton step multiplies the variance by about e.
_VARIANCE_GROWTH = 1.5
# A rate is not carried further than this many times the step that showed it.
_REACH = 1.5
# Below this c, suspect separation. Until it is confirmed, take two Newton steps at most.
_STEEPEST = -0.8
# Squared steps along the separating directions, in standard errors. At a rare level with O events
# where E are expected, that is (E - O)² / E, and c is O / E - 1. So under the first of these, and
# with c under its limit, O can only be zero. A leap goes to where it would be the second.
_LEAP_FROM, _LEAP_TO = 1.0, 3e-7
# A term is separated if the separating directions make this share of its variance.
_SEPARATED_SHARE = 0.3
# Changes in the information, as shares of itself. A forecast is worth trying if the change that it
# bridges is under the first. It has held if its error is under the second, and the change still to
# come is under the third. Intervals are then within about 0.005 standard errors of their limits.
_NEAR, _HELD, _SETTLED = 0.1, 0.0018, 0.005
# After one common point, the forecast is that the information does not change.
_NEAR_AT_FIRST = 0.001


class NoPooledFit(ConvergenceError):
    """The pooled fit has failed. The caller puts that into words, since it knows the terms."""


class PooledFit:
    """A PooledFit names a `point`, and is given each part's expansion there, until it is `done`.

    A short step alone does not show convergence: under separation the standard error outgrows the
    step. Terms whose variance keeps growing over a negligible step end up in `separated`. A
    transcript may end the fit once it `is_near`.
    """

    def __init__(self, local: Sequence[Expansion], terms: Mask) -> None:
        self._terms, self._start = terms, pool(local, terms)
        self.point, self.separated = self._start.point, np.zeros_like(terms)
        self.done = self.is_near = False
        self._variances = self._factor(self._start).inverse_diagonal()
        self._last_step = np.inf
        self._best: Expansion | None = None

    def update(self, expansions: Sequence[Expansion]) -> None:
        """Take a round's answers, which a transcript may have had at another point than `point`."""
        here = add(expansions, expansions[0].point)
        self.point = here.point
        if here.loglik_ratio < (self._best.loglik_ratio if self._best else 0) - 1e-6:
            self.shorten_step()
            return
        factor = self._factor(here)
        step, variances = factor.solve(here.score), factor.inverse_diagonal()
        lengths = np.abs(step) / np.sqrt(np.where(self._terms, variances, 1))
        self._advance(here, factor, lengths, variances)
        limits = np.where(self.separated, _RECORDED_STEP_IF_SEPARATED, _RECORDED_STEP)
        self.is_near, self._best = bool(np.all(lengths <= limits)), here

    def shorten_step(self) -> None:
        """Halve a step that overshot. A start that is worse than zero gives way to zero."""
        self.point = (self._best.point + self.point) / 2 if self._best else 0 * self.point
        self.done = self.is_near = False

    def _advance(self, here: Expansion, factor: Factor, lengths: Floats, variances: Floats) -> None:
        self.separated = variances > _VARIANCE_GROWTH * self._variances
        has_converged = lengths.max() < CONVERGED and not self.separated.any()
        self.done = bool(has_converged or self._last_step < NEGLIGIBLE)
        self._variances, self._last_step = variances, lengths.max()
        self.point = here.point + factor.solve(here.score)

    def _factor(self, expansion: Expansion) -> Factor:
        factor = Factor(expansion.information, ROUNDING, among=self._terms)
        if factor.rank < self._terms.sum():
            raise NoPooledFit
        return factor


class ForecastFit(PooledFit):
    """A ForecastFit steps to a forecast of the maximum, and knows the `information` there too.

    The information matrices of two rounds have axes in common. Along each, let c be the change in
    the log of the information over Newton's step, at the rate that the last step showed. The
    maximum is log(1 + c) / c such steps away. Along a separating direction c is -1 and there is
    none, so the fit leaps far out, where Newton's method would take some fifteen steps.

    If the forecast `is_settled`, it is likely to hold, so the next round can carry a request that
    needs it. The fit is `done` after a round that bore that out.
    """

    def __init__(self, first: Sequence[Expansion], terms: Mask) -> None:
        super().__init__(first, terms)
        self.information, self.is_settled = self._start.information, False
        self._confirmed, self._may_leap = self.separated, True
        if not any(each.point.any() for each in first):
            self._best = self._start.moved_to(np.zeros(len(terms)))

    def shorten_step(self) -> None:
        super().shorten_step()
        self._may_leap &= np.array_equal(self.separated, self._confirmed)
        self.information = (self._best or self._start).information
        self.separated, self.is_settled = self._confirmed, False

    def _advance(self, here: Expansion, factor: Factor, lengths: Floats, variances: Floats) -> None:
        used, expected, was_settled = self.information, self.separated, self.is_settled
        # A term that stands still was confirmed as separated by the solver that wrote a transcript.
        if self._best and np.any(expected & ~self._confirmed & (here.point == self._best.point)):
            factor = self._confirm(here, expected & ~self._confirmed)
        separating = self._step(here, factor)
        self.separated = self._confirmed | separating
        has_arrived = np.array_equal(self.separated, expected) and bool(
            np.all(lengths <= np.where(separating, NEGLIGIBLE, CONVERGED))
        )
        if has_arrived and separating.any():
            self._step(here, self._confirm(here, separating))
        self.done = (
            has_arrived
            and was_settled
            and self._change(used) < _HELD
            and self._change(here.information) < _SETTLED
        )
        self.is_settled |= self.done
        # A leap after which nothing separates has passed a finite maximum.
        if expected.any() and not self.separated.any():
            self._may_leap = False

    def _confirm(self, here: Expansion, separating: Mask) -> Factor:
        """Stop moving along the separating directions, where the score would soon be rounding."""
        self._terms = finite_terms(here.information, self._terms, separating)
        self._confirmed = self._confirmed | separating
        return self._factor(here)

    def _step(self, here: Expansion, factor: Factor) -> Mask:
        """Move to the next point, and return the terms that seem to separate the outcome."""
        if self._best is None:
            # The parts' own fits lie a standard error or more away, so their information shows
            # roughly how fast it changes. But they are no one point, from which to take a rate.
            step = factor.solve(here.score)
            self.point, self.information = here.point + step, here.information
            length = min(math.sqrt(abs(step @ here.score)), 1)
            self.is_settled = self._change(self._start.information) * length < _NEAR_AT_FIRST
            return np.zeros_like(self._terms)
        whitener = factor.whiten(np.eye(len(here.point)))
        falls, axes = np.linalg.eigh(whitener @ self._best.information @ whitener.T)
        directions = whitener.T @ axes
        loadings = here.information @ directions
        # Along each axis, in standard errors: the last step, and Newton's next.
        taken, newton = (here.point - self._best.point) @ loadings, here.score @ directions
        seen = -np.log(np.maximum(falls, ROUNDING))
        # Past the maximum, where the information has fallen away, Newton's step back is too long.
        has_overshot = (seen < -1) & (newton * taken < 0)
        has_rate = (np.abs(newton) < _REACH * np.abs(taken)) | has_overshot
        changes = seen * newton / np.where(has_rate, taken, np.inf)

        left = float(np.sum(newton[changes < _STEEPEST] ** 2))
        most = _LEAP_FROM if self._may_leap else _SURELY_SEPARATED**2
        leaps = (changes < _STEEPEST) & (left < most)
        limited = np.maximum(changes, _STEEPEST)
        steps = np.divide(np.log1p(limited), limited, out=np.ones_like(limited), where=limited != 0)
        steps[leaps], limited[leaps] = np.log(max(left / _LEAP_TO, np.e)), -1
        self.point = here.point + directions @ (steps * newton)
        self.information = here.information + loadings * np.expm1(limited * steps) @ loadings.T

        ahead, behind = (np.linalg.norm(each[~leaps]) for each in (newton, taken))
        likely = np.abs(seen[~leaps]) * (ahead / behind if ahead < behind else 1)
        bridged = max(np.abs(changes + leaps).max(initial=0), likely.max(initial=0))
        # A change that all the axes share comes from their interplay, which is not forecast.
        missed = 2 * np.median(likely) if len(likely) else 0
        self.is_settled = bool(bridged * max(ahead, 1) < _NEAR and missed < _HELD)
        shares = directions**2
        return np.asarray(shares[:, leaps].sum(axis=1) > _SEPARATED_SHARE * shares.sum(axis=1))

    def _change(self, information: Floats) -> float:
        """Return the largest share by which this differs from the forecast, in any direction."""
        factor = Factor(self.information, ROUNDING, among=self._terms)
        ratios = np.linalg.eigvalsh(factor.whiten(factor.whiten(information).T))
        return float(np.abs(ratios - 1).max(initial=0))
