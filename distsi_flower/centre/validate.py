"""The centre checks that a site's selection and likelihood agree with all that it knows."""

import numpy as np

from distsi_flower.methods.answers import BySite, mismatch
from distsi_flower.protocol.messages import Selection
from distsi_flower.protocol.plan import Plan, Role
from distsi_flower.protocol.summaries import PartSummaryMessage
from distsi_flower.protocol.sums import Query
from distsi_flower.stats.arrays import Floats

from .state import RunState

_LARGEST = 1e250


def check_selection(site: str, selection: Selection, plan: Plan) -> None:
    if any(term >= len(plan.terms) for term in selection.terms):
        raise mismatch(site, "selects a term that is not in the design")
    if selection.terms and not selection.selects:
        raise mismatch(site, "selects terms with no rows")


def check_likelihood(answers: BySite, state: RunState) -> None:
    """Check each part's summary, and that a site's parts are those that first answered."""
    query, sent = answers.query, dict[str, dict[Role, int]]()
    for (site, role), part in answers.messages.items():
        if fault := _fault_in(part, role, query, state.selections[site]):
            raise mismatch(site, fault)
        sent.setdefault(site, {})[role] = part.rows
    for site in (site for site, sums in answers.replies.items() if "likelihood" in sums):
        rows, own = sent.get(site, {}), state.selections[site].rows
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
    try:
        factor = np.linalg.cholesky(
            information + np.diag(np.where(variances > 0, 1e-8 * variances, 1))
        )
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all())
