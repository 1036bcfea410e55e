"""The checks by which a site keeps single patients out of its summaries."""

from collections.abc import Sequence
from dataclasses import dataclass

from distsi_flower.data.description import Term
from distsi_flower.data.design import design_of
from distsi_flower.data.masking import nearly_constant
from distsi_flower.data.table import StudyTable
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.isolation import effective_rows, isolated_rows
from distsi_flower.stats.part import Part
from distsi_flower.study import Policy, Study

# Masking mislabels a patient, which biases the estimates if the rare value matters, and leaving
# the patient out does not. But with many sparse columns, nearly everyone has some rare value.
_MOST_LEFT_OUT = 0.25

# The screen is cubic in the indicators. Beyond this, `singles_out` on the model must do.
_MOST_SCREENED = 500


class SittingOut(Exception):
    """The site's policy keeps it out of this study. The message says why, for the centre."""


@dataclass(frozen=True)
class GuardedPart:
    part: Part
    masked: frozenset[str]
    left_out_for: frozenset[str]
    has_left_rows_out: bool


def guarded_part(
    table: StudyTable, rows: Indices, terms: Sequence[Term], study: Study, policy: Policy
) -> GuardedPart | None:
    """These rows as a part, or None if they are too few or their outcome hardly varies.

    Patients with a rare value are left out or, if they are many, masked. Those whom the
    indicators single out between them are left out too. All this depends on the predictors alone.
    """
    given = len(rows)
    left_out_for: set[str] = set()
    while len(rows) >= policy.fewest_rows:
        design = design_of(table, terms, rows)
        common = rows[~design.is_rare]
        if max((1 - _MOST_LEFT_OUT) * given, policy.fewest_rows) <= len(common) < len(rows):
            rows = common
            left_out_for |= design.masked
            continue
        # With more indicators than this, most rows are singled out by chance, as none is by the
        # few that will be selected.
        if 2 <= len(design.indicators) <= min(len(rows) / 2, _MOST_SCREENED):
            isolated = _isolated(design.x[:, design.indicators], policy)
            if isolated.any():
                rows = rows[~isolated]
                continue
        y = table.y[rows]
        part = Part.of(
            FAMILIES[study.family],
            design.x,
            y,
            table.offset[rows],
            has_intercept=study.intercept == "site",
            overwrite_x=True,
        )
        # With one event, the score is that patient's row less the mean.
        if not part.is_informative or nearly_constant(y[:, None], policy.min_patients):
            return None
        return GuardedPart(part, design.masked, frozenset(left_out_for), len(rows) < given)
    return None


def singles_out(part: Part, policy: Policy) -> bool:
    """Whether the information on these columns would give a patient's row away."""
    if part.has_intercept:
        return bool(isolated_rows(part.x, policy.min_patients, part.gram).any())
    return bool(_isolated(part.x, policy).any())


def rests_on_few(part: Part, point: Floats, policy: Policy) -> bool:
    """Whether the weights at this point fall on so few rows that the summaries are theirs."""
    if part.family.is_quadratic:
        return False
    return effective_rows(part.family.variance(part.predict(point))) < policy.min_patients - 1e-9


def _isolated(x: Floats, policy: Policy) -> Mask:
    return isolated_rows(x - x.mean(axis=0), policy.min_patients)
