"""`method: mle` is the selective MLE of Liu and Panigrahi (2025), for sites that differ.

The paper takes each part's information to be its share of the whole. Here each keeps its own. The
parts are independent, so the likelihood given selection is still a product over them.
"""

from distsi_flower.stats.selective_mle import SelectiveLikelihood, unit_free_scale

from .answers import BySite
from .base import Correction, Method
from .fit import Fit


class Mle(Method):
    name = "mle"
    description = (
        "by the selective maximum likelihood of Liu and Panigrahi (2025), extended to keep each "
        "site's own information matrix"
    )

    def correct(self, fit: Fit[BySite]) -> Correction:
        likelihood = SelectiveLikelihood(fit.last.expansions, fit.model, fit.dispersion)
        for part in fit.last.parts.values():
            if part.lasso:
                # The expansion's own score implies the subgradient. With the Lasso's in its
                # place, small logistic sites would be far from their level.
                own = part.expansion.moved_to(likelihood.pooled.point)
                likelihood.condition_on(own, part.lasso.coefficients, unit_free_scale)
        return Correction(likelihood.estimates(fit.problem.level))
