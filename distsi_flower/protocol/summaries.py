"""A site's summaries of its rows travel in these forms."""

import math
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from distsi_flower.settings.fields import is_unused
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.expansion import Expansion, PartSummary
from distsi_flower.stats.lasso import LassoFit

from .record import ReplyRecord


class LassoMessage(ReplyRecord):
    coefficients: tuple[float, ...]
    subgradient: tuple[float, ...]


class PartSummaryMessage(ReplyRecord):
    """This is one part's log-likelihood to second order, and its Lasso if it selects.

    The fields are those of `Expansion`, with `information` as its upper triangle, by rows.
    `mle_is_absent` says that the point is a ridge estimate. `decided` counts the rows whose outcome
    the point makes certain: those without the event, and those with it.
    """

    rows: PositiveInt
    point: tuple[float, ...]
    mle_is_absent: bool
    score: tuple[float, ...]
    information: tuple[float, ...]
    pearson: NonNegativeFloat
    loglik_ratio: float
    lasso: LassoMessage | None
    decided: tuple[NonNegativeInt, NonNegativeInt] | None = Field(
        default=None, exclude_if=is_unused
    )

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        size = len(self.point)
        vectors = [self.score]
        if self.lasso:
            vectors += [self.lasso.coefficients, self.lasso.subgradient]
        if {len(each) for each in vectors} != {size}:
            raise ValueError("its vectors differ in length")
        if len(self.information) != packed_size(size):
            raise ValueError("its information matrix has the wrong size")
        if sum(self.decided or ()) >= self.rows:
            raise ValueError("all its rows are decided")
        return self

    @classmethod
    def of(
        cls, summary: PartSummary, *, mle_is_absent: bool, decided: tuple[int, int] | None
    ) -> Self:
        expansion, lasso = summary.expansion, None
        if fit := summary.lasso:
            coefficients, subgradient = fit.coefficients.tolist(), fit.subgradient.tolist()
            lasso = LassoMessage(coefficients=tuple(coefficients), subgradient=tuple(subgradient))
        return cls(
            rows=expansion.rows,
            point=tuple(expansion.point.tolist()),
            mle_is_absent=mle_is_absent,
            score=tuple(expansion.score.tolist()),
            information=packed(expansion.information),
            pearson=expansion.pearson,
            loglik_ratio=expansion.loglik_ratio,
            decided=decided,
            lasso=lasso,
        )

    @cached_property
    def information_matrix(self) -> Floats:
        return unpacked(self.information)

    def summary(self, *, has_intercept: bool) -> PartSummary:
        expansion = Expansion(
            rows=self.rows,
            intercepts=int(has_intercept),
            point=np.array(self.point),
            score=np.array(self.score),
            information=self.information_matrix,
            pearson=self.pearson,
            loglik_ratio=self.loglik_ratio,
        )
        lasso = self.lasso
        fit = LassoFit(np.array(lasso.coefficients), np.array(lasso.subgradient)) if lasso else None
        return PartSummary(expansion, fit)


def packed(symmetric: Floats) -> tuple[float, ...]:
    """Return a symmetric matrix as it travels: its upper triangle, by rows."""
    return tuple(symmetric[_upper_triangle(len(symmetric))].tolist())


def packed_size(terms: int) -> int:
    """Return how many numbers `packed` gives for a matrix over so many terms."""
    return terms * (terms + 1) // 2


def unpacked(triangle: tuple[float, ...]) -> Floats:
    size = math.isqrt(2 * len(triangle))
    matrix, upper = np.empty((size, size)), _upper_triangle(size)
    matrix[upper] = matrix.T[upper] = np.array(triangle)
    return matrix


@lru_cache(maxsize=16)
def _upper_triangle(size: int) -> Mask:
    return np.triu(np.ones((size, size), dtype=bool))
