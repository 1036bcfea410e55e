"""This advice is for a study that would lose many of its rows or sites, or cannot select."""

from collections.abc import Iterable, Iterator
from itertools import chain

from distsi_flower.phrases import counted, exclude_key, quoted
from distsi_flower.protocol.description import TableDescription
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import first_spellings, fold
from distsi_flower.study import Study
from distsi_flower.study.incomplete import dropping_costs_much

from .state import RunState


def advise_on_losses(state: RunState) -> Iterator[str]:
    """Say how to keep the sites and rows that a run would lose. A key has a line to itself."""
    study, terms, policy = state.study, len(state.design.terms), Policy()
    sizes = [
        each.patients or each.rows or 0
        for each in state.descriptions.values()
        if (each.has_enough_rows or study.secure_sums) and not each.keeps_counts
    ]
    # Under joint selection a site sends a matrix on every candidate, which its policy counts.
    if study.is_joint and (small := sum((policy.max_terms(size) or 0) < terms for size in sizes)):
        yield (
            f"The default policy asks for {policy.rows_per_term:g} patients for each candidate "
            f"term, so {small:,} of the {counted(len(sizes), 'site')} that remain would sit out "
            "under it. To take part, each needs `trust_secure_sums: true` in its policy"
            + ("." if study.secure_sums else ", and the study needs `secure_sums: true`.")
        )
    if costly := _mostly_missing(state):
        yield (
            f"Missing in over half the rows of some site: {quoted(costly)}. To keep those rows, "
            "put this in the study file and check again:"
        )
        yield exclude_key(*study.exclude, *costly)
    if _dropping_costs_much(state):
        method = "" if study.method == "robust" else ", with `method: robust`"
        yield (
            "Many rows are dropped for want of a predictor. To keep them without excluding a "
            f"column, put this in the study file{method}. It is no cure for confounding by the "
            "missing values."
        )
        yield "incomplete: indicate"


def on_trusting_sites(study: Study) -> list[str]:
    """Follow a warning that patients are left out with the exception to it, if there is one."""
    words = "A site with `trust_secure_sums` does use them, within the secure sums."
    return [words] if study.secure_sums else []


def warn_of_no_counts(cause: str) -> str:
    return (
        f"The sites did not count their patients before the secure sums, because {cause}. So a "
        "term that is rare in all of them was summed as it is, and the totals may show its "
        "patients. For a later run, have every site upgrade distsi-flower."
    )


def why_each_site_is_needed(study: Study) -> str:
    """Say why the study can never go on without one of its sites. It is blank if it can."""
    return "`secure_sums` cannot go on without a site." if study.secure_sums else ""


def why_no_site_selects(state: RunState) -> str:
    """Word the error for a study in which no site could run its Lasso, with the likeliest cause."""
    study = state.study
    if study.method == "robust":
        lead = (
            f"No site can select predictors under `method: {study.method}`, which needs a site to "
            "split its patients into two parts, each with `min_rows` patients and enough of each "
            f"outcome of {study.outcome!r}."
        )
        remedy = (
            "Try `selection: joint`, which splits no site"
            + ("" if study.holdout_share == 0.5 else ", or `holdout: 0.5`")
            + ". Or join small sites into larger ones, or fix the model beforehand by listing all "
            "its `predictors` under `always_include`."
        )
    else:
        lead = (
            f"No site can select predictors: the outcome {study.outcome!r} does not vary in the "
            "rows that would select, or they are too few."
        )
        remedy = "Check `outcome`, `event` and `holdout`."
    if costly := _mostly_missing(state):
        remedy = (
            f"Most rows are dropped for want of {quoted(costly)}. To keep them, add "
            f"`{exclude_key(*study.exclude, *costly)}`."
        )
    elif study.method == "robust" and (sparse := _sparse_columns(state)):
        remedy = (
            f"Few patients have {'missing cells or ' if study.keeps_incomplete else ''}some level "
            f"in {quoted(sparse)}. A site keeps each such group in one part, and between them they "
            "leave no rows for the other. Keep a few of those columns at most, or leave them all "
            f"out with `{exclude_key(*study.exclude, *sparse)}`."
        )
    elif _dropping_costs_much(state):
        missing = [name for each in state.descriptions.values() for name in each.missing]
        robust = "" if study.method == "robust" else " with `method: robust`"
        remedy = (
            f"Many rows are dropped for want of {quoted(_optional(study, missing))}. Keep them by "
            f"`incomplete: indicate`{robust}, or list fewer `predictors`. If that is not enough: "
            f"{remedy}"
        )
    return f"{lead} {remedy}"


def _optional(study: Study, columns: Iterable[str]) -> list[str]:
    """Return those of these columns that the study could exclude, each once."""
    used = chain(study.fixed_columns, *study.built_from().values())
    needed = study.forced_columns.union(map(fold, used))
    return [name for key, name in first_spellings(columns).items() if key not in needed]


def _mostly_missing(state: RunState) -> list[str]:
    columns = [name for each in state.descriptions.values() for name in each.mostly_missing]
    return _optional(state.study, columns)


def _dropping_costs_much(state: RunState) -> bool:
    """Say whether many rows are dropped for want of a predictor, and not of an outcome or time."""
    study, sites = state.study, []
    fixed = set(map(fold, study.fixed_columns))
    if (totals := state.stored.get("totals")) and (counted := totals.counted):
        lacking = min(counted.incomplete, sum(counted.missing.values()))
        return dropping_costs_much([(lacking, totals.rows + counted.incomplete)])
    for each in state.descriptions.values():
        dropped = each.rows_dropped or 0
        anyway = sum(count for name, count in each.missing.items() if fold(name) in fixed)
        sites.append((max(dropped - anyway, 0), (each.rows or 0) + dropped))
    return not study.keeps_incomplete and dropping_costs_much(sites)


def _sparse_columns(state: RunState) -> list[str]:
    """Return the columns with small groups, at sites where those groups hold most patients."""
    columns = []
    for each in state.descriptions.values():
        groups = _small_groups(each, min(state.study.holdout_share, 1 - state.study.holdout_share))
        if len(groups) > 1 and 2 * sum(groups.values()) > (each.rows or 0):
            columns += list(groups)
    return _optional(state.study, columns)


def _small_groups(table: TableDescription, share: float) -> dict[str, int]:
    """Count, by column, the rows in groups of which a part of this `share` may get too few."""
    # In a site this small, every group is.
    if (table.rows or 0) * share < 4 * table.min_patients:
        return {}
    small = {}
    for name in table.columns:
        sizes = [table.filled.get(name, 0), *filter(None, table.levels.get(name, {}).values())]
        if rows := sum(size for size in sizes if size * share < 2 * table.min_patients):
            small[name] = rows
    return small
