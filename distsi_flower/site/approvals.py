"""A site keeps the studies that it has approved, and checks each request against them."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from distsi_flower.errors import InputError
from distsi_flower.phrases import listed, quoted
from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.messages import Request
from distsi_flower.protocol.released import RELEASED_SUMS
from distsi_flower.protocol.sums import Query
from distsi_flower.storage import prepare_folder, read_bytes, write_atomically

from .sums import sum_named, sums_for


class Approval(BaseModel):
    """An Approval is one study's file, and holds for the `content` that it read in an `export`.

    `sums` are those that the data manager was told of, so an upgrade cannot add to what is sent.
    Only release 0.2.0 wrote an `allowed_export`, on which the ledger does not refuse the study.
    """

    format: Literal[1] = 1
    scope: ApprovedStudy
    approved: datetime
    withdrawn: datetime | None = None
    export: str | None = None
    content: str | None = None
    accepts_a_difference: bool = False
    allowed_export: str | None = None
    sums: tuple[str, ...] = tuple(RELEASED_SUMS)

    def lists(self, name: str) -> bool:
        """Say whether it has this sum. The counts are a guard, so it always has those."""
        return name in (*self.sums, "counts")


class Approvals:
    """Approvals is a folder with a file for each study ever approved, named by its fingerprint."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def all(self, warn: Callable[[str], None] = lambda text: None) -> dict[str, Approval]:
        """Return the approvals that can be read, and name each of the others in a warning."""
        found = {}
        for path in sorted(self._folder.glob("*.json")):
            try:
                found[path.stem] = _read(path)
            except InputError as error:
                warn(str(error))
        return found

    def in_force(self, fingerprint: str) -> Approval | None:
        path = self._path(fingerprint)
        approval = _read(path) if fingerprint and path.exists() else None
        return approval if approval and not approval.withdrawn else None

    def approve(
        self,
        scope: ApprovedStudy,
        export: str | None = None,
        content: str | None = None,
        *,
        accepts_a_difference: bool = False,
    ) -> None:
        approval = Approval(
            scope=scope,
            approved=_now(),
            accepts_a_difference=accepts_a_difference,
            sums=tuple(kind.name for kind in sums_for(scope)),
        )
        self.tie(approval, export, content)

    def tie(self, approval: Approval, export: str | None, content: str | None) -> None:
        tied = approval.model_copy(update={"export": export, "content": content})
        self._write(approval.scope.fingerprint, tied)

    def withdraw(self, fingerprint: str) -> None:
        if self._path(fingerprint).exists():
            _read(self._path(fingerprint))
        in_force = {name: each for name, each in self.all().items() if not each.withdrawn}
        if fingerprint not in in_force:
            others = f"Choose from {quoted(in_force)}." if in_force else "None is."
            raise InputError(f"No study {fingerprint!r} is approved here. {others}")
        self._write(fingerprint, in_force[fingerprint].model_copy(update={"withdrawn": _now()}))

    def check(self, request: Request, queries: Sequence[Query], site: str) -> None:
        """Refuse a request that no approval covers, in words for the centre to read."""
        if (approval := self.in_force(request.study)) is None:
            raise InputError(
                f"It has not approved this study, whose fingerprint is {request.study or 'blank'}. "
                "Send its data manager the study file, with any `--set` that you gave, and ask "
                "them to run `distsi site approve` on it."
            )
        if keys := approval.scope.departures(request, site):
            raise InputError(
                f"The request departs from the study that it approved as {request.study}, in "
                f"{listed([f'`{key}`' for key in keys], 8)}. Make sure that the centre runs an "
                "unaltered release."
            )
        for name in (each.name for query in queries for each in query.sums):
            if not (approval.lists(name) and sum_named(name).is_for(approval.scope)):
                raise InputError(
                    f"The request asks for the sum `{name}`, which its approval of the study "
                    f"{request.study} does not cover. If a later release added that sum, ask its "
                    "data manager to run `distsi site approve` on the study again."
                )

    def _path(self, fingerprint: str) -> Path:
        return self._folder / f"{fingerprint}.json"

    def _write(self, fingerprint: str, approval: Approval) -> None:
        prepare_folder(self._folder, private=True)
        write_atomically(self._path(fingerprint), approval.model_dump_json(indent=2), private=True)


def _read(path: Path) -> Approval:
    try:
        return Approval.model_validate_json(read_bytes(path))
    except (ValidationError, InputError):
        # The centre may be told this, so it names no path.
        raise InputError(
            f"The site cannot read approvals/{path.name} in its folder. If a later release wrote "
            "it, upgrade distsi-flower. Otherwise approve that study again, or delete the file to "
            "leave the study unapproved."
        ) from None


def _now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)
