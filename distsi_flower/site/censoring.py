"""Checks that a site records its patients without an event as it does those with one.

A row that lacks its outcome or its time is dropped. Where only the censored are left blank, that
leaves a Cox model of the dead alone, whose estimates look sound and are not.
"""

import json
import math

import numpy as np

from distsi_flower.data.patterns import PROGRAM_MARKERS, is_usual_missing_code
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.protocol.description import Notice
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Mask

from .cohort import Cohort
from .survival import last_rows

_NEARLY_ALL = 0.9

# From so many patients, a pattern is no chance.
_MANY = 10

# Two groups' shares of blank times differ if the gap is this wide, and so many standard errors.
_WIDE_GAP, _BEYOND_CHANCE = 0.15, 4

_ALL_WRONG = "and every estimate would be wrong"
_LAST_CONTACT = (
    "Give each censored patient the time to their last contact, or to the end of the study, in the "
    "same column as the times of the events."
)


def check_censoring(table: StudyTable) -> None:
    """Refuse a Cox model that would lose nearly all the censored, or nearly all the events."""
    task, count, fewest = table.task, table.patients.count, table.policy.min_patients
    if not task.time:
        return
    if has_blanks_for_no_event(table):
        raise InputError(
            f"{task.outcome!r} has a value for the patients with an event, and none for nearly all "
            f"the others. Those would be dropped, {_ALL_WRONG}. {blanks_as_no_event(table)}. If "
            "their outcome is truly unknown, take those rows out of the file."
        )
    for name in filter(None, (task.time, task.entry)):
        is_blank = table.columns[name].missing
        if count(is_blank) >= fewest and (who := _only_one_outcome_has(is_blank, table.y)):
            remedy = _LAST_CONTACT if name == task.time else "Give everyone an entry, if only 0."
            raise InputError(
                f"{name!r} is blank, or is under `missing_values`, for nearly all the patients "
                f"{who}. Those would be dropped, {_ALL_WRONG}. {remedy}"
            )
    is_zero = table.times[table.complete] == 0
    without, with_event = _shares(is_zero, table.y[table.complete])
    if without > _NEARLY_ALL and with_event < 0.5 and count(table.complete[is_zero]) >= fewest:
        raise InputError(
            f"{task.time!r} is 0 for nearly all the patients with no event. They would never be "
            f"at risk, {_ALL_WRONG}. {_LAST_CONTACT}"
        )


def has_blanks_for_no_event(table: StudyTable) -> bool:
    """Whether enough patients have no outcome, and hardly any is recorded as having no event."""
    blank, without = map(table.patients.count, (np.isnan(table.y), table.y == 0))
    has_events = bool(np.any(table.y > 0))
    return has_events and blank >= table.policy.min_patients and without < (1 - _NEARLY_ALL) * blank


def blanks_as_no_event(table: StudyTable) -> str:
    """The advice by which a site reads its outcome's missing values as no event."""
    task, raw = table.task, table.raw
    j = table.catalogue.position_of(task.outcome)
    # Only the words that programs write for a missing value are named, and no cell's own text.
    words = sorted(
        PROGRAM_MARKERS.intersection(map(fold, raw.texts[j].labels if j in raw.texts else ()))
    )
    if not (codes := ([] if raw.is_filled(j).all() else [""]) + words):
        return f"List `missing_values` by column, so that they spare no event in {task.outcome!r}"
    recode = {task.outcome: dict.fromkeys(codes, "no event" if task.event else 0)}
    return (
        f"If a blank means no event, put `recode: {json.dumps(recode, ensure_ascii=False)}` "
        "beside the site's `file`, or fill in the blanks"
    )


def about_censoring(cohort: Cohort) -> dict[Notice, bool]:
    """Signs of the same faults in some of the rows, or of others that are less certain."""
    table, count = cohort.table, cohort.patients.count
    assert table.task.time
    is_unknown = np.isnan(table.y) & ~table.columns[table.task.time].missing
    many = max(_MANY, table.policy.min_patients)
    blanks = [table.columns[name].missing for name in (table.task.time, table.task.entry) if name]
    rows = last_rows(cohort)
    censored, events = (table.times[rows[table.y[rows] == y]] for y in (0, 1))
    return {
        "events_often_blank": count(is_unknown) >= max(many, count(table.y == 0) / 5),
        "times_often_blank": any(
            count(is_blank) >= many and _differs_by_outcome(is_blank, table.y)
            for is_blank in blanks
        ),
        "censored_times_unlike": min(len(censored), len(events)) >= many
        and _are_unlike(censored, events),
    }


def _shares(is_so: Mask, y: Floats) -> tuple[float, float]:
    """The share of the rows without an event that are so, and of those with one. NaN for none."""
    without, with_event = (is_so[y == each] for each in (0, 1))
    return (
        without.mean() if len(without) else math.nan,
        with_event.mean() if len(with_event) else math.nan,
    )


def _only_one_outcome_has(is_so: Mask, y: Floats) -> str | None:
    """The patients of whom nearly all are so, in words, if most of the others are not."""
    without, with_event = _shares(is_so, y)
    if without > _NEARLY_ALL and with_event < 0.5:
        return "with no event"
    return "with an event" if with_event > _NEARLY_ALL and without < 1 - _NEARLY_ALL else None


def _differs_by_outcome(is_so: Mask, y: Floats) -> bool:
    without, with_event = _shares(is_so, y)
    if not abs(without - with_event) > _WIDE_GAP:
        return False
    overall = is_so[~np.isnan(y)].mean()
    variance = overall * (1 - overall) * (1 / np.sum(y == 0) + 1 / np.sum(y == 1))
    return bool(abs(without - with_event) > _BEYOND_CHANCE * math.sqrt(variance))


def _are_unlike(censored: Floats, events: Floats) -> bool:
    """Whether the censored patients' times seem to be a code, or to be in another unit."""
    values, counts = np.unique(censored, return_counts=True)
    usual, share = values[counts.argmax()], counts.max() / len(censored)
    is_code = usual == 0 or (usual >= 99 and is_usual_missing_code(float(usual)))
    if is_code and counts.max() >= _MANY and share > 2 * np.mean(events == usual) + _WIDE_GAP:
        return True
    # A study that ends on one day censors everyone then, but has no event afterwards.
    if share > _NEARLY_ALL:
        return bool(np.mean(events > usual) > 1 - _NEARLY_ALL)
    if len(events) < 2 * _MANY:
        return False
    # Otherwise some are censored as late as the usual event, and the two kinds of time overlap.
    early, late = np.quantile(censored, [0.1, 0.98])
    return bool(
        late < np.median(events)
        or (early > 2 * events.max() and late > 1.5 * early)
        or early > 10 * events.max()
    )
