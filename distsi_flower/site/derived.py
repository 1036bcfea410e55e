"""This module finds predictors that were made from a Cox model's times, or are plain copies."""

from itertools import compress

import numpy as np

from distsi_flower.phrases import grouped
from distsi_flower.stats.arrays import Floats, Indices, Mask

from .cohort import Cohort

# So many rows show a column that follows the times, and tell most columns apart.
_SAMPLE = 128
_MIN_EVENTS = 10

# Of the pairs of patients that a column tells apart, the share whose order it may get wrong.
_SLIPS = 0.01

# A column of two values follows a few events' order by chance. With so many at each, it does not.
_MIN_AT_A_VALUE = 5

# The share of the events' times that no honest predictors explain.
_EXPLAINED = 0.8
_EVENTS_PER_COLUMN = 5


def made_from_times(cohort: Cohort) -> list[str]:
    """Name the predictors that rise or fall with the follow-up, alone or less another one."""
    table, last = cohort.table, cohort.last_rows
    events, censored = (last[table.y[last] == y] for y in (1, 0))
    if len(events) < max(_MIN_EVENTS, table.policy.min_patients):
        return []
    rows = np.concatenate([each[:: len(each) // _SAMPLE + 1] for each in (events, censored)])
    times, is_event = table.times[rows], table.y[rows] > 0
    names = list(table.predictors.positions)
    x = np.column_stack([_as_numbers(cohort, name, rows, times) for name in names])
    slips = _slips(x, times, is_event)
    if table.task.entry:
        entries = _first_entries(cohort, table.task.entry)[rows]
        # What is known at entry may follow the times closely, as age does where it is the clock.
        slips[_slips(x, entries, is_event) <= slips] = 1
        times = times - entries
        slips = np.minimum(slips, _slips(x, times, is_event))
    if not (is_made := slips < _SLIPS).any():
        is_plain = np.array([name not in cohort.labels for name in names])
        is_plain &= ~np.isnan(x[is_event]).any(axis=0)
        is_made[is_plain] = _measured_at_the_end(x[is_event][:, is_plain], times[is_event])
    return list(compress(names, is_made))


def copies(cohort: Cohort) -> tuple[tuple[str, ...], ...]:
    """Return the sets of predictors that vary, and are equal in every row of the cohort."""
    table, start = cohort.table, cohort.rows[:_SAMPLE]
    positions = table.predictors.positions
    first_cells = table.raw.numbers.T[np.ix_(np.fromiter(positions.values(), np.intp), start)]
    alike = grouped(
        ((_cells(cohort, name, start) if name in cohort.labels else cells).tobytes(), name)
        for name, cells in zip(positions, first_cells, strict=True)
    )
    suspects = [name for names in alike.values() if len(names) > 1 for name in names]
    whole = ((_cells(cohort, name, cohort.rows), name) for name in suspects)
    equal = grouped((cells.tobytes(), name) for cells, name in whole if len(np.unique(cells)) > 1)
    return tuple(tuple(names) for names in equal.values() if len(names) > 1)


def _first_entries(cohort: Cohort, name: str) -> Floats:
    """Return for each row of the file when its patient was first at risk."""
    table, ids = cohort.table, cohort.patients.ids
    entries = table.raw.numbers[:, table.catalogue.position_of(name)]
    firsts = np.full(len(ids), np.inf)
    np.minimum.at(firsts, ids[cohort.rows], entries[cohort.rows])
    return firsts[ids]


def _cells(cohort: Cohort, name: str, rows: Indices) -> Floats | Indices:
    """Return a column's numbers or, for a category, the first of these rows at each one's level."""
    if name not in cohort.labels or name in cohort.table.zero_one:
        return cohort.numbers(name, rows)
    codes = cohort.labels[name].codes[rows]
    _, firsts, levels = np.unique(codes, return_index=True, return_inverse=True)
    return firsts[levels]


def _as_numbers(cohort: Cohort, name: str, rows: Indices, times: Floats) -> Floats:
    """Return a column's numbers or, for a category, the mean time at each row's level."""
    if name not in cohort.labels:
        return cohort.numbers(name, rows)
    codes = cohort.labels[name].codes[rows]
    return np.asarray(np.bincount(codes, times)[codes] / np.bincount(codes)[codes])


def _slips(x: Floats, times: Floats, is_event: Mask) -> Floats:
    """Measure how often each column misorders an event and a later row, as 1 if plainly often."""
    slips = np.ones(x.shape[1])
    of_events = x[is_event][np.argsort(times[is_event], kind="stable")]
    # Events half the follow-up apart rule out most columns, at little cost.
    half = len(of_events) // 2
    steps = np.sign(of_events[-half:] - of_events[:half])
    fewer, more = np.sort([np.sum(steps > 0, axis=0), np.sum(steps < 0, axis=0)], axis=0)
    is_likely = (more >= _MIN_AT_A_VALUE) & (fewer <= half / 20)
    outlasts = times > times[is_event, None]
    for j in np.flatnonzero(is_likely).tolist():
        steps = (x[:, j] - x[is_event, j, None]) * outlasts
        counts = [np.array([np.sum(s > 0), np.sum(s < 0)]) for s in (steps, steps[:, is_event])]
        slips[j] = max(each.min() / each.sum() if each.any() else 1 for each in counts)
    return slips


def _measured_at_the_end(x: Floats, times: Floats) -> Mask:
    """Mark the columns that give the times once others are subtracted, as age at the end does."""
    x, times = x - x.mean(axis=0), times - times.mean()
    rows, columns = x.shape
    if not columns or rows < _MIN_EVENTS + _EVENTS_PER_COLUMN * columns:
        return np.zeros(columns, dtype=bool)
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    shares = np.linalg.lstsq(x, times)[0]
    left = np.sum((times - x @ shares) ** 2) * (rows - 1) / (rows - columns - 1)
    is_explained = left < (1 - _EXPLAINED) * (times @ times)
    return np.asarray((shares > np.abs(shares).max() / 2) & is_explained)
