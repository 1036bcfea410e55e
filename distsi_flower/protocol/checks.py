"""Checks, at the centre, that a reply answers the request that was sent."""

import numpy as np

from distsi_flower.errors import FederationError

from .messages import Plan, Role, Selection, Statistics, Summaries


def check_selection(site: str, selection: Selection, plan: Plan) -> None:
    if any(term >= len(plan.terms) for term in selection.terms):
        raise _mismatch(site, "selects a term that is not in the design")
    if selection.terms and "selecting" not in selection.rows:
        raise _mismatch(site, "selects terms with no rows")


def check_summaries(
    site: str, reply: Summaries, request: Statistics, selection: Selection, roles: set[Role]
) -> None:
    """`roles` are the parts of the site's first reply for this model."""
    rows = {role: part.rows for role, part in reply.parts.items()}
    # A site may withhold its held-out part, but not the part that shaped the model.
    due = [role for role in selection.rows if role in roles or role == "selecting"]
    if not rows or rows != {role: selection.rows[role] for role in due}:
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
            penalised = {j for j in chosen if not plan.terms[j].forced}
            if penalised != set(selection.terms):
                raise _mismatch(site, "selects other terms than it did before")


def _mismatch(site: str, fault: str) -> FederationError:
    return FederationError(
        f"The reply of site {site!r} {fault}. Make sure that its data does not change during a "
        "study, and run the study again."
    )
