"""A `Sum` declares one kind of sum, and works on the `FittedRows` that a site gives it."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.plan import Role
from distsi_flower.protocol.sums import Query, R, SumRequest
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.expansion import Expansion, expand
from distsi_flower.stats.lasso import LassoFit
from distsi_flower.stats.sample import Sample

from ..cohort import Cohort
from ..design import CentredProducts
from ..disclosure import SiteWithdraws


@dataclass(frozen=True)
class FittedPart:
    """A FittedPart is one part of a site's rows, at a query's point.

    `rows` are its places in the table. `sample` has the query's terms, and `candidates` has all the
    plan's. `eta` is the linear predictor. A ridge estimate is the `point` if the `mle_is_absent`.
    """

    rows: Indices
    sample: Sample
    candidates: Sample
    point: Floats
    eta: Floats
    mle_is_absent: bool

    @cached_property
    def expansion(self) -> Expansion:
        return expand(self.sample, self.point, self.eta)

    @property
    def residuals(self) -> Floats:
        return self.sample.residuals(self.eta)


class SiteLasso(NamedTuple):
    """A SiteLasso is the selecting part's Lasso, with the design and the penalties that it saw."""

    design: CentredProducts
    fit: LassoFit
    penalties: Floats


@dataclass(frozen=True)
class FittedRows:
    """FittedRows are all that a sum may use at a site.

    The `parts` are only those that have passed the site's rules for the query's terms and point.
    There are none for a query with no model, or at a site whose outcome does not vary.
    """

    site: str
    cohort: Cohort
    query: Query
    parts: Mapping[Role, FittedPart]
    lasso: SiteLasso | None = None

    @property
    def clusters(self) -> list[Indices] | None:
        """Each part has a label for each row's cluster, if the study has `cluster`."""
        labels = self.cohort.table.clusters
        return None if labels is None else [labels[part.rows] for part in self.parts.values()]


class Sum(SumRequest[R]):
    """A Sum is one kind of sum. It also has the `name`, `reply` and `shapes` of a `SumRequest`."""

    @classmethod
    @abstractmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        """Say whether this study may ask for it."""

    @classmethod
    @abstractmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        """Tell the data manager of a site that `selects`, or not, every number that is sent."""

    def check(self, query: Query) -> None:
        """Raise ValueError if the arguments do not fit the query."""

    @abstractmethod
    def guard(self, rows: FittedRows) -> None:
        """Raise `SiteWithdraws`, with the reason, if the sum could show a patient."""

    @abstractmethod
    def compute(self, rows: FittedRows) -> R | None:
        """Return the numbers that leave the site, if it has any."""

    def without_a_fit(self, rows: FittedRows) -> R | None:
        """Return what a site sends in a mask although its outcome does not vary. None is zero."""
        return None

    def answer(self, rows: FittedRows) -> R | None:
        """Compute the sum if its guard allows. This is the only way in which a site does so."""
        if rows.query.model and not rows.parts:
            return self.without_a_fit(rows)
        try:
            self.guard(rows)
        except SiteWithdraws:
            if self.is_optional:
                return None
            raise
        return self.compute(rows)
