"""Exponential families with their canonical links. `eta` is the linear predictor."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from .arrays import Floats

FamilyName = Literal["gaussian", "binomial", "poisson"]

# A trial step can be wild. Past this its loss is enormous anyway, and its sums stay finite.
_LARGEST_EXPONENT = 150.0
_EXP_OVERFLOWS = 709.0

# Enough to close any bracket of floats.
_MOST_BISECTIONS = 2200


class Family(ABC):
    is_quadratic = False
    """Whether one second-order expansion is the whole log-likelihood."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """The variance at unit dispersion, which is also a row's weight in the information."""

    @abstractmethod
    def loss(self, y: Floats, eta: Floats) -> float:
        """The negative log-likelihood at unit dispersion, up to a constant."""

    @abstractmethod
    def intercept(self, y: Floats, eta: Floats) -> float:
        """The constant that, added to `eta`, maximises the likelihood."""

    def has_finite_intercept(self, y: Floats) -> bool:
        return True


class Gaussian(Family):
    is_quadratic = True

    def mean(self, eta: Floats) -> Floats:
        return eta

    def variance(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def loss(self, y: Floats, eta: Floats) -> float:
        return float((y - eta) @ (y - eta) / 2)

    def intercept(self, y: Floats, eta: Floats) -> float:
        return float(np.mean(y - eta))


class Binomial(Family):
    def mean(self, eta: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, _EXP_OVERFLOWS))))

    def variance(self, eta: Floats) -> Floats:
        odds = np.exp(-np.minimum(np.abs(eta), _LARGEST_EXPONENT))
        return np.asarray(odds / (1 + odds) ** 2)

    def loss(self, y: Floats, eta: Floats) -> float:
        # Several times quicker than logaddexp.
        return float((np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0) - y * eta)).sum())

    def intercept(self, y: Floats, eta: Floats) -> float:
        """Newton's method, which bisects its bracket whenever a step would leave it."""
        events, base = float(y.sum()), float(np.log(y.mean() / (1 - y.mean())))
        low, high = base - float(eta.max()), base - float(eta.min())
        shift = base - float(eta.mean())
        for _ in range(_MOST_BISECTIONS):
            risks = self.mean(eta + shift)
            excess, slope = float(risks.sum()) - events, float(risks @ (1 - risks))
            low, high = (low, shift) if excess > 0 else (shift, high)
            if abs(excess) <= 1e-8 * slope:
                return shift - excess / slope if excess else shift
            is_inside = abs(excess) < slope * (high - low) / 2
            shift = shift - excess / slope if is_inside else (low + high) / 2
            if not low < shift < high:
                break
        return shift

    def has_finite_intercept(self, y: Floats) -> bool:
        return bool(y.min() < y.max())


class Poisson(Family):
    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def loss(self, y: Floats, eta: Floats) -> float:
        return float(np.sum(self.mean(eta) - y * eta))

    def intercept(self, y: Floats, eta: Floats) -> float:
        top = eta.max()
        return float(np.log(y.sum() / np.exp(eta - top).sum()) - top)

    def has_finite_intercept(self, y: Floats) -> bool:
        return bool(y.any())


FAMILIES: dict[FamilyName, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
}
