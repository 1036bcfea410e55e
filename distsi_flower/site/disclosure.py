"""These checks keep single patients out of a site's summaries."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np

from distsi_flower.data.table import StudyTable
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.cox import CoxSample
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.linalg import Factor, identified
from distsi_flower.stats.sample import Sample

from .cohort import Cohort, nearly_constant
from .design import CohortDesign
from .isolation import effective_rows, isolated_patients, isolated_rows, leverages
from .survival import has_few_comparisons, risk_sets

# Leverages: the largest share that one patient has of any combination of some terms.
_MOST_OF_A_SPLINE = 0.9
_EXTREME = 0.5


class SiteWithdraws(Exception):
    """The site's policy keeps it out of this study. The message says why, for the centre."""


class PointIsUnsafe(SiteWithdraws):
    """The site may not answer at the centre's point, though it might at another."""


def check_clusters(table: StudyTable) -> None:
    """Withdraw, with the likely cause, if the `cluster` column names too few patients."""
    name, policy = table.task.cluster, table.policy
    if not name:
        return
    if table.patients.count(np.arange(table.raw.rows)) < policy.fewest_rows:
        raise SiteWithdraws(
            f"{name!r} names fewer than the {policy.fewest_rows} patients that its policy asks "
            "for. `cluster` must be the column of each patient's own identifier, and not a ward "
            "or a hospital"
        )
    rows = table.complete
    if table.patients.count(rows) >= policy.fewest_rows and _few_hold_most_rows(table, rows):
        raise SiteWithdraws(
            f"most of its rows belong to too few of the patients in {name!r} for its policy. If a "
            "code there stands for an unknown patient, list it for that column under "
            "`missing_values`"
        )


def _few_hold_most_rows(table: StudyTable, rows: Indices) -> bool:
    """Say whether even an unweighted sum over these rows would be that of too few clusters."""
    if table.clusters is None:
        return False
    sizes = np.bincount(table.clusters[rows]).astype(float)
    return effective_rows(sizes) < table.policy.min_patients - 1e-9


def guarded_part(design: CohortDesign, rows: Indices, plan: Plan) -> Sample | None:
    """Return these rows as a part, or None if they are too few or their outcome hardly varies."""
    cohort, table = design.cohort, design.cohort.table
    if cohort.patients.count(rows) < table.policy.fewest_rows or has_few_events(cohort, rows):
        return None
    if _few_hold_most_rows(table, rows):
        return None
    design.check(rows)
    part = Sample.on_demand(
        FAMILIES[table.task.family],
        partial(design.matrix, rows),
        len(design.terms),
        table.y[rows],
        table.offset[rows],
        has_intercept=plan.has_intercept,
        follow_up=None if table.follow_up is None else table.follow_up[rows],
    )
    return part if part.is_informative else None


def has_few_events(cohort: Cohort, rows: Indices) -> bool:
    """Say whether some of these rows' patients, but too few, differ from the rest in the outcome.

    With one event, the score is that patient's row less the mean.
    """
    table = cohort.table
    if table.task.time:
        return has_few_comparisons(cohort, rows)
    y, fewest = table.y, table.policy.min_patients
    if FAMILIES[table.task.family].is_quadratic:
        y = y - table.offset
    if not cohort.patients.are_clusters:
        rows = rows[cohort.patients.positions(rows, y[rows])]
    return bool(nearly_constant(y[:, None], rows, [0], fewest, cohort.patients))


def terms_that_single_out(
    cohort: Cohort, rows: Indices, part: Sample, terms: Sequence[Term]
) -> list[Term]:
    """Return those of the part's `terms` whose information would give a patient's row away."""
    x, is_alone = _singled_out(cohort, rows, part)
    if not is_alone.any():
        return _splines_that_single_out(cohort, rows, part, terms)
    # They are the terms that nobody else's rows could estimate.
    others = x[~is_alone] - x[~is_alone][:1]
    others -= others.sum(axis=0) / max(len(others), 1)
    varying = Factor(x.T @ x).kept
    return list(compress(terms, varying & ~identified(others.T @ others, varying))) or list(terms)


def _singled_out(cohort: Cohort, rows: Indices, part: Sample) -> tuple[Floats, Mask]:
    """Return the centred rows that are in the part's sums, and mark those that it singles out."""
    # A row that is at risk at no event is in no sum, and so hides nobody.
    if cohort.table.task.time and not (counts := risk_sets(cohort, rows).is_ever_at_risk).all():
        rows, part = rows[counts], part.on_rows(counts)
    patients, fewest = cohort.patients, cohort.table.policy.min_patients
    if not patients.have_several_rows:
        x = part.x if part.has_intercept else part.x - part.x.mean(axis=0)
        return x, isolated_rows(x, fewest, part.gram if x is part.x else x.T @ x)
    x = part.x.copy() if patients.are_clusters else part.x[patients.positions(rows)]
    return x, isolated_patients(x, patients.clusters(rows), fewest)


def _splines_that_single_out(
    cohort: Cohort, rows: Indices, part: Sample, terms: Sequence[Term]
) -> list[Term]:
    """Return the terms of a spline that combine into one that is nearly all a single patient's.

    The centre chooses the knots, and close ones make a narrow bump. So here it is not enough that
    nobody is singled out exactly. A patient who is extreme without any knots is let pass.
    """
    if cohort.table.policy.min_patients < 2:
        return []
    for column in dict.fromkeys(term.column for term in terms if term.has_knots):
        own = [term for term in terms if term.column == column]
        columns = {column, *(factor.column for term in own for factor in term.factors)}
        is_own = np.array([term.column in columns for term in terms])
        is_straight = is_own & [not term.has_knots for term in terms]
        bent, straight = (
            np.bincount(cohort.patients.ids[rows], leverages(part.x[:, each]))
            for each in (is_own, is_straight)
        )
        if np.any((bent > _MOST_OF_A_SPLINE) & (straight < _EXTREME)):
            return [term for term in own if term.has_knots]
    return []


def rests_on_few(cohort: Cohort, rows: Indices, part: Sample, eta: Floats) -> bool:
    """Say whether the weights at this fit fall on so few patients that the sums are theirs."""
    if part.family.is_quadratic:
        return False
    fewest = cohort.table.policy.min_patients
    # Where each event is all but certain in its risk set, the information is on the nearest rivals.
    by_row = [part.weights(eta), *([part.curvatures(eta)] if isinstance(part, CoxSample) else [])]
    weights = [np.bincount(cohort.patients.ids[rows], each).astype(float) for each in by_row]
    return any(effective_rows(each) < fewest - 1e-9 for each in weights)
