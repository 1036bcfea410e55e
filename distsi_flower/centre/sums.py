"""The centre asks for sums, and checks each site's or, under secure sums, unmasks the total."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from distsi_flower.errors import FederationError, InputError
from distsi_flower.methods.answers import Answers, BySite, Totals, mismatch
from distsi_flower.methods.rounds import SitesDeclined
from distsi_flower.phrases import quoted
from distsi_flower.protocol import messages, totals
from distsi_flower.protocol.messages import Compute, Masked, Rounds, Select, Selection, Statistics
from distsi_flower.protocol.peers import Peer, Peers
from distsi_flower.protocol.plan import Plan, Role
from distsi_flower.protocol.released import contents_of, in_oldest_form
from distsi_flower.protocol.summaries import PartSummaryMessage
from distsi_flower.protocol.sums import Query, Shape, shaped, size_of
from distsi_flower.protocol.versions import KEY_RENEWAL, MOMENTS
from distsi_flower.stats.arrays import Floats

from .state import RunState

_BYTES_FOR_WORDS = 2**16
_BYTES_PER_NUMBER = 30
_LARGEST = 1e250

Reply = TypeVar("Reply", bound=messages.Answer)
Stays = Callable[[messages.Withdrawal], bool]
"""This says whether a site that declines a round stays in the study."""


class SiteWithdrew(Exception):
    """A site left during the rounds of a fit."""


def keeps_small_sites(state: RunState) -> bool:
    """Say whether a site may use rows that it could not describe, within a sum that it trusts."""
    return state.study.secure_sums and not state.counts_first


def enrol(state: RunState, plan: Plan) -> Rounds[dict[str, Selection]]:
    """Have each site make its parts and select, or else just say that it takes part."""
    select = Select(
        plan=plan,
        asks_for_moments=state.sites.all_have(MOMENTS) and not plan.is_secure,
        renews_keys=state.sites.all_have(KEY_RENEWAL) and plan.is_secure,
    )
    selections = yield from state.sites.ask(select, Selection)
    for site, selection in selections.items():
        if any(term >= len(plan.terms) for term in selection.terms):
            raise mismatch(site, "selects a term that is not in the design")
        if selection.terms and not selection.selects:
            raise mismatch(site, "selects terms with no rows")
    return selections


def ask_for_sums(
    state: RunState,
    queries: Sequence[Query],
    stays: Stays = lambda withdrawal: False,
    *,
    ends_run: bool = False,
    may_lose_sites: bool = False,
) -> Rounds[Sequence[Answers]]:
    """Ask these queries in one round, with masks if their plan has them.

    A masked round that loses a site ends the run, unless it `may_lose_sites`.
    """
    if not queries[0].plan.is_secure:
        return (yield from ask_each_site(state, queries, stays))
    request = _request(queries, _peers(state), ends_run=ends_run)
    shape: Shape = [query.masked_shapes() for query in queries]
    count = size_of(shape) + 1
    try:
        replies = yield from _ask(state, request, Masked, 2 * totals.SLOT_BYTES * count, stays)
    except SiteWithdrew:
        if may_lose_sites:
            raise
        gone = [site for site in state.sites.asked if site in state.sites.absent]
        raise InputError(
            f"The secure sums cannot go on without {quoted(gone)}. Site {gone[0]!r} left because "
            f"{state.sites.absent[gone[0]]}. Ask whether its policy can have "
            "`trust_secure_sums: true`, or change the study."
        ) from None
    beside = [
        BySite.read(
            replace(query, sums=tuple(each for each in query.sums if each.goes_beside_masks)),
            {site: (*reply.unmasked[k:], {})[0] for site, reply in replies.items()},
            state.selections,
        )
        for k, query in enumerate(queries)
    ]
    with suppress(ValueError):
        summed = sum(totals.from_text(reply.numbers, count) for reply in replies.values())
        *numbers, sites = totals.to_numbers(summed, count)
        if sites == len(replies):
            return list(map(Totals.read, queries, shaped(iter(numbers), shape), beside))
    raise FederationError(
        "The sites' masks do not cancel, so some reply is damaged, or answers another request. "
        "The centre cannot tell which. Run the study again."
    )


def ask_each_site(state: RunState, queries: Sequence[Query], stays: Stays) -> Rounds[list[BySite]]:
    """Ask these queries in one round, for each site's own sums."""
    request = _request(queries)
    most = _BYTES_PER_NUMBER * size_of([query.shapes(selects=True) for query in queries])
    expected: type[messages.Computed | messages.Summaries]
    expected = messages.Computed if isinstance(request, Compute) else messages.Summaries
    replies = yield from _ask(state, request, expected, most, stays)
    contents = {site: contents_of(reply, request) for site, reply in replies.items()}
    if short := [site for site in contents if len(contents[site]) != len(queries)]:
        raise mismatch(short[0], "is for another number of models")
    found = [
        BySite.read(query, {site: own[k] for site, own in contents.items()}, state.selections)
        for k, query in enumerate(queries)
    ]
    for answers in found:
        _check_likelihood(answers, state)
    return found


