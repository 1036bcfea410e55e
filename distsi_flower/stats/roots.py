"""This module finds the roots of many rising functions at once."""

from collections.abc import Callable

import numpy as np

from distsi_flower.errors import ConvergenceError

from .arrays import Floats, Indices

_TOLERANCE = 1e-11


def rising_roots(
    function: Callable[[Floats, Indices], Floats], guess: Floats, slope: Floats
) -> Floats:
    """Return each function's root, from a `guess` at it and at the `slope` there.

    `function` is given points, and the indices of the functions to evaluate at them.
    """
    # The import is slow, and only the centre needs it.
    from scipy.optimize.elementwise import bracket_root, find_root

    indices, reach = (np.arange(len(guess)),), 1 / slope
    ends = bracket_root(function, guess - reach, guess + reach, args=indices).bracket
    found = find_root(
        function, ends, args=indices, tolerances={"xatol": _TOLERANCE, "xrtol": _TOLERANCE}
    )
    if not found.success.all():
        raise ConvergenceError.of("The search for the corrected estimates and limits")
    return np.asarray(found.x)


def limits(
    score: Callable[[Floats, Indices], Floats],
    target: float,
    estimates: Floats,
    slopes: Floats,
    farthest: float,
) -> tuple[Floats, Floats]:
    """Return where each rising `score` is `target` and minus that. Past `farthest` is infinite."""
    both = np.tile(np.arange(len(estimates)), 2)
    targets = np.repeat([target, -target], len(estimates))
    guess = estimates[both] + targets / slopes[both]
    roots = rising_roots(lambda at, i: score(at, both[i]) - targets[i], guess, slopes[both])
    lower, upper = roots.reshape(2, -1)
    lower[lower < -farthest], upper[upper > farthest] = -np.inf, np.inf
    return lower, upper
