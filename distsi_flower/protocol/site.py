"""The Site: the only thing that touches rows, and the only way that anything leaves them."""

import hashlib
import traceback
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

import numpy as np

from distsi_flower.data.raw import RawTable
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import DataError, DistSIError, FederationError, error_name
from distsi_flower.study import Policy, Study

from .guards import SittingOut
from .messages import (
    REQUESTS,
    Describe,
    Description,
    Plan,
    Refusal,
    Reply,
    Request,
    Select,
    Withdrawal,
    decode,
)
from .site_log import SiteLog
from .site_model import SiteModel


class Site:
    """Answers requests from one table, under the site's policy.

    `ledger` lists the requests answered in this run. All else that a site remembers is a cache.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        policy: Policy | None = None,
        *,
        log_folder: Path | None = None,
        ledger: MutableMapping[str, Any] | None = None,
    ) -> None:
        self.name = name
        self._source = source
        self._policy = policy or Policy()
        self._log = SiteLog(log_folder, name) if log_folder else None
        self._ledger = {} if ledger is None else ledger
        self._cached_raw: tuple[frozenset[str], RawTable] | None = None
        self._cached_table: tuple[Study, StudyTable] | None = None
        self._cached_model: SiteModel | None = None

    def answer(self, request: bytes) -> bytes:
        """Never raises: a fault becomes a refusal, which holds no cell's value."""
        try:
            reply = self._reply_or_refusal(request).encode()
            if self._log:
                self._log.sent(reply)
        except Exception as error:
            return refusal(error).encode()
        return reply

    def _reply_or_refusal(self, data: bytes) -> Reply:
        try:
            request = decode(REQUESTS, data, sender="The centre")
            self._count(data)
            # NumPy would print its warnings, and the checks on each result make them needless.
            with np.errstate(all="ignore"):
                return self._reply_to(request)
        except SittingOut as reason:
            return Withdrawal(reason=str(reason))
        except Exception as error:
            if self._log:
                self._log.private(_detail(error))
            return refusal(error)

    def _count(self, request: bytes) -> None:
        """A request that is repeated, as after a lost reply, tells the centre nothing new."""
        digest = hashlib.sha256(request).hexdigest()
        if digest not in self._ledger:
            if len(self._ledger) >= self._policy.max_rounds:
                raise FederationError(
                    f"It has answered the {self._policy.max_rounds} rounds that its policy allows "
                    "in one run. Simplify the model, or ask its data manager."
                )
            self._ledger[digest] = True

    def _reply_to(self, request: Request) -> Reply:
        if isinstance(request, Describe):
            return Description(table=self._table(request.study).describe())
        model = self._model(request.plan)
        if isinstance(request, Select):
            return model.selection()
        point = None if request.point is None else np.array(request.point)
        return model.summaries(np.array(request.model), point)

    def _raw(self, as_text: frozenset[str]) -> RawTable:
        if self._cached_raw is None or self._cached_raw[0] != as_text:
            self._cached_raw = as_text, self._source(as_text)
        return self._cached_raw[1]

    def _table(self, study: Study) -> StudyTable:
        if self._cached_table is None or self._cached_table[0] != study:
            raw, policy = self._raw(text_columns(study)), self._policy
            if raw.rows < (fewest := max(policy.min_rows, policy.min_patients)):
                raise SittingOut(f"it has fewer than the {fewest} rows that its policy asks for")
            self._cached_table = study, StudyTable(raw, study, policy)
        return self._cached_table[1]

    def _model(self, plan: Plan) -> SiteModel:
        if self._cached_model is None or self._cached_model.plan != plan:
            self._cached_model = SiteModel(self.name, self._table(plan.study), plan, self._policy)
        return self._cached_model


def refusal(error: Exception) -> Refusal:
    """Our own messages are written to be shared. A library's may quote a cell."""
    if not isinstance(error, DistSIError):
        place = traceback.extract_tb(error.__traceback__)[-1]
        error = FederationError(
            f"It met an unexpected {type(error).__name__} in {Path(place.filename).name}, line "
            f"{place.lineno}. Please report this as a bug in distsi-flower."
        )
    return Refusal.model_validate({"error": error_name(error), "reason": str(error)})


def _detail(error: Exception) -> str:
    if isinstance(error, DataError):
        return f"{error}\n{error.detail}"
    return str(error) if isinstance(error, DistSIError) else traceback.format_exc()