def _request(
    queries: Sequence[Query], peers: Peers | None = None, *, ends_run: bool = False
) -> Statistics | Compute:
    asked = tuple(query.message() for query in queries)
    return in_oldest_form(
        Compute.model_construct(plan=queries[0].plan, queries=asked, peers=peers, ends_run=ends_run)
    )


def _ask(
    state: RunState, request: Statistics | Compute, expected: type[Reply], most: int, stays: Stays
) -> Rounds[dict[str, Reply]]:
    """Return every site's reply, of at `most` so many bytes of numbers, or else raise."""
    sites = state.sites
    replies = yield from sites.ask(request, expected, most=_BYTES_FOR_WORDS + most, stays=stays)
    for site, reply in replies.items():
        if isinstance(reply, Masked) and reply.next_key:
            state.renewed_keys[site] = reply.next_key
    if any(site in sites.absent for site in sites.asked):
        raise SiteWithdrew
    if sites.declined:
        raise SitesDeclined(sites.declined)
    return replies


def _peers(state: RunState) -> Peers:
    keys = {site: each.run_key for site, each in state.selections.items() if each.run_key}
    keys |= {site: key for site, key in state.renewed_keys.items() if site in keys}
    if len({key.key for key in keys.values()}) < len(state.selections):
        raise FederationError(
            "A site sent no key of its own for `secure_sums`. Check that each runs an unaltered "
            "release, and run the study again."
        )
    return Peers(sites={site: Peer(**dict(key)) for site, key in keys.items()})


def at_a_trial(is_trial: bool) -> Stays:
    """Keep a site that objects only to a trial point, since the fit can then step back."""
    return lambda withdrawal: is_trial and withdrawal.is_for_the_point


def _check_likelihood(answers: BySite, state: RunState) -> None:
    """Check each part's summary, and that a site's parts are those that first answered."""
    query, selections, sent = answers.query, state.selections, dict[str, dict[Role, int]]()
    for (site, role), part in answers.messages.items():
        if fault := _fault_in(part, role, query, selections[site]):
            raise mismatch(site, fault)
        sent.setdefault(site, {})[role] = part.rows
    for site in (site for site, sums in answers.replies.items() if "likelihood" in sums):
        rows, own = sent.get(site, {}), selections[site].rows
        # A site may withhold its held-out part, but not the part that shaped the model.
        due = state.roles.setdefault((site, query.columns), {"selecting", *rows})
        if not rows or rows != {role: own[role] for role in own if role in due}:
            raise mismatch(site, "rests on other rows than its selection did")


def _fault_in(part: PartSummaryMessage, role: Role, query: Query, selection: Selection) -> str:
    plan, matrix = query.plan, part.information_matrix
    if len(part.point) != len(query.columns):
        return "has the wrong number of terms"
    if not _is_semi_definite(matrix):
        return "has an indefinite information matrix"
    numbers = (*part.point, *part.score, matrix.max(), part.pearson, part.loglik_ratio)
    if max(map(abs, numbers)) > _LARGEST:
        return "has numbers too large to be summaries"
    # An analysis's point is worked out afresh in a replay, and another machine rounds differently.
    gap = np.subtract(part.point, query.point + (0.0,) * len(query.others)) if query.point else None
    if gap is not None and not gap @ matrix @ gap < 1e-6:
        return "is for another point than the one asked for"
    if (part.lasso is not None) != (role == "selecting"):
        return "has a Lasso solution for the wrong part"
    if part.lasso and not query.purpose:
        chosen = {query.columns[j] for j in np.flatnonzero(part.lasso.coefficients)}
        penalised = {j for j in chosen if not plan.terms[j].forced}
        # In the columns' own units, a product gives its main effects coefficients too.
        mains = plan.with_main_effects(j for j in chosen if plan.terms[j].factors)
        if not penalised.symmetric_difference(selection.terms) <= mains:
            return "selects other terms than it did before"
    return ""


def _is_semi_definite(information: Floats) -> bool:
    variances = information.diagonal()
    if information[variances <= 0].any():
        return False
    # With each variance raised by a hair, a semi-definite matrix has a Cholesky factor.
    raised = information + np.diag(np.where(variances > 0, 1e-8 * variances, 1))
    with suppress(np.linalg.LinAlgError):
        return bool(np.isfinite(np.linalg.cholesky(raised)).all())
    return False
