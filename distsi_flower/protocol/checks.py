"""Checks, at the centre, that a reply answers the request that was sent."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from distsi_flower.errors import ERRORS, FederationError

from .messages import REPLIES, Message, Plan, Refusal, Selection, Statistics, Summaries, decode

M = TypeVar("M", bound=Message)


def open_replies(replies: Mapping[str, bytes], expected: type[M]) -> dict[str, M]:
    """Decode each site's reply, and raise the first refusal. Sites come in order of name."""
    opened: dict[str, M] = {}
    for site in sorted(replies):
        reply = decode(REPLIES, replies[site], sender=f"Site {site!r}")
        if isinstance(reply, Refusal):
            raise ERRORS[reply.error](f"Site {site!r}: {reply.reason}")
        if not isinstance(reply, expected):
            raise _mismatch(site, f"is a {reply.kind}, which was not asked for")
        opened[site] = reply
    return opened


def check_selection(site: str, selection: Selection, plan: Plan) -> None:
    if any(term >= len(plan.terms) for term in selection.terms):
        raise _mismatch(site, "selects a term that is not in the design")
    if selection.terms and "selecting" not in selection.rows:
        raise _mismatch(site, "selects terms with no rows")


def check_summaries(site: str, reply: Summaries, request: Statistics, selection: Selection) -> None:
    if {role: part.rows for role, part in reply.parts.items()} != selection.rows:
        raise _mismatch(site, "rests on other rows than its selection did")
    plan = request.plan
    for role, part in reply.parts.items():
        if len(part.point) != len(request.model):
            raise _mismatch(site, "has the wrong number of terms")
        if request.point not in (None, part.point):
            raise _mismatch(site, "is for another point than the one asked for")
        if (part.lasso is not None) != (role == "selecting"):
            raise _mismatch(site, "has a Lasso solution for the wrong part")
        if part.lasso:
            chosen = {request.model[j] for j in np.flatnonzero(part.lasso.coefficients)}
            penalised = {j for j in chosen if plan.terms[j].column not in plan.study.always_include}
            if penalised != set(selection.terms):
                raise _mismatch(site, "selects other terms than it did before")


def _mismatch(site: str, fault: str) -> FederationError:
    return FederationError(
        f"The reply of site {site!r} {fault}. Make sure that its data does not change during a "
        "study, and run the study again."
    )
