"""From the sites' selections to one model that every remaining site may answer for."""

from collections.abc import Mapping

from distsi_flower.errors import InputError
from distsi_flower.study import Study

from .aggregation import aggregate
from .messages import Plan, Selection, Statistics, precedence
from .panel import Panel


def choose_model(
    plan: Plan, panel: Panel, selections: Mapping[str, Selection]
) -> Statistics | None:
    """The first statistics request, or None if the model is empty.

    A site whose policy allows too few terms sits out, and its selection goes with it.
    """
    while True:
        present = {site: selections[site] for site in panel.sites}
        _require_parts(plan.study, present)
        request = _request(plan, present)
        if request is None:
            return None
        size = len(request.columns)
        limits = {
            site: each.most_terms
            for site, each in present.items()
            if each.most_terms is not None and each.most_terms < size
        }
        if not limits:
            _require_enough_rows(plan.study, size, present)
            return request
        smallest = min(limits, key=limits.__getitem__)
        reason = f"its policy allows {limits[smallest]} terms for its rows, and not {size}"
        if not any(present[site].selects for site in present if site != smallest):
            raise InputError(
                f"The sites chose too many terms for site {smallest!r}: {reason}. Raise `penalty`, "
                "or list fewer `predictors`."
            )
        panel.excuse(smallest, reason)


def _request(plan: Plan, selections: Mapping[str, Selection]) -> Statistics | None:
    selected = {site: each.terms for site, each in selections.items() if each.selects}
    # Forced terms come first, so that it is never they that give way to a copy.
    forced = [j for j, term in enumerate(plan.terms) if term.forced]
    model = (*forced, *sorted(aggregate(plan, selected).difference(forced)))
    if not model:
        return None
    others = tuple(sorted(set().union(*selected.values()).difference(model)))
    if plan.study.method != "window" or plan.study.aggregation != "union":
        return Statistics(plan=plan, model=model, others=others)
    firsts: dict[int, tuple[int, str]] = {}
    parts = [(selections[site].rows["selecting"], site) for site in selected]
    for rows, site in sorted(parts, key=lambda part: precedence(*part)):
        for j in selected[site]:
            firsts.setdefault(j, (rows, site))
    return Statistics(plan=plan, model=model, first_selectors=tuple(map(firsts.get, model)))


def _require_parts(study: Study, selections: Mapping[str, Selection]) -> None:
    if not any(selection.selects for selection in selections.values()):
        raise InputError(
            f"No site can select predictors: the outcome {study.outcome!r} does not vary in the "
            "rows that would select, or they are too few. Check `outcome`, `event` and `holdout`."
        )


def _require_enough_rows(study: Study, terms: int, selections: Mapping[str, Selection]) -> None:
    sizes = [rows for selection in selections.values() for rows in selection.rows.values()]
    intercepts = len(sizes) if study.intercept == "site" else 0
    # With fewer spare rows than that, the selection has used up the residuals.
    if 2 * terms + intercepts > sum(sizes):
        raise InputError(
            f"The sites chose {terms} terms between them, too many to estimate from "
            f"{sum(sizes)} rows. Raise `penalty`, or list fewer `predictors`."
        )
