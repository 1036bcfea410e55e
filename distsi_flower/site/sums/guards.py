"""These guards are shared by the sums that weight each patient by a squared residual."""

import math

import numpy as np

from distsi_flower.protocol.plan import Role
from distsi_flower.protocol.summaries import unpacked
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.linalg import matrix_root

from .. import reasons
from ..cohort import Cohort
from ..disclosure import SiteWithdraws
from ..isolation import effective_rows
from .base import FittedRows

# The eigenvalues of an inverse times a site's own information. They lie from 0 to 1, but for
# rounding, and for an inverse that the centre worked out at the round before's point.
_SHARES_OF_INFORMATION = -0.01, 4


def check_residuals(rows: FittedRows) -> None:
    """Withdraw if the squared residuals fall on too few patients."""
    if residuals_rest_on_few(rows):
        raise SiteWithdraws(reasons.far_outcomes(rows.query.plan.task))


def residuals_rest_on_few(rows: FittedRows) -> bool:
    """Say whether sums that are weighted by squared residuals would be those of too few patients.

    They are sent for the whole site, and the margins rest on those of its selecting part.
    """
    patients, parts, fewest = (
        rows.cohort.patients,
        rows.parts,
        rows.cohort.table.policy.min_patients,
    )
    residuals = {role: part.residuals for role, part in parts.items()}

    def is_few(weights: Floats) -> bool:
        return bool(weights.any()) and effective_rows(weights) < fewest - 1e-9

    selecting: list[list[Role]] = [["selecting"]] if "selecting" in parts else []
    for roles in [list(parts), *selecting]:
        whose = patients.ids[np.concatenate([parts[role].rows for role in roles])]
        each = np.concatenate([residuals[role] for role in roles])
        squares = np.bincount(whose, each**2).astype(float)
        if is_few(squares):
            return True
        # A cluster's residuals are added up before they are squared, so a large one can outweigh
        # the rest. The sums alone would often say so by chance, and the sizes alone too readily.
        could = patients.are_clusters and is_few(squares * np.bincount(whose))
        if could and is_few(np.bincount(whose, each).astype(float) ** 2):
            return True
    return False


def check_rarer_outcome(cohort: Cohort, terms: int) -> None:
    """Withdraw unless more patients have the rarer outcome than the model has terms.

    The whole sandwich has every product of the influences. With few events, that is nearly the Gram
    matrix of the patients who had one.
    """
    table, family = cohort.table, FAMILIES[cohort.table.task.family]
    if not (family.counts_events and table.policy.rows_per_term):
        return
    has_event = table.y[cohort.rows] > 0
    outcomes = [has_event, ~has_event] if family.is_logistic else [has_event]
    if min(cohort.patients.count(cohort.rows[each]) for each in outcomes) <= terms:
        raise SiteWithdraws(
            "its policy needs more patients with the rarer outcome than the model's "
            f"{terms} terms, unless it trusts `secure_sums`"
        )


def check_inverse(rows: FittedRows, inverse: tuple[float, ...]) -> None:
    """Withdraw unless this could be the inverse of a sum that includes the site's information.

    It sets each row's leverage, which is capped. With a huge matrix, every row would be at the cap
    or at zero, and a second matrix could move one patient from one to the other.
    """
    size = len(rows.query.model)
    information = np.sum([p.expansion.information[:size, :size] for p in rows.parts.values()], 0)
    root = matrix_root(information)
    product, (least, most) = root.T @ unpacked(inverse) @ root, _SHARES_OF_INFORMATION
    shares = np.linalg.eigvalsh(product) if np.isfinite(product).all() else np.inf
    if not np.all((shares >= least) & (shares <= most)):
        raise SiteWithdraws(
            "the variance that the centre sent does not fit its own rows, as when the fit has not "
            "settled. Leave out columns that nearly copy others, or that all but decide the outcome"
        )


def coarse_counts(rows: FittedRows, weights: Floats) -> tuple[int | None, ...]:
    """Count the patients on whom each column of `weights` rests, to within a factor of √2 or so.

    The weights are of the parts' rows, or of their clusters. An exact figure would give the sum of
    the weights' squares away. A count under `min_patients` is None.
    """
    patients, fewest = rows.cohort.patients, rows.cohort.table.policy.min_patients
    columns = list(weights.T)
    if patients.have_several_rows and not patients.are_clusters:
        whose = patients.ids[np.concatenate([part.rows for part in rows.parts.values()])]
        columns = [np.bincount(whose, each).astype(float) for each in columns]
    counts = [effective_rows(each) if each.any() else 0 for each in columns]
    return tuple(max(2 ** round(math.log2(n)), fewest) if n >= fewest else None for n in counts)
