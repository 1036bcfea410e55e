"""A term can be a transform of a column of numbers, or one piece of a spline in it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from .arrays import Floats
from .linalg import DEPENDENT, ROUNDING

# Weights, and a sample's own rows, can make the terms many times more collinear than they look.
_TOO_COLLINEAR = 30 * DEPENDENT

# Local terms are no help where a column has too few values for its knots.
_WORTH_IT = 1e3


class Transform(NamedTuple):
    """A Transform is a rising function with its inverse. `domain` says in words where it holds."""

    apply: Callable[[Floats], Floats]
    undo: Callable[[Floats], Floats]
    domain: str


TRANSFORMS = {
    "log": Transform(np.log, np.exp, "above 0"),
    "log1p": Transform(np.log1p, np.expm1, "above -1"),
    "sqrt": Transform(np.sqrt, lambda roots: np.maximum(roots, 0) ** 2, "0 or more"),
}

if TYPE_CHECKING:
    TransformName = str
else:
    TransformName = Literal[tuple(TRANSFORMS)]


class Scale(NamedTuple):
    """A Scale says how a column enters a model: transformed, and then divided by `per`."""

    transform: str | None = None
    per: float = 1.0

    def apply(self, values: Floats) -> Floats:
        """Return the values on this scale. They are not finite outside the transform's domain."""
        with np.errstate(all="ignore"):
            values = TRANSFORMS[self.transform].apply(values) if self.transform else values
        return values / self.per

    def undo(self, scaled: Floats) -> Floats:
        values = scaled * self.per
        return TRANSFORMS[self.transform].undo(values) if self.transform else values

    def label(self, column: str) -> str:
        name = f"{self.transform}({column})" if self.transform else column
        return name if self.per == 1 else f"{name}/{self.per:.10g}"


KNOT_QUANTILES = {
    3: (0.1, 0.5, 0.9),
    4: (0.05, 0.35, 0.65, 0.95),
    5: (0.05, 0.275, 0.5, 0.725, 0.95),
    6: (0.05, 0.23, 0.41, 0.59, 0.77, 0.95),
    7: (0.025, 0.1833, 0.3417, 0.5, 0.6583, 0.8167, 0.975),
}
"""Harrell's Regression Modeling Strategies puts each number of knots at these quantiles."""


def weighted_quantiles(
    points: Floats, weights: Floats, shares: Sequence[float] | Floats
) -> tuple[float, ...]:
    """Return the quantiles at these shares, each of which is one of the points."""
    return tuple(np.quantile(points, shares, weights=weights, method="inverted_cdf").tolist())


def place_knots(points: Floats, weights: Floats, count: int) -> tuple[float, ...]:
    """Place so many distinct knots in a column, from weighted points of two values or more.

    They are at Harrell's quantiles, unless several of those fall on one value, a heap. A heap gets
    one knot, and the others are spread evenly over the rest of the column.
    """
    values, positions = np.unique(points, return_inverse=True)
    knots = weighted_quantiles(points, weights, KNOT_QUANTILES[count])
    weights, heaps = np.bincount(positions, weights).astype(float), list[float]()
    while len(set(knots)) < len(knots):
        heaps.append(max(knots, key=knots.count))
        weights[values == heaps[-1]] = 0
        shares = np.linspace(0, 1, count - len(heaps) + 2)[1:-1]
        if np.count_nonzero(weights) <= len(shares) + 1:
            knots = _between(values, weights, shares)
            break
        knots = weighted_quantiles(values, weights, shares)
    return tuple(sorted((*heaps, *knots)))


def _between(values: Floats, weights: Floats, shares: Floats) -> tuple[float, ...]:
    """Return quantiles of rounded values, with each weight spread half way to its neighbours."""
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    quantiles = np.interp(shares * weights.sum(), np.append(0, np.cumsum(weights)), edges)
    decimals = 1 - int(np.floor(np.log10(np.diff(quantiles).min(initial=np.diff(edges).min()))))
    return tuple(quantiles.round(decimals).tolist())


def spline_term(x: Floats, knots: Sequence[float], k: int, *, is_local: bool = False) -> Floats:
    """Return the restricted cubic spline's term that starts to bend at knot `k`, counting from 0.

    It is zero below that knot, cubic between the knots, and straight beyond the last. With x itself
    there are one fewer terms than knots. Each has x's unit, as in R's `rms::rcs`.

    Terms that are each `is_local` span the same curves. Each bends over three knots alone, is flat
    on the side where the knots lie furthest apart, and is zero at zero. So a long tail there does
    not make them copies of one another.
    """
    if is_local:
        sign = -1 if knots[1] - knots[0] < knots[-1] - knots[-2] else 1
        own = [sign * knot for knot in knots[k : k + 3]][::sign]
        return sign * (spline_term(sign * x, own, 0) - spline_term(np.zeros(1), own, 0))
    first, before, last = knots[k], knots[-2], knots[-1]
    within = np.minimum(x, last)
    cubic = np.maximum(within - first, 0) ** 3
    cubic -= np.maximum(within - before, 0) ** 3 * (last - first) / (last - before)
    straight = 3 * (last - first) * (before - first) * (x - within)
    return np.asarray((cubic + straight) / (last - knots[0]) ** 2)


def needs_local_terms(x: Floats, knots: Sequence[float]) -> bool:
    """Say whether the spline's usual terms are too nearly collinear on these values to fit."""
    usual, local = (_least_own_share(x, knots, is_local=each) for each in (False, True))
    return usual < _TOO_COLLINEAR and local > _WORTH_IT * usual


def _least_own_share(x: Floats, knots: Sequence[float], *, is_local: bool) -> float:
    """Return the least share of any term's variance that the terms before it leave."""
    bends = [spline_term(x, knots, k, is_local=is_local) for k in range(len(knots) - 2)]
    terms = np.column_stack([x, *bends])
    terms -= terms.mean(axis=0)
    norms = np.linalg.norm(terms, axis=0)
    own = np.diagonal(np.linalg.qr(terms[:, norms > 0] / norms[norms > 0], mode="r"))
    return max(float(np.min(own**2, initial=1)), ROUNDING**2)
