"""A preview says what a study would do at a site, before any request. None of it is ever sent."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from distsi_flower.data.raw import RawTable
from distsi_flower.errors import InputError
from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.plan import Plan, Role
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices

from .cohort import Cohort
from .disclosure import SiteWithdraws
from .masking import keeps_counts, trusting_cohort
from .model import SiteModel
from .own_terms import known_knots, own_terms
from .patient_sets import PatientSet
from .site import study_cohort
from .small_cells import SmallCell, small_cells


@dataclass(frozen=True)
class Preview:
    """A Preview is of one `study` on a `site`'s table, with the terms that its own rows give."""

    site: str
    raw: RawTable
    study: ApprovedStudy
    policy: Policy

    @cached_property
    def keeps_all(self) -> bool:
        return keeps_counts(self.study, self.policy)

    @cached_property
    def cohort(self) -> Cohort:
        """These are the patients that the site would describe. It raises as the site would."""
        return study_cohort(self.raw, self.study.task, self.policy, keeps_all=self.keeps_all)

    @cached_property
    def model(self) -> SiteModel | str:
        """This is the site's model, or else its reason for sitting out."""
        try:
            cohort, plan = self.cohort, self._plan()
            if self.keeps_all:
                cohort = trusting_cohort(cohort.table, plan)
            model = SiteModel(self.site, cohort, plan, stays_without_events=self.keeps_all)
            if not (self.study.sites_select or self.keeps_all):
                model.selection()
        except SiteWithdraws as reason:
            return str(reason)
        return model

    @property
    def parts(self) -> dict[Role, Indices]:
        """These are the parts that it would sum. A tuning site sums none."""
        is_tuner = self.site == self.study.penalty.tuning_site
        return {} if isinstance(self.model, str) or is_tuner else self.model.rows

    def small_cells(self) -> list[SmallCell]:
        if self.study.counts_first or not self.parts:
            return []
        return small_cells(self.cohort, self.parts, known_knots(self.study.task))

    def patients_gained_by_trust(self) -> int:
        """Count the further patients who would count in masked sums that the site trusts."""
        if self.keeps_all or self.site == self.study.penalty.tuning_site:
            return 0
        try:
            everyone = study_cohort(self.raw, self.study.task, self.policy, keeps_all=True)
        except SiteWithdraws:
            return 0
        patients, used = everyone.patients, 0
        with suppress(InputError):
            if not isinstance(model := self.model, str):
                used = sum(patients.count(model.rows[role]) for role in model.samples)
        return max(patients.count(everyone.rows) - used, 0) * everyone.has_enough_patients

    def patient_sets(self, export: str) -> list[PatientSet]:
        """Return the sets that the ledger would be asked to record."""
        sets = []
        with suppress(SiteWithdraws):
            if self.cohort.has_enough_patients and not self.keeps_all:
                sets.append(PatientSet.of(self.cohort, export))
        if self.parts and not isinstance(model := self.model, str):
            own = PatientSet.of(model.cohort, export, is_trusted=self.keeps_all)
            sets.append(
                own.with_sums(model.cohort, self.parts.values(), known_knots(self.study.task))
            )
        return sets

    def _plan(self) -> Plan:
        """Return a plan that draws the real parts. Only guards on all candidates need terms."""
        study, cohort = self.study, self.cohort
        terms = []
        if not (study.sites_select or self.keeps_all):
            terms = own_terms(cohort, known_knots(study.task), with_references=False)
        plan = study.plan(
            terms,
            {},
            is_narrowed=False,
            may_skip_split=False,
            is_counted=study.counts_first,
        )
        names = [*cohort.table.predictors.positions, *map(":".join, study.task.interactions)]
        is_fixed = study.task.forced_columns.issuperset(map(fold, names))
        return plan.model_copy(update={"is_prespecified": is_fixed and study.sites_select})
