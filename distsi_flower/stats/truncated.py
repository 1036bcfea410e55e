"""Normal laws cut to windows, in a form that keeps its digits for any window and any mean."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx

from .arrays import Floats

# Standard deviations beyond which a normal has no mass that a float can see.
_FAR = 9.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Truncated:
    """Each law as that of y, the distance from the window's likelier end, in standard deviations.

    The density of y is proportional to exp(-slope·y - y²/2) on [0, width]. `sign` is 1 where y
    grows with the variable, and -1 where it falls. All arrays have one shape.
    """

    slope: Floats
    width: Floats
    observed: Floats
    sign: Floats

    @classmethod
    def of(cls, mean: Floats, below: Floats, above: Floats) -> "Truncated":
        """The mean, and the room below and above, are measured from the observed value."""
        sign = np.where(above - mean >= below + mean, 1.0, -1.0)
        near, far = np.where(sign > 0, below, above), np.where(sign > 0, above, below)
        observed = np.minimum(near, _FAR - sign * mean)
        slope = np.maximum(-sign * mean - near, -_FAR)
        return cls(slope, np.minimum(observed + far, 2 * _FAR), observed, sign)

    def log_density(self) -> Floats:
        """At the observed value."""
        mass = self._integral(self.slope).real
        return np.asarray(-self.observed * (self.slope + self.observed / 2) - np.log(mass))

    def moments(self) -> tuple[Floats, Floats]:
        """The observed value less the mean, and the variance.

        By quadrature, since the closed forms cancel to nothing in a narrow or a far window.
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
        """Of the variable less its observed value. `frequency` may have one more leading axis."""
        turn = 1j * self.sign * frequency
        ratio = self._integral(self.slope - turn) / self._integral(self.slope)
        return np.asarray(ratio * np.exp(-turn * self.observed))

    def _integral(self, slope: np.ndarray) -> np.ndarray:
        """∫ exp(-slope·y - y²/2) dy over the window, up to a constant factor."""
        cut = np.exp(-self.width * (slope + self.width / 2))
        return np.asarray(
            erfcx(slope / np.sqrt(2)) - cut * erfcx((slope + self.width) / np.sqrt(2))
        )
