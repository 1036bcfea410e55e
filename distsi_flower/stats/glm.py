"""Under a generalised linear model, a sample's log-likelihood is a sum over its rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .arrays import Floats, Indices, Mask
from .sample import Sample

if TYPE_CHECKING:
    from .families import Glm

# So that no row's influence is more than doubled.
_MAX_LEVERAGE = 0.75


@dataclass(frozen=True)
class GlmSample(Sample):
    family: "Glm"

    @property
    def is_informative(self) -> bool:
        if not self.has_intercept:
            return self.rows > 0
        return self.rows > 1 and self.family.has_finite_intercept(self.y)

    def loss(self, eta: Floats) -> float:
        return self.family.loss(self.y, eta)

    def residuals(self, eta: Floats) -> Floats:
        return self.y - self.family.mean(eta)

    def weights(self, eta: Floats) -> Floats:
        return self.family.variance(eta)

    def weight_ratios(self, eta: Floats) -> Floats:
        return self.weights(eta) / self._null_weights

    def information(self, eta: Floats) -> Floats:
        if self.family.is_quadratic:
            return self.gram
        weights = self.weights(eta)
        centred, roots = self._centred(self.x, weights), np.sqrt(weights)[:, None]
        # In place, unless that would change `x`.
        weighted = np.multiply(centred, roots, out=None if centred is self.x else centred)
        return np.asarray(weighted.T @ weighted)

    def cross_information(self, eta: Floats, columns: Indices) -> Floats:
        if self.family.is_quadratic:
            return self.design.transpose_times(self.design.on(columns))
        weights = self.weights(eta)
        weighted = self._centred(self.design.on(columns), weights)
        weighted *= weights[:, None]
        return self.design.transpose_times(weighted)

    def profile_adjustment(self, eta: Floats) -> tuple[float, Floats]:
        """Add half the log of the intercept's information, which only the binomial needs."""
        if not (self.has_intercept and self.family.is_binary):
            return super().profile_adjustment(eta)
        weights = self.weights(eta)
        shares = weights / weights.sum()
        tilt = shares * (0.5 - self.family.mean(eta))
        ratio = weights.sum() / self._null_weights.sum()
        return math.log(ratio) / 2, self.x.T @ (tilt - tilt.sum() * shares)

    def row_scores(self, eta: Floats) -> Floats:
        return self._centred(self.x, self.weights(eta)) * self.residuals(eta)[:, None]

    def influences(self, eta: Floats, inverse: Floats) -> Floats:
        weights = self.weights(eta)
        centred = self._centred(self.x, weights)
        influences = (inverse @ centred.T).T  # In column order, as `x` is.
        distances = np.einsum("ij,ij->i", influences, centred)
        leverage = self.has_intercept / self.rows + weights * distances
        scaled = self.residuals(eta) / np.sqrt(1 - np.clip(leverage, 0, _MAX_LEVERAGE))
        influences *= scaled[:, None]
        return np.asarray(influences)

    def scores_times(self, eta: Floats, multipliers: Floats) -> Floats:
        weighted = self.residuals(eta)[:, None] * multipliers
        if self.has_intercept:
            weights = self.weights(eta)
            weighted -= np.outer(weighted.sum(axis=0), weights / weights.sum()).T
        return self.design.transpose_times(weighted)

    def pearson(self, eta: Floats) -> float:
        return float(np.sum(self.residuals(eta) ** 2 / self.weights(eta)))

    def residual_sd(self, eta: Floats) -> float:
        return float(self.residuals(eta).std())

    def test_loss(self, is_test: Mask, training: Sample, coefficients: Floats) -> float:
        eta = self.offset + self.x @ coefficients
        if self.has_intercept:
            eta += self.family.intercept(training.y, eta[~is_test])
        return self.family.loss(self.y[is_test], eta[is_test])

    @cached_property
    def _null_weights(self) -> Floats:
        return self.weights(self.null_eta)

    def _with_intercept(self, eta: Floats) -> Floats:
        return eta + self.family.intercept(self.y, eta) if self.has_intercept else eta

    def _centred(self, x: Floats, weights: Floats) -> Floats:
        """Subtract what the intercept explains. With no intercept, return `x` itself."""
        return x - weights @ x / weights.sum() if self.has_intercept else x
