"""These records are what a site says about its table, in the describe round."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from distsi_flower.phrases import quoted
from distsi_flower.settings.fields import is_absent, is_unused
from distsi_flower.settings.model_keys import Task
from distsi_flower.spelling import fold

from .record import ReplyRecord

STEPS_PER_DOUBLING = 4
_Steps = Annotated[int, Field(ge=-4000, le=4000)]

Unusable = Literal["date", "identifier", "many_levels"]
Magnitude = tuple[_Steps | None, _Steps]
"""A Magnitude is the mean and range of a column's middle half, as powers of 2 in whole steps.

The mean is None unless the column is positive, since only then do other units scale it.
"""
Notice = Literal[
    "guessed_encoding",
    "read_as_missing",
    "marker_as_level",
    "merged_numerals",
    "merged_case",
    "event_respelled",
    "rare_outcome_labels",
    "empty",
    "mostly_missing",
    "absent",
    "unmatched_code",
    "reference_label",
    "few_missing",
    "rare_values",
    "many_indicators",
    "constant",
    "repeated_identifier",
    "repeated_rows",
    "offset_not_logged",
    "zero_one_outcome",
    "varying_offset",
    "times_like_dates",
    "time_like_a_code",
    "overlapping_rows",
    "events_before_the_end",
    "events_often_blank",
    "zeros_blank",
    "blank_by_outcome",
    "censored_times_unlike",
    "made_from_times",
    Unusable,
]


class LostLevel(ReplyRecord):
    """A LostLevel is nearly all dropped as incomplete, since these columns are `blank` there."""

    column: str
    level: str
    blank: tuple[str, ...]


class Exclusions(ReplyRecord):
    """These are the `rows` that `where` leaves out. None is above zero and below `min_patients`.

    `unknown` of them lack a value that it needs. `by_column` counts those that fail each condition,
    whatever the others. `unmatched` are the listed levels that too few patients have, or none.
    """

    rows: NonNegativeInt | None
    unknown: NonNegativeInt | None
    by_column: dict[str, NonNegativeInt | None]
    unmatched: dict[str, tuple[str, ...]]


class TableDescription(ReplyRecord):
    """This is a site's account of its table. A count of None is above 0 and below `min_patients`.

    `rows` are those that the study uses, and `rows_dropped` are incomplete. With `cluster`,
    `patients` are the clusters among `rows`. With `time`, `events` are the rows that end in one,
    and `follow_up` is a typical time, in the steps of a `Magnitude`.
    `columns` are the candidate predictors. Those in `levels` are categories, unless they are in
    `zero_one`. `non_events` are the outcome's labels that count as 0. Each `Notice` names columns,
    but `reference_label` names the terms whose value labels stand for the codes under `reference`.

    `codes` are the common values of each column that has only a few whole numbers. `far_values`
    may stand for missing ones, and are empty where too few patients have them. `unused_markers`
    are the study's `missing_values` that match nothing, by folded column.

    With `where`, everything is of the rows that are not `excluded`. With `incomplete: indicate`,
    `filled` counts each predictor's missing cells among `rows`, and they are in neither `missing`
    nor `levels`. `quantiles` are coarse and evenly spaced, and on the study's scale: several for a
    spline's column, and the median alone for any other whose missing cells may need a value. A
    column with too few values for those has one of the `rough_medians`. `skewed_splines` are the
    columns whose spline needs local terms. `copies` are sets of predictors with the same cells.

    If it `keeps_counts` for a mask, every count is None or absent. `quantile_rows` then weighs each
    column's quantiles, by its rows to the nearest ten.
    """

    rows: NonNegativeInt | None
    rows_dropped: NonNegativeInt | None
    min_patients: PositiveInt
    has_enough_rows: bool
    columns: tuple[str, ...]
    levels: dict[str, dict[str, PositiveInt]] | dict[str, dict[str, None]]
    zero_one: tuple[str, ...]
    missing: dict[str, PositiveInt]
    non_events: tuple[str, ...]
    notices: dict[str, tuple[str, ...]]
    patients: PositiveInt | None = Field(default=None, exclude_if=is_unused)
    events: NonNegativeInt | None = Field(default=None, exclude_if=is_absent)
    follow_up: _Steps | None = Field(default=None, exclude_if=is_absent)
    excluded: Exclusions | None = Field(default=None, exclude_if=is_absent)
    filled: dict[str, PositiveInt] = Field(default_factory=dict, exclude_if=is_unused)
    quantiles: dict[str, Annotated[tuple[float, ...], Field(min_length=1)]] = Field(
        default_factory=dict, exclude_if=is_unused
    )
    rough_medians: dict[str, float] = Field(default_factory=dict, exclude_if=is_unused)
    skewed_splines: tuple[str, ...] = Field(default=(), exclude_if=is_unused)
    copies: tuple[tuple[str, ...], ...] = Field(default=(), exclude_if=is_unused)
    codes: dict[str, tuple[int, ...]] = Field(default_factory=dict, exclude_if=is_unused)
    magnitudes: dict[str, Magnitude] = Field(default_factory=dict, exclude_if=is_unused)
    far_values: dict[str, tuple[float, ...]] = Field(default_factory=dict, exclude_if=is_unused)
    lost_levels: tuple[LostLevel, ...] = Field(default=(), exclude_if=is_unused)
    unused_markers: dict[str, tuple[str, ...]] = Field(default_factory=dict, exclude_if=is_unused)
    keeps_counts: bool = Field(default=False, exclude_if=is_unused)
    quantile_rows: dict[str, PositiveInt] = Field(default_factory=dict, exclude_if=is_unused)

    @property
    def mostly_missing(self) -> list[str]:
        """These columns have no value in over half of the site's eligible rows."""
        if self.keeps_counts:
            return list(self.notices.get("mostly_missing", ()))
        rows = (self.rows or 0) + (self.rows_dropped or 0)
        return [name for name, count in self.missing.items() if 2 * count > rows]


def loss_in_words(task: Task, lost: LostLevel) -> str:
    if fold(lost.column) == fold(task.outcome):
        who = "with no event" if lost.level == "0" else "with an event"
        harm = "The outcome then hardly varies"
    else:
        who = f"with {lost.column} = {lost.level}"
        harm = "The results then say nothing of them"
    needed = set(map(fold, task.fixed_columns))
    remedy = (
        f"List {quoted(lost.blank)} under `exclude`, or fill in the blanks"
        if needed.isdisjoint(map(fold, lost.blank))
        else "The model cannot do without a value there, so fill in the blanks"
    )
    return (
        f"{quoted(lost.blank)} {'are' if len(lost.blank) > 1 else 'is'} blank for the patients "
        f"{who}, so all or nearly all of them are dropped as incomplete. {harm}. {remedy}"
    )
