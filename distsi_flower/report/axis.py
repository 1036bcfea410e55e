"""A plot of effects has its axis on the scale of the linear predictor."""

import numpy as np

LARGEST_LOG_RATIO = float(np.log(1e6))

_RATIO_STEPS = ([1], [1, 2, 5], [1, 1.5, 2, 3, 5, 7])
_EVEN_STEPS = [1, 2, 5, 10]


def ticks(low: float, high: float, *, is_ratio: bool, fewest: int) -> dict[float, str]:
    """Return round values between the limits with their labels: ratios, if it `is_ratio`."""
    from matplotlib.ticker import MaxNLocator  # It is slow to load, and only plots need it.

    if is_ratio:
        low, high = np.exp([low, high])
    ladders = [np.outer(10.0 ** np.arange(-6, 7), steps).ravel() for steps in _RATIO_STEPS]
    even = [
        np.array(MaxNLocator(bins, steps=_EVEN_STEPS).tick_values(low, high))
        for bins in (fewest + 1, 2 * fewest + 1)
    ]
    for ladder in [*ladders, *even] if is_ratio else even:
        values = ladder[(ladder >= low) & (ladder <= high)]
        if len(values) >= fewest:
            break
    return {float(np.log(value) if is_ratio else value): f"{value:.10g}" for value in values}
