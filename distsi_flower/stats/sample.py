"""A block of a site's rows with its likelihood: all that the solvers and the methods ask of them.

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
    """Some of a site's rows, with their likelihood. `of` and `on_demand` make one, centred.

    `design` is (rows, columns); `y` and `offset` are (rows,). The likelihood need not be a sum over
    rows. It depends on the coefficients only through the linear predictor, `eta`. With
    `has_intercept`, the part's own intercept or baseline hazard is profiled out of all it returns.
    """

    family: "Family"
    design: DesignMatrix
    y: Floats
    offset: Floats
    has_intercept: bool

    flat_below: ClassVar[float] = 4 * np.finfo(float).eps.item()
    """The share of its terms' size under which the score can no longer be followed."""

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
        """`follow_up` is for a family that has times: see `RiskSets`."""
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
        """As `of`, for so many `columns` that `build` gives as `DesignMatrix` asks for them."""

        def centred(positions: Indices) -> Floats:
            return _centred(build(positions), in_place=True)

        design = DesignMatrix(len(y), columns, centred if has_intercept else build)
        return family.part(design, y, offset, has_intercept, follow_up)

    @property
    def x(self) -> Floats:
        """The design as an array. On all of a long table's columns, that doubles its memory."""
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
        """Only for a part cut down to a few columns."""
        return self.x.T @ self.x

    @cached_property
    def null_eta(self) -> Floats:
        """The linear predictor with no slopes."""
        return self._with_intercept(self.offset)

    @cached_property
    def null_loss(self) -> float:
        return self.loss(self.null_eta)

    def on(self, columns: Indices) -> Self:
        """With all the columns in order it is this very part, with what it has cached."""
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
        """The linear predictor, with any intercept fitted afresh."""
        if not coefficients.any():
            return self.null_eta
        return self._with_intercept(self.offset + self.x @ coefficients)

    def score(self, eta: Floats) -> Floats:
        return self.design.transpose_times(self.residuals(eta))

    def noise(self, eta: Floats) -> float:
        """The root of a rough estimate of the dispersion."""
        return float(np.sqrt(np.sum(self.residuals(eta) ** 2) / np.sum(self.weights(eta))))

    def profile_adjustment(self, eta: Floats) -> tuple[float, Floats]:
        """What the modified profile likelihood adds to the log-likelihood, and to the score.

        Without it, an intercept for each of many small parts can bias the slopes.
        """
        return 0.0, np.zeros(self.design.columns)

    @property
    @abstractmethod
    def is_informative(self) -> bool:
        """Whether the rows say anything about slopes. With no events, for one, they do not."""

    @abstractmethod
    def loss(self, eta: Floats) -> float:
        """The negative log-likelihood at unit dispersion, up to a constant."""

    @abstractmethod
    def residuals(self, eta: Floats) -> Floats:
        """The gradient of the log-likelihood in `eta`: each outcome less its expectation."""

    @abstractmethod
    def weights(self, eta: Floats) -> Floats:
        """Each row's weight in the information."""

    @abstractmethod
    def weight_ratios(self, eta: Floats) -> Floats:
        """The factor by which the slopes change each row's weight."""

    @abstractmethod
    def information(self, eta: Floats) -> Floats:
        """The observed information for the slopes."""

    @abstractmethod
    def cross_information(self, eta: Floats, columns: Indices) -> Floats:
        """The information between all columns and these: (all, `columns`)."""

    @abstractmethod
    def row_scores(self, eta: Floats) -> Floats:
        """Each row's share of the score: (rows, columns)."""

    @abstractmethod
    def influences(self, eta: Floats, inverse: Floats) -> Floats:
        """Each row's influence on a fit whose inverse information is `inverse`: (rows, columns).

        It is the row's score times `inverse`, over the root of one less its leverage.
        """

    @abstractmethod
    def scores_times(self, eta: Floats, multipliers: Floats) -> Floats:
        """Σ r_i m_i' over rows, for scores r_i and `multipliers` (rows, k): (columns, k)."""

    @abstractmethod
    def pearson(self, eta: Floats) -> float:
        """The Pearson statistic, or zero for a likelihood that has no dispersion."""

    @abstractmethod
    def residual_sd(self, eta: Floats) -> float:
        """The spread of one row's residual, by which the Lasso's penalty is scaled."""

    @abstractmethod
    def test_loss(self, is_test: Mask, training: "Sample", coefficients: Floats) -> float:
        """The loss of the test rows, at coefficients that were fitted to the `training` rest."""

    def _with_intercept(self, eta: Floats) -> Floats:
        return eta

    def _follow_up_of(self, rows: Mask | Indices) -> Indices | None:
        return None


def _centred(x: Floats, *, in_place: bool) -> Floats:
    """The intercept absorbs any shift.

    Taking off a row first makes a constant column exactly zero, and keeps the digits of a column
    that lies far from zero.
    """
    centred: Floats = np.subtract(x, x[0].copy(), out=x if in_place else None)
    centred -= centred.mean(axis=0)
    return centred
