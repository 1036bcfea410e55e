"""A site gives a coarse account of its columns of numbers: codes, units, far values and quantiles.

The centre compares the first three across the sites, and each is coarse or rests on `min_patients`.
It places knots and fills gaps from the quantiles, each a rounded mean of neighbouring values.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from distsi_flower.data.patterns import MAX_CODES, is_usual_missing_code
from distsi_flower.data.raw import RawTable
from distsi_flower.protocol.description import STEPS_PER_DOUBLING, Magnitude
from distsi_flower.settings.term_keys import of_column
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.bases import needs_local_terms, place_knots
from distsi_flower.stats.families import FAMILIES

from .cohort import Cohort

# From so many patients, a magnitude and a quantile are as exact as their rounding.
_MAGNITUDE_SAMPLE, _QUANTILE_SAMPLE = 256, 5000

_MIN_TO_COMPARE = 20
_MAX_FAR_VALUES = 3

# Columns with fewer values are doses and scores, whose steps are often uneven.
_MANY_VALUES = 10

# A lone zero is far if the median is so many interquartile ranges above it, and is under so many
# times the next value.
_ZERO_DISTANCE, _ZERO_GAP = 3.25, 5

_MIN_AVERAGED = 5
_MIN_QUANTILES = 3

# Odd, so that the median is one of them.
_MAX_QUANTILES = 21

# Two from each end, since the rest and the column's sum would give a lone pair away.
_TRIMMED = 2


@dataclass
class Coding:
    """A Coding gathers the account of each column, with the meanings in `TableDescription`."""

    codes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    magnitudes: dict[str, Magnitude] = field(default_factory=dict)
    far_values: dict[str, tuple[float, ...]] = field(default_factory=dict)
    constant: list[str] = field(default_factory=list)


def coding_of(cohort: Cohort) -> Coding:
    coding, table = Coding(), cohort.table
    if not cohort.has_enough_patients:
        return coding
    rows, columns = cohort.patients.without_copies(cohort.rows), _columns_of_numbers(cohort)
    if whole := {name: j for name, j in columns.items() if name not in table.gaps}:
        _add(coding, cohort, whole, rows)
    for name, gaps in table.gaps.items():
        if name in columns and len(observed := rows[~gaps[rows]]):
            _add(coding, cohort, {name: columns[name]}, observed)
    ranges = [name for name in table.filters if table.task.where[name].is_range]
    if filters := {name: table.catalogue.position_of(name) for name in ranges}:
        # A code that passes a bound lets the wrong patients in. Nothing else of them is sent.
        _add(of_filters := Coding(), cohort, filters, rows)
        coding.far_values |= of_filters.far_values
    if FAMILIES[table.task.family].counts_events:
        coding.magnitudes.pop(table.task.outcome, None)  # Counts have no unit.
    return coding


def _add(coding: Coding, cohort: Cohort, columns: dict[str, int], rows: Indices) -> None:
    """Add these columns to the `coding`, from rows that have a value in each."""
    table, patients = cohort.table, cohort.patients
    names, positions = list(columns), np.array(list(columns.values()))
    sample = table.raw.numbers.T[np.ix_(positions, patients.one_each(rows, _MAGNITUDE_SAMPLE))]
    sample.sort()
    is_comparable = patients.count(rows) >= max(_MIN_TO_COMPARE, 4 * table.policy.min_patients)
    if is_comparable:
        coding.magnitudes |= _magnitudes(names, sample)
    for i in _worth_a_closer_look(table.raw, positions, sample):
        name, j = names[i], int(positions[i])
        # Codes and markers are as the file holds them, since `missing_values` matches those.
        cells = table.raw.unscaled.get(j, table.raw.numbers[:, j])[rows]
        if patients.are_clusters:
            cells = cells[patients.positions(rows, cells)]
        values, counts = np.unique(cells, return_counts=True)
        is_common = counts >= table.policy.min_patients
        if len(values) == 1:
            coding.constant.append(name)
        elif (is_far := _far(values, counts, cells)).any():
            coding.far_values[name] = tuple(values[is_far & is_common].tolist())
        if len(values) <= min(MAX_CODES, table.policy.max_levels) and not np.any(values % 1):
            coding.magnitudes.pop(name, None)
            if is_comparable and name in table.predictors.positions and j not in table.raw.unscaled:
                coding.codes[name] = tuple(map(int, values[is_common]))


def _columns_of_numbers(cohort: Cohort) -> dict[str, int]:
    table, task = cohort.table, cohort.table.task
    skipped = cohort.labels.keys() | table.zero_one | cohort.constants.keys()
    columns = {name: j for name, j in table.predictors.positions.items() if name not in skipped}
    if task.exposure:
        columns[task.exposure] = table.catalogue.find(task.exposure, "exposure")
    family = FAMILIES[task.family]
    # An offset in the outcome's own units may explain its size.
    if not family.is_binary and (family.counts_events or not task.offset):
        columns[task.outcome] = table.catalogue.find(task.outcome, "outcome")
    return columns


def _magnitudes(names: list[str], sample: Floats) -> dict[str, Magnitude]:
    """Measure the middle half of each column's sorted `sample`, so no extreme patient counts."""
    size = sample.shape[1]
    middle, is_positive = sample[:, size // 4 : size - size // 4], sample[:, size // 10] > 0
    sizes = np.array([middle.mean(axis=1), middle[:, -1] - middle[:, 0]])
    steps = np.rint(STEPS_PER_DOUBLING * np.log2(np.where(sizes > 0, sizes, 1))).astype(int)
    return {
        name: (centre if positive else None, spread)
        for name, centre, spread, positive, varies in zip(
            names, *steps.tolist(), is_positive.tolist(), (sizes[1] > 0).tolist(), strict=True
        )
        if varies
    }


def _worth_a_closer_look(table: RawTable, positions: Indices, sample: Floats) -> list[int]:
    """Find the columns that may have few values, or far ones. Sorting each in full is slow."""
    # Taking the columns out first would copy the table, if they are many.
    numbers, own = (
        (table.numbers, positions) if len(positions) > 1 else (table.numbers[:, positions], [0])
    )
    low, high = numbers.min(axis=0)[own], numbers.max(axis=0)[own]
    for i in np.flatnonzero(np.isnan(low)):
        cells = table.numbers[:, positions[i]]
        low[i], high[i] = np.fmin.reduce(cells), np.fmax.reduce(cells)
    steps = np.diff(sample)
    gaps = np.max([sample[:, 0] - low, steps.max(axis=1, initial=0), high - sample[:, -1]], axis=0)
    is_scaled = np.isin(positions, list(table.unscaled))
    is_wide = (gaps >= (high - low) / 3) & (_is_typed(low) | _is_typed(high))
    has_far_zero = (low == 0) & (gaps >= sample[:, sample.shape[1] // 2] / _ZERO_GAP)
    is_seldom_negative = np.sum(sample < 0, axis=1) < sample.shape[1] / 2
    has_negative_code = (low < 0) & _is_typed(low) & is_seldom_negative
    has_few = np.count_nonzero(steps, axis=1) < MAX_CODES
    return np.flatnonzero(is_wide | has_far_zero | has_negative_code | has_few | is_scaled).tolist()


def _is_typed(values: Floats) -> Mask:
    """Mark the values that have at most two decimals, in single precision too."""
    return np.abs(values - values.round(2)) <= 1e-6 * np.abs(values)


def _far(values: Floats, counts: Indices, cells: Floats) -> Mask:
    """Mark those of the sorted, distinct `values` that may be codes for a missing one."""
    is_far = np.zeros(len(values), dtype=bool)
    for size in range(min(_MAX_FAR_VALUES, len(values) - 2), 0, -1):
        for end, rest in ((slice(-size, None), slice(-size)), (slice(size), slice(size, None))):
            are_codes = all(map(is_usual_missing_code, values[end].tolist()))
            are_repeated = counts[end].min() > 1
            if not (are_codes or are_repeated) or len(others := values[rest][~is_far[rest]]) < 2:
                continue
            gap, span = np.abs(values[end, None] - others[[0, -1]]).min(), others[-1] - others[0]
            if len(others) < _MANY_VALUES:
                is_apart = are_codes and gap > span and 2 * counts[end].sum() < len(cells)
            else:
                is_whole = values[end].all() and not np.any(values[end] % 1)
                is_frequent = counts[end].min() > max(2, len(cells) / 100)
                is_apart = (are_codes or is_whole) and gap > (span / 2 if is_frequent else span)
            is_negative = values[end][-1] < 0 <= others[0] and len(others) > 2
            is_far[end] |= is_apart or (is_negative and are_codes and are_repeated)
    is_far[0] |= values[0] == 0 and _is_zero_far(values, counts, cells)
    return is_far


def _is_zero_far(values: Floats, counts: Indices, cells: Floats) -> bool:
    """Say whether zero seems to stand for a measurement that was not made, as of a cholesterol.

    A column with many decimals was computed, and zero there is as likely the log of 1.
    """
    if len(values) <= _MANY_VALUES or 2 * counts[0] >= len(cells) or not _is_typed(values).all():
        return False
    low, median, high = np.percentile(cells[cells != 0], [25, 50, 75])
    if counts[0] > 1 and values[1] > max(1.25 * (high - low), median / 3):
        return True
    # Even one is telling where the rest lie close together, as blood pressures do.
    return bool(median > _ZERO_DISTANCE * (high - low) and values[1] > median / _ZERO_GAP)


def coarse_quantiles(
    cohort: Cohort,
) -> tuple[dict[str, tuple[float, ...]], dict[str, float], tuple[str, ...]]:
    """Return a description's `quantiles`, `rough_medians` and `skewed_splines`, where needed."""
    table, task, fewest = cohort.table, cohort.table.task, cohort.table.policy.min_patients
    if not (cohort.has_enough_patients and (task.splines or task.keeps_incomplete)):
        return {}, {}, ()
    quantiles, rough_medians, skewed_splines = {}, {}, []
    rows = cohort.patients.one_each(cohort.rows, _QUANTILE_SAMPLE)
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
    """Return the rounded mean of a few values, without the outermost if enough remain."""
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
    """Return a rounded mean at the middle of each of an odd number of equal shares of values."""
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
    """Round to the power of ten that lies between a thirtieth of the `spread` and a third."""
    decimals = -math.floor(math.log10((spread or abs(means[0]) or 1) / 3))
    return [round(float(mean), decimals) for mean in means]
