"""Before a deployed site answers, it checks the study's approval, and then its ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.protocol.messages import Compute, Describe, Request
from distsi_flower.protocol.released import features_of
from distsi_flower.protocol.sums import Query
from distsi_flower.settings.policy import Policy
from distsi_flower.stats.arrays import Indices

from .cohort import Cohort
from .folder import SiteFolder
from .ledger import Ledger, PatientSet, places_of
from .peer_sets import PeerSets, Summed
from .sums import SITE_FEATURES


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
        """List the site's features, less the sums that an earlier release's approval lacks.

        The centre then does without an analysis that needs one, and the study goes on.
        """
        is_required = self.policy.approval == "required"
        approval = self.folder.approvals().in_force(request.study) if is_required else None
        lacking = approval.sums_not_covered() if approval else []
        return tuple(each for each in SITE_FEATURES if each not in features_of(*lacking))

    def account(
        self, request: Request, table: StudyTable, row_sets: Sequence[Indices], *, is_trusted: bool
    ) -> None:
        """Check and record the rows behind a reply, before it is sent."""
        sets = [PatientSet.of(table, rows, self.export, is_trusted=is_trusted) for rows in row_sets]
        ledger = Ledger(self.folder.ledger)
        # A config from before there was a ledger has no `approval`, and refuses nothing new.
        origin = self.policy.approval and ledger.near_to(sets, self.policy.min_patients)
        if origin and not self._is_allowed(request):
            raise InputError(
                f"Its ledger refuses: this study and the study {origin} differ by fewer than "
                f"{self.policy.min_patients} patients, so the two replies would "
                "show them. Use the same columns and rows as then"
                + ("" if isinstance(request, Describe) else ", or another `seed`")
                + ". Or its data manager can accept the risk, with `distsi site approve "
                "--allow-difference`."
            )
        ledger.remember(sets, request.study)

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
        approval = self.folder.approvals().in_force(request.study)
        is_for_it = approval and not approval.scope.departures(request, self.site)
        return bool(approval and is_for_it and approval.allowed_export == self.export)
