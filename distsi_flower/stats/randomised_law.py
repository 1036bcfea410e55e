"""This module gives the law of a normal estimate, conditional on a randomised selection.

Had the estimate been z standard errors from what was seen, site k would have selected alike with
chance Φ((upper_k - z) / width_k) - Φ((lower_k - z) / width_k). The estimate's density is the
normal's times those chances. It is log-concave, so its mass lies within a few units of its mode,
and Gauss-Legendre panels that widen from there integrate it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, logsumexp, ndtr

from .arrays import Floats, Indices
from .roots import limits, rising_roots

# In standard errors.
_REACH = 12.0
_MIN_MARGIN = 1e-7
_UNBOUNDED = 1e5

# A chance narrower than this needs panels of its own, which end so many widths from its ends.
_STEEP = 0.4
_ABOUT_AN_END = np.array([-6, -2, 2, 6])

_PANELS = 9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SEARCH = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Chances:
    """Chances give each site's chance of its selection as a function of z: (estimates, sites).

    An end may be infinite. With a `width` of zero, the chance is 1 between the ends and else 0.
    """

    lower: Floats
    upper: Floats
    width: Floats

    def on(self, estimates: Indices) -> "Chances":
        return Chances(self.lower[estimates], self.upper[estimates], self.width[estimates])

    @property
    def support(self) -> tuple[Floats, Floats]:
        """The support is the range of z that no site rules out."""
        is_sharp = self.width == 0
        low = np.where(is_sharp, self.lower, -np.inf).max(axis=1, initial=-np.inf)
        high = np.where(is_sharp, self.upper, np.inf).min(axis=1, initial=np.inf)
        return np.minimum(low, -_MIN_MARGIN), np.maximum(high, _MIN_MARGIN)

    @property
    def finest_scale(self) -> Floats:
        """This is the shortest distance near z = 0 over which the chances change much."""
        low, high = self.support
        widths = np.where(self.width > 0, self.width, np.inf).min(axis=1, initial=np.inf)
        return np.asarray(np.minimum.reduce([-low, high, widths, np.full(len(low), 0.5)]))

    @property
    def breaks(self) -> Floats:
        """Breaks lie about the ends of chances that fall steeply: (estimates, points), or NaN."""
        ends, widths = np.hstack([self.lower, self.upper]), np.tile(self.width, 2)
        is_steep = np.isfinite(ends) & (widths > 0) & (widths < _STEEP)
        points = np.where(is_steep, ends, np.nan)[..., None] + widths[..., None] * _ABOUT_AN_END
        return np.asarray(points[:, is_steep.any(axis=0)].reshape(len(ends), -1))

    def log_product(self, z: Floats) -> Floats:
        """Return the log of the chances' product, at (estimates, points) within the support."""
        i, k = np.nonzero((self.width > 0) & (np.isfinite(self.lower) | np.isfinite(self.upper)))
        width = self.width[i, k, None]
        low, high = (self.lower[i, k, None] - z[i]) / width, (self.upper[i, k, None] - z[i]) / width
        # Mirrored into the lower tail, where the difference keeps its digits.
        low, high = np.minimum(low, -high), np.minimum(high, -low)
        low = np.minimum(low, high - _MIN_MARGIN)
        chances = ndtr(high) - ndtr(low)
        logs = np.log(np.maximum(chances, 1e-290))
        if (is_far := chances < 1e-290).any():
            near, far = log_ndtr(high[is_far]), log_ndtr(low[is_far])
            logs[is_far] = near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))
        total = np.zeros(z.shape)
        if len(i):
            starts = np.flatnonzero(np.diff(i, prepend=-1))
            total[i[starts]] = np.add.reduceat(logs, starts)
        return total


