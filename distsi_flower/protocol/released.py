"""The sums of release 0.2.0 travel in messages of their own, so that its sites can take part.

`Statistics` and `Summaries` are its forms of `Compute` and `Computed`. This module translates, and
no other knows those forms. A later sum needs nothing here.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from distsi_flower.stats.families import FAMILIES

from .messages import AskedSum, Compute, Computed, QueryMessage, Statistics, Summaries

RELEASED_SUMS = {
    "likelihood": "",
    "windows": "method: window",
    "influences": "method: robust",
    "score_squares": "selection: joint",
    "sandwich": "selection: joint",
    "trend": "family: cox",
    "moments": "moments",
}
"""A site has each of these sums if it lists this feature."""

# One of these sums may be a message's `extra`, which has this tag under `method`.
_TAGS = {"windows": "window", "influences": "robust", "score_squares": "joint", "sandwich": "joint"}

Contents = Sequence[Mapping[str, Any]]
"""For each query, a reply has the content of each sum by its name."""


def features_of(*sums: str) -> list[str]:
    """Return the features that a site needs in order to send the sums of these names."""
    return list(filter(None, (RELEASED_SUMS.get(name, f"sum: {name}") for name in sums)))


def as_compute(request: Statistics | Compute) -> Compute:
    """Spell out the sums that a request asks for."""
    if isinstance(request, Compute):
        return request
    plan, arguments = request.plan, dict(request.extra or {})
    tag = arguments.pop("method", None)
    name = next((name for name in _TAGS if _TAGS[name] == tag), str(tag))
    if name == "score_squares" and arguments.get("inverse"):
        name = "sandwich"
    elif name == "score_squares":
        arguments.pop("inverse", None)
    is_last = name == "sandwich" or bool(arguments.get("coefficients") or arguments.get("weights"))
    sums: dict[str, Any] = {
        "likelihood": {"is_modified": plan.is_joint and name != "score_squares"}
    }
    if request.extra:
        sums[name] = arguments
    if is_last and plan.task.time:
        sums["trend"] = {}
    query = QueryMessage(
        model=request.model,
        others=request.others,
        point=request.point,
        sums=tuple(AskedSum(name=name, arguments=own) for name, own in sums.items()),
    )
    # In any but a linear model, the centre may need another round after the one meant as last.
    ends_run = bool(request.peers) and is_last and FAMILIES[plan.task.family].is_quadratic
    return Compute.model_construct(
        plan=plan, queries=(query,), peers=request.peers, ends_run=ends_run
    )


def in_oldest_form(request: Compute) -> Statistics | Compute:
    """Return the request as `Statistics`, if that can say the same."""
    query, extra = request.queries[0], None
    for each in query.sums:
        if each.name in _TAGS:
            blank: dict[str, Any] = {"inverse": []} if each.name == "score_squares" else {}
            extra = {"method": _TAGS[each.name]} | blank | each.arguments
    older = Statistics.model_construct(
        plan=request.plan,
        model=query.model,
        others=query.others,
        point=query.point,
        extra=extra,
        peers=request.peers,
    )
    same = as_compute(older)
    return (
        older if (same.queries, same.ends_run) == (request.queries, request.ends_run) else request
    )


def reply_to(request: Statistics | Compute, contents: Contents) -> Summaries | Computed:
    """Put a site's sums in the form in which they were asked for."""
    if isinstance(request, Compute):
        return Computed(sums=tuple(map(dict, contents)))
    (sums,) = contents
    extras = ({"method": _TAGS[name]} | sums[name] for name in sums if name in _TAGS)
    return Summaries(**sums["likelihood"], extra=next(extras, None), trend=sums.get("trend"))


def contents_of(reply: Summaries | Computed, request: Statistics | Compute) -> Contents:
    """Take the sums out of a reply. An `extra` that was not asked for keeps that name."""
    if isinstance(reply, Computed):
        return reply.sums
    sums: dict[str, Any] = {"likelihood": {"parts": reply.parts}}
    if reply.extra:
        asked = {_TAGS.get(each.name): each.name for each in as_compute(request).queries[0].sums}
        sums[asked.get(str(reply.extra.get("method")), "extra")] = reply.extra
    return [sums | {"trend": reply.trend} if reply.trend else sums]
