"""This module has the rounds of a study, from top to bottom.

Each `yield from` is one or more rounds: a request goes to the sites, and the generator goes on when
their replies are in. The Coordinator drives it, so nothing here knows how messages travel.
"""

from contextlib import suppress

import numpy as np

from distsi_flower.centre.diagnostics.coding import warn_of_constants
from distsi_flower.centre.diagnostics.estimates import warn_of_no_model, warn_of_parts
from distsi_flower.errors import InputError
from distsi_flower.methods import METHODS, joint, robust_law
from distsi_flower.methods.answers import Answers, BySite, Totals
from distsi_flower.methods.fit import Problem
from distsi_flower.methods.rounds import FitRounds
from distsi_flower.protocol.messages import Rounds, Tune, Tuned
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.sums import Query
from distsi_flower.record import TotalsRecord
from distsi_flower.settings.model_keys import Penalty

from .agreement import agree_on_columns
from .analysis_rounds import choose_analyses, run_analyses
from .counts import count_first
from .results import Inference, infer
from .selection import choose_model, chosen_terms, require_enough_rows
from .state import RunState
from .sums import SiteWithdrew, ask_each_site, ask_for_sums, at_a_trial, enrol


def run_study(state: RunState) -> Rounds[Inference | None]:
    """Select a model and estimate it. The result is None if the model is empty."""
    # 1. Describe: the sites say what their columns hold, and the centre makes one design of them.
    yield from agree_on_columns(state)

    # 2. Tune, if the study asks: one site chooses the penalty, and then leaves.
    if tuner := state.study.penalty.tuning_site:
        yield from _tune(state, tuner)

    # 3. Select: each site splits its rows, and runs the Lasso on the selecting part. Under
    #    `selection: joint`, or if every term is forced, it only says that it takes part. Where
    #    sums are masked, the sites count instead, and a term that is rare in all of them goes.
    if state.counts_first:
        yield from count_first(state)
    else:
        state.enrolled = yield from enrol(state, state.plan)
    plan = state.plan
    rare = {c for each in state.enrolled.values() for c in each.masked + each.left_out_for}
    state.warnings += warn_of_constants(state, rare)
    choose_analyses(state)

    # 4. Settle on one model, and estimate it. A site that withdraws on the way must no longer shape
    #    the model, so this then starts again without it.
    while True:
        with suppress(SiteWithdrew):
            inference = yield from (_jointly if plan.is_joint else _from_choices)(state, plan)
            break
    state.warnings += warn_of_parts(state)
    state.warnings += inference.warnings if inference else warn_of_no_model(state)

    # 5. Each analysis works out its numbers, in further rounds if it needs any.
    yield from run_analyses(state, inference)
    return inference


def _tune(state: RunState, tuner: str) -> Rounds[None]:
    """Have one site choose the penalty. Rows that did so cannot also be used for inference."""
    sites, request = state.sites, Tune(plan=state.plan)
    if request.plan.is_prespecified:
        # It agreed to send a multiplier alone, so its rows are not used in place of that.
        if tuner in sites.names:
            sites.excuse(tuner, "it is the `tuning_site`. Nothing is selected, so remove `penalty`")
        return
    replies = (yield from sites.ask(request, Tuned, tuner)) if tuner in sites.names else {}
    if not replies:
        raise InputError(f"Site {tuner!r} cannot tune: {sites.absent[tuner]}. Change `penalty`.")
    state.stored["tuned_multiplier"] = multiplier = replies[tuner].multiplier
    state.settle(penalty=Penalty(multiplier=multiplier))
    sites.excuse(tuner, f"it chose the penalty's multiplier, {multiplier:g}")


def _from_choices(state: RunState, plan: Plan) -> Rounds[Inference | None]:
    """Combine the sites' selections into one model, and have the study's method estimate it."""
    if (query := choose_model(state, plan)) is None:
        return None
    study, method = state.study, METHODS[state.study.method]
    chosen = chosen_terms(study, plan, state.selections)
    is_union, dispersion = study.aggregation == "union", study.fixed_dispersion
    problem = Problem(query, state.selections, dispersion, study.level, chosen, is_union)

    def one_round(query: Query, is_trial: bool) -> Rounds[BySite]:
        return (yield from ask_each_site(state, [query], at_a_trial(is_trial)))[0]

    # The method asks for the sites' sums, in as many rounds as it needs.
    rounds = FitRounds(problem, one_round, state.recording, state.riders)
    with rounds.naming_terms():
        fit = yield from method.fit(rounds)
    # The centre alone corrects the estimates for the selection, and adds the baselines.
    return infer(state, fit, method.correct(fit))


def _jointly(state: RunState, plan: Plan) -> Rounds[Inference | None]:
    """Run one Lasso on the sums over all the sites, and estimate its model from such sums too."""
    (at_zero,) = yield from ask_for_sums(state, [joint.first_query(plan, state.first_riders)])
    state.at_zero = at_zero
    rows, study = sum(each.rows for each in at_zero.expansions), state.study
    if isinstance(at_zero, Totals) and not state.counts_first:
        patients, events = map(round, joint.score_squares(at_zero).counts)
        events_if_any = events if study.time else None
        state.stored["totals"] = TotalsRecord(rows=rows, patients=patients, events=events_if_any)
    lasso = joint.joint_lasso(at_zero)
    state.stored["joint_dispersion"] = lasso and lasso.dispersion
    if lasso is None:
        return None
    columns = {plan.terms[j].column for j in np.flatnonzero(lasso.selected)}
    if not (model := plan.model_of(j for j, t in enumerate(plan.terms) if t.column in columns)):
        return None
    require_enough_rows(len(model), rows, sum(each.intercepts for each in at_zero.expansions))
    problem = Problem(Query(plan, model), state.selections, study.fixed_dispersion, study.level)
    # A linear model needs one more round, and any other may need several.
    ends_run = problem.family.is_quadratic and not any(each.sums for each in state.analyses)

    def one_round(query: Query, is_trial: bool) -> Rounds[Answers]:
        return (yield from ask_for_sums(state, [query], at_a_trial(is_trial), ends_run=ends_run))[0]

    rounds = FitRounds(problem, one_round, state.recording, state.riders, from_zero=True)
    with rounds.naming_terms():
        fit = yield from joint.fit_jointly(rounds, at_zero, lasso)
    return infer(state, fit, robust_law.correct(fit))
