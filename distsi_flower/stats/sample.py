"""The solvers and the methods see a site's rows only as a Sample.

`glm` and `cox` supply the likelihoods. Everything here runs at a site.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .arrays import Floats, Indices, Mask
from .design_matrix import DesignMatrix

if TYPE_CHECKING:
    from .families import Family


@dataclass(frozen=True)
class Sample(ABC):
    """A Sample is some of a site's rows, with their likelihood. `of` and `on_demand` make one.

    `design` is (rows, columns); `y` and `offset` are (rows,). The likelihood need not be a sum over
    rows. It depends on the coefficients only through the linear predictor, `eta`. With
    `has_intercept`, its own intercept or baseline hazard is profiled out of all it returns.
    """

    family: "Family"
    design: DesignMatrix
    y: Floats
    offset: Floats
    has_intercept: bool

    flat_below: ClassVar[float] = 4 * np.finfo(float).eps.item()
    """A score under this share of its terms' size is rounding error."""

    @staticmethod
    def of(
        family: "Family",
        x: Floats,
        y: Floats,
        offset: Floats,
        *,
        has_intercept: bool,
        follow_up: Indices | None = None,
        overwrite_x: bool = False,
    ) -> "Sample":
        """Make a sample, centred if it has an intercept. `RiskSets` describes `follow_up`."""
        if has_intercept and len(y):
            x = _centred(x, in_place=overwrite_x)
        return family.part(DesignMatrix.of(x), y, offset, has_intercept, follow_up)

    @staticmethod
    def on_demand(
        family: "Family",
        build: Callable[[Indices], Floats],
        columns: int,
        y: Floats,
        offset: Floats,
        *,
        has_intercept: bool,
        follow_up: Indices | None = None,
    ) -> "Sample":
        """Make a sample as `of` does, but `build` each of its `columns` on first use."""

        def centred(positions: Indices) -> Floats:
            return _centred(build(positions), in_place=True)

        design = DesignMatrix(len(y), columns, centred if has_intercept else build)
        return family.part(design, y, offset, has_intercept, follow_up)

    @property
    def x(self) -> Floats:
        """This is the design as an array. On all of a long table's columns, it doubles memory."""
        return self.design.values

    @property
    def rows(self) -> int:
        return len(self.y)

    @cached_property
    def column_sds(self) -> Floats:
        if self.has_intercept:
            return self.column_norms / math.sqrt(self.rows)
        squares, sums = self.column_norms**2, self.design.transpose_times(np.ones(self.rows))
        variances = (squares - sums**2 / self.rows) / self.rows
        # Far from zero, that difference has lost its digits.
        if len(rough := np.flatnonzero(variances < 1e-4 * squares / self.rows)):
            x = self.design.on(rough)
            variances[rough] = (x - x[0]).var(axis=0)
        return np.asarray(np.sqrt(variances))

    @property
    def column_norms(self) -> Floats:
        return self.design.norms

    @cached_property
    def gram(self) -> Floats:
        """This is X'X, which is affordable only for a sample cut down to a few columns."""
        return self.x.T @ self.x

    @cached_property
    def null_eta(self) -> Floats:
        """This is the linear predictor with no slopes."""
        return self._with_intercept(self.offset)

    @cached_property
    def null_loss(self) -> float:
        return self.loss(self.null_eta)

    def on(self, columns: Indices) -> Self:
        """Return the sample on these columns: itself, with its caches, if they are all in order."""
        if np.array_equal(columns, np.arange(self.design.columns)):
            return self
        return replace(self, design=DesignMatrix.of(self.design.on(columns)))

    def on_rows(self, rows: Mask | Indices) -> "Sample":
        return Sample.of(
            self.family,
            self.x[rows],
            self.y[rows],
            self.offset[rows],
            has_intercept=self.has_intercept,
            follow_up=self._follow_up_of(rows),
            overwrite_x=True,
        )

    def predict(self, coefficients: Floats) -> Floats:
        """Return the linear predictor, with any intercept fitted afresh."""
        if not coefficients.any():
            return self.null_eta
        return self._with_intercept(self.offset + self.x @ coefficients)

    def score(self, eta: Floats) -> Floats:
        return self.design.transpose_times(self.residuals(eta))

    def noise(self, eta: Floats) -> float:
        """Return the root of a rough estimate of the dispersion."""
        return float(np.sqrt(np.sum(self.residuals(eta) ** 2) / np.sum(self.weights(eta))))

    def profile_adjustment(self, eta: Floats) -> tuple[float, Floats]:
        """Return what the modified profile likelihood adds to the log-likelihood and the score.

        Without it, an intercept for each of many small samples can bias the slopes.
        """
        return 0.0, np.zeros(self.design.columns)

    @property
    @abstractmethod
    def is_informative(self) -> bool:
        """This is true if the rows say anything about slopes. Rows with no events do not."""

    @abstractmethod
    def loss(self, eta: Floats) -> float:
        """Return the negative log-likelihood at unit dispersion, up to a constant."""

    @abstractmethod
    def residuals(self, eta: Floats) -> Floats:
        """Return the log-likelihood's gradient in `eta`: each outcome less its expectation."""

    @abstractmethod
    def weights(self, eta: Floats) -> Floats:
        """Return each row's weight in the information."""

    @abstractmethod
    def weight_ratios(self, eta: Floats) -> Floats:
        """Return the factor by which the slopes change each row's weight."""

    @abstractmethod
    def information(self, eta: Floats) -> Floats:
        """Return the observed information for the slopes."""

    @abstractmethod
    def cross_information(self, eta: Floats, columns: Indices) -> Floats:
        """Return the information between all columns and these: (all, `columns`)."""

    @abstractmethod
    def row_scores(self, eta: Floats) -> Floats:
        """Return each row's share of the score: (rows, columns)."""

    @abstractmethod
    def influences(self, eta: Floats, inverse: Floats) -> Floats:
        """Return each row's influence on a fit with this `inverse` information: (rows, columns).

        It is the row's score times `inverse`, over the root of one less its leverage.
        """

    @abstractmethod
    def scores_times(self, eta: Floats, multipliers: Floats) -> Floats:
        """Return Σ r_i m_i' over rows, for scores r_i and `multipliers` (rows, k): (columns, k)."""

    @abstractmethod
    def pearson(self, eta: Floats) -> float:
        """Return the Pearson statistic, or zero for a likelihood that has no dispersion."""

    @abstractmethod
    def residual_sd(self, eta: Floats) -> float:
        """Return the spread of one row's residual, by which the Lasso's penalty is scaled."""

    @abstractmethod
    def test_loss(self, is_test: Mask, training: "Sample", coefficients: Floats) -> float:
        """Return the test rows' loss, at coefficients that were fitted to the `training` rest."""

    def _with_intercept(self, eta: Floats) -> Floats:
        return eta

    def _follow_up_of(self, rows: Mask | Indices) -> Indices | None:
        return None


def _centred(x: Floats, *, in_place: bool) -> Floats:
    """Centre the columns, which changes only the intercept.

    Taking off a row first makes a constant column exactly zero, and keeps the digits of a column
    that lies far from zero.
    """
    centred: Floats = np.subtract(x, x[0].copy(), out=x if in_place else None)
    centred -= centred.mean(axis=0)
    return centred
