"""A Cox model's `time` and `entry` columns are checked here, and turned into ranks."""

import re

import numpy as np

from distsi_flower.errors import DataError, InputError
from distsi_flower.phrases import as_yaml
from distsi_flower.settings.model_keys import Task
from distsi_flower.stats.arrays import Floats, Indices, Mask

from .columns import Column, ColumnReader
from .patterns import are_dates, numbers_are_dates
from .raw import RawTable

# Times that agree to this share are one time. A difference of two dates in years rounds so.
_SAME_TIME = 1e-10

_CENSORED = re.compile(r"[>≥]=?\s*[\d.,]+|[\d.,]+\s*[+*]")

_USE_DURATIONS = (
    "Use the days from each patient's start of follow-up, such as admission, which a spreadsheet "
    "gives as one date less the other."
)


def time_columns(raw: RawTable, reader: ColumnReader, task: Task) -> dict[str, Column]:
    """Read the columns that `time` and `entry` name."""
    columns = {}
    for key, name in (("time", task.time), ("entry", task.entry)):
        if name:
            j = reader.catalogue.find(name, key)
            column = columns[name] = reader.read(j, as_labels=False)
            texts = raw.texts[j].labels if j in raw.texts else ()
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


def follow_up_of(raw: RawTable, reader: ColumnReader, task: Task, complete: Indices) -> Indices:
    """Return the ranks of the entry and of the time of each row of the file: (rows, 2).

    A Cox model depends on nothing else, so no time goes further than here. Only the `complete` rows
    are checked and ranked. With no `entry`, a row is at risk from before time zero.
    """
    assert task.time
    times = _checked(raw, reader, "time", task.time, complete)
    follow_up = np.full((raw.rows, 2), -1)
    if not task.entry:
        follow_up[complete, 1] = _ranks(times)
        return follow_up
    entries = _checked(raw, reader, "entry", task.entry, complete)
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


def _checked(raw: RawTable, reader: ColumnReader, key: str, name: str, rows: Indices) -> Floats:
    values: Floats = raw.numbers[rows, reader.catalogue.find(name, key)]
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
