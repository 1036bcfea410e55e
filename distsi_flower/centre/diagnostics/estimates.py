"""These warnings are about the parts used, the sites' differences, and doubtful estimates."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from distsi_flower.design.agreed import Descriptions
from distsi_flower.design.columns import views
from distsi_flower.methods.answers import Answers, BySite
from distsi_flower.methods.base import Correction
from distsi_flower.methods.fit import Fit, Problem
from distsi_flower.phrases import placed, quoted
from distsi_flower.protocol.plan import Term
from distsi_flower.report.flow import reasons_to_leave_out
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates
from distsi_flower.stats.separation import nearly_separating

from ..state import RunState

_MIN_ROWS_PER_TERM = 10
_MAX_SPREAD = 10

# Strict, because a term is often selected just where one site's estimate is extreme by chance.
_RARELY = 0.005

# In the standard errors of the naive estimate, and of splitting's.
_FAR_FROM_NAIVE = 5
_FAR_FROM_SPLITTING = 2


def warn_of_no_model(state: RunState) -> Iterator[str]:
    # If no column varies, no penalty would select one, and another warning has said so.
    if all(term.column in state.constant_columns for term in state.design.terms):
        return
    if any(selection.terms for selection in state.selections.values()):
        yield "The `aggregation` rule kept none of the sites' choices, so nothing is estimated."
    else:
        who = "No site selected" if state.plan.sites_select else "The Lasso did not select"
        yield (
            f"{who} any predictor, so there is nothing to estimate. A lower `penalty`, such as "
            "`{multiplier: 0.5}`, selects more, and `always_include` keeps a predictor whatever "
            "the Lasso does. The intervals do not allow for trying several penalties, so report "
            "any that you tried."
        )


def warn_of_parts(state: RunState) -> Iterator[str]:
    study, selections = state.study, state.selections
    for role, name in (("selecting", "selecting"), ("held_out", "held-out")):
        if sites := [site for site, each in selections.items() if role in each.withheld]:
            yield (
                f"The {name} rows of {quoted(sites)} are not used, because {study.outcome!r} "
                "varies in too few of them."
            )
    whole = [s for s, each in selections.items() if not (each.selects or s in study.holdout_sites)]
    if state.selects_nothing:
        if any(len(each.rows) > 1 for each in selections.values()):
            yield (
                "There is nothing to select, but a site with an older release of distsi-flower "
                "still needs the rows split in two. So the estimates depend a little on `seed`."
            )
    elif whole and study.method == "robust" and study.selection == "sites":
        yield (
            f"The patients or the events at {quoted(whole)} are too few to split into two parts. "
            "Those rows count in the estimates, but had no say in the selection."
        )
    if masked := {site: each.masked for site, each in selections.items() if each.masked}:
        yield (
            f"Rare values were masked, of {placed(masked)}: the few patients who have one count "
            "as having the commonest value there."
        )
    if left := {s: each.left_out_for for s, each in selections.items() if each.has_left_rows_out}:
        columns = sorted(set().union(*left.values()))
        is_alike = len(set(left.values())) == 1 or not columns
        yield (
            f"To protect them, some patients were left out at {quoted(left)}: those with "
            f"{reasons_to_leave_out(study, columns)}."
            + ("" if is_alike else f" The values were rare for {placed(left)}.")
        )


def warn_of_summaries(fit: Fit[Answers], descriptions: Descriptions) -> Iterator[str]:
    terms, last, rows = fit.problem.terms, fit.last, fit.pooled.rows
    if isinstance(last, BySite):
        due = {site: len(each.rows) for site, each in fit.problem.selections.items()}
        if sites := [site for site, parts in last.at_sites.items() if len(parts) < due[site]]:
            yield (
                f"The held-out rows of {quoted(sites)} are not used, because the selected terms "
                "would single out a patient among them."
            )
        yield from _warn_of_spreads(fit, last, descriptions)
    if rows < _MIN_ROWS_PER_TERM * len(terms):
        yield (
            f"There are only {rows} rows for {len(terms)} terms. The intervals rest on "
            "large-sample theory, and may be too short. A higher `penalty` selects fewer terms."
        )


def _warn_of_spreads(fit: Fit[Answers], last: BySite, descriptions: Descriptions) -> Iterator[str]:
    problem, model = fit.problem, fit.model
    rows, information = np.array(list(last.rows.values())), last.information_by_site
    is_about_gaps = _is_about_gaps(problem, last, descriptions)
    if (constant := (information == 0) & model.fitted & ~is_about_gaps).any():
        places = problem.places(last, constant)
        yield f"Constant at some sites, which then say nothing about them: {places}."
    # The spread of a column of 0 and 1 only says how common it is, and that of a spline's column
    # is often that of its largest value.
    zero_one = set.intersection(*(set(map(fold, descriptions[s].zero_one)) for s in last.replies))
    skipped = zero_one | {fold(term.column) for term in problem.terms if term.knots}
    is_number = [t.is_measurement and fold(t.column) not in skipped for t in problem.terms]
    per_row = information / rows[:, None]
    least = np.where(per_row > 0, per_row, np.inf).min(axis=0)
    if (odd := (per_row > _MAX_SPREAD**2 * least) & is_number & model.reportable).any():
        yield (
            f"The spread of {problem.places(last, odd)} is over {_MAX_SPREAD} times that at "
            "another site. Check that the sites use the same units, and that no code such as 999 "
            "stands for missing."
        )


def _is_about_gaps(problem: Problem, last: BySite, descriptions: Descriptions) -> Mask:
    """Mark, by site and term, each indicator of missing cells and each wholly missing column.

    It is no news that the first is constant, and another warning tells of the second.
    """
    if not problem.query.plan.task.keeps_incomplete:
        return np.zeros(len(problem.terms), dtype=bool)
    factors = [term.sources for term in problem.terms]
    columns = list({factor.column for each in factors for factor in each})
    seen = dict(zip(columns, views(columns, descriptions), strict=True))

    def is_gap(factor: Term, site: str) -> bool:
        return factor.level == MISSING or not seen[factor.column][site].observed

    return np.array([[any(is_gap(f, s) for f in each) for each in factors] for s in last.replies])


def warn_of_slopes(fit: Fit[Answers]) -> Iterator[str]:
    """Warn of each slope that a score test finds to differ between the sites."""
    terms, model, dispersion = fit.problem.terms, fit.model, fit.dispersion
    sites = fit.last.by_site(fit.pooled.point) if isinstance(fit.last, BySite) else [fit.pooled]
    scores = np.array([site.score for site in sites])
    variances = dispersion * np.array([site.information.diagonal() for site in sites])
    statistics = np.sum(scores**2 / np.where(variances > 0, variances, np.inf), axis=0)
    p_values = chdtrc(np.maximum(np.sum(variances > 0, axis=0) - 1, 1), statistics)
    if (differs := model.reportable & (p_values < _RARELY / len(terms))).any():
        yield (
            f"The effect of {fit.problem.names(differs)} differs "
            "between the sites by more than chance. The method assumes common slopes, so these "
            "intervals can miss the average effect. Use `method: robust`, which does not."
        )


def doubtful_corrections(
    fit: Fit[Answers], correction: Correction, naive: Estimates, splitting: Estimates, among: Mask
) -> tuple[Mask, list[str]]:
    """Mark and warn of the estimates `among` these that should not be quoted.

    A sandwich, if there is one, takes the naive fit's place.
    """
    model, corrected, sandwich = fit.model, correction.estimates, correction.sandwich
    parts = list(fit.last.parts.values()) if isinstance(fit.last, BySite) else []
    steep = nearly_separating(parts, model.reportable & ~model.forced & among)
    warnings = []
    if steep.any():
        valid, also = ("", "") if sandwich else ("Splitting's intervals are valid. ", "also ")
        warnings.append(
            f"The outcome is nearly decided (separated) by {fit.problem.names(steep)}. The "
            f"correction for selection fails there, so do not use the corrected numbers. {valid}"
            f"A predictor that strong is selected in any sample, so you may {also}list it under "
            "`always_include`. If it was derived from the outcome, use `exclude`."
        )
    plain = sandwich or naive
    is_far = np.abs(corrected.values - plain.values) > _FAR_FROM_NAIVE * plain.std_errors
    gap = np.abs(corrected.values - splitting.values)
    if (far := is_far & ~(gap < _FAR_FROM_SPLITTING * splitting.std_errors) & ~steep & among).any():
        remedy = (
            "A larger `holdout` often gives a usable one."
            if sandwich
            else "`method: window` often gives a usable one, and so may a larger `holdout`."
        )
        warnings.append(
            f"The corrected estimate of {fit.problem.names(far)} lies far outside the naive "
            "interval, and splitting does not support it. Little information is left once the "
            "selection is allowed for, as when sites are small or few rows are held out. Do not "
            f"quote the estimate. {remedy}"
        )
    return steep | far, warnings
