"""Coarse quantiles of a site's columns, from which the centre places knots and fills gaps.

None is a patient's value. Each is the mean of several neighbouring values, and is then rounded.
"""

import math
from dataclasses import dataclass, field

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


@dataclass
class Quantiles:
    """A site's account of its columns' values, by column, as `TableDescription` describes it."""

    quantiles: dict[str, tuple[float, ...]] = field(default_factory=dict)
    rough_medians: dict[str, float] = field(default_factory=dict)
    skewed_splines: list[str] = field(default_factory=list)


def coarse_quantiles(cohort: Cohort) -> Quantiles:
    """Those that the study needs. A column that too few patients have gets none."""
    table, task, found = cohort.table, cohort.table.task, Quantiles()
    if not (cohort.has_enough_patients and (task.splines or task.keeps_incomplete)):
        return found
    rows = cohort.patients.one_each(cohort.rows, _SAMPLE)
    for name in table.predictors.positions:
        knots = of_column(task.splines, name)
        if name in cohort.labels or name in table.zero_one or not (knots or task.keeps_incomplete):
            continue
        scale = task.scale_of(name)
        values = scale.apply(cohort.numbers(name, rows))
        values = values[~np.isnan(values)]
        points = _local_means(values, table.policy.min_patients)
        if len(points):
            found.quantiles[name] = tuple(
                (points if knots else points[[len(points) // 2]]).tolist()
            )
        elif task.keeps_incomplete:
            found.rough_medians |= _rough_median(name, values, table.policy.min_patients)
        if knots and len(set(points)) > 1:
            own = (
                place_knots(points, np.ones(len(points)), knots)
                if isinstance(knots, int)
                else scale.apply(np.array(knots)).tolist()
            )
            if np.isfinite(own).all() and needs_local_terms(values, own):
                found.skewed_splines.append(name)
    return found


def _rough_median(name: str, values: Floats, fewest: int) -> dict[str, float]:
    """The rounded mean of a few values, without the outermost if enough remain."""
    values, width = np.sort(values), max(_MIN_AVERAGED, fewest)
    if len(values) < width:
        return {}
    trimmed = max(_TRIMMED, math.ceil(fewest / 2))
    mean = (values[trimmed:-trimmed] if len(values) >= width + 2 * trimmed else values).mean()
    # Otherwise it would show the one extreme value that made it.
    if not values[1] <= mean <= values[-2]:
        return {}
    return {name: _rounded([mean], 3 * (values[-2] - values[1]))[0]}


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