class RandomisedLaw:
    """A RandomisedLaw corrects several coefficients, each in standard errors from its estimate.

    Whatever the level, the ends of an interval leave the mass near what was seen. So one grid about
    zero serves the estimate and both ends.
    """

    def __init__(self, chances: Chances) -> None:
        self._z, log_weights = _grid(
            np.zeros(len(chances.width)), chances.finest_scale, *chances.support, chances.breaks
        )
        self._log_mass = log_weights - self._z**2 / 2 + chances.log_product(self._z)
        zeros = np.zeros(len(self._z))
        self.estimates = rising_roots(lambda at, i: self._moments(at, i)[0], zeros, zeros + 1)
        self._sd = np.sqrt(self._moments(self.estimates, np.arange(len(zeros)))[1])
        self.std_errors = 1 / self._sd

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return the limits. One that is over 100,000 standard errors out is made infinite."""
        target = np.log((1 - level) / (1 + level))
        return limits(self._log_odds_above, target, self.estimates, 1.8 * self._sd, _UNBOUNDED)

    def _moments(self, coefficient: Floats, i: Indices) -> tuple[Floats, Floats]:
        z = self._z[i]
        log_mass = self._log_mass[i] + coefficient[:, None] * z
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        mean = np.vecdot(mass, z)
        return mean, np.vecdot(mass, (z - mean[:, None]) ** 2)

    def _log_odds_above(self, coefficient: Floats, i: Indices) -> Floats:
        log_mass = self._log_mass[i] + coefficient[:, None] * self._z[i]
        below, above = logsumexp(log_mass.reshape(len(i), 2, -1), axis=2).T
        return np.asarray(above - below)


def tails(chances: Chances, seen: Floats, df: Indices | None = None) -> tuple[Floats, Floats]:
    """Return the chances of a statistic below and above the one `seen`, if there is no effect.

    Before the selection the statistic is standard normal or, given `df`, χ with so many degrees of
    freedom. Each side gets a grid about its own peak, so a tiny tail keeps its digits.
    """
    low, high = chances.support
    power = np.zeros(len(seen)) if df is None else df - 1.0
    low = low if df is None else np.maximum(low, -seen)

    def log_density(z: Floats) -> Floats:
        statistic = seen[:, None] + z
        radial = power[:, None] * np.log(np.maximum(np.abs(statistic), 1e-300))
        return np.asarray(radial - statistic**2 / 2 + chances.log_product(z))

    reach = np.abs(seen) + np.sqrt(power) + _REACH
    # Far out, the density falls by a factor of e in about 1/seen.
    scale = np.minimum(chances.finest_scale, 2 / reach)
    masses, zeros = [], np.zeros(len(seen))
    for start, end in ((np.maximum(low, -reach), zeros), (zeros, np.minimum(high, reach))):
        z, log_weights = _grid(_peak(log_density, start, end), scale, start, end, chances.breaks)
        masses.append(logsumexp(log_weights + log_density(z), axis=1))
    return expit(masses[0] - masses[1]), expit(masses[1] - masses[0])


def _peak(log_density: Callable[[Floats], Floats], start: Floats, end: Floats) -> Floats:
    """Find each concave function's peak between its ends: roughly, or exactly if at an end."""
    rows = np.arange(len(start))
    while True:
        z = start[:, None] + (end - start)[:, None] * _SEARCH
        best = log_density(z).argmax(axis=1)
        if not np.any(end - start >= 4):
            return np.asarray(z[rows, best])
        start, end = z[rows, np.maximum(best - 1, 0)], z[rows, np.minimum(best + 1, z.shape[1] - 1)]


def _grid(
    centre: Floats, scale: Floats, low: Floats, high: Floats, breaks: Floats
) -> tuple[Floats, Floats]:
    """Return nodes and log weights, (estimates, nodes): half below each `centre`, half above.

    The panels widen from `scale` at the centre, are cut at `breaks`, and stop at `low` and `high`.
    """
    widening = scale[:, None] * (_REACH / scale[:, None]) ** np.linspace(0, 1, _PANELS)
    ends = np.column_stack([np.zeros(len(centre)), widening])
    sides = np.array([[-1], [1]])
    cuts = np.fmin(np.fmax(sides * (breaks - centre[:, None])[:, None], 0), _REACH)
    ends = np.sort(np.concatenate([np.stack([ends, ends], axis=1), cuts], axis=2))
    ends = np.minimum(ends, np.column_stack([centre - low, high - centre])[:, :, None])
    halves = np.diff(ends)[..., None] / 2
    distances = ends[..., :-1, None] + halves * (1 + _NODES)
    z = centre[:, None, None, None] + sides[..., None] * distances
    with np.errstate(divide="ignore"):
        log_weights = np.log(halves * _WEIGHTS)
    return z.reshape(len(centre), -1), log_weights.reshape(len(centre), -1)
