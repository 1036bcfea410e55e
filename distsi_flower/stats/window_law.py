"""This module infers a coefficient from independent normal estimates, each cut to its own window.

Their precision-weighted sum S is sufficient. Its characteristic function, taken once at the
conditional MLE, gives the tail probability at every other value by exponential tilting. At the MLE
the observed S is the mean, so the series converges fast and far tails keep their relative accuracy.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, ndtri, ndtri_exp

from .arrays import Floats, Indices
from .roots import limits, rising_roots

# In standard deviations. A window's end is never nearer than rounding can tell.
_MIN_MARGIN = 1e-9
_UNBOUNDED = 1e6

# A log-concave law has no mass to speak of beyond this many standard deviations.
_HALF_PERIOD = 10.0
_TERMS = 80

# Standard deviations beyond which a normal has no mass that a float can see.
_FAR = 9.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_FREQUENCIES = np.pi / _HALF_PERIOD * np.arange(1, _TERMS + 1)
# Damps the ripples from a jump in the density, which a lone part has at its window's ends.
_DAMPING = np.exp(-12 * (np.arange(1, _TERMS + 1) / _TERMS) ** 8)


@dataclass(frozen=True)
class Windows:
    """Windows hold each part's estimate of each coefficient, and its window: (coefficients, parts).

    The margins `below` and `above` each estimate may be infinite. `sds` is NaN where a part says
    nothing about a coefficient.
    """

    estimates: Floats
    sds: Floats
    below: Floats
    above: Floats

    def on(self, coefficients: Indices) -> "Windows":
        return Windows(*(each[coefficients] for each in vars(self).values()))


@dataclass(frozen=True)
class Truncated:
    """Truncated normal laws are held as laws of y, the distance in SDs from the likelier end.

    The density of y is proportional to exp(-slope·y - y²/2) on [0, width]. `sign` is 1 where y
    grows with the variable, and -1 where it falls. All arrays have one shape.
    """

    slope: Floats
    width: Floats
    observed: Floats
    sign: Floats

    @classmethod
    def of(cls, mean: Floats, below: Floats, above: Floats) -> "Truncated":
        """Make the laws from means and margins that are measured from the observed value."""
        sign = np.where(above - mean >= below + mean, 1.0, -1.0)
        near, far = np.where(sign > 0, below, above), np.where(sign > 0, above, below)
        observed = np.minimum(near, _FAR - sign * mean)
        slope = np.maximum(-sign * mean - near, -_FAR)
        return cls(slope, np.minimum(observed + far, 2 * _FAR), observed, sign)

    def log_density(self) -> Floats:
        """Return the log density at the observed value."""
        mass = self._integral(self.slope).real
        return np.asarray(-self.observed * (self.slope + self.observed / 2) - np.log(mass))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the observed value less the mean, and the variance.

        Both come from quadrature, since the closed forms lose all digits in a narrow or far window.
        """
        rise = np.maximum(self.slope, 0)
        reach = _FAR**2 / (rise + np.sqrt(rise**2 + _FAR**2)) + (rise - self.slope)
        y = np.minimum(self.width, reach)[..., None] * ((_NODES + 1) / 2)
        weights = _WEIGHTS * np.exp(-y * (self.slope[..., None] + y / 2))
        weights /= weights.sum(axis=-1, keepdims=True)
        mean = np.einsum("...i,...i->...", weights, y)
        variance = np.einsum("...i,...i->...", weights, (y - mean[..., None]) ** 2)
        return self.sign * (self.observed - mean), variance

    def characteristic(self, frequency: Floats) -> NDArray[np.complex128]:
        """Return the characteristic function of the variable less its observed value.

        `frequency` may have one more leading axis than the laws.
        """
        turn = 1j * self.sign * frequency
        ratio = self._integral(self.slope - turn) / self._integral(self.slope)
        return np.asarray(ratio * np.exp(-turn * self.observed))

    def _integral(self, slope: np.ndarray) -> np.ndarray:
        """Return ∫ exp(-slope·y - y²/2) dy over the window, up to a constant factor."""
        cut = np.exp(-self.width * (slope + self.width / 2))
        near, far = erfcx(slope / np.sqrt(2)), erfcx((slope + self.width) / np.sqrt(2))
        return np.asarray(near - cut * far)


class WindowLaw:
    """A WindowLaw is the law of the parts' weighted sum given their windows, for each coefficient.

    Every coefficient needs at least one part. Inside, each is in its own naive z-scale. The
    `estimates` are the conditional MLEs.
    """

    def __init__(self, windows: Windows) -> None:
        used = np.isfinite(windows.sds)
        precision = np.where(used, 1 / windows.sds, 0)
        estimates = np.where(used, windows.estimates, 0)
        self._unit = 1 / np.linalg.norm(precision, axis=1)
        self._weight = precision * self._unit[:, None]
        self._origin = np.sum(self._weight**2 * estimates, axis=1)
        self._offset = (self._origin[:, None] - estimates) * precision
        self._below = np.where(used, np.maximum(windows.below / windows.sds, _MIN_MARGIN), np.inf)
        self._above = np.where(used, np.maximum(windows.above / windows.sds, _MIN_MARGIN), np.inf)
        self._all = np.arange(len(used))
        self._best = rising_roots(self._shortfall, np.zeros(len(used)), np.ones(len(used)))
        laws = self._laws(self._best, self._all)
        self._spread = np.sqrt(np.sum(self._weight**2 * laws.moments()[1], axis=1))
        self._peak = laws.log_density()
        frequencies = _FREQUENCIES[:, None, None] * self._weight / self._spread[:, None]
        self._series = laws.characteristic(frequencies).prod(axis=2).T * _DAMPING
        self.estimates = self._origin + self._unit * self._best
        self.std_errors = self._unit / self._spread

    def normal_scores(self, values: Floats) -> Floats:
        """Return Φ⁻¹ of the chance that S exceeds what was seen, at these coefficients."""
        return self._score((values - self._origin) / self._unit, self._all)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return the limits. One over a million naive standard errors out is made infinite."""
        target = ndtri((1 - level) / 2)
        lower, upper = limits(self._score, target, self._best, self._spread, _UNBOUNDED)
        return self._origin + self._unit * lower, self._origin + self._unit * upper

    def _laws(self, value: Floats, i: Indices) -> Truncated:
        mean = self._offset[i] + self._weight[i] * value[..., None]
        return Truncated.of(mean, self._below[i], self._above[i])

    def _shortfall(self, value: Floats, i: Indices) -> Floats:
        """Return the mean of S less its observed value."""
        return np.asarray(-np.sum(self._weight[i] * self._laws(value, i).moments()[0], axis=-1))

    def _score(self, value: Floats, i: Indices) -> Floats:
        side = np.where(value > self._best[i], 1.0, -1.0)
        tilt = np.maximum(np.abs(value - self._best[i]) * self._spread[i], 1e-300)
        # The smaller tail is the likelihood ratio times ∫ exp(-tilt·x) density(x) dx, on its side.
        rates = tilt[..., None] - 1j * side[..., None] * _FREQUENCIES
        ends = np.exp(-tilt * _HALF_PERIOD)[..., None] * (-1.0) ** np.arange(1, _TERMS + 1)
        waves = np.sum(self._series[i] * (1 - ends) / rates, axis=-1).real
        integral = (-np.expm1(-tilt * _HALF_PERIOD) / tilt + 2 * waves) / (2 * _HALF_PERIOD)
        ratio = np.sum(self._laws(value, i).log_density() - self._peak[i], axis=-1)
        return np.asarray(-side * ndtri_exp(np.minimum(ratio, 0) + np.log(integral)))
