"""This module checks that a site records its patients without an event as it does those with one.

A row that lacks its outcome or its time is dropped. Where only the censored are left blank, that
leaves a Cox model of the dead alone, whose estimates look sound and are not.
"""

import math

import numpy as np

from distsi_flower.data.patterns import MARKERS, is_usual_missing_code
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.phrases import as_yaml
from distsi_flower.protocol.description import Notice
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.families import FAMILIES

from .cohort import Cohort

_NEARLY_ALL = 0.9

# From so many patients, a pattern is no chance.
_MANY = 10

# Two groups' shares of blanks differ if the gap is this wide, and so many standard errors.
_WIDE_GAP, _BEYOND_CHANCE = 0.15, 4

_ALL_WRONG = "and every estimate would be wrong"
_LAST_CONTACT = (
    "Give each censored patient the time to their last contact, or to the end of the study, in the "
    "same column as the times of the events."
)


def check_censoring(table: StudyTable) -> None:
    """Refuse a model of follow-up that would lose nearly all the censored, or the events."""
    task, count, fewest = table.task, table.patients.count, table.policy.min_patients
    # A Poisson model of one event each, over a time at risk, is such a model too.
    is_rate = FAMILIES[task.family].models_rates and (task.exposure or task.offset)
    if (task.time or (is_rate and not np.any(table.y > 1))) and has_blanks_for_no_event(table):
        raise InputError(
            f"{task.outcome!r} has a value for the patients with an event, and none for nearly all "
            f"the others. Those would be dropped, {_ALL_WRONG}. {blanks_as_no_event(table)}. If "
            "their outcome is truly unknown, take those rows out of the file."
        )
    if not task.time:
        return
    is_event = table.y > 0
    for is_censored in _censored(table):
        for name in filter(None, (task.time, task.entry)):
            is_blank = table.columns[name].missing
            remedy = _LAST_CONTACT if name == task.time else "Give everyone an entry, if only 0."
            without, with_event = _share(is_blank, is_censored), _share(is_blank, is_event)
            if without > _NEARLY_ALL and with_event < 0.5:
                who, rows = "with no event", is_blank & is_censored
            elif with_event > _NEARLY_ALL and without < 1 - _NEARLY_ALL:
                who, rows = "with an event", is_blank & is_event
            else:
                continue
            if count(rows) >= fewest:
                raise InputError(
                    f"{name!r} is blank, or is under `missing_values`, for nearly all the patients "
                    f"{who}. Those would be dropped, {_ALL_WRONG}. {remedy}"
                )
        is_zero = table.times == 0
        is_telling = _share(is_zero, is_censored) > _NEARLY_ALL and _share(is_zero, is_event) < 0.5
        if is_telling and count(is_zero & is_censored) >= fewest:
            raise InputError(
                f"{task.time!r} is 0 for nearly all the patients with no event. They would never "
                f"be at risk, {_ALL_WRONG}. {_LAST_CONTACT}"
            )


def has_blanks_for_no_event(table: StudyTable) -> bool:
    """Say whether enough patients have no outcome, and hardly any is recorded with no event."""
    blank, without = map(table.patients.count, (np.isnan(table.y), table.y == 0))
    has_events = bool(np.any(table.y > 0))
    return has_events and blank >= table.policy.min_patients and without < (1 - _NEARLY_ALL) * blank


def blanks_as_no_event(table: StudyTable) -> str:
    """Return the advice by which a site reads its outcome's missing values as no event."""
    task, raw = table.task, table.raw
    j = table.catalogue.position_of(task.outcome)
    # Only the usual words for a missing value are named, and never a cell's own text.
    words = sorted(MARKERS.intersection(map(fold, raw.texts[j].labels if j in raw.texts else ())))
    if not (codes := ([] if raw.is_filled(j).all() else [""]) + words):
        return (
            f"Take the code for no event in {task.outcome!r} out of `missing_values`, listing "
            "them by column if need be"
        )
    recode = {task.outcome: dict.fromkeys(codes, "no event" if task.event else 0)}
    return (
        f"If a blank means no event, put `recode: {as_yaml(recode)}` "
        "beside the site's `file`, or fill in the blanks"
    )


def about_censoring(cohort: Cohort) -> dict[Notice, bool]:
    """Look for the same faults in only some of a Cox model's rows, and for less certain ones."""
    table, count = cohort.table, cohort.patients.count
    many, is_blank = max(_MANY, table.policy.min_patients), np.isnan(table.y)
    # A row with no time either may be of a patient who was never followed.
    has_time, censored = ~np.isnan(table.times), count(table.y == 0)
    rows = cohort.last_rows
    events = table.times[rows[table.y[rows] > 0]]
    kinds = [table.times[rows[is_censored[rows]]] for is_censored in _censored(table)]
    return {
        "events_often_blank": count(is_blank & has_time) >= max(many, censored / 5)
        or count(is_blank) >= max(many, censored / 2),
        "censored_times_unlike": any(
            min(len(times), len(events)) >= many and _are_unlike(times, events) for times in kinds
        ),
    }


def has_blanks_for_zero(table: StudyTable) -> bool:
    """Say whether a count is never zero, and is blank about as often as it would be zero."""
    ones, blank = map(table.patients.count, (table.y == 1, np.isnan(table.y)))
    fewest = max(_MANY, table.policy.min_patients, ones / 2)
    return ones > 0 and not np.any(table.y == 0) and blank >= fewest


def blank_by_outcome(table: StudyTable) -> list[str]:
    """Name the columns whose blanks drop far more of the censored than events, or the reverse."""
    fewest = max(_MANY, table.policy.min_patients)
    return [
        name
        for name, column in table.columns.items()
        if table.patients.count(column.missing) >= fewest
        and any(_differs(column.missing, each, table.y > 0) for each in _censored(table))
    ]


def _censored(table: StudyTable) -> list[Mask]:
    """Mark the rows with no event and, if those have several labels, the rows with the commonest.

    A competing event counts as censoring, but is recorded as an event is.
    """
    is_censored = table.y == 0
    labels = table.columns[table.task.outcome].labels
    if labels is None or np.count_nonzero(counts := labels.on(is_censored).counts()) < 2:
        return [is_censored]
    return [is_censored, labels.codes == counts.argmax()]


def _share(is_so: Mask, among: Mask) -> float:
    return float(is_so[among].mean()) if among.any() else math.nan


def _differs(is_so: Mask, one: Mask, other: Mask) -> bool:
    """Say whether two groups' shares differ widely, and beyond chance."""
    if not (gap := abs(_share(is_so, one) - _share(is_so, other))) > _WIDE_GAP:
        return False
    overall = _share(is_so, one | other)
    variance = overall * (1 - overall) * (1 / one.sum() + 1 / other.sum())
    return bool(gap > _BEYOND_CHANCE * math.sqrt(variance))


def _are_unlike(censored: Floats, events: Floats) -> bool:
    """Say whether the censored patients' times seem to be a code, or to be in another unit."""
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
