"""A block of rows with its own intercept. Everything here runs at a site."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Floats, Indices
from .families import Family


@dataclass(frozen=True)
class Part:
    """`x` is (rows, columns); `y` and `offset` are (rows,). Build one with `Part.of`."""

    family: Family
    x: Floats
    y: Floats
    offset: Floats
    has_intercept: bool

    @classmethod
    def of(
        cls,
        family: Family,
        x: Floats,
        y: Floats,
        offset: Floats,
        *,
        has_intercept: bool,
        overwrite_x: bool = False,
    ) -> "Part":
        if has_intercept and len(y):
            # The intercept absorbs any shift. Taking off a row first makes a constant column
            # exactly zero, and keeps the digits of a column that lies far from zero.
            x = np.subtract(x, x[0].copy(), out=x if overwrite_x else None)
            x -= x.mean(axis=0)
        return cls(family, x, y, offset, has_intercept)

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def is_informative(self) -> bool:
        """Whether the rows say anything about slopes. With no events, for one, they do not."""
        if not self.has_intercept:
            return self.rows > 0
        return self.rows > 1 and self.family.has_finite_intercept(self.y)

    @cached_property
    def column_sds(self) -> Floats:
        centred = self.x if self.has_intercept else self.x - self.x[0]
        mean_square = np.einsum("ij,ij->j", centred, centred) / self.rows
        return np.asarray(np.sqrt(np.maximum(mean_square - centred.mean(axis=0) ** 2, 0)))

    def on(self, columns: Indices) -> "Part":
        return replace(self, x=self.x[:, columns])

    def predict(self, coefficients: Floats) -> Floats:
        """The linear predictor, with the intercept fitted afresh."""
        eta = self.offset + self.x @ coefficients
        return eta + self.family.intercept(self.y, eta) if self.has_intercept else eta

    def loss(self, eta: Floats) -> float:
        return self.family.loss(self.y, eta)

    def residuals(self, eta: Floats) -> Floats:
        return self.y - self.family.mean(eta)

    def score(self, eta: Floats) -> Floats:
        return self.x.T @ self.residuals(eta)

    def information(self, eta: Floats) -> Floats:
        """The observed information for the slopes, with the intercept profiled out."""
        weights = self.family.variance(eta)
        x = self.x - weights @ self.x / weights.sum() if self.has_intercept else self.x
        weighted = x * np.sqrt(weights)[:, None]
        return weighted.T @ weighted
