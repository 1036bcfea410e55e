"""The robust method needs each site's share of the sandwich variance, and its Lasso's margins."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from distsi_flower.errors import FederationError
from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.summaries import packed, packed_size, unpacked
from distsi_flower.protocol.sums import ONE_NUMBER, Query, Shape
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.estimates import finite
from distsi_flower.stats.influence import Influences, contrasts_of

from .base import FittedRows, Sum
from .event import FirstSelectors, Margins, lasso_event
from .guards import check_inverse, check_residuals, coarse_counts


class InfluencesReply(ReplyRecord):
    """The reply has sums of the products of a site's influences.

    `blocks` has each group's block of them, as an upper triangle. For each contrast, `variances`
    has the sum of its squares, and `patients` about how many patients that rests on: None if under
    the policy's `min_patients`. A site that selects adds `margins`, and the `share` of its rows or
    clusters that selected.
    """

    blocks: tuple[tuple[float, ...], ...]
    variances: tuple[NonNegativeFloat, ...] = ()
    patients: tuple[PositiveInt | None, ...] = ()
    margins: tuple[Margins, ...] = ()
    share: float = Field(default=0, ge=0, le=1)

    @model_validator(mode="after")
    def _check_share(self) -> Self:
        if bool(self.share) != bool(self.margins):
            raise ValueError("only one of the share and the margins is given")
        return self


class InfluencesSum(Sum[InfluencesReply]):
    """This sum is a variance and two margins for each contrast, or combination of coefficients.

    `inverse` is the upper triangle, by rows, of the inverse of all the sites' information on the
    model. `groups` are the positions in the model of the columns that have several terms.

    There is a contrast for each of `coefficients`, and then one for each group, whose `weights` are
    over that group's terms. With no contrast, only the groups' blocks are sent, from which the
    centre works the weights out.
    """

    name = "influences"
    reply = InfluencesReply
    adds_up = False

    inverse: tuple[float, ...]
    groups: tuple[tuple[NonNegativeInt, ...], ...]
    coefficients: tuple[NonNegativeInt, ...] = ()
    weights: tuple[tuple[float, ...], ...] = ()
    first_selectors: FirstSelectors = ()

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.method == "robust" and study.sites_select

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        yield (
            "Sums that are weighted by squared residuals, for a robust variance: one for each "
            "term, and the products of the terms within each column."
        )
        yield "For each term, a coarse count of the patients behind its variance."
        if selects:
            yield (
                "For each term, two margins, which say how far the score could move before the "
                "Lasso chose other columns. With them, the share of your patients that selected."
            )

    @property
    def is_optional(self) -> bool:
        return not (self.coefficients or self.weights)

    def contrasts(self, query: Query) -> Floats:
        return contrasts_of(len(query.model), self.coefficients, self.groups, self.weights)

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        contrasts = len(self.coefficients) + len(self.weights)
        return {
            "blocks": [packed_size(len(group)) for group in self.groups],
            "variances": contrasts,
            "patients": contrasts,
            "margins": [2] * contrasts if selects else [],
            "share": ONE_NUMBER,
        }

    def check(self, query: Query) -> None:
        terms, grouped = len(query.model), [j for group in self.groups for j in group]
        if "whole" in query.plan.roles or len(self.inverse) != packed_size(terms):
            raise ValueError("the sites are whole, or the inverse and the model differ in size")
        if any(
            len(set(each)) < len(each) or max(each, default=0) >= terms
            for each in (grouped, self.coefficients)
        ):
            raise ValueError("a term is repeated, or is not in the model")
        if self.weights and list(map(len, self.weights)) != list(map(len, self.groups)):
            raise ValueError("the weights and the groups differ in size")
        if len(self.first_selectors) not in (0, terms):
            raise ValueError("the first selectors and the model differ in length")

    def guard(self, rows: FittedRows) -> None:
        # A block on all the terms would be the whole of the sandwich. With few events, that is
        # nearly the Gram matrix of the patients who had one.
        terms = rows.query.terms
        if any(len({terms[j].column for j in group}) > 1 for group in self.groups):
            raise FederationError(
                "The centre asked for the covariance of terms from different columns, which a site "
                "does not send. Make sure that the centre runs an unaltered release."
            )
        check_inverse(rows, self.inverse)
        check_residuals(rows)

    def compute(self, rows: FittedRows) -> InfluencesReply:
        query, parts = rows.query, rows.parts.values()
        influences = Influences(
            [part.sample.on(np.arange(len(query.model))) for part in parts],
            [part.eta for part in parts],
            rows.clusters,
            unpacked(self.inverse),
        )
        blocks = tuple(packed(influences.covariance(group)) for group in self.groups)
        if self.is_optional:
            return InfluencesReply(blocks=blocks)
        along = influences.along(self.contrasts(query))
        margins, share = np.zeros((2, 0)), 0.0
        if rows.lasso:
            k = list(rows.parts).index("selecting")
            groups = np.unique([term.column for term in query.terms], return_inverse=True)[1]
            event, own = lasso_event(rows, groups, self.first_selectors), along[influences.spans[k]]
            margins = event.margins(influences.score_slopes(k, rows.lasso.design.part, own))
            share = len(own) / len(along)
        squares = along**2
        return InfluencesReply(
            blocks=blocks,
            variances=tuple(squares.sum(axis=0).tolist()),
            patients=coarse_counts(rows, squares),
            margins=tuple((finite(below), finite(above)) for below, above in margins.T.tolist()),
            share=share,
        )
