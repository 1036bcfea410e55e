"""The centre adds baselines and warnings to a fit, and arranges it all as a study's results."""

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from distsi_flower import record
from distsi_flower.methods.answers import Answers, BySite
from distsi_flower.methods.base import Correction
from distsi_flower.methods.fit import Fit
from distsi_flower.protocol.plan import Term
from distsi_flower.release import installed_release
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, finite, naive, split
from distsi_flower.study import Study

from .diagnostics import estimates as diagnostics
from .diagnostics.unanswered import Unanswered, unanswered
from .selection import chosen_terms
from .state import RunState


@dataclass(frozen=True)
class Inference:
    """An Inference holds all that is known about the selected model.

    `naive` ignores the selection, and `splitting` uses the held-out rows alone. Those named in
    `one_step_baselines` are one Newton step from their MLE. The corrected numbers of `unreliable`
    terms should not be quoted.
    """

    fit: Fit[Answers]
    correction: Correction
    naive: Estimates
    splitting: Estimates
    one_step_baselines: list[str]
    unanswered: Unanswered
    unreliable: Mask
    warnings: list[str]

    @property
    def answered(self) -> Mask:
        """This mask marks the terms that have an estimate."""
        return self.fit.model.reportable & ~self.unanswered.mislabelled


def infer(state: RunState, fit: Fit[Answers], correction: Correction) -> Inference:
    problem, model, first = fit.problem, fit.model, fit.first
    uncorrected = naive(fit.pooled, model, fit.dispersion, problem.level)
    # One held-out part's own MLE is the splitting estimate itself.
    is_own_mle = isinstance(first, BySite) and first.has_held_out_mle
    summaries = first if is_own_mle else fit.last
    idle_rows = fit.idle_rows(summaries, "held_out")
    splitting = split(summaries.held_out, model, problem.fixed_dispersion, problem.level, idle_rows)
    is_one_step = {
        "naive": state.study.method == "paper",
        "splitting": bool(first.held_out) and not is_own_mle,
    }
    absent = unanswered(fit)
    unreliable, doubts = diagnostics.doubtful_corrections(
        fit, correction, uncorrected, splitting, ~absent.mislabelled
    )
    warnings = [
        *absent.warnings,
        *diagnostics.warn_of_summaries(fit, state.descriptions),
        *correction.warnings,
        *(diagnostics.warn_of_slopes(fit) if state.study.method != "robust" else ()),
        *doubts,
    ]
    one_step = [] if problem.family.is_quadratic else list(filter(is_one_step.get, is_one_step))
    return Inference(
        fit, correction, uncorrected, splitting, one_step, absent, unreliable, warnings
    )


def build_results(
    given: Study, state: RunState, inference: Inference | None, rounds: int, sent: dict[str, int]
) -> record.ResultsRecord:
    """Return the results of the `given` study. With no `inference`, nothing was selected."""
    coefficients, baselines, more = [], record.Baselines(), dict(state.stored)
    used = {site: sum(each.rows.values()) for site, each in state.selections.items()}
    if given.method == "robust":
        baselines.sandwich, more["tests"] = [], _tests(state, inference) if inference else []
    if inference:
        rows = partial(_coefficients, state, inference, _selectors(state))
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
    return record.ResultsRecord(
        release=installed_release(),
        study=given.model_copy(
            update={"holdout": given.holdout_share, "dispersion": state.study.dispersion}
        ),
        dispersion=inference.fit.dispersion if inference else None,
        rounds=rounds,
        warnings=state.all_warnings(),
        candidate_terms=len(state.design.terms),
        references=state.design.references,
        coefficients=coefficients,
        baselines=baselines,
        one_step_baselines=inference.one_step_baselines if inference else [],
        knots=knots(state),
        local_splines=list(dict.fromkeys(t.column for t in state.design.terms if t.is_local)),
        fills=_fills(state),
        has_binary_outcome=all(
            "zero_one_outcome" in each.notices for each in described if each.has_enough_rows
        ),
        sites=[_site(state, site, used.get(site, 0), sent[site]) for site in sent],
        **more,
    )


def _site(state: RunState, site: str, rows: int, bytes_sent: int) -> record.SiteRecord:
    described, selection = counts_of(state, site), state.selections.get(site)
    is_in_totals = bool(selection and "totals" in state.stored)
    return record.SiteRecord(
        name=site,
        rows=None if is_in_totals else rows,
        rows_dropped=described.rows_dropped,
        min_patients=described.min_patients,
        bytes_sent=bytes_sent,
        is_in_totals=is_in_totals,
        selects=bool(selection and selection.selects),
        masked=list(selection.masked) if selection else [],
        has_left_rows_out=bool(selection and selection.has_left_rows_out),
        has_moved_rows=bool(selection and selection.has_moved_rows),
        rows_offered=described.rows,
        rows_selecting=selection.rows.get("selecting") if selection else None,
        patients=described.patients,
        events=described.events,
        excluded=described.excluded,
    )


def counts_of(state: RunState, site: str) -> record.SiteCounts:
    described = state.descriptions.get(site)
    if described and described.keeps_counts:
        return record.SiteCounts(keeps_counts=True)
    return record.SiteCounts.model_validate(described or {}, from_attributes=True)


def _tests(state: RunState, inference: Inference) -> list[record.ColumnTest]:
    """Return each column's overall test, which is blank if it is not of what its label says."""
    tests = {}
    for column, test in inference.correction.tests.items():
        df, p_value = (0, None) if column in inference.unanswered.untested else test
        tests[column] = record.ColumnTest(column=column, df=df, p_value=p_value)
    return state.design.in_order(tests)


def knots(state: RunState) -> dict[str, list[float]]:
    splines = state.design.splines
    return {c: [_in_own_units(state, c, knot) for knot in splines[c].knots] for c in splines}


def _fills(state: RunState) -> dict[str, float]:
    """Return the value that a missing cell counts as, in each column of numbers that has one."""
    design = state.design
    filled = {*design.filled_columns(), *(e.column for e in design.rare if e.what == "missing")}
    return {
        term.column: _in_own_units(state, term.column, term.fill)
        for term in state.design.terms
        if term.column in filled and term.level is None
    }


def _in_own_units(state: RunState, column: str, value: float) -> float:
    """Undo a column's scale, to twelve digits, so that a given knot comes back as written."""
    return float(f"{state.study.scale_of(column).undo(np.array(value)).item():.12g}")


def _selectors(state: RunState) -> dict[Term, list[str]]:
    """Return the sites that selected each term. A forced term counts as selected by all."""
    plan = state.plan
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
) -> list[record.Coefficient]:
    numbers = np.column_stack(list(vars(estimates).values()))
    numbers[~inference.answered] = np.nan
    by_term = {}
    for j, term in enumerate(compress(inference.fit.problem.terms, inference.fit.model.in_model)):
        estimate, std_error, low, high, p_value = map(finite, numbers[j].tolist())
        status = record.UNRELIABLE if unreliable is not None and unreliable[j] else "ok"
        if estimate is None:
            status = inference.unanswered.statuses.get(j, "too few held-out rows")
        by_term[term] = record.Coefficient(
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
