"""The centre asks for sums, and checks each site's or, under secure sums, unmasks the total."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from distsi_flower.errors import FederationError, InputError
from distsi_flower.methods.answers import Answers, BySite, Totals, mismatch
from distsi_flower.methods.rounds import SitesDeclined
from distsi_flower.phrases import quoted
from distsi_flower.protocol import totals
from distsi_flower.protocol.messages import (
    Answer,
    Compute,
    Computed,
    Masked,
    Rounds,
    Select,
    Selection,
    Statistics,
    Summaries,
    Withdrawal,
)
from distsi_flower.protocol.peers import Peer, Peers
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.released import contents_of, in_oldest_form
from distsi_flower.protocol.sums import Query, Shape, shaped, size_of
from distsi_flower.protocol.versions import KEY_RENEWAL, MOMENTS
from distsi_flower.study import Study

from .state import RunState
from .validate import check_likelihood, check_selection

_BYTES_FOR_WORDS = 2**16
_BYTES_PER_NUMBER = 30

Reply = TypeVar("Reply", bound=Answer)
Stays = Callable[[Withdrawal], bool]
"""This says whether a site that declines a round stays in the study."""


class SiteWithdrew(Exception):
    """A site left during the rounds of a fit."""


def keeps_small_sites(study: Study) -> bool:
    """Say whether a site may use rows that it could not describe, within a sum that it trusts."""
    return study.secure_sums


def enrol(state: RunState, plan: Plan) -> Rounds[dict[str, Selection]]:
    """Have each site make its parts and select, or else just say that it takes part."""
    select = Select(
        plan=plan,
        asks_for_moments=state.sites.all_have(MOMENTS) and not plan.is_secure,
        renews_keys=state.sites.all_have(KEY_RENEWAL) and plan.is_secure,
    )
    selections = yield from state.sites.ask(select, Selection)
    for site, selection in selections.items():
        check_selection(site, selection, plan)
    return selections


def ask_for_sums(
    state: RunState, queries: Sequence[Query], stays: Stays, *, ends_run: bool = False
) -> Rounds[Sequence[Answers]]:
    """Ask these queries in one round, with masks if their plan has them."""
    if not queries[0].plan.is_secure:
        return (yield from ask_each_site(state, queries, stays))
    request = _request(queries, _peers(state), ends_run=ends_run)
    shape: Shape = [query.shapes() for query in queries]
    count = size_of(shape) + 1
    replies = yield from _ask(state, request, Masked, 2 * totals.SLOT_BYTES * count, stays)
    with suppress(ValueError):
        summed = sum(totals.from_text(reply.numbers, count) for reply in replies.values())
        *numbers, sites = totals.to_numbers(summed, count)
        if sites == len(replies):
            pairs = zip(queries, shaped(iter(numbers), shape), strict=True)
            return [Totals.read(query, contents, len(replies)) for query, contents in pairs]
    raise FederationError(
        "The sites' masks do not cancel, so some reply is damaged, or answers another request. "
        "The centre cannot tell which. Run the study again."
    )


def ask_each_site(state: RunState, queries: Sequence[Query], stays: Stays) -> Rounds[list[BySite]]:
    """Ask these queries in one round, for each site's own sums."""
    request = _request(queries)
    most = _BYTES_PER_NUMBER * size_of([query.shapes(selects=True) for query in queries])
    expected: type[Computed | Summaries] = Computed if isinstance(request, Compute) else Summaries
    replies = yield from _ask(state, request, expected, most, stays)
    contents = {site: contents_of(reply, request) for site, reply in replies.items()}
    if short := [site for site in contents if len(contents[site]) != len(queries)]:
        raise mismatch(short[0], "is for another number of models")
    found = [
        BySite.read(query, {site: own[k] for site, own in contents.items()}, state.selections)
        for k, query in enumerate(queries)
    ]
    for answers in found:
        check_likelihood(answers, state)
    return found


def _request(
    queries: Sequence[Query], peers: Peers | None = None, *, ends_run: bool = False
) -> Statistics | Compute:
    asked = tuple(query.message() for query in queries)
    request = Compute.model_construct(
        plan=queries[0].plan, queries=asked, peers=peers, ends_run=ends_run
    )
    return in_oldest_form(request)


def _ask(
    state: RunState, request: Statistics | Compute, expected: type[Reply], most: int, stays: Stays
) -> Rounds[dict[str, Reply]]:
    """Return every site's reply, of at `most` so many bytes of numbers, or else raise."""
    sites, selections = state.sites, state.selections
    replies = yield from sites.ask(request, expected, most=_BYTES_FOR_WORDS + most, stays=stays)
    if (gone := [site for site in selections if site in sites.absent]) and request.peers:
        raise InputError(
            f"The secure sums cannot go on without {quoted(gone)}. Site {gone[0]!r} left because "
            f"{sites.absent[gone[0]]}. Ask whether its policy can have `trust_secure_sums: true`, "
            "or change the study."
        )
    if gone:
        raise SiteWithdrew
    for site, reply in replies.items():
        if isinstance(reply, Masked) and reply.next_key:
            state.renewed_keys[site] = reply.next_key
    if sites.declined:
        raise SitesDeclined(sites.declined)
    return replies


def _peers(state: RunState) -> Peers:
    keys = {site: each.run_key for site, each in state.selections.items() if each.run_key}
    keys |= state.renewed_keys
    if len({key.key for key in keys.values()}) < len(state.selections):
        raise FederationError(
            "A site sent no key of its own for `secure_sums`. Check that each runs an unaltered "
            "release, and run the study again."
        )
    return Peers(sites={site: Peer(**dict(key)) for site, key in keys.items()})


def at_a_trial(is_trial: bool) -> Stays:
    """Keep a site that objects only to a trial point, since the fit can then step back."""
    return lambda withdrawal: is_trial and withdrawal.is_for_the_point
