"""Under `selection: joint` the centre selects and fits from sums over the sites alone."""

from contextlib import suppress

import numpy as np

from distsi_flower.methods import joint, robust_law
from distsi_flower.methods.answers import Answers, Totals
from distsi_flower.methods.fit import Problem
from distsi_flower.methods.rounds import FitRounds
from distsi_flower.protocol.messages import Rounds, Selection
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.sums import Query
from distsi_flower.record import TotalsRecord

from .inference import Inference, infer
from .selection import require_enough_rows
from .state import RunState
from .sums import SiteWithdrew, ask_for_sums, at_a_trial


def select_jointly(
    state: RunState, plan: Plan, selections: dict[str, Selection]
) -> Rounds[Inference | None]:
    """Sum, select and estimate. If a site withdraws, this starts again without it."""
    while True:
        state.selections = {site: selections[site] for site in state.sites.names}
        with suppress(SiteWithdrew):
            return (yield from _rounds(state, plan))


def _rounds(state: RunState, plan: Plan) -> Rounds[Inference | None]:
    (at_zero,) = yield from ask_for_sums(state, [joint.first_query(plan)], at_a_trial(False))
    rows, study = sum(each.rows for each in at_zero.expansions), state.study
    if isinstance(at_zero, Totals):
        patients, events = map(round, joint.score_squares(at_zero).counts)
        events_if_any = events if study.time else None
        state.stored["totals"] = TotalsRecord(rows=rows, patients=patients, events=events_if_any)
    if (lasso := joint.joint_lasso(at_zero)) is None:
        return None
    state.stored["joint_dispersion"] = lasso.dispersion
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
