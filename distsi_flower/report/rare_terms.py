"""These words say which terms the counts merged or left out, and how to get each back."""

from collections.abc import Iterator, Sequence

from distsi_flower.phrases import as_yaml, grouped, joined, listed, quoted
from distsi_flower.record import CountedRows, RareTerm, ResultsRecord
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.term_keys import MISSING, OTHER
from distsi_flower.spelling import fold
from distsi_flower.stats.families import FAMILIES

_MOST_NAMED = 3
_UNNAMED = "the levels too rare for any site to name"
_NOT_AS_ASKED = "THIS IS NOT THE MODEL THAT `always_include` ASKS FOR. "
_NOT_THE_SAME = "A REFERENCE LEVEL HAS CHANGED ITS MEANING. "
_MORE_PATIENTS = "add sites or widen `where`"

_LEFT_OUT = {
    "column": ("The model leaves out {}.", f"To get it back, {_MORE_PATIENTS}."),
    "interaction": (
        "The model leaves out the interaction {}.",
        f"To get it back, have each site merge levels with its `recode`, or {_MORE_PATIENTS}.",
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


def warn_of_rare_terms(task: Task, rare: Sequence[RareTerm], rows: CountedRows) -> list[str]:
    """Return a warning for each loss, and first those that change what the study asks."""
    why = f"Over all the sites, {_rule(task, rows.min_total)}."
    left_out = grouped(
        ((each.what, _is_forced(task, each), tuple(each.among)), each.column)
        for each in rare
        if each.what in _LEFT_OUT
    )
    warnings = []
    for (what, is_forced, among), columns in left_out.items():
        loss, remedy = _LEFT_OUT[what]
        if what == "column" and (blank := [each for each in columns if each in rows.missing]):
            remedy += (
                f" The rows that lack {quoted(blank)} are still dropped as incomplete. To keep "
                "them, take that out of the study."
            )
        lead = _NOT_AS_ASKED * is_forced
        warnings.append(
            f"{lead}{loss.format(quoted(columns, 50))} {_crossed(among) or why} {remedy}"
        )
    for each in rare:
        if each.what == "reference":
            warnings.append(
                f"The reference of {each.column!r} is {each.joined!r}, and not {each.levels[0]!r} "
                f"as the study asks. {why} To choose another, change `reference`."
            )
        elif each.what == "levels":
            warnings.append(_on_levels(each, _crossed(each.among) or why))
    return sorted(warnings, key=lambda text: not text.startswith((_NOT_AS_ASKED, _NOT_THE_SAME)))


def _on_levels(rare: RareTerm, why: str) -> str:
    levels = joined([*map(repr, rare.levels), *[_UNNAMED] * rare.unnamed])
    text = f"In {rare.column!r}, these count as {rare.joined!r}: {levels}. {why}"
    named = [level for level in rare.levels if level != MISSING]
    if rare.share:
        text = (
            f"{_NOT_THE_SAME}{text} They are {rare.share:.0%} of the reference, which can move "
            "every comparison with it."
        )
    if rare.share and named:
        condition = as_yaml({rare.column: {"not": named}})
        text += f" To compare with {rare.joined!r} alone, add `{condition}` under `where`."
    if MISSING in rare.levels:
        text += " To get a model without the missing cells, use `incomplete: drop`."
    if named or rare.unnamed:
        text += (
            f" To keep the levels apart, {_MORE_PATIENTS}. To merge them in another way, each site "
            "uses its `recode`."
        )
    return text


def methods_sentences(record: ResultsRecord) -> Iterator[str]:
    if not (record.totals and record.totals.counted):
        return
    yield (
        "The sites first counted their patients, since "
        f"{_rule(record.study, record.totals.counted.min_total)}, or single out a few patients "
        "together with another."
    )
    changes = [
        f"in {each.column}, {joined(merged_levels(each))} joined {each.joined}"
        if each.what == "levels"
        else f"the reference of {each.column} became {each.joined}"
        if each.what == "reference"
        else f"{_NAMES[each.what].format(each.column)} was left out"
        for each in record.rare_terms
    ]
    if changes:
        yield f"As an exception to the above, therefore, {'; '.join(changes)}."


_NAMES = {
    "column": "{}",
    "interaction": "the interaction {}",
    "curve": "the curve in {}, but not its straight line,",
    "missing": "the indicator of missing {}",
}


def merged_levels(rare: RareTerm) -> list[str]:
    return [*rare.levels, *["unnamed rare levels"] * rare.unnamed]


def with_merged_levels(
    record: ResultsRecord, column: str, level: str, *, but: str | None = None
) -> str:
    """Write a level with all others that count as it `but` one, as in "east (with annex)"."""
    merged = [
        name
        for each in record.rare_terms
        if (each.column, each.what, each.joined) == (column, "levels", level)
        for name in merged_levels(each)
        if name != but
    ]
    names = listed(merged, _MOST_NAMED)
    return (
        level
        if not merged
        else f"{level}: {names}"
        if level == OTHER
        else f"{level} (with {names})"
    )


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
    without = " or without" if family.is_logistic else ""
    events = f", or on just one or two with{without} an event" if family.counts_events else ""
    return f"no term may rest on under {min_total} patients{events}"


def _crossed(among: Sequence[str]) -> str:
    if not among:
        return ""
    return (
        f"Together with {quoted(among)}, it would single out a few patients. Leaving that out of "
        "the study would mend it."
    )
