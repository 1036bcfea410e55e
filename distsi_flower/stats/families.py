"""Exponential families with their canonical links. `eta` is the linear predictor."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from .arrays import Floats

FamilyName = Literal["gaussian", "binomial", "poisson"]

# A trial step can be wild. Past this its loss is enormous anyway, and its sums stay finite.
_LARGEST_EXPONENT = 150.0


class Family(ABC):
    is_quadratic = False
    """Whether one second-order expansion is the whole log-likelihood."""

    has_dispersion = True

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
        return float(np.sum((y - eta) ** 2) / 2)

    def intercept(self, y: Floats, eta: Floats) -> float:
        return float(np.mean(y - eta))


class Binomial(Family):
    has_dispersion = False

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)

    def variance(self, eta: Floats) -> Floats:
        odds = np.exp(-np.minimum(np.abs(eta), _LARGEST_EXPONENT))
        return odds / (1 + odds) ** 2

    def loss(self, y: Floats, eta: Floats) -> float:
        return float(np.sum(np.logaddexp(0, eta) - y * eta))

    def intercept(self, y: Floats, eta: Floats) -> float:
        base = logit(y.mean())
        low, high = base - eta.max() - 1, base - eta.min() + 1
        return brentq(lambda shift: np.sum(y - expit(eta + shift)), low, high, xtol=1e-15)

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
