"""What the centre has learnt, arranged as a study's results."""

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from distsi_flower.methods.answers import BySite
from distsi_flower.protocol.description import TableDescription
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.record import (
    UNRELIABLE,
    Baselines,
    Coefficient,
    ColumnTest,
    ExcludedRows,
    ResultsRecord,
    SiteRecord,
)
from distsi_flower.release import installed_release
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, finite
from distsi_flower.study import Study

from .inference import Inference
from .selection import chosen_terms
from .state import RunState


class Traffic(NamedTuple):
    """The rounds that a run took, and the bytes that each site sent in them."""

    rounds: int
    bytes_sent: dict[str, int]


def build_results(
    given: Study, state: RunState, inference: Inference | None, traffic: Traffic
) -> ResultsRecord:
    """The results of the study that was `given`. With no `inference`, nothing was selected."""
    coefficients, baselines, more = [], Baselines(), dict(state.stored)
    used = {site: sum(each.rows.values()) for site, each in state.selections.items()}
    if given.method == "robust":
        baselines.sandwich, tests = [], inference.tests if inference else {}
        more["tests"] = state.design.in_order(
            {c: ColumnTest(column=c, df=df, p_value=p_value) for c, (df, p_value) in tests.items()}
        )
    if inference:
        rows = partial(_coefficients, state, inference, _selectors(state, state.plan))
        coefficients = rows(inference.correction.estimates, inference.unreliable)
        baselines.naive, baselines.splitting = rows(inference.naive), rows(inference.splitting)
        if sandwich := inference.correction.sandwich:
            baselines.sandwich = rows(sandwich)
        if isinstance(last := inference.fit.last, BySite):
            used = last.rows
        more |= inference.correction.stored
    if given.selection != "sites":
        baselines.splitting = None
    described = state.descriptions.values()
    return ResultsRecord(
        release=installed_release(),
        study=given.model_copy(
            update={"holdout": given.holdout_share, "dispersion": state.study.dispersion}
        ),
        dispersion=inference.fit.dispersion if inference else None,
        rounds=traffic.rounds,
        warnings=state.all_warnings(),
        candidate_terms=len(state.design.terms),
        references=state.design.references,
        coefficients=coefficients,
        baselines=baselines,
        one_step_baselines=inference.one_step_baselines if inference else [],
        knots=knots(state),
        local_splines=list(
            dict.fromkeys(term.column for term in state.design.terms if term.is_local)
        ),
        fills=_fills(state),
        has_binary_outcome=all(
            "zero_one_outcome" in each.notices for each in described if each.has_enough_rows
        ),
        sites=[
            _site(state, site, used.get(site, 0), sent) for site, sent in traffic.bytes_sent.items()
        ],
        **more,
    )


def _site(state: RunState, site: str, rows: int, bytes_sent: int) -> SiteRecord:
    description, selection = state.descriptions.get(site), state.selections.get(site)
    is_in_totals = bool(selection and "totals" in state.stored)
    return SiteRecord(
        name=site,
        rows=None if is_in_totals else rows,
        rows_dropped=description.rows_dropped if description else None,
        min_patients=description.min_patients if description else None,
        bytes_sent=bytes_sent,
        is_in_totals=is_in_totals,
        selects=bool(selection and selection.selects),
        masked=list(selection.masked) if selection else [],
        has_left_rows_out=bool(selection and selection.has_left_rows_out),
        has_moved_rows=bool(selection and selection.has_moved_rows),
        rows_offered=description.rows if description else None,
        rows_selecting=selection.rows.get("selecting") if selection else None,
        patients=description.patients if description else None,
        events=description.events if description else None,
        excluded=excluded_rows(description),
    )


def excluded_rows(description: TableDescription | None) -> ExcludedRows | None:
    if description is None or description.excluded is None:
        return None
    return ExcludedRows(**description.excluded.model_dump(exclude={"unmatched"}))


def knots(state: RunState) -> dict[str, list[float]]:
    splines = state.design.splines
    return {c: [_in_own_units(state, c, knot) for knot in splines[c].knots] for c in splines}


def _fills(state: RunState) -> dict[str, float]:
    """For each column of numbers with an indicator of missing cells, what those count as."""
    indicated = set(state.design.filled_columns())
    return {
        term.column: _in_own_units(state, term.column, term.fill)
        for term in state.design.terms
        if term.column in indicated and term.level is None
    }


def _in_own_units(state: RunState, column: str, value: float) -> float:
    """To twelve digits, so that a given knot comes back as it was written."""
    return float(f"{state.study.scale_of(column).undo(np.array(value)).item():.12g}")


def _selectors(state: RunState, plan: Plan) -> dict[Term, list[str]]:
    """The sites that selected each term. A forced term counts as selected by all."""
    forced = np.flatnonzero(plan.forced).tolist()
    selectors: dict[Term, list[str]] = {}
    for site, terms in chosen_terms(state.study, plan, state.selections).items():
        for j in (*forced, *terms):
            selectors.setdefault(plan.terms[j], []).append(site)
    return selectors


def _coefficients(
    state: RunState,
    inference: Inference,
    selectors: dict[Term, list[str]],
    estimates: Estimates,
    unreliable: Mask | None = None,
) -> list[Coefficient]:
    numbers = np.column_stack(list(vars(estimates).values()))
    numbers[~inference.answered] = np.nan
    by_term = {}
    for j, term in enumerate(compress(inference.fit.problem.terms, inference.fit.model.in_model)):
        estimate, std_error, low, high, p_value = map(finite, numbers[j].tolist())
        status = UNRELIABLE if unreliable is not None and unreliable[j] else "ok"
        if estimate is None:
            status = inference.unanswered.statuses.get(j, "too few held-out rows")
        by_term[term] = Coefficient(
            term=term.name,
            column=term.column,
            estimate=estimate,
            std_error=std_error,
            lower=low,
            upper=high,
            p_value=p_value,
            selected_by=selectors.get(term, []),
            status=status,
            also_carries=inference.unanswered.carries.get(j, []) if estimate is not None else [],
        )
    return [by_term[term] for term in state.design.terms if term in by_term]
