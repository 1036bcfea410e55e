"""Coarse quantiles of a site's columns, from which the centre places knots and fills gaps.

None is a patient's value. Each is the mean of several neighbouring values, and is then rounded.
"""

import math

import numpy as np

from distsi_flower.settings.term_keys import of_column
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.bases import needs_local_terms, place_knots

from .cohort import Cohort

_MIN_AVERAGED = 5
_MIN_QUANTILES = 3

# Odd, so that the median is one of them.
_MAX_QUANTILES = 21

# Quantiles from this many patients are as exact as their rounding.
_SAMPLE = 5000

# Two from each end, since the rest and the column's sum would give a lone pair away.
_TRIMMED = 2


def coarse_quantiles(
    cohort: Cohort,
) -> tuple[dict[str, tuple[float, ...]], dict[str, float], tuple[str, ...]]:
    """Return a description's `quantiles`, `rough_medians` and `skewed_splines`, where needed."""
    table, task, fewest = cohort.table, cohort.table.task, cohort.table.policy.min_patients
    if not (cohort.has_enough_patients and (task.splines or task.keeps_incomplete)):
        return {}, {}, ()
    quantiles, rough_medians, skewed_splines = {}, {}, []
    rows = cohort.patients.one_each(cohort.rows, _SAMPLE)
    for name in table.predictors.positions:
        knots = of_column(task.splines, name)
        if name in cohort.labels or name in table.zero_one or not (knots or task.keeps_incomplete):
            continue
        scale = task.scale_of(name)
        values = scale.apply(cohort.numbers(name, rows))
        values = values[~np.isnan(values)]
        points = _local_means(values, fewest)
        if len(points):
            quantiles[name] = tuple((points if knots else points[[len(points) // 2]]).tolist())
        elif task.keeps_incomplete and (median := _rough_median(values, fewest)) is not None:
            rough_medians[name] = median
        if knots and len(set(points)) > 1:
            own = (
                place_knots(points, np.ones(len(points)), knots)
                if isinstance(knots, int)
                else scale.apply(np.array(knots)).tolist()
            )
            if np.isfinite(own).all() and needs_local_terms(values, own):
                skewed_splines.append(name)
    return quantiles, rough_medians, tuple(skewed_splines)


def _rough_median(values: Floats, fewest: int) -> float | None:
    """The rounded mean of a few values, without the outermost if enough remain."""
    values, width = np.sort(values), max(_MIN_AVERAGED, fewest)
    if len(values) < width:
        return None
    trimmed = max(_TRIMMED, math.ceil(fewest / 2))
    mean = (values[trimmed:-trimmed] if len(values) >= width + 2 * trimmed else values).mean()
    # Otherwise it would show the one extreme value that made it.
    if not values[1] <= mean <= values[-2]:
        return None
    return _rounded([mean], 3 * (values[-2] - values[1]))[0]


def _local_means(values: Floats, fewest: int) -> Floats:
    """At the middle of each of an odd number of equal shares of the values."""
    width = max(_MIN_AVERAGED, fewest)
    count = min(len(values) // width, _MAX_QUANTILES)
    if count < _MIN_QUANTILES:
        return np.zeros(0)
    count -= 1 - count % 2
    values = np.sort(values)
    # One far value would make most of an outer mean, so the outermost are drawn in.
    values = values.clip(values[fewest - 1], values[-fewest])
    starts = np.rint((np.arange(count) + 0.5) * len(values) / count - width / 2).astype(int)
    means = values[starts[:, None] + np.arange(width)].mean(axis=1)
    spread = means[-1 - count // 4] - means[count // 4] or np.ptp(means)
    return np.array(_rounded(means.tolist(), spread))


def _rounded(means: list[float], spread: float) -> list[float]:
    """Rounded to the power of ten that lies between a thirtieth of the `spread` and a third."""
    decimals = -math.floor(math.log10((spread or abs(means[0]) or 1) / 3))
    return [round(float(mean), decimals) for mean in means]
