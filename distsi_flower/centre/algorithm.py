"""The rounds of a study, from top to bottom.

Each `yield from` is one or more rounds: a request goes to the sites, and the generator goes on when
their replies are in. The Coordinator drives it, so nothing here knows how messages travel.
"""

from contextlib import suppress
from functools import partial

from distsi_flower.errors import InputError
from distsi_flower.methods import METHODS
from distsi_flower.methods.fit import Problem
from distsi_flower.protocol.messages import Rounds, Select, Selection, Statistics, Tune, Tuned
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.versions import KEY_RENEWAL, MOMENTS
from distsi_flower.settings.model_keys import Penalty

from .agreement import agree_on_columns
from .diagnostics.coding import warn_of_constants
from .diagnostics.estimates import warn_of_no_model, warn_of_parts
from .inference import Inference, infer
from .joint_rounds import select_jointly
from .selection import choose_model, chosen_terms
from .state import RunState
from .summaries import FitRounds, SiteWithdrew, ask_for_summaries
from .validate import check_selection


def run_study(state: RunState) -> Rounds[Inference | None]:
    """Select a model and estimate it. The result is None if the model is empty."""
    # 1. Describe: the sites say what their columns hold, and the centre makes one design of them.
    yield from agree_on_columns(state)

    # 2. Tune, if the study asks: one site chooses the penalty, and then leaves.
    if tuner := state.study.penalty.tuning_site:
        yield from _tune(state, tuner)

    # 3. Select: each site splits its rows, and runs the Lasso on the selecting part. Under
    #    `selection: joint`, or if every term is forced, it only says that it takes part.
    plan = state.plan
    select = Select(
        plan=plan,
        asks_for_moments=state.sites.all_have(MOMENTS) and not plan.is_secure,
        renews_keys=state.sites.all_have(KEY_RENEWAL) and plan.is_secure,
    )
    selections = yield from state.sites.ask(select, Selection)
    for site, selection in selections.items():
        check_selection(site, selection, plan)
    rare = {column for each in selections.values() for column in each.masked + each.left_out_for}
    state.warnings += warn_of_constants(state, rare)

    # 4. Settle on one model, and estimate it.
    inference = yield from SELECTIONS[state.study.selection](state, plan, selections)

    state.selections = {site: selections[site] for site in state.sites.names}
    state.warnings += warn_of_parts(state)
    state.warnings += inference.warnings if inference else warn_of_no_model(state)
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
    state.tuned_multiplier = multiplier = replies[tuner].multiplier
    state.settle(penalty=Penalty(multiplier=multiplier))
    sites.excuse(tuner, f"it chose the penalty's multiplier, {multiplier:g}")


def _aggregate(
    state: RunState, plan: Plan, selections: dict[str, Selection]
) -> Rounds[Inference | None]:
    """Combine the sites' selections into one model, and estimate it.

    If a site withdraws on the way, its selection must no longer shape the model, so this starts
    again without it.
    """
    while request := choose_model(state, plan, selections):
        state.selections = {site: selections[site] for site in state.sites.names}
        with suppress(SiteWithdrew):
            return (yield from _estimate(state, request))
    return None


SELECTIONS = {"sites": _aggregate, "joint": select_jointly}
"""The ways of selecting, by what a study writes under `selection`."""


def _estimate(state: RunState, request: Statistics) -> Rounds[Inference]:
    study = state.study
    method = METHODS[study.method]
    problem = Problem(
        request,
        state.selections,
        chosen_terms(study, request.plan, state.selections),
        is_union=study.aggregation == "union",
        fixed_dispersion=study.fixed_dispersion,
        level=study.level,
    )
    # 5. Statistics: the method asks for the sites' summaries, in as many rounds as it needs.
    rounds = FitRounds(state, problem, partial(ask_for_summaries, state, request, {}))
    with rounds.naming_terms():
        fit = yield from method.fit(problem, rounds.ask)

    # 6. The centre alone corrects the estimates for the selection, and adds the baselines.
    return infer(method, fit, state.descriptions)
