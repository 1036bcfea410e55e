"""From the sites' selections to one model that every remaining site may answer for."""

from collections.abc import Mapping

from distsi_flower.errors import InputError
from distsi_flower.study import Study

from .messages import Plan, Selection
from .panel import Panel


def choose_model(plan: Plan, panel: Panel, selections: Mapping[str, Selection]) -> tuple[int, ...]:
    """A site whose policy allows too few terms sits out, and its selection goes with it."""
    while True:
        present = {site: selections[site] for site in panel.sites}
        _require_parts(plan.study, present)
        model = _union(plan, present)
        limits = {
            site: each.most_terms
            for site, each in present.items()
            if each.most_terms is not None and each.most_terms < len(model)
        }
        if not limits:
            _require_enough_rows(plan.study, len(model), present)
            return model
        smallest = min(limits, key=limits.__getitem__)
        reason = f"its policy allows {limits[smallest]} terms for its rows, and not {len(model)}"
        if not any("selecting" in present[site].rows for site in present if site != smallest):
            raise InputError(
                f"The sites chose too many terms for site {smallest!r}: {reason}. Raise `penalty`, "
                "or list fewer `predictors`."
            )
        panel.excuse(smallest, reason)


def _union(plan: Plan, selections: Mapping[str, Selection]) -> tuple[int, ...]:
    """Forced terms come first, so that it is never they that give way to a copy."""
    forced = [j for j, term in enumerate(plan.terms) if term.forced]
    chosen = {j for selection in selections.values() for j in selection.terms}
    return (*forced, *sorted(chosen.difference(forced)))


def _require_parts(study: Study, selections: Mapping[str, Selection]) -> None:
    if not any("selecting" in selection.rows for selection in selections.values()):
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
