"""`distsi check` runs the describe rounds and a rehearsal of the guards, and fits nothing."""

from collections.abc import Iterator, Mapping

from distsi_flower.errors import InputError
from distsi_flower.phrases import placed, quoted
from distsi_flower.protocol.messages import Outlook, Rehearse, Rounds
from distsi_flower.protocol.versions import REHEARSAL
from distsi_flower.record import CheckReport, SiteCheck
from distsi_flower.report.flow import reasons_to_leave_out

from .advice import advise_on_losses, on_trusting_sites
from .agreement import agree_on_columns
from .counts import count_first
from .diagnostics.coding import warn_of_constants
from .results import counts_of, knots
from .selection import require_no_selection
from .state import RunState


def check_study(state: RunState, rehearses: bool, may_count: bool) -> Rounds[CheckReport]:
    """Return the report on a study, with any fault that would stop it before a fit."""
    outlooks: dict[str, Outlook] = {}
    try:
        yield from agree_on_columns(state, will_sum=may_count)
        if rehearses and state.sites.all_have(REHEARSAL):
            if (tuner := state.study.penalty.tuning_site) in state.sites.names:
                state.sites.excuse(tuner, "it only chooses the penalty")
            outlooks = yield from state.sites.ask(Rehearse(plan=(plan := state.plan)), Outlook)
            if plan.sites_select and not any(each.selects for each in outlooks.values()):
                require_no_selection(state)
        if state.counts_first and may_count:
            yield from count_first(state)
    except InputError as problem:
        if not state.descriptions:
            raise
        return _report(state, outlooks, state.explained(str(problem)))
    rare = {column for each in outlooks.values() for column in each.rare}
    state.warnings += warn_of_constants(state, rare)
    return _report(state, outlooks, None)


def _report(state: RunState, outlooks: Mapping[str, Outlook], problem: str | None) -> CheckReport:
    sites = [
        SiteCheck(
            name=site,
            sits_out=site in state.sites.absent,
            outlook=list(_in_words(state, site, outlooks[site])) if site in outlooks else [],
            **dict(counts_of(state, site)),
        )
        for site in sorted([*state.sites.names, *state.sites.absent])
    ]
    present = [site for site in state.descriptions if site not in state.sites.absent]
    uneven = {
        f"{column}={level.name}": lacking
        for column, levels in state.design.levels.items()
        for level in levels
        if level.sites and (lacking := [site for site in present if site not in level.sites])
    }
    return CheckReport(
        sites=sites,
        knots=knots(state),
        has_events=bool(state.study.time),
        has_clusters=bool(state.study.cluster),
        criteria={column: each.in_words(column) for column, each in state.study.where.items()},
        candidate_terms=len(state.design.terms),
        uneven_levels=uneven,
        warnings=[] if problem else state.all_warnings() + _warn_of_rare_values(state, outlooks),
        # One file was written in one way, though its sites may differ.
        sites_agree=state.is_one_file or not state.disagreements,
        totals=state.stored.get("totals"),
        predictors=list(state.columns),
        counts_first=state.counts_first,
        advice=list(advise_on_losses(state)),
        problem=problem,
    )


def _in_words(state: RunState, site: str, outlook: Outlook) -> Iterator[str]:
    """Say what the site's guards would cost a run, or could."""
    study, kept = state.study, state.descriptions[site].rows or 0
    if outlook.rows is not None and outlook.rows < kept:
        yield (
            f"It would use only {outlook.rows:,} of its rows, because its policy withholds one of "
            "its two parts."
        )
    if outlook.max_terms is not None and outlook.max_terms < len(state.design.terms):
        yield f"It sits out if the model has over {outlook.max_terms} terms."
    if columns := [column for column in outlook.may_cost_the_site if column != study.outcome]:
        yield f"It may sit out if the model has {quoted(columns)}."
    if outlook.may_cost_held_out_rows:
        columns = list(outlook.may_cost_held_out_rows)
        yield f"It may withhold its held-out rows if the model has {quoted(columns)}."
    if study.outcome in outlook.may_cost_the_site:
        yield (
            f"It may sit out because one or two values of {study.outcome!r} lie far from the "
            "rest, which could bias the estimates."
        )


def _warn_of_rare_values(state: RunState, outlooks: Mapping[str, Outlook]) -> list[str]:
    by_site = {
        site: outlooks[site].rare if site in outlooks else ()
        for site, each in state.descriptions.items()
        if "rare_values" in each.notices
    }
    if not by_site:
        return []
    warning = (
        f"To protect them, some patients are left out or masked at {quoted(by_site)}: those with "
        f"{reasons_to_leave_out(state.study)}. Those left out count as neither kept nor dropped."
    )
    if any(by_site.values()):
        warning += (
            f" That is because of {placed(by_site)}, whether or not the Lasso selects them. To "
            "keep those patients, merge the rare levels, or leave those out of the study."
        )
    return [" ".join([warning, *on_trusting_sites(state.study)])]
