"""The table of characteristics needs the means and SDs of a site's cohort."""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeInt

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.sums import ONE_NUMBER, Query, Shape
from distsi_flower.settings.fields import is_absent
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.families import FAMILIES

from ..cohort import Cohort
from ..survival import shareable_events
from .base import FittedRows, Sum

MAX_COLUMNS = 50
_MIN_PATIENTS = 20
# The rows, the mean and the SD give the count at each of three values, and often at each of four.
_FEW_VALUES = 4
# A mean and an SD are rounded to the largest power of ten that goes so many times into the SD.
_STEPS_IN_AN_SD = 20

_Mean = Annotated[float, Field(ge=-1e101, le=1e101)]
_Sd = Annotated[float, Field(ge=0, le=1e101)]


class MomentsReply(ReplyRecord):
    """Each column of numbers has a rounded mean and SD, over the rows that the site described.

    A column is absent if the policy withholds it, or if its description counts its 0s and 1s. The
    outcome is among the columns, unless it is binary: then `events` counts its rows that are 1.
    """

    columns: dict[str, tuple[_Mean, _Sd]]
    events: NonNegativeInt | None = Field(default=None, exclude_if=is_absent)


class MomentsSum(Sum[MomentsReply]):
    """This sum goes with the selection, and is in the columns' own units.

    A Cox model's times are no predictors, and so are never here.
    """

    name = "moments"
    reply = MomentsReply
    adds_up = False

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return True

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        has_events = FAMILIES[study.task.family].is_logistic
        events = ", and the number of events" if has_events else ""
        yield f"The rounded mean and standard deviation of each column of numbers{events}."

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        columns = [*characterised_columns(query.plan), query.plan.task.outcome]
        return {"columns": dict.fromkeys(columns, 2), "events": ONE_NUMBER}

    def guard(self, rows: FittedRows) -> None:
        """Allow it, since `_mean_and_sd` and `shareable_events` guard each number by itself."""

    def compute(self, rows: FittedRows) -> MomentsReply:
        cohort, table, task = rows.cohort, rows.cohort.table, rows.query.plan.task
        skipped = set(map(fold, (*cohort.labels, *cohort.masked, *table.zero_one)))
        columns = [c for c in characterised_columns(rows.query.plan) if fold(c) not in skipped]
        is_binary = FAMILIES[task.family].is_binary
        described = values_of(cohort, columns if is_binary else [*columns, task.outcome])
        found = {column: _mean_and_sd(cohort, values) for column, values in described}
        return MomentsReply(
            columns={column: pair for column, pair in found.items() if pair},
            events=shareable_events(cohort) if is_binary and not task.time else None,
        )


def values_of(cohort: Cohort, columns: Iterable[str]) -> Iterator[tuple[str, Floats]]:
    """Yield those of these columns that the site has, the outcome too, in their own units."""
    table, outcome = cohort.table, cohort.table.task.outcome
    names = {fold(name): name for name in table.predictors.positions}
    for column in columns:
        if column == outcome:
            scale, y = table.task.scale_of(outcome), table.y[cohort.rows]
            yield column, scale.undo(y) if scale.transform else y
        elif name := names.get(fold(column)):
            yield column, cohort.numbers(name, cohort.rows)


def characterised_columns(plan: Plan) -> list[str]:
    """Return every candidate column or, if they are too many, those that are always included."""
    forced = {term.column: term.forced for term in plan.terms if not term.factors}
    if len(forced) <= MAX_COLUMNS:
        return list(forced)
    return [column for column in forced if forced[column]][:MAX_COLUMNS]


def decimals_of(mean: float, sd: float) -> int:
    """Return the decimal places of a mean and its SD that leave the SD two or three digits."""
    return -math.floor(math.log10((sd or abs(mean) or _STEPS_IN_AN_SD) / _STEPS_IN_AN_SD))


def _mean_and_sd(cohort: Cohort, values: Floats) -> tuple[float, float] | None:
    """Return the rounded mean and SD of the known `values`, unless they rest on too few."""
    rows, fewest = cohort.rows, cohort.table.policy.min_patients
    if (is_missing := np.isnan(values)).any():
        rows, values = rows[~is_missing], values[~is_missing]
    if cohort.patients.count(rows) < max(_MIN_PATIENTS, 4 * fewest):
        return None
    # Measured from one of the values, a constant column has an SD of exactly zero.
    shift = (deviations := values - values[0]).mean()
    squares = (deviations - shift) ** 2
    if is_mostly_a_few(cohort, rows, squares) or has_a_rare_value(cohort, rows, values):
        return None
    mean, sd = float(values[0] + shift), math.sqrt(squares.sum() / (len(values) - 1))
    decimals = decimals_of(mean, sd)
    return round(mean, decimals) + 0.0, round(sd, decimals)


def is_mostly_a_few(cohort: Cohort, rows: Indices, squares: Floats) -> bool:
    """Say whether two patients have over half of this sum, or it rests on too few."""
    fewest, total = cohort.table.policy.min_patients, squares.sum()
    if fewest < 2 or not total:
        return False
    if cohort.patients.have_several_rows:
        squares = np.bincount(cohort.patients.ids[rows], squares).astype(float)
    if squares.max() * max(fewest, 4) <= total:
        return False  # As nearly always, and without the cost of ranking them.
    shares, few = squares / total, min(fewest - 1, 2)
    return bool(np.partition(shares, -few)[-few:].sum() > 0.5 or fewest * (shares @ shares) > 1)


def has_a_rare_value(cohort: Cohort, rows: Indices, values: Floats) -> bool:
    """Say whether the values are so few that the mean and SD count them, and one is rare."""
    if len(set(values[:_MIN_PATIENTS].tolist())) > _FEW_VALUES:
        return False
    distinct, fewest = np.unique(values), cohort.table.policy.min_patients
    return len(distinct) <= _FEW_VALUES and any(
        cohort.patients.count(rows[values == each]) < fewest for each in distinct
    )
