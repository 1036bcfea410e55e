"""These rules guard a Cox model, whose sums are over events and their risk sets.

An event adds its patient's row, less the mean of those at risk, to the score. So it is the events
that must be many, and each needs enough others at risk for that mean to hide them.
"""

import numpy as np

from distsi_flower.data.patterns import is_usual_missing_code
from distsi_flower.protocol.description import STEPS_PER_DOUBLING, Notice
from distsi_flower.stats.arrays import Indices, Mask
from distsi_flower.stats.risk_sets import RiskSets

from .cohort import Cohort, shareable_count

_MIN_FOR_A_TYPICAL_TIME = 20
_NEARLY_ALL = 0.9
_MIN_WITHOUT_A_SECOND_EVENT = 20

# As days, every time would be over 27 years. Programs count dates in days from 1900 to 1970.
_DATES = 10_000, 60_000


def has_few_comparisons(cohort: Cohort, rows: Indices) -> bool:
    """Say whether these rows have events, but too few patients have one or are at risk at one."""
    policy, patients = cohort.table.policy, cohort.patients
    sets = risk_sets(cohort, rows)
    if not len(sets.events) or policy.min_patients < 2:
        return False
    hidden = rows[sets.events[hidden_events(cohort, rows, sets)]]
    return (
        patients.count(hidden) < policy.min_patients
        or patients.count(rows[sets.is_ever_at_risk]) < policy.fewest_rows
    )


def shareable_events(cohort: Cohort) -> int | None:
    """Count the cohort's events, so that neither they nor the other rows show a few patients."""
    is_event = cohort.table.y[cohort.rows] > 0
    return shareable_count(cohort.table.policy, cohort.patients.count, cohort.rows, is_event)


def typical_follow_up(cohort: Cohort) -> int | None:
    """Return the mean of the third quarter of the patients' last times, within a factor of √2.

    Shorter times say more of how ill the patients were than of how long they were followed.
    """
    times = np.sort(cohort.table.times[cohort.last_rows])
    if len(times) < max(_MIN_FOR_A_TYPICAL_TIME, 4 * cohort.table.policy.min_patients):
        return None
    mean = times[len(times) // 2 : len(times) - len(times) // 4].mean()
    return STEPS_PER_DOUBLING * round(np.log2(mean)) if mean > 1e-100 else None


def about_times(cohort: Cohort) -> dict[Notice, bool]:
    """Look for signs that the times are not what the study takes them for."""
    times = np.unique(cohort.table.times[cohort.last_rows])
    are_like_dates = not np.any(times % 1) and _DATES[0] < times[0] <= times[-1] < _DATES[1]
    is_far = len(times) > 2 and times[-1] > 2 * times[-2] and times[-1] >= 999
    return {
        "times_like_dates": bool(are_like_dates and not cohort.table.task.entry),
        "time_like_a_code": bool(is_far and is_usual_missing_code(float(times[-1]))),
        "overlapping_rows": _has_overlaps(cohort),
        "events_before_the_end": _has_events_before_the_end(cohort),
    }


def risk_sets(cohort: Cohort, rows: Indices) -> RiskSets:
    table = cohort.table
    assert table.follow_up is not None
    return RiskSets(table.follow_up[rows], table.y[rows] > 0)


def hidden_events(cohort: Cohort, rows: Indices, sets: RiskSets) -> Mask:
    """Mark the `sets.events` at which enough others are at risk, and go on without an event."""
    if cohort.patients.have_several_rows:
        ids, times = cohort.patients.ids[rows], len(sets.ties)
        at_risk = _count_covering(ids, sets.first, sets.end, times)
        tied = _count_covering(ids[sets.events], sets.event_times, sets.event_times + 1, times)
    else:
        at_risk, tied = sets.over_rows(np.ones(len(rows))).astype(int), sets.ties
    return np.asarray((at_risk - tied >= cohort.table.policy.min_patients)[sets.event_times])


def _count_covering(ids: Indices, first: Indices, end: Indices, times: int) -> Indices:
    """Count at each of so many times the patients with a row that runs from `first` to `end`."""
    first, end, _ = _without_overlaps(ids, first, end)
    changes = np.bincount(first, minlength=times + 1) - np.bincount(end, minlength=times + 1)
    return np.cumsum(changes)[:times]


def _without_overlaps(ids: Indices, start: Indices, end: Indices) -> tuple[Indices, Indices, Mask]:
    """Cut from intervals what a patient's earlier ones cover, and mark those that were cut."""
    order = np.lexsort((start, ids))
    # Each patient gets a range of their own, so that one running maximum serves them all.
    shift = ids[order] * (end.max(initial=0) + 2)
    start, end = start[order], end[order]
    covered = np.append(-1, np.maximum.accumulate(end + shift)[:-1]) - shift
    return np.clip(covered, start, end), end, covered > start


def _has_overlaps(cohort: Cohort) -> bool:
    """Say whether enough of the study's clusters are at risk in two rows at once."""
    table, rows = cohort.table, cohort.rows
    if table.clusters is None or table.follow_up is None:
        return False
    ids = table.clusters[rows]
    overlaps = _without_overlaps(ids, *table.follow_up[rows].T)[2]
    return len(np.unique(np.sort(ids)[overlaps])) >= table.policy.min_patients


def _has_events_before_the_end(cohort: Cohort) -> bool:
    """Say whether start-stop rows go on after an event, in a way that recurring events do not.

    With those, a patient's last row is as a rule censored, and some patients have several events.
    """
    table, fewest = cohort.table, cohort.table.policy.min_patients
    if table.clusters is None or not table.task.entry:
        return False
    ids = table.clusters[cohort.rows]
    rows, events = np.bincount(ids), np.bincount(ids, table.y[cohort.rows])
    if events.max() < 2:
        followed_on = events.sum() - table.y[cohort.last_rows].sum()
        return bool(followed_on >= max(fewest, _MIN_WITHOUT_A_SECOND_EVENT))
    has_several = (rows > 1) & (events > 0)
    on_every_row = int(np.sum(has_several & (events == rows)))
    return bool(on_every_row >= max(fewest, _NEARLY_ALL * has_several.sum()))
