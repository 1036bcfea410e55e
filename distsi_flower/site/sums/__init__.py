"""Each kind of sum that a site can send is declared in one file of this folder.

That file has its words for the approval screen, its shapes, its guard and its arithmetic. `base`
says how to read one. A site imports only the files of the sums that it is asked for.
"""

from importlib import import_module
from typing import Any

from distsi_flower.protocol.approved_study import MASKING, ApprovedStudy
from distsi_flower.protocol.messages import QueryMessage
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.released import features_of
from distsi_flower.protocol.sums import Query
from distsi_flower.protocol.versions import FEATURES

from .base import Sum

SUMS = (
    "counts",
    "moments",
    "powers",
    "likelihood",
    "windows",
    "influences",
    "score_squares",
    "sandwich",
    "trend",
    "own_fit",
)
"""Each is the name of a sum and of its file. The approval screen keeps this order."""

SITE_FEATURES = tuple(dict.fromkeys([*FEATURES, *features_of(*SUMS), MASKING]))


def sum_named(name: str) -> type[Sum[Any]]:
    """Return the declaration of a sum, or raise ValueError if this release has none."""
    if name not in SUMS:
        raise ValueError("it asks for a sum that this release lacks")
    declared = vars(import_module(f"{__name__}.{name}")).values()
    kind: type[Sum[Any]] = next(each for each in declared if getattr(each, "name", None) == name)
    return kind


def sums_for(study: ApprovedStudy) -> list[type[Sum[Any]]]:
    """Return every kind of sum that this study may ask a site for."""
    return [kind for kind in map(sum_named, SUMS) if kind.is_for(study) and study.can_carry(kind)]


def query_of(plan: Plan, asked: QueryMessage) -> Query:
    """Read a query with its sums' arguments, or raise ValueError if they do not fit together."""
    sums = tuple(sum_named(each.name).model_validate(each.arguments) for each in asked.sums)
    query = Query(plan, asked.model, asked.others, asked.point, sums, asked.purpose)
    if max(query.columns) >= len(plan.terms):
        raise ValueError("the model has a term that the plan lacks")
    if len(set(query.columns)) < len(query.columns) or len(query.shapes()) < len(sums):
        raise ValueError("it repeats a term or a sum")
    if asked.point is not None and len(asked.point) != len(asked.model):
        raise ValueError("the point and the model differ in length")
    if "whole" in plan.roles and (asked.point is None or asked.others):
        raise ValueError("a whole site is summed on the model alone, at a given point")
    for each in sums:
        each.check(query)
    return query
