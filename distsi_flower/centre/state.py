"""What the centre has learnt so far in a run."""

from dataclasses import dataclass, field
from typing import NamedTuple

from distsi_flower.design.agreed import Design
from distsi_flower.protocol.description import TableDescription
from distsi_flower.protocol.messages import Selection
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.versions import PRESPECIFIED
from distsi_flower.spelling import fold
from distsi_flower.study import Study

from .absences import warn_of_absences
from .active_sites import NO_SITE, ActiveSites

_MAX_CAUSES = 4


class Totals(NamedTuple):
    """The counts that the centre learns only from a secure sum. `events` are a Cox model's."""

    rows: int
    patients: int
    events: int


@dataclass
class RunState:
    """The state of one run, which each step of the algorithm adds to.

    `study` is the study as it now stands: the rounds settle its predictors, and perhaps its penalty
    and dispersion. `is_one_file` says that `split_by` made the sites. `disagreements` are the
    `warnings` that the sites write a column differently, and `causes` are those that could explain
    a later error. `has_recorded_request` says that a transcript is being followed, and goes on.
    """

    study: Study
    sites: ActiveSites
    is_one_file: bool = False
    descriptions: dict[str, TableDescription] = field(default_factory=dict)
    design: Design = field(default_factory=Design)
    constant_columns: list[str] = field(default_factory=list)
    is_narrowed: bool = False
    tuned_multiplier: float | None = None
    selections: dict[str, Selection] = field(default_factory=dict)
    totals: Totals | None = None
    joint_dispersion: float | None = None
    disagreements: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    has_recorded_request: bool = False

    def settle(self, **keys: object) -> None:
        self.study = self.study.model_copy(update=keys)

    @property
    def selects_nothing(self) -> bool:
        """Whether every candidate term is under `always_include`."""
        return bool(self.design.terms) and all(term.forced for term in self.design.terms)

    @property
    def plan(self) -> Plan:
        """What the sites need to know of the study and the design."""
        study = self.study
        return Plan(
            **{key: value for key, value in study.scope if key in Plan.model_fields},
            is_narrowed=self.is_narrowed,
            is_prespecified=self.selects_nothing
            and not study.is_joint
            and self.sites.all_have(PRESPECIFIED),
            # Of copied columns the earlier wins, and sorting keeps the files' order out of that.
            # A product comes last, so that it gives way to its main effects.
            terms=tuple(sorted(self.design.terms, key=lambda t: (bool(t.factors), fold(t.name)))),
            references=self.design.reference_keys() if study.secure_sums else {},
        )

    def explained(self, error: str) -> str:
        """An error's text, with what led to it: the sites that left, and any faults in the data."""
        untold = {site: why for site, why in self.sites.absent.items() if why not in error}
        if error.startswith(NO_SITE):
            untold = {}
        return "\n".join([error, *warn_of_absences(untold)[:_MAX_CAUSES], *self.causes])

    def all_warnings(self) -> list[str]:
        return warn_of_absences(self.sites.absent) + self.warnings
