"""The rounds of `selection: joint`, in which the centre needs only sums over the sites."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from distsi_flower.errors import FederationError, InputError
from distsi_flower.methods import METHODS
from distsi_flower.methods.fit import Problem, RoundSummaries, StepTooLong
from distsi_flower.methods.joint import fit_jointly, joint_lasso, total
from distsi_flower.phrases import quoted
from distsi_flower.protocol import totals
from distsi_flower.protocol.extras import ExtraRequest, JointRequest
from distsi_flower.protocol.messages import Masked, Rounds, Selection, Statistics
from distsi_flower.protocol.peers import Peer, Peers
from distsi_flower.protocol.plan import Plan
from distsi_flower.stats.arrays import Floats

from .inference import Inference, infer
from .selection import require_enough_rows
from .state import RunState, Totals
from .summaries import FitRounds, OneRound, SiteWithdrew, ask_for_summaries

ALL_SITES = "all sites"
"""What stands for a site's name where the centre has only their total."""


def select_jointly(
    state: RunState, plan: Plan, selections: dict[str, Selection]
) -> Rounds[Inference | None]:
    """Sum, select and estimate. If a site withdraws, this starts again without it."""
    while True:
        state.selections = {site: selections[site] for site in state.sites.names}
        with suppress(SiteWithdrew):
            return (yield from _rounds(state, plan))


def _rounds(state: RunState, plan: Plan) -> Rounds[Inference | None]:
    every = tuple(range(len(plan.terms)))
    at_zero = yield from _asker(state, plan, every)(np.zeros(len(every)), JointRequest())
    rows = sum(each.rows for each in at_zero.expansions)
    if plan.is_secure:
        state.totals = Totals(rows, *map(round, total(at_zero, "counts")))
    if (lasso := joint_lasso(plan, at_zero)) is None:
        return None
    state.joint_dispersion = lasso.dispersion
    columns = {plan.terms[j].column for j in np.flatnonzero(lasso.selected)}
    if not (model := plan.model_of(j for j in every if plan.terms[j].column in columns)):
        return None
    require_enough_rows(len(model), rows, sum(each.intercepts for each in at_zero.expansions))
    problem = Problem(
        Statistics.model_construct(plan=plan, model=model),
        state.selections,
        chosen={},
        is_union=False,
        fixed_dispersion=state.study.fixed_dispersion,
        level=state.study.level,
    )
    rounds = FitRounds(state, problem, _asker(state, plan, model))
    with rounds.naming_terms():
        fit = yield from fit_jointly(problem, rounds.ask, at_zero, lasso)
    return infer(METHODS[state.study.method], fit, state.descriptions)


def _asker(state: RunState, plan: Plan, model: tuple[int, ...]) -> OneRound:
    # Each round supplies the point, without which the request is not yet valid.
    request = Statistics.model_construct(plan=plan, model=model)
    return (
        partial(_ask_for_total, state, request)
        if plan.is_secure
        else partial(ask_for_summaries, state, request, {})
    )


def _peers(selections: dict[str, Selection]) -> Peers:
    keys = {site: each.run_key for site, each in selections.items() if each.run_key}
    if len({key.key for key in keys.values()}) < len(selections):
        raise FederationError(
            "A site sent no key of its own for `secure_sums`. Check that each runs an unaltered "
            "release, and run the study again."
        )
    return Peers(sites={site: Peer(**dict(key)) for site, key in keys.items()})


def _ask_for_total(
    state: RunState,
    request: Statistics,
    point: Floats | None,
    extra: ExtraRequest | None,
    *,
    is_trial: bool = False,
) -> Rounds[RoundSummaries]:
    """One masked round. The masks cancel only if every site answers."""
    assert point is not None
    asked = {"point": tuple(point.tolist()), "extra": extra, "peers": _peers(state.selections)}
    request = request.model_copy(update=asked)
    replies = yield from state.sites.ask(request, Masked, is_trial=is_trial)
    if gone := [site for site in state.selections if site in state.sites.absent]:
        raise InputError(
            f"The secure sums cannot go on without {quoted(gone)}. Site {gone[0]!r} left because "
            f"{state.sites.absent[gone[0]]}. Ask whether its policy can have `trust_secure_sums: "
            "true`, or change the study."
        )
    for site, reply in replies.items():
        if key := reply.next_key:
            state.selections[site] = state.selections[site].model_copy(update={"run_key": key})
    if replies.keys() != state.selections.keys():
        raise StepTooLong
    count, summaries = sum(totals.sizes(request).values()), None
    with suppress(ValueError):
        summed = sum(totals.from_text(reply.numbers, count) for reply in replies.values())
        summaries = totals.as_summaries(totals.to_numbers(summed, count), request, len(replies))
    if summaries is None:
        raise FederationError(
            "The sites' masks do not cancel, so some reply is damaged, or answers another request. "
            "The centre cannot tell which. Run the study again."
        )
    one = RoundSummaries.of({ALL_SITES: summaries}, has_intercept=request.plan.has_intercept)
    part = one.parts[ALL_SITES, "whole"]
    expansion = replace(part.expansion, intercepts=part.expansion.intercepts * len(replies))
    return replace(one, parts={(ALL_SITES, "whole"): replace(part, expansion=expansion)})
