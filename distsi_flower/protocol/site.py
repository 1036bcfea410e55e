"""The Site: the only thing that touches rows, and the only way that anything leaves them."""

import hashlib
from typing import Protocol

import numpy as np

from distsi_flower.data.raw import RawTable
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import FederationError
from distsi_flower.study import Policy, Study

from .guards import SittingOut
from .messages import (
    REQUESTS,
    Describe,
    Description,
    Plan,
    Reply,
    Request,
    Select,
    Withdrawal,
    decode,
)
from .site_log import SiteLog
from .site_model import SiteModel


class Ledger(Protocol):
    """The digests of the requests that a site has answered in this run."""

    def __contains__(self, digest: str, /) -> bool: ...
    def __len__(self) -> int: ...
    def __setitem__(self, digest: str, value: bool, /) -> None: ...


class Site:
    """Answers requests from one table, under the site's policy.

    All that it remembers, but for the `ledger`, is a cache. `stamp` goes on each reply.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        policy: Policy | None = None,
        *,
        log: SiteLog | None = None,
        ledger: Ledger | None = None,
        stamp: str = "",
    ) -> None:
        self.name = name
        self._source = source
        self._policy = policy or Policy()
        self._log = log or SiteLog(None, name)
        self._stamp = stamp
        self._ledger: Ledger = {} if ledger is None else ledger
        self._cached_raw: tuple[frozenset[str], RawTable] | None = None
        self._cached_table: tuple[Study, StudyTable] | None = None
        self._cached_model: SiteModel | None = None

    def answer(self, request: bytes) -> bytes:
        """Never raises: a fault becomes a refusal, which holds no cell's value."""
        try:
            reply = self._reply_or_withdrawal(request)
            data = reply.model_copy(update={"stamp": self._stamp}).encode()
            self._log.sent(data)
        except Exception as error:
            return self._log.refuse(error)
        return data

    def _reply_or_withdrawal(self, data: bytes) -> Reply:
        request = decode(REQUESTS, data, sender="The centre", receiver="this site")
        self._count(data)
        try:
            # NumPy would print its warnings, and the checks on each result make them needless.
            with np.errstate(all="ignore"):
                return self._reply_to(request)
        except SittingOut as reason:
            return Withdrawal(reason=str(reason))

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
