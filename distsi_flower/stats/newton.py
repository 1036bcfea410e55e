"""Newton's method with a line search minimises smooth convex functions."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats
from .linalg import ROUNDING, Factor

MAX_ITERATIONS = 200

# Squared Newton decrements. For a log-likelihood, these are in squared standard errors.
_CONVERGED = 1e-12
_TOO_SMALL_TO_SEARCH = 1e-7


class Quadratic(NamedTuple):
    """A Quadratic is a function's second-order expansion at one point."""

    value: float
    gradient: Floats
    hessian: Floats


def step_sizes() -> Iterator[float]:
    return (0.5**halvings for halvings in range(60))


def is_no_worse(new: float, old: float) -> bool:
    """Compare two losses, allowing for rounding."""
    return new <= old + 1e-12 * abs(old)


def _newton_step(point: Floats, here: Quadratic) -> Floats:
    return -Factor(here.hessian, ROUNDING).solve(here.gradient)


def minimise(
    expand: Callable[[Floats], Quadratic | None],
    start: Floats,
    *,
    name: str,
    direction: Callable[[Floats, Quadratic], Floats] = _newton_step,
) -> tuple[Floats, Quadratic]:
    """Return the minimiser and the expansion there. `expand` gives None outside the domain."""
    point, here = start, expand(start)
    for _ in range(MAX_ITERATIONS):
        if here is None or not math.isfinite(here.value):
            break
        step = direction(point, here)
        decrement = -float(np.vdot(here.gradient, step))
        for size in step_sizes():
            there = expand(point + size * step)
            if there is not None and (
                decrement < _TOO_SMALL_TO_SEARCH
                or is_no_worse(there.value, here.value - 1e-4 * size * decrement)
            ):
                break
        else:
            break
        point, here = point + size * step, there
        if decrement < _CONVERGED:
            return point, there
    raise ConvergenceError.of(name)
