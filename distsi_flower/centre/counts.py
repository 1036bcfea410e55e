"""The first masked round is of counts, and their totals settle which terms may be summed."""

from contextlib import suppress

from distsi_flower.design.counted import columns_to_count, guarded_design, preferred_references
from distsi_flower.design.rare import Verdict
from distsi_flower.errors import InputError
from distsi_flower.methods import counting
from distsi_flower.phrases import counted
from distsi_flower.protocol.cells import MORE_THAN_TWO, CellLayout, CountsReply, more_than_two
from distsi_flower.protocol.messages import Rounds, Selection, too_many_terms
from distsi_flower.protocol.plan import Plan
from distsi_flower.record import CountedRows, ExcludedRows, TotalsRecord
from distsi_flower.report.rare_terms import warn_of_rare_terms

from .diagnostics import coding, tables
from .state import RunState
from .sums import SiteWithdrew, ask_for_sums


def count_first(state: RunState) -> Rounds[None]:
    """Have the sites count, and merge or leave out each term that rests on too few patients."""
    study, described = state.study, state.design
    descriptions = {site: state.descriptions[site] for site in state.sites.names}
    columns = columns_to_count(study, described, descriptions)
    query = counting.query(state.plan, columns)
    _enrol(state, query.plan)
    while True:
        # A site that guards its own sums may yet sit out here, and the others then count again.
        with suppress(SiteWithdrew):
            (answers,) = yield from ask_for_sums(state, [query], may_lose_sites=True)
            break
    totals = counting.totals(answers)
    min_total = max(state.enrolments[site].min_total for site in state.sites.names)
    # Where every site has described its counts, they have chosen the references already.
    is_masked = any(each.keeps_counts for each in descriptions.values())
    references = preferred_references(study, described, columns, totals if is_masked else None)
    layout = CellLayout(query.plan.task, columns)
    state.stored["totals"] = record = _record(layout, totals, min_total)
    _check_outcome(state, totals, min_total)
    state.verdict = verdict = Verdict(study, layout, totals, references, min_total)
    state.design = design = guarded_design(study, described, verdict)
    state.stored["rare_terms"] = design.rare
    assert record.counted
    losses = warn_of_rare_terms(study, design.rare, record.counted)
    if not design.terms:
        raise InputError("\n".join(["No term rests on enough patients to be summed.", *losses]))
    state.warnings[:0] = losses
    state.warnings += tables.warn_of_levels(design)
    if is_masked:
        state.warnings += tables.warn_of_totals(study, record)
        flat = {column.name for j, column in enumerate(columns) if not verdict.varies(j)}
        constant = (
            coding.constant_columns(design, descriptions) if study.intercept == "site" else []
        )
        state.constant_columns = [column for column in constant if column in flat]


def _enrol(state: RunState, plan: Plan) -> None:
    for site in state.sites.names:
        own = state.enrolments[site]
        state.enrolled[site] = Selection(terms=(), rows={}, withheld=(), **dict(own))
        if own.sits_out and plan.has_intercept:
            state.sites.excuse(site, own.sits_out)
        elif own.max_terms is not None and own.max_terms < len(plan.terms):
            state.sites.excuse(site, too_many_terms(own.max_terms, len(plan.terms)))


def _check_outcome(state: RunState, totals: CountsReply, min_total: int) -> None:
    if totals.outcome < more_than_two(min_total):
        raise InputError(
            f"{state.study.outcome!r} varies within the sites in under {MORE_THAN_TWO} of the "
            f"{counted(totals.flow.patients, 'patient')}, so nothing can be summed without showing "
            "them. Check `outcome` and `event`, and how the sites code that column."
        )


def _record(layout: CellLayout, totals: CountsReply, min_total: int) -> TotalsRecord:
    flow, task = totals.flow, layout.task
    by_column: dict[str, int | None] = dict(zip(task.where, totals.failed, strict=True))
    excluded = ExcludedRows(rows=flow.ineligible, unknown=flow.unknown, by_column=by_column)
    return TotalsRecord(
        rows=flow.used,
        patients=flow.patients,
        events=flow.events if task.time else None,
        counted=CountedRows(
            read=flow.read,
            excluded=excluded if task.where else None,
            incomplete=flow.incomplete,
            left_out=flow.read - flow.ineligible - flow.incomplete - flow.used,
            missing={c.name: n for c, n in zip(layout.columns, totals.missing, strict=True) if n},
            min_total=min_total,
        ),
    )
