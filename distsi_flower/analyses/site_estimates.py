"""Each site gets its own estimate of each coefficient, and I² says how much those differ."""

from functools import partial

import numpy as np
import pandas as pd

from distsi_flower.methods.answers import Answers, BySite, Totals
from distsi_flower.methods.fit import Fit
from distsi_flower.phrases import inert
from distsi_flower.record import ResultsRecord, SiteEstimate, SiteEstimates
from distsi_flower.report import wording
from distsi_flower.report.built_terms import is_part_of_a_curve
from distsi_flower.report.flow import used_sites
from distsi_flower.report.section import Section
from distsi_flower.report.site_plots import MAX_NAMED, site_plots
from distsi_flower.site.sums.own_fit import OwnFitSum
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.estimates import own_estimates, wald_interval
from distsi_flower.stats.linalg import ROUNDING, Factor
from distsi_flower.stats.separation import finite_terms
from distsi_flower.study import Study

from .base import Analysis, Described, Findings

FILE = "site_estimates.csv"

ByTerm = dict[str, SiteEstimates]


class EachSitesEstimates(Analysis[ByTerm]):
    """Each is one Newton step from the pooled fit. They ignore the selection, and only describe.

    A site sends no sandwich of its own. So its variance is the model's, times the ratio of the
    sandwich to the model's variance in the pooled fit, which allows for clusters and dispersion.
    """

    key = "site_estimates"
    title = "Each site's estimates"
    numbers = ByTerm

    def is_for(self, study: Study) -> bool:
        return study.method == "robust"

    def with_last_sums(self, described: Described) -> list[OwnFitSum]:
        verdict = described.verdict
        positions = verdict.columns_for_own_estimates() if verdict else []
        if not (verdict and positions):
            return []
        return [OwnFitSum(columns=tuple(verdict.layout.columns[j] for j in positions))]

    def run(self, findings: Findings) -> ByTerm | None:
        fit, sandwich = findings.fit, findings.correction.sandwich
        terms = finite_terms(fit.pooled.information, fit.model.fitted, fit.model.separated)
        if not (sandwich and (own := _own_estimates(fit, terms))):
            return None
        by_model = Factor(fit.pooled.information, ROUNDING, among=terms).inverse_diagonal()
        estimates, variances = np.transpose(list(own.values()), (1, 2, 0))
        found = {}
        for j in np.flatnonzero(findings.answered).tolist():
            errors = sandwich.std_errors[j] * np.sqrt(variances[j] / by_model[j])
            sites = [
                SiteEstimate(site=site, estimate=estimate, std_error=error)
                for site, estimate, error in zip(own, estimates[j], errors, strict=True)
                if error > 0
            ]
            found[fit.problem.terms[j].name] = SiteEstimates(
                sites=sites, i_squared=_i_squared(sites)
            )
        return found

    def without_a_model(self, described: Described) -> ByTerm | None:
        return {} if any(each.rows for each in described.selections.values()) else None

    def section(self, numbers: ByTerm, record: ResultsRecord) -> Section:
        is_selected, methods, notes = not wording.is_prespecified(record), "", []
        if any(each.i_squared is not None for each in numbers.values()):
            caveat = ", and are not corrected" if is_selected else ""
            methods = f"Site-specific estimates and I² are descriptive{caveat}."
        shown = [
            (row, numbers[row.term])
            for row in (record.baselines.sandwich or () if len(used_sites(record)) > 1 else ())
            if row.term in numbers
            and numbers[row.term].sites
            and not is_part_of_a_curve(record, row)
        ]
        if shown:
            notes = [_note(record, most=max(len(found.sites) for _, found in shown))]
        plots = partial(site_plots, record, shown)
        return Section(
            "by-site", self.title, [], notes, "appendix", plots, "Descriptive only", methods=methods
        )

    def files(self, numbers: ByTerm, record: ResultsRecord) -> dict[str, pd.DataFrame]:
        rows = [
            (inert(term), inert(site.site), site.estimate, site.std_error, found.i_squared)
            for term, found in numbers.items()
            for site in found.sites
        ]
        table = pd.DataFrame(rows, columns=["term", "site", "estimate", "std_error", "i_squared"])
        table = table.set_index(["term", "site"]).astype(float)
        table["lower"], table["upper"] = wald_interval(
            table["estimate"].to_numpy(), table["std_error"].to_numpy(), record.study.level
        )
        wording.add_ratios(record, table)
        table["i_squared"] = table.pop("i_squared")
        return {FILE: table}


def _own_estimates(fit: Fit[Answers], terms: Mask) -> dict[str, tuple[Floats, Floats]]:
    """Return each site's estimates and their variances, from its sums or as it sent them."""
    if isinstance(last := fit.last, BySite):
        by_site = zip(last.replies, last.by_site(fit.pooled.point), strict=True)
        return {site: own_estimates(expansion, terms) for site, expansion in by_site}
    assert isinstance(last, Totals)
    found = {}
    for site, reply in last.beside.of(OwnFitSum).items():
        pairs = np.array([reply.terms.get(t.name, (np.nan, np.nan)) for t in fit.problem.terms])
        found[site] = pairs[:, 0], pairs[:, 1]
    return {site: own for site, own in found.items() if np.isfinite(own[0]).any()}


def _i_squared(sites: list[SiteEstimate]) -> float | None:
    """Return Higgins and Thompson's I², the share of Cochran's Q that is beyond chance."""
    if len(sites) < 2:
        return None
    estimates, errors = np.array([(site.estimate, site.std_error) for site in sites]).T
    mean = np.average(estimates, weights=(errors.min() / errors) ** 2)
    q = float(np.sum(((estimates - mean) / errors) ** 2))
    return 1 - (len(sites) - 1) / max(q, len(sites) - 1)


def _note(record: ResultsRecord, most: int) -> str:
    """Explain the plots, of which the fullest has the `most` sites."""
    caveat = "are descriptive" if wording.is_prespecified(record) else "ignore the selection"
    note = (
        f"Each site's own {wording.effect_name(record).lower()} and "
        f"{wording.interval_name(record)}, beside the uncorrected pooled one. These {caveat}, "
        "so do not quote them as findings. They are approximate, most of all at small "
        "sites: each is one Newton step from the pooled fit, with the model's variance scaled as "
        "the sandwich scales the pooled one. A site is absent where it cannot estimate the term."
    )
    if record.totals:
        note += " It is absent too where its policy withholds the estimate, and I² then ignores it."
    if most > MAX_NAMED:
        note += f" The {MAX_NAMED} most precise sites are named, and the others are drawn in order."
    return f"{note} The numbers are in {FILE}."
