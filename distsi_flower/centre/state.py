"""The state holds what the centre has learnt so far in a run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from distsi_flower.analyses.base import Analysis, Described
from distsi_flower.design.agreed import Design
from distsi_flower.design.rare import Verdict
from distsi_flower.methods.answers import Answers
from distsi_flower.methods.rounds import Recording
from distsi_flower.protocol.description import TableDescription
from distsi_flower.protocol.messages import Enrolment, Selection
from distsi_flower.protocol.peers import RunKey
from distsi_flower.protocol.plan import Plan, Role, Term
from distsi_flower.protocol.released import features_of
from distsi_flower.protocol.sums import SumRequest
from distsi_flower.protocol.versions import PRESPECIFIED
from distsi_flower.study import Study

from .active_sites import ActiveSites, warn_of_absences

_MAX_CAUSES = 4


@dataclass
class RunState:
    """A RunState holds what is known in one run, and each step of the algorithm adds to it.

    `study` is the study as it now stands: the rounds settle its predictors, and perhaps its penalty
    and dispersion. `is_one_file` says that `split_by` made the sites. `disagreements` are the
    `warnings` that the sites write a column differently, and `causes` are those that could explain
    a later error. `roles` are the parts that each site has answered for, by site and terms.
    `stored` are further keys of the results.

    If it `counts_first`, the sites send `enrolments` with their descriptions, and their counts lead
    to a `verdict` on the terms. `at_zero` has any sums on every candidate.
    """

    study: Study
    sites: ActiveSites
    recording: Recording
    is_one_file: bool = False
    counts_first: bool = False
    descriptions: dict[str, TableDescription] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    design: Design = field(default_factory=Design)
    constant_columns: list[str] = field(default_factory=list)
    is_narrowed: bool = False
    enrolments: dict[str, Enrolment] = field(default_factory=dict)
    verdict: Verdict | None = None
    at_zero: Answers | None = None
    enrolled: dict[str, Selection] = field(default_factory=dict)
    roles: dict[tuple[str, tuple[int, ...]], set[Role]] = field(default_factory=dict)
    renewed_keys: dict[str, RunKey] = field(default_factory=dict)
    analyses: list[Analysis[Any]] = field(default_factory=list)
    stored: dict[str, Any] = field(default_factory=dict)
    disagreements: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def settle(self, **keys: object) -> None:
        self.study = self.study.model_copy(update=keys)

    @property
    def selections(self) -> dict[str, Selection]:
        """These are the selections of the `enrolled` sites that still take part."""
        return {site: self.enrolled[site] for site in self.sites.names}

    @property
    def selects_nothing(self) -> bool:
        """This is true if every candidate term is under `always_include`."""
        return bool(self.design.terms) and all(term.forced for term in self.design.terms)

    @property
    def plan(self) -> Plan:
        """The plan is what the sites need to know of the study and the design."""
        return self.plan_of(self.design.terms)

    def plan_of(self, terms: Sequence[Term]) -> Plan:
        references, may_skip_split = self.design.reference_keys(), self.sites.all_have(PRESPECIFIED)
        return self.study.scope.plan(
            terms,
            references,
            is_narrowed=self.is_narrowed,
            may_skip_split=may_skip_split,
            is_counted=self.counts_first,
        )

    @property
    def described(self) -> Described:
        descriptions = {site: self.descriptions[site] for site in self.sites.names}
        known = self.study, self.plan, self.design, descriptions, self.selections
        return Described(*known, self.verdict, self.at_zero)

    @property
    def first_riders(self) -> list[SumRequest[Any]]:
        """The analyses add these sums to those on every candidate."""
        return self._offered(each.with_first_sums for each in self.analyses)

    @property
    def riders(self) -> list[SumRequest[Any]]:
        """The analyses add these sums to the fit's last round."""
        return self._offered(each.with_last_sums for each in self.analyses)

    def _offered(
        self, askers: Iterable[Callable[[Described], Sequence[SumRequest[Any]]]]
    ) -> list[SumRequest[Any]]:
        described = self.described
        wanted = (each for ask in askers for each in ask(described))
        return [each for each in wanted if not self.sites.lacking(*features_of(each.name))]

    def all_warnings(self) -> list[str]:
        return warn_of_absences(self.sites.absent) + self.warnings

    def explained(self, error: str) -> str:
        """Add to an error what led to it: the sites that left, and any faults in the data."""
        # If none is left, the error has given all their reasons.
        absent = self.sites.absent if self.sites.names else {}
        untold = {site: why for site, why in absent.items() if why not in error}
        return "\n".join([error, *warn_of_absences(untold)[:_MAX_CAUSES], *self.causes])
