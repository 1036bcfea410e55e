"""Joint selection needs the whole sandwich variance, in its last round."""

from collections.abc import Iterator

import numpy as np
from pydantic import NonNegativeFloat

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.summaries import packed, packed_size, unpacked
from distsi_flower.protocol.sums import Query, Shape
from distsi_flower.stats.influence import Influences, counts_or_few

from .base import FittedRows, Sum
from .guards import check_inverse, check_rarer_outcome, check_residuals, coarse_counts


class SandwichReply(ReplyRecord):
    """`sandwich` is the upper triangle of the summed products of the influences.

    `cross` has those of each candidate term's score with each influence, by rows. `fourths` are
    each variance squared, over a rounded count of patients. They give the effective sample size.
    """

    sandwich: tuple[float, ...]
    cross: tuple[float, ...]
    fourths: tuple[NonNegativeFloat, ...]


class SandwichSum(Sum[SandwichReply]):
    """This sum is of the products of the influences, over rows or clusters.

    `inverse` is the upper triangle, by rows, of the inverse of all the sites' information.
    """

    name = "sandwich"
    reply = SandwichReply

    inverse: tuple[float, ...]

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.is_joint

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield (
            "Sums that are weighted by squared residuals, for a robust variance: the products of "
            "each pair of the model's terms, and those of every candidate with each of those terms."
        )
        yield "For each term, a coarse count of the patients behind its variance."

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        terms, candidates = len(query.model), len(query.plan.terms)
        return {"sandwich": packed_size(terms), "cross": candidates * terms, "fourths": terms}

    def check(self, query: Query) -> None:
        if not query.plan.is_joint or len(self.inverse) != packed_size(len(query.model)):
            raise ValueError("the plan is not joint, or the inverse and the model differ in size")

    def guard(self, rows: FittedRows) -> None:
        check_rarer_outcome(rows.cohort, len(rows.query.model))
        check_inverse(rows, self.inverse)
        check_residuals(rows)

    def compute(self, rows: FittedRows) -> SandwichReply:
        part, inverse = rows.parts["whole"], unpacked(self.inverse)
        influences = Influences([part.sample], [part.eta], rows.clusters, inverse)
        along = influences.along(np.eye(len(inverse)))
        sandwich, patients = along.T @ along, counts_or_few(coarse_counts(rows, along**2))
        return SandwichReply(
            sandwich=packed(sandwich),
            cross=tuple(influences.scores_times(0, part.candidates, along).ravel().tolist()),
            fourths=tuple((sandwich.diagonal() ** 2 / patients).tolist()),
        )
