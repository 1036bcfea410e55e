"""What a deployed site checks before it answers: the study's approval, and then its ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.protocol.messages import Describe, Request, Statistics
from distsi_flower.settings.policy import Policy
from distsi_flower.stats.arrays import Indices

from .approvals import Approvals
from .ledger import Ledger
from .patient_sets import PatientSet, places_of
from .peer_sets import PeerSets, Summed


@dataclass(frozen=True)
class Oversight:
    """The checks of approvals and of the ledger, for one `export` of a site's table."""

    site: str
    policy: Policy
    export: str
    approvals: Approvals
    ledger: Ledger
    peer_sets: PeerSets
    stamp: str

    def admit(self, request: Request) -> None:
        """Call before the table is read."""
        if self.policy.approval == "required":
            self.approvals.check(request, self.site)

    def account(self, request: Request, table: StudyTable, row_sets: Sequence[Indices]) -> None:
        """Call with the rows behind a reply, before it is sent."""
        sets = self._sets(request, table, row_sets)
        # A config from before there was a ledger has no `approval`, and refuses nothing new.
        origin = self.policy.approval and self.ledger.near_to(sets, self.policy.min_patients)
        if origin and not self._is_allowed(request):
            raise InputError(
                f"Its ledger refuses: under {self.policy.min_patients} patients make the "
                f"difference from what it sent for the study {origin}, so the two replies would "
                "show them. Use the same columns and rows as then"
                + ("" if isinstance(request, Describe) else ", or another `seed`")
                + ". Or its data manager can accept the risk, with `distsi site approve "
                "--allow-difference`."
            )
        self.ledger.remember(sets, request.study)

    def account_for_peers(
        self, request: Statistics, sites: Mapping[str, str], table: StudyTable, rows: Indices
    ) -> None:
        """Call with the `sites` of a secure sum and the rows behind it, before it is sent."""
        # A `where` can divide one patient's rows between two studies.
        places = None if table.task.cluster else places_of(table)[rows]
        summed = Summed.of(request.study, self.export, places)
        self.peer_sets.keep_to_one(sites, summed, request, self.stamp)

    def _sets(
        self, request: Request, table: StudyTable, row_sets: Sequence[Indices]
    ) -> list[PatientSet]:
        is_secure = not isinstance(request, Describe) and request.plan.is_secure
        is_trusted = is_secure and self.policy.trust_secure_sums
        return [PatientSet.of(table, rows, self.export, is_trusted=is_trusted) for rows in row_sets]

    def _is_allowed(self, request: Request) -> bool:
        approval = self.approvals.in_force(request.study)
        is_for_it = approval and not approval.scope.departures(request, self.site)
        return bool(approval and is_for_it and approval.allowed_export == self.export)
