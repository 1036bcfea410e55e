"""What a method is: the steps that the centre and a site call, and what each is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from distsi_flower.protocol.extras import ExtraReply, FirstSelectors
from distsi_flower.protocol.messages import Role, Rounds, Statistics, Summaries
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.estimates import Estimates
from distsi_flower.stats.lasso import LassoFit
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.window_path import LassoEvent

from .fit import Ask, Fit, Problem, fit_by_newton

if TYPE_CHECKING:
    from distsi_flower.record import ResultsRecord


@dataclass(frozen=True)
class SiteParts:
    """What a method may use at a site: only the parts that have passed its disclosure rules.

    Attributes
    ----------
    parts, etas
        The parts, on the request's columns, and their linear predictors at the round's point.
    clusters
        For each part, a label for each row's cluster. None unless the study has `cluster`.
    selecting
        The selecting part with every candidate term, its Lasso and its penalties; if there is one.
    whole
        Under a joint plan, the site's one part with every candidate term.
    count_patients
        From weights (rows or clusters, k) to how many patients each column's sum rests on, as
        coarsely as the site's policy asks.
    """

    site: str
    parts: Mapping[Role, Sample]
    etas: Mapping[Role, Floats]
    clusters: Mapping[Role, Indices] | None
    selecting: tuple[Sample, LassoFit, Floats] | None
    whole: Sample | None
    count_patients: Callable[[Floats], tuple[int | None, ...]]

    def event(self, request: Statistics, groups: Indices, firsts: FirstSelectors) -> LassoEvent:
        """The selecting part's event, in which its terms count by these `groups`."""
        assert self.selecting
        (part, lasso, penalties), eta = self.selecting, self.etas["selecting"]
        columns, own = np.array(request.columns), _precedence((part.rows, self.site))
        is_free = np.zeros(len(columns), dtype=bool)
        is_free[: len(firsts)] = [each is not None and _precedence(each) < own for each in firsts]
        information = part.cross_information(eta, columns)
        return LassoEvent(information, columns, lasso, penalties, groups, is_free, part.noise(eta))


def first_selectors(problem: Problem) -> FirstSelectors:
    """For each term of the model, the first part that selected it. Empty unless it is a union.

    A later part's choice of that term changes nothing, so its event need not say whether it did.
    """
    if not problem.is_union:
        return ()
    parts = [(problem.selections[site].rows["selecting"], site) for site in problem.chosen]
    firsts: dict[int, tuple[int, str]] = {}
    for rows, site in sorted(parts, key=_precedence):
        for j in problem.chosen[site]:
            firsts.setdefault(j, (rows, site))
    return tuple(map(firsts.get, problem.request.model))


def _precedence(part: tuple[int, str]) -> tuple[int, str]:
    """The order of the selecting parts: most rows first, then by name."""
    rows, site = part
    return -rows, site


@dataclass(frozen=True)
class Correction:
    """Estimates that allow for the selection, with whatever else the method has to report.

    `sandwich` is the baseline with a robust variance. `tests` has the degrees of freedom and the
    p-value of each column of several terms, and `covariances` its terms that have a number,
    with their block of the sandwich. `stored` are further keys for `results.json`.
    """

    estimates: Estimates
    warnings: list[str] = field(default_factory=list)
    sandwich: Estimates | None = None
    tests: dict[str, tuple[int, float | None]] = field(default_factory=dict)
    covariances: dict[str, tuple[tuple[int, ...], Floats]] = field(default_factory=dict)
    stored: dict[str, Any] = field(default_factory=dict)


class Method(ABC):
    """A way to allow for selection. The centre calls `fit`, and then `correct`."""

    name: str
    """What a study writes under `method`."""

    description: str
    """How it allows for the selection, to end a sentence of the methods paragraph."""

    own_keys: tuple[str, ...] = ()
    """The study keys that only some methods take, and this one does."""

    is_our_own = False
    """Whether it is this project's, so that a report must say that it is not peer reviewed."""

    assumes_model = True
    """Whether it takes slopes to be common to the sites, and the variance to be the family's."""

    selects_whole_columns = False
    """Whether a column's terms enter the model together. It then tests each such column."""

    penalty_after_forced = False
    """Whether the penalty scales with the residuals from the `always_include` terms."""

    needs_split = False
    """Whether a site may select only if it also holds rows out."""

    needs_held_out_rows = False
    """Whether a study that holds no rows out is an error."""

    reaches_pooled_mle = True
    """Whether `fit` ends at the MLE of all the rows. If not, the naive fit is one-step."""

    def fit(self, problem: Problem, ask: Ask) -> Rounds[Fit]:
        """Run the statistics rounds."""
        return fit_by_newton(problem, ask)

    @abstractmethod
    def correct(self, fit: Fit) -> Correction:
        """The estimates, intervals and p-values given the selection."""

    def limits(self, record: "ResultsRecord", level: float) -> dict[str, tuple[float, float]]:
        """Stored results' intervals at another level, for any terms that have no Wald interval."""
        return {}


class StepAtSites(ABC):
    """What asks sites for an extra: numbers beyond the common summaries."""

    name: str
    """The tag of its extras on the wire."""

    @abstractmethod
    def at_site(self, site: SiteParts, request: Statistics) -> ExtraReply | None:
        """Compute the extra. This runs at a site, and what it returns leaves the site."""

    @abstractmethod
    def fault_in(self, reply: Summaries, request: Statistics) -> str | None:
        """At the centre: how the reply's extra fails to answer the request, if it does."""


class MethodAtSites(Method, StepAtSites):
    """A method with such a step."""
