"""Disclosure control: the checks by which a site keeps single patients out of its summaries."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress

import numpy as np

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import FederationError
from distsi_flower.protocol.extras import InfluenceRequest
from distsi_flower.protocol.messages import Role
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.protocol.summaries import unpacked
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.cox import CoxSample
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.linalg import Factor, identified
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.separation import decided_rows

from .cohort import Cohort, nearly_constant
from .design import CohortDesign
from .isolation import effective_rows, isolated_patients, isolated_rows, leverages
from .survival import has_few_comparisons, is_ever_at_risk

# The eigenvalues of an inverse times a site's own information. They lie from 0 to 1, but for
# rounding, and for an inverse that the centre worked out at the round before's point.
_SHARES_OF_INFORMATION = -0.01, 4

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
    """Whether even an unweighted sum over these rows would be that of too few clusters."""
    if table.clusters is None:
        return False
    sizes = np.bincount(table.clusters[rows]).astype(float)
    return effective_rows(sizes) < table.policy.min_patients - 1e-9


def guarded_part(design: CohortDesign, rows: Indices, plan: Plan) -> Sample | None:
    """These rows as a part, or None if they are too few or their outcome hardly varies."""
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
    """Whether some of these rows' patients, but too few, differ from the rest in the outcome.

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
    """Those of the part's `terms` whose information would give a patient's row away."""
    x, is_alone = _singled_out(cohort, rows, part)
    if not is_alone.any():
        return _splines_that_single_out(cohort, rows, part, terms)
    # They are the terms that nobody else's rows could estimate.
    others = x[~is_alone] - x[~is_alone][:1]
    others -= others.sum(axis=0) / max(len(others), 1)
    varying = Factor(x.T @ x).kept
    return list(compress(terms, varying & ~identified(others.T @ others, varying))) or list(terms)


def _singled_out(cohort: Cohort, rows: Indices, part: Sample) -> tuple[Floats, Mask]:
    """The centred rows that are in the part's sums, and which of them its columns single out."""
    if cohort.table.task.time and not (counts := is_ever_at_risk(cohort, rows)).all():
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
    """The terms of a spline that combine into one that is nearly all a single patient's.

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
    """Whether the weights at this fit fall on so few patients that the summaries are theirs."""
    if part.family.is_quadratic:
        return False
    fewest = cohort.table.policy.min_patients
    # Where each event is all but certain in its risk set, the information is on the nearest rivals.
    by_row = [part.weights(eta), *([part.curvatures(eta)] if isinstance(part, CoxSample) else [])]
    weights = [np.bincount(cohort.patients.ids[rows], each).astype(float) for each in by_row]
    return any(effective_rows(each) < fewest - 1e-9 for each in weights)


def decided_counts(
    cohort: Cohort, rows: Indices, part: Sample, eta: Floats
) -> tuple[int, int] | None:
    """How many rows without the event, and with it, this fit decides. None if few or none."""
    if part.family.is_quadratic:
        return None
    decided = decided_rows(part, eta)
    if decided.all() or not decided.any():
        return None
    groups = decided & (part.y == 0), decided & (part.y > 0), ~decided
    counts = [cohort.table.policy.shareable(cohort.patients.count(rows[each])) for each in groups]
    if None in counts:
        return None
    return int(groups[0].sum()), int(groups[1].sum())


def residuals_rest_on_few(
    cohort: Cohort,
    rows: Mapping[Role, Indices],
    parts: Mapping[Role, Sample],
    etas: Mapping[Role, Floats],
) -> bool:
    """Whether sums that are weighted by squared residuals would be those of too few patients.

    They are sent for the whole site, and the margins rest on those of its selecting part.
    """
    ids, fewest = cohort.patients.ids, cohort.table.policy.min_patients
    residuals = {role: part.residuals(etas[role]) for role, part in parts.items()}

    def is_few(weights: Floats) -> bool:
        return bool(weights.any()) and effective_rows(weights) < fewest - 1e-9

    selecting: list[list[Role]] = [["selecting"]] if "selecting" in parts else []
    for roles in [list(parts), *selecting]:
        whose = ids[np.concatenate([rows[role] for role in roles])]
        each = np.concatenate([residuals[role] for role in roles])
        squares = np.bincount(whose, each**2).astype(float)
        if is_few(squares):
            return True
        # A cluster's residuals are added up before they are squared, so a large one can outweigh
        # the rest. The sums alone would often say so by chance, and the sizes alone too readily.
        could = cohort.patients.are_clusters and is_few(squares * np.bincount(whose))
        if could and is_few(np.bincount(whose, each).astype(float) ** 2):
            return True
    return False


def check_rarer_outcome(cohort: Cohort, terms: int) -> None:
    """Withdraw from a joint fit unless more patients have the rarer outcome than it has terms.

    Its last round sends every product of the influences. With few events, that is nearly the Gram
    matrix of the patients who had one.
    """
    table, family = cohort.table, FAMILIES[cohort.table.task.family]
    if not (family.counts_events and table.policy.rows_per_term):
        return
    has_event = table.y[cohort.rows] > 0
    outcomes = [has_event, ~has_event] if family.is_binary and not family.has_times else [has_event]
    if min(cohort.patients.count(cohort.rows[each]) for each in outcomes) <= terms:
        raise SiteWithdraws(
            "its policy needs more patients with the rarer outcome than the model's "
            f"{terms} terms, unless it trusts `secure_sums`"
        )


def check_groups(asked: InfluenceRequest, terms: Sequence[Term]) -> None:
    """Refuse a block that spans columns. One on all `terms` would be the whole of the sandwich.

    With few events, that is nearly the Gram matrix of the patients who had one.
    """
    if any(len({terms[j].column for j in group}) > 1 for group in asked.groups):
        raise FederationError(
            "The centre asked for the covariance of terms from different columns, which a site "
            "does not send. Make sure that the centre runs an unaltered release."
        )


def could_be_inverse(inverse: tuple[float, ...], information: Floats) -> bool:
    """Whether the matrix could be the inverse of a sum that includes the site's `information`.

    It sets each row's leverage, which is capped. With a huge matrix, every row would be at the cap
    or at zero, and a second matrix could move one patient from one to the other.
    """
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    values, axes = np.linalg.eigh(information / scale / scale[:, None])
    root = scale[:, None] * axes * np.sqrt(np.maximum(values, 0))
    product = root.T @ unpacked(inverse) @ root
    if not np.isfinite(product).all():
        return False
    shares, (least, most) = np.linalg.eigvalsh(product), _SHARES_OF_INFORMATION
    return bool(np.all((shares >= least) & (shares <= most)))


def coarse_counts(cohort: Cohort, rows: Indices, weights: Floats) -> tuple[int | None, ...]:
    """How many patients each column of `weights` rests on, to within a factor of √2 or so.

    The weights are of these `rows`, or of their clusters. An exact figure would give the sum of the
    weights' squares away. None is under `min_patients`.
    """
    patients, policy = cohort.patients, cohort.table.policy
    columns = list(weights.T)
    if patients.have_several_rows and not patients.are_clusters:
        columns = [np.bincount(patients.ids[rows], each).astype(float) for each in columns]
    counts = [effective_rows(each) if each.any() else 0 for each in columns]
    return tuple(
        max(2 ** round(math.log2(count)), policy.min_patients)
        if count >= policy.min_patients
        else None
        for count in counts
    )
