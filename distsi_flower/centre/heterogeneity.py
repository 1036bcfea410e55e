"""Each site's own estimate of each coefficient, and how much they differ. Descriptive only."""

import numpy as np

from distsi_flower.methods.fit import Fit
from distsi_flower.record import SiteEstimate, SiteEstimates
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, own_estimates
from distsi_flower.stats.linalg import ROUNDING, Factor
from distsi_flower.stats.separation import finite_terms


def site_estimates(fit: Fit, sandwich: Estimates, answered: Mask) -> dict[str, SiteEstimates]:
    """By term, one Newton step from the pooled fit at each site. They ignore the selection.

    A site sends no sandwich of its own. So its variance is the model's, times the ratio of the
    sandwich to the model's variance in the pooled fit, which allows for clusters and dispersion.
    """
    model, pooled = fit.model, fit.pooled
    terms = finite_terms(pooled.information, model.fitted, model.separated)
    by_model = Factor(pooled.information, ROUNDING, among=terms).inverse_diagonal()
    own = [own_estimates(site, terms) for site in fit.last.by_site(pooled.point)]
    estimates, variances = np.transpose(own, (1, 2, 0))
    found = {}
    for j in np.flatnonzero(answered).tolist():
        errors = sandwich.std_errors[j] * np.sqrt(variances[j] / by_model[j])
        sites = [
            SiteEstimate(site=site, estimate=estimate, std_error=error)
            for site, estimate, error in zip(fit.last.replies, estimates[j], errors, strict=True)
            if error > 0
        ]
        found[fit.problem.terms[j].name] = SiteEstimates(sites=sites, i_squared=_i_squared(sites))
    return found


def _i_squared(sites: list[SiteEstimate]) -> float | None:
    """Higgins and Thompson's I²: the share of Cochran's Q that is beyond chance."""
    if len(sites) < 2:
        return None
    estimates, errors = np.array([(site.estimate, site.std_error) for site in sites]).T
    mean = np.average(estimates, weights=(errors.min() / errors) ** 2)
    q = float(np.sum(((estimates - mean) / errors) ** 2))
    return 1 - (len(sites) - 1) / max(q, len(sites) - 1)
