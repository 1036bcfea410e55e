"""The outcome is read and checked here, with its offset, exposure and times of follow-up."""

import re
from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import DataError, InputError
from distsi_flower.phrases import as_yaml
from distsi_flower.protocol.description import Notice
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.families import FAMILIES, Glm

from .columns import Column, ColumnReader
from .patients import Patients
from .patterns import (
    PROGRAM_MARKERS,
    TYPED_MARKERS,
    are_dates,
    has_word,
    numbers_are_dates,
    yes_no_groups,
)
from .raw import Labels

# A second and a lifetime are 22 apart on the log scale.
_WIDEST_LOG_RANGE = 30
_LARGEST_USUAL_LOG = 25

# In log-likelihood: beyond chance, also for overdispersed counts.
_CLEARLY_BETTER = 20

_LOG_WORDS = {"log", "ln"}
_TIME_WORDS = {"hours", "days", "weeks", "months", "years", "time", "exposure", "pyears", "pyrs"}

# Times that agree to this share are one time. A difference of two dates in years rounds so.
_SAME_TIME = 1e-10

_CENSORED = re.compile(r"[>≥]=?\s*[\d.,]+|[\d.,]+\s*[+*]")

_USE_DURATIONS = (
    "Use the days from each patient's start of follow-up, such as admission, which a spreadsheet "
    "gives as one date less the other."
)


@dataclass(frozen=True)
class OutcomeValues:
    """An outcome's `values` are NaN where missing. `non_events` are common labels counted as 0."""

    values: Floats
    non_events: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()


def outcome_of(reader: ColumnReader, column: Column, patients: Patients) -> OutcomeValues:
    """Return the outcome as numbers, from the `column` that was read for it."""
    task = reader.task
    if column.labels and task.event:
        return _events(reader, column.labels, patients)
    numbers = reader.numbers(task.outcome)
    known = None if column.labels else numbers[~column.missing]
    FAMILIES[task.family].check_outcome(task.outcome, known)
    return OutcomeValues(np.where(column.missing, np.nan, numbers), notices=tuple(column.notices))


def _events(reader: ColumnReader, labels: Labels, patients: Patients) -> OutcomeValues:
    task, policy = reader.task, reader.policy
    notices: list[Notice] = []
    level_key = task.level_key_of(task.outcome)
    stated = set(map(level_key, task.event))
    known = labels.dropping(PROGRAM_MARKERS - set(map(fold, stated)))
    if len(known.labels) < len(labels.labels):
        notices.append("read_as_missing")
    keys = list(map(level_key, known.labels))
    if not (TYPED_MARKERS - set(map(fold, stated))).isdisjoint(map(fold, keys)):
        raise InputError(
            f"The outcome {task.outcome!r} has a label that usually means missing, and it would "
            "count as no event. If it does mean missing, list it under `missing_values`. If it "
            "means no event, give it another label with the site's `recode`."
        )
    events = stated.union(*(each for each in yes_no_groups([keys, stated]) if stated & set(each)))
    if not (events - stated).isdisjoint(keys):
        notices.append("event_respelled")
    else:
        # 1 means yes where the labels say yes, even if the file stores no as 1.
        j = reader.catalogue.position_of(task.outcome)
        events.update(map(level_key, reader.table.value_labels(j, stated)))
    is_event = [key in events for key in keys]
    others = known.only([not each for each in is_event])
    if len(others.labels) > policy.max_levels:
        raise InputError(
            f"The outcome {task.outcome!r} has over {policy.max_levels} values, so it cannot be "
            "split by `event`. Name a column of labels, or choose another `family`."
        )
    common = others.only(list(patients.at_each_level(others) >= policy.min_patients)).labels
    if len(common) < len(others.labels) > 1:
        notices.append("rare_outcome_labels")
    values = np.where(known.codes < 0, np.nan, known.where(is_event))
    return OutcomeValues(values, tuple(sorted(common)), tuple(notices))


def model_columns(reader: ColumnReader) -> dict[str, Column]:
    """Read the outcome, and the columns of numbers that go with it."""
    table, task = reader.table, reader.task
    j = reader.catalogue.find(task.outcome, "outcome")
    columns = {task.outcome: reader.read(j, as_labels=bool(task.event))}
    for key in ("offset", "exposure", "time", "entry"):
        if not (name := getattr(task, key)):
            continue
        j = reader.catalogue.find(name, key)
        column = columns[name] = reader.read(j, as_labels=False)
        texts = table.texts[j].labels if j in table.texts else ()
        if key == "offset" and column.fault:
            if np.isneginf(table.numbers[:, j]).any() or "-inf" in map(str.casefold, texts):
                raise InputError(
                    f"The offset {name!r} is infinite in some rows, as the log of an exposure of "
                    f"zero is. Such rows say nothing about a rate. {_to_drop(name, '-inf')}"
                )
        elif key in ("time", "entry"):
            if (column.fault or column.labels) and any(map(_CENSORED.fullmatch, texts)):
                raise InputError(
                    f"The {key} {name!r} has marks of censoring, as in 365+ or >365. Keep the "
                    "number alone, since the outcome says who is censored."
                )
            if column.labels and are_dates(column.labels.labels):
                raise InputError(f"The {key} {name!r} holds dates. {_USE_DURATIONS}")
        if column.labels:
            raise InputError(f"The {key} {name!r} holds text. Name a column of numbers.")
    return columns


