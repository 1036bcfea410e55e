"""These words say which terms the counts merged or left out, and how to get each back."""

from collections.abc import Iterator, Sequence

from distsi_flower.phrases import grouped, joined, listed, quoted
from distsi_flower.record import RareTerm, ResultsRecord
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.term_keys import OTHER
from distsi_flower.spelling import fold
from distsi_flower.stats.families import FAMILIES

_MOST_NAMED = 3
_UNNAMED = "the levels too rare for any site to name"
_MORE_PATIENTS = "add sites or widen `where`"

_LEFT_OUT = {
    "column": ("The model leaves out {}.", f"To get it back, {_MORE_PATIENTS}."),
    "interaction": (
        "The model leaves out the interaction {}.",
        f"To get it back, merge levels of its columns with `recode`, or {_MORE_PATIENTS}.",
    ),
    "curve": (
        "The model has a straight line in {}, and no curve.",
        "To get the curve back, ask for fewer knots under `splines`, or move them inwards.",
    ),
    "missing": (
        "The model has no term for the missing cells of {}, which count as a typical value.",
        "To get a model without them, use `incomplete: drop`.",
    ),
}


def warn_of_rare_terms(task: Task, rare: Sequence[RareTerm], min_total: int) -> Iterator[str]:
    """Yield a warning for each loss, and first those of what the study says to include always."""
    why = f"Over all the sites, {_rule(task, min_total)}."
    left_out = grouped(
        ((each.what, _is_forced(task, each), tuple(each.among)), each.column)
        for each in rare
        if each.what in _LEFT_OUT
    )
    for (what, is_forced, among), columns in sorted(left_out.items(), key=lambda e: not e[0][1]):
        loss, remedy = _LEFT_OUT[what]
        lead = "THIS IS NOT THE MODEL THAT `always_include` ASKS FOR. " if is_forced else ""
        yield f"{lead}{loss.format(quoted(columns, 50))} {_crossed(among) or why} {remedy}"
    for each in rare:
        if each.what == "reference":
            yield (
                f"The reference of {each.column!r} is {each.joined!r}, and not {each.levels[0]!r} "
                f"as the study asks. {why} To choose another, change `reference`."
            )
        elif each.what == "levels":
            levels = joined([*map(repr, each.levels), *[_UNNAMED] * each.unnamed])
            yield (
                f"In {each.column!r}, these count as {each.joined!r}: {levels}. "
                f"{_crossed(each.among) or why} To merge levels in another way, use `recode`. To "
                f"keep them apart, {_MORE_PATIENTS}."
            )


def methods_sentences(record: ResultsRecord) -> Iterator[str]:
    if not (record.totals and record.totals.counted):
        return
    rule = _rule(record.study, record.totals.counted.min_total)
    yield f"The sites first counted their patients, since {rule}."
    changes = [
        f"in {each.column}, {joined(merged_levels(each))} joined {each.joined}"
        if each.what == "levels"
        else f"the reference of {each.column} became {each.joined}"
        if each.what == "reference"
        else f"{_NAMES[each.what].format(each.column)} was left out"
        for each in record.rare_terms
    ]
    if changes:
        yield f"For that reason, {'; '.join(changes)}. No patient was excluded for it."


_NAMES = {
    "column": "{}",
    "interaction": "the interaction {}",
    "curve": "the curve in {}, but not its straight line,",
    "missing": "the indicator of missing {}",
}


def merged_levels(rare: RareTerm) -> list[str]:
    return [*rare.levels, *["unnamed rare levels"] * rare.unnamed]


def with_merged_levels(record: ResultsRecord, column: str, level: str) -> str:
    """Write a level with any others that count as it, as in "east (with annex)"."""
    for each in record.rare_terms:
        if (each.column, each.what, each.joined) == (column, "levels", level):
            names = listed(merged_levels(each), _MOST_NAMED)
            return f"{level}: {names}" if level == OTHER else f"{level} (with {names})"
    return level


def still_included(record: ResultsRecord) -> list[str]:
    """Return the names under `always_include` that have some term."""
    study = record.study
    gone = {fold(e.column) for e in record.rare_terms if e.what in ("column", "interaction")}
    return [
        name
        for name in study.always_include
        if fold(":".join(next(iter(study.interactions_named([name])), [name]))) not in gone
    ]


def _is_forced(task: Task, rare: RareTerm) -> bool:
    return rare.what != "missing" and fold(rare.column) in task.forced_columns


def _rule(task: Task, min_total: int) -> str:
    family = FAMILIES[task.family]
    without = " or without" if family.is_binary and not family.has_times else ""
    events = f", or on just one or two with{without} an event" if family.counts_events else ""
    return f"no term may rest on under {min_total} patients{events}"


def _crossed(among: Sequence[str]) -> str:
    if not among:
        return ""
    return (
        f"Together with {quoted(among)}, it would single out a few patients. Leaving that out of "
        "the study would mend it."
    )
