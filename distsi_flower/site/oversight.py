"""Before a deployed site answers, it checks the study's approval, and then its ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.protocol.messages import Compute, Request
from distsi_flower.protocol.released import RELEASED_SUMS, features_of
from distsi_flower.protocol.sums import Query
from distsi_flower.settings.policy import Policy

from .approvals import Approval
from .cohort import Cohort
from .folder import SiteFolder
from .ledger import Ledger
from .patient_sets import PatientSet, content_of, places_of
from .peer_sets import PeerSets, Summed
from .sums import SITE_FEATURES, SUMS


@dataclass(frozen=True)
class Oversight:
    """Oversight checks approvals and the ledger, for one `export` of a site's table."""

    site: str
    policy: Policy
    export: str
    stamp: str
    folder: SiteFolder

    def admit(self, request: Request, queries: Sequence[Query]) -> None:
        """Refuse a request that lacks a required approval, before the table is read."""
        if self.policy.approval == "required":
            self.folder.approvals().check(request, queries, self.site)

    def features(self, request: Request) -> tuple[str, ...]:
        """List the site's features, less any sum after release 0.2.0 that its approval lacks.

        The centre then does without an analysis that needs one, and the study goes on.
        """
        if not (approval := self._required_approval(request)):
            return SITE_FEATURES
        lacking = features_of(*(n for n in SUMS if not (approval.lists(n) or n in RELEASED_SUMS)))
        return tuple(each for each in SITE_FEATURES if each not in lacking)

    def account(
        self, request: Request, table: StudyTable, new: PatientSet, own: PatientSet | None = None
    ) -> None:
        """Check and record the set behind a reply. It may differ from its `own` description."""
        ledger, fewest = Ledger(self.folder.ledger), self.policy.min_patients
        # A config from before there was a ledger has no `approval`, and refuses nothing new.
        is_checked = self.policy.approval and not self._is_allowed(request)
        if is_checked and (differences := ledger.differences(new, fewest, ignoring=own)):
            ledger.refuse(request.study, differences)
            raise InputError(
                f"Its ledger refuses: this study and the study {differences[0].origin} differ by "
                f"fewer than {fewest} patients, in all or within some level or column. So the two "
                "replies would show them. Use the same columns and rows as then"
                + (", or another `seed`" if all(each.in_a_part for each in differences) else "")
                + ". Or its data manager can see the difference, and accept the risk, with "
                "`distsi site approve --allow-difference`."
            )
        self.check_export(request, table)
        ledger.remember(new, request.study)

    def check_export(self, request: Request, table: StudyTable) -> None:
        """Refuse a table whose cells are not those approved. An older approval is of this one."""
        approval = self._required_approval(request)
        if not approval or approval.export == self.export:
            return
        if table.task != approval.scope.task:
            file = table.inclusion.file if table.inclusion else table.raw
            table = StudyTable(file, approval.scope.task, self.policy)
        if approval.content not in (None, content := content_of(table)):
            raise InputError(
                f"Its table has changed since it approved the study {request.study}. Ask its data "
                "manager to run `distsi site approve` on the study again."
            )
        try:
            self.folder.approvals().tie(approval, self.export, content)
        except InputError:
            # The centre is told this, so it names no path.
            raise InputError(
                "The site cannot write in its folder `approvals`. Make it writable."
            ) from None

    def _required_approval(self, request: Request) -> Approval | None:
        is_required = self.policy.approval == "required"
        return self.folder.approvals().in_force(request.study) if is_required else None

    def account_for_peers(
        self,
        study: str,
        request: Compute,
        sites: Mapping[str, str],
        cohort: Cohort,
        *,
        is_binding: bool,
    ) -> None:
        """Check and record the `sites` among which a cohort's sums are about to be masked."""
        # A `where` can divide one patient's rows between two studies.
        places = None if cohort.table.task.cluster else places_of(cohort.table)[cohort.rows]
        summed = Summed.of(study, self.export, places)
        PeerSets(self.folder.ledger).keep_to_one(
            sites, summed, request, self.stamp, is_binding=is_binding
        )

    def _is_allowed(self, request: Request) -> bool:
        """Say whether an approval from release 0.2.0 allows any difference on this export."""
        approval = self.folder.approvals().in_force(request.study)
        is_for_it = approval and not approval.scope.departures(request, self.site)
        return bool(approval and is_for_it and approval.allowed_export == self.export)