def offset_of(reader: ColumnReader, complete: Indices) -> Floats:
    """Return the offset of every row of the file, having checked only the `complete` ones."""
    task, offset = reader.task, np.zeros(reader.table.rows)
    if name := task.offset:
        offset += reader.numbers(name)
        is_wide = len(complete) and np.ptp(offset[complete]) > _WIDEST_LOG_RANGE
        if is_wide and FAMILIES[task.family].models_rates:
            raise InputError(
                f"The offset {name!r} ranges over more than {_WIDEST_LOG_RANGE}, so it cannot be "
                "the log of an exposure. If it is the time at risk itself, name it under "
                "`exposure` in place of `offset`. If a code stands for missing, list it under "
                "`missing_values`."
            )
    if name := task.exposure:
        exposure = reader.numbers(name)[complete]
        if np.any(exposure < 0):
            raise InputError(
                f"The exposure {name!r} is negative in some rows. Correct them, or list a code "
                "that stands for missing under `missing_values`."
            )
        if not exposure.all():
            raise InputError(
                f"The exposure {name!r} is zero in some rows, so their offset is infinite. Such "
                f"rows say nothing about a rate. {_to_drop(name, '0')}"
            )
        offset[complete] += np.log(exposure)
    return offset


def seems_not_logged(family: Glm, name: str, offset: Floats, y: Floats) -> bool:
    """Say whether the offset of a model for rates looks like the exposure itself."""
    if offset.min() < 0 or not np.ptp(offset):
        return False
    if offset.max() > _LARGEST_USUAL_LOG:
        return True
    if has_word(name, _LOG_WORDS) or name.casefold().startswith(tuple(_LOG_WORDS)):
        return False
    if has_word(name, _TIME_WORDS) or not np.any(offset % 1):
        return True
    # An event ends a patient's follow-up, so with one each the flatter offset always fits better.
    if y.max() <= 1 or not offset.all():
        return False
    as_it_is, logged = (
        family.loss(y, eta + family.intercept(y, eta)) for eta in (offset, np.log(offset))
    )
    return logged < as_it_is - _CLEARLY_BETTER


def _to_drop(name: str, value: str) -> str:
    return f"To drop them, add `missing_values: {as_yaml({name: [value]})}`."


def follow_up_of(reader: ColumnReader, complete: Indices) -> Indices:
    """Return the ranks of the entry and of the time of each row of the file: (rows, 2).

    A Cox model depends on nothing else, so no time goes further than here. Only the `complete` rows
    are checked and ranked. With no `entry`, a row is at risk from before time zero.
    """
    task = reader.task
    assert task.time
    times = _times(reader, "time", task.time, complete)
    follow_up = np.full((reader.table.rows, 2), -1)
    if not task.entry:
        follow_up[complete, 1] = _ranks(times)
        return follow_up
    entries = _times(reader, "entry", task.entry, complete)
    follow_up[complete] = _ranks(np.concatenate([entries, times])).reshape(2, -1).T
    entry, time = follow_up[complete].T
    if np.any(entry > time):
        raise DataError(
            f"The entry {task.entry!r} is after the time {task.time!r} in some rows. Both must "
            "count from one origin and in one unit, so that the time is when follow-up ends, and "
            "not how long it lasted. Check also that the two keys are not swapped.",
            detail=_rows(complete, entry > time),
        )
    if np.any(entry == time):
        raise DataError(
            f"The entry {task.entry!r} equals the time {task.time!r} in some rows, which are then "
            "never at risk. Add a little, such as half a day, to those times, or remove the rows.",
            detail=_rows(complete, entry == time),
        )
    return follow_up


def _times(reader: ColumnReader, key: str, name: str, rows: Indices) -> Floats:
    values = reader.numbers(name)[rows]
    if np.any(values < 0):
        column = as_yaml(name)
        raise DataError(
            f"The {key} {name!r} is negative in some rows. Correct the dates behind them. If a "
            f"code stands for missing, list it, as in `missing_values: {{{column}: [-9]}}`.",
            detail=_rows(rows, values < 0),
        )
    if len(values) and not np.any(values % 1) and numbers_are_dates(name, values):
        raise InputError(f"The {key} {name!r} holds dates. {_USE_DURATIONS}")
    return values


def _ranks(times: Floats) -> Indices:
    values, positions = np.unique(times, return_inverse=True)
    is_later = np.diff(values, prepend=values[:1]) > _SAME_TIME * values
    return np.cumsum(is_later.astype(np.intp))[positions]


def _rows(rows: Indices, is_faulty: Mask) -> str:
    return f"Counting from the header, the first are rows {(rows[is_faulty][:5] + 1).tolist()}."
