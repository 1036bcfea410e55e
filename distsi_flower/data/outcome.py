"""The outcome, the offset and the exposure are read and checked here."""

from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.phrases import as_yaml
from distsi_flower.protocol.description import Notice
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.families import FAMILIES, Glm

from .columns import Column, ColumnReader
from .patients import Patients
from .patterns import PROGRAM_MARKERS, TYPED_MARKERS, has_word, yes_no_groups
from .raw import Labels, RawTable

# A second and a lifetime are 22 apart on the log scale.
_WIDEST_LOG_RANGE = 30
_LARGEST_USUAL_LOG = 25

# In log-likelihood: beyond chance, also for overdispersed counts.
_CLEARLY_BETTER = 20

_LOG_WORDS = {"log", "ln"}
_TIME_WORDS = {"hours", "days", "weeks", "months", "years", "time", "exposure", "pyears", "pyrs"}


@dataclass(frozen=True)
class OutcomeValues:
    """An outcome's `values` are NaN where missing. `non_events` are common labels counted as 0."""

    values: Floats
    non_events: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()


def outcome_of(
    column: Column, raw: RawTable, j: int, task: Task, policy: Policy, patients: Patients
) -> OutcomeValues:
    """Return the outcome as numbers, from the `column` that was read at position `j`."""
    name, numbers = task.outcome, raw.numbers[:, j]
    if column.labels and task.event:
        return _events(column.labels, raw, j, task, policy, patients)
    FAMILIES[task.family].check_outcome(name, None if column.labels else numbers[~column.missing])
    return OutcomeValues(np.where(column.missing, np.nan, numbers), notices=tuple(column.notices))


def _events(
    labels: Labels, raw: RawTable, j: int, task: Task, policy: Policy, patients: Patients
) -> OutcomeValues:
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
        events.update(map(level_key, raw.value_labels(j, stated)))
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


def offset_columns(raw: RawTable, reader: ColumnReader, task: Task) -> dict[str, Column]:
    """Read the columns that `offset` and `exposure` name."""
    columns = {}
    for key, name in (("offset", task.offset), ("exposure", task.exposure)):
        if name:
            j = reader.catalogue.find(name, key)
            column = columns[name] = reader.read(j, as_labels=False)
            if key == "offset" and column.fault and _holds_minus_infinity(raw, j):
                raise InputError(
                    f"The offset {name!r} is infinite in some rows, as the log of an exposure of "
                    f"zero is. Such rows say nothing about a rate. {_to_drop(name, '-inf')}"
                )
            if column.labels:
                raise InputError(f"The {key} {name!r} holds text. Name a column of numbers.")
    return columns


def offset_of(raw: RawTable, reader: ColumnReader, task: Task, complete: Indices) -> Floats:
    """Return the offset of every row of the file, having checked only the `complete` ones."""
    offset = np.zeros(raw.rows)
    if name := task.offset:
        offset += raw.numbers[:, reader.catalogue.find(name, "offset")]
        is_wide = len(complete) and np.ptp(offset[complete]) > _WIDEST_LOG_RANGE
        if is_wide and FAMILIES[task.family].models_rates:
            raise InputError(
                f"The offset {name!r} ranges over more than {_WIDEST_LOG_RANGE}, so it cannot be "
                "the log of an exposure. If it is the time at risk itself, name it under "
                "`exposure` in place of `offset`. If a code stands for missing, list it under "
                "`missing_values`."
            )
    if name := task.exposure:
        exposure = raw.numbers[complete, reader.catalogue.find(name, "exposure")]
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


def _holds_minus_infinity(raw: RawTable, j: int) -> bool:
    texts = raw.texts[j].labels if j in raw.texts else ()
    return bool(np.isneginf(raw.numbers[:, j]).any()) or "-inf" in map(str.casefold, texts)


def _to_drop(name: str, value: str) -> str:
    return f"To drop them, add `missing_values: {as_yaml({name: [value]})}`."
