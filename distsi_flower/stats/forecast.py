"""The pooled fit in fewer rounds, by a forecast of the maximum and of the information there.

The information matrices of two rounds have axes in common, along which both are diagonal. The
forecast takes the information along each axis to be exponential in the distance, at the rate that
the last step showed. For a rare level that is nearly exact, and there Newton's method is slowest.

Let c be the change in the log of that information over Newton's step. The maximum is then
log(1 + c) / c such steps away. Along a separating direction c is -1, and there is no maximum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Mask
from .expansion import Expansion
from .fit import CONVERGED, NEGLIGIBLE, PooledFit, is_near
from .linalg import ROUNDING, Factor
from .separation import finite_terms

# A rate is not carried further than this many times the step that showed it.
_REACH = 1.5

# Under this, c is taken for -1 or, if it is too soon to tell, the step is twice Newton's.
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


@dataclass(frozen=True)
class Forecast:
    """The `point` of the maximum, or far out along any separating direction, and what is there.

    It `is_near` if it is likely to hold.
    """

    point: Floats
    information: Floats
    separated: Mask
    is_near: bool


class ForecastFit(PooledFit):
    """A `PooledFit` that steps to its `forecast`, and is `done` after each round that bore one out.

    So a round can carry a request that needs the fit, and the same round's answers check the fit.
    Terms are `separated` once the likelihood still rises along them where the step is negligible.
    """

    def __init__(self, first: Sequence[Expansion], terms: Mask) -> None:
        super().__init__(first, terms)
        self.forecast = Forecast(self.point, self._start.information, self.separated, False)
        self._may_leap = True
        if not any(each.point.any() for each in first):
            self._best = self._start.moved_to(np.zeros(len(terms)))

    def _retreat(self) -> Floats:
        self._may_leap &= np.array_equal(self.forecast.separated, self.separated)
        information = (self._best or self._start).information
        self.forecast = Forecast(super()._retreat(), information, self.separated, False)
        return self.forecast.point

    def _advance(self, here: Expansion) -> None:
        factor, old = self._factor(here), self.forecast
        step, errors = factor.solve(here.score), np.sqrt(factor.inverse_diagonal())
        new = self._forecast(here, factor)
        separated = self.separated | new.separated
        has_arrived = np.array_equal(separated, old.separated) and bool(
            np.all(np.abs(step) <= np.where(new.separated, NEGLIGIBLE, CONVERGED) * errors)
        )
        if has_arrived and new.separated.any():
            # Any further out, the score along a separating direction would be mere rounding.
            self._terms = finite_terms(here.information, self._terms, new.separated)
            self.separated = separated
            new = self._forecast(here, self._factor(here))
        self.done = bool(
            has_arrived
            and old.is_near
            and _change(old.information, new.information, self._terms) < _HELD
            and _change(here.information, new.information, self._terms) < _SETTLED
        )
        self.is_near = is_near(step, errors, separated)
        # A leap after which nothing separates has passed a finite maximum.
        if old.separated.any() and not separated.any():
            self._may_leap = False
        self.forecast = replace(new, separated=separated, is_near=new.is_near or self.done)
        self._best, self.point = here, new.point

    def _forecast(self, here: Expansion, factor: Factor) -> Forecast:
        if self._best:
            return _extrapolate(self._best, here, factor, may_leap=self._may_leap)
        # The parts' own fits lie a standard error or more away, so their information shows how
        # fast it changes. But they are no one point, from which to forecast that change.
        step = factor.solve(here.score)
        change = _change(self._start.information, here.information, self._terms)
        will_hold = change * min(math.sqrt(abs(step @ here.score)), 1) < _NEAR_AT_FIRST
        return Forecast(here.point + step, here.information, self.separated, will_hold)


def _extrapolate(before: Expansion, here: Expansion, factor: Factor, *, may_leap: bool) -> Forecast:
    """`factor` is that of the information `here`, on the terms that are fitted."""
    whitener = factor.whiten(np.eye(len(here.point)))
    falls, axes = np.linalg.eigh(whitener @ before.information @ whitener.T)
    directions = whitener.T @ axes
    loadings = here.information @ directions
    # Along each axis, in standard errors: the last step, and Newton's next.
    taken, newton = (here.point - before.point) @ loadings, here.score @ directions
    seen = -np.log(np.maximum(falls, ROUNDING))
    # Past the maximum, where the information has fallen away, Newton's step back is far too long.
    has_overshot = (seen < -1) & (newton * taken < 0)
    has_rate = (np.abs(newton) < _REACH * np.abs(taken)) | has_overshot
    changes = seen * newton / np.where(has_rate, taken, np.inf)

    is_steep = changes < _STEEPEST
    left = float(np.sum(newton[is_steep] ** 2))
    separating = is_steep & (left < (_LEAP_FROM if may_leap else NEGLIGIBLE**2))
    limited = np.maximum(changes, _STEEPEST)
    steps = np.divide(np.log1p(limited), limited, out=np.ones_like(limited), where=limited != 0)
    steps[separating], limited[separating] = np.log(max(left / _LEAP_TO, np.e)), -1

    ahead, behind = (np.linalg.norm(each[~separating]) for each in (newton, taken))
    expected = np.abs(seen[~separating]) * (ahead / behind if ahead < behind else 1)
    bridged = max(np.abs(changes + separating).max(initial=0), expected.max(initial=0))
    # A change that all the axes share comes from their interplay, which the forecast leaves out.
    missed = 2 * np.median(expected) if len(expected) else 0
    variances = directions**2
    return Forecast(
        here.point + directions @ (steps * newton),
        here.information + loadings * np.expm1(limited * steps) @ loadings.T,
        variances[:, separating].sum(axis=1) > _SEPARATED_SHARE * variances.sum(axis=1),
        bool(bridged * max(ahead, 1) < _NEAR and missed < _HELD),
    )


def _change(information: Floats, reference: Floats, terms: Mask) -> float:
    """The most that the two differ along any combination of the terms, as a share of the second."""
    factor = Factor(reference, ROUNDING, among=terms)
    ratios = np.linalg.eigvalsh(factor.whiten(factor.whiten(information).T))
    return float(np.abs(ratios - 1).max(initial=0))
