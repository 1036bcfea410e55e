"""The Site. Whatever leaves a hospital is a reply that `Site.answer` made and logged."""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from distsi_flower.data.raw import RawTable
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import FederationError
from distsi_flower.protocol.messages import (
    REQUESTS,
    Describe,
    Description,
    Masked,
    Outlook,
    Rehearse,
    Reply,
    Request,
    Select,
    Selection,
    Statistics,
    Summaries,
    Tune,
    Tuned,
    Withdrawal,
    decode,
)
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.versions import FEATURES
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.stats.arrays import Indices

from .censoring import check_censoring
from .characteristics import moments
from .cohort import Cohort, cohort_of, narrowed_cohort, trusting_cohort
from .describe import describe
from .disclosure import PointIsUnsafe, SiteWithdraws, check_clusters
from .exclusions import check_inclusion
from .log import SiteLog
from .memory import Credentials, Memory, Tally
from .model import SiteModel, tune
from .oversight import Oversight

if TYPE_CHECKING:
    from .secure_sums import Masking


@lru_cache(maxsize=1)
def _opened(data: bytes) -> tuple[Request, str]:
    """The request and its digest. Cached, since sites in one process all get the same bytes."""
    request = decode(REQUESTS, data, sender="The centre", receiver="this site")
    return request, hashlib.sha256(data).hexdigest()


class Site:
    """One hospital's side of a study: it answers requests from its table, under its policy.

    All that it remembers, but for its `tally` and `memory`, is a cache. `stamp` goes on each
    reply.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        policy: Policy | None = None,
        *,
        log: SiteLog | None = None,
        tally: Tally | None = None,
        stamp: str = "",
        memory: Memory | None = None,
        credentials: Credentials | None = None,
        oversight: Oversight | None = None,
    ) -> None:
        self.name = name
        self._source = source
        self._policy = policy or Policy()
        self._log = log or SiteLog(None, name)
        self._stamp = stamp
        self._tally: Tally = {} if tally is None else tally
        self._memory: Memory = dict[str, str]() if memory is None else memory
        self._credentials = credentials
        self._oversight = oversight
        self._cached_raw: tuple[frozenset[str], RawTable] | None = None
        self._cached_cohort: tuple[tuple[Task, bool], Cohort] | None = None
        self._cached_model: tuple[str, SiteModel] | None = None

    @property
    def cells(self) -> int:
        """The size of the table, once it has been read."""
        return self._cached_raw[1].numbers.size if self._cached_raw else 0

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
        request, digest = _opened(data)
        if self._oversight:
            self._oversight.admit(request)
        self._count(digest)
        try:
            # NumPy would print its warnings, and the checks on each result make them needless.
            with np.errstate(all="ignore"):
                reply = _HANDLERS[request.kind](self, request)
        except SiteWithdraws as reason:
            return Withdrawal(
                reason=str(reason), is_for_the_point=isinstance(reason, PointIsUnsafe)
            )
        # An outlook holds no sum, so no later reply could be subtracted from it.
        if self._oversight and not isinstance(request, Rehearse):
            self._oversight.account(request, *self._behind(request))
        if isinstance(request, Select | Statistics) and request.plan.is_secure:
            return self._secured(reply, request, digest)
        return reply

    def _behind(self, request: Request) -> tuple[StudyTable, list[Indices]]:
        """The table, and each set of its rows on which the reply to this request rests."""
        asked = request if isinstance(request, Describe) else request.plan
        if isinstance(request, Describe | Tune):
            cohort = self._cohort(asked.task, asked.is_narrowed)
            return cohort.table, [cohort.rows] if cohort.has_enough_patients else []
        return self._model(request.plan).row_sets()

    def _secured(self, reply: Reply, request: Select | Statistics, digest: str) -> Reply:
        """Under a secure plan no count or summary leaves but in a mask."""
        if isinstance(reply, Summaries) and isinstance(request, Statistics):
            return self._masked(reply, request, digest)
        assert isinstance(reply, Selection)
        assert isinstance(request, Select)
        return Selection(
            terms=(),
            rows={},
            withheld=(),
            masked=reply.masked,
            left_out_for=reply.left_out_for,
            has_left_rows_out=reply.has_left_rows_out,
            max_terms=None,
            run_key=self._masking(request).first_key(request, digest),
        )

    def _masked(self, summaries: Summaries, request: Statistics, digest: str) -> Masked:
        masking = self._masking(request)
        if earlier := masking.earlier_reply(request, digest):
            return earlier
        sites = masking.checked_peers(request)
        if self._oversight:
            table, (cohort, *_) = self._behind(request)
            self._oversight.account_for_peers(request, sites, table, cohort)
        return masking.masked(summaries, request, digest)

    def _masking(self, request: Request) -> "Masking":
        # Imported here, so that only a study with secure sums loads their code.
        from .secure_sums import Masking

        return Masking(
            self.name, self._policy, self._memory, self._credentials, self._stamp, request.study
        )

    def _count(self, digest: str) -> None:
        """A request that is repeated, as after a lost reply, tells the centre nothing new."""
        if digest not in self._tally:
            if len(self._tally) >= self._policy.max_rounds:
                raise FederationError(
                    f"It has answered the {self._policy.max_rounds} rounds that its policy allows "
                    "in one run. Simplify the model, or ask its data manager."
                )
            self._tally[digest] = True

    def _describe(self, request: Describe) -> Description:
        cohort = self._cohort(request.task, request.is_narrowed)
        return Description(features=FEATURES, table=describe(cohort))

    def _rehearse(self, request: Rehearse) -> Outlook:
        return self._model(request.plan).outlook()

    def _tune(self, request: Tune) -> Tuned:
        plan = request.plan
        return tune(self.name, self._cohort(plan.task, plan.is_narrowed), plan)

    def _select(self, request: Select) -> Selection:
        plan = request.plan
        selection = self._model(plan).selection()
        if not request.asks_for_moments:
            return selection
        cohort = self._cohort(plan.task, plan.is_narrowed)
        return selection.model_copy(update={"moments": moments(cohort, plan)})

    def _summarise(self, request: Statistics) -> Summaries:
        return self._model(request.plan).summaries(request)

    def _raw(self, as_text: frozenset[str]) -> RawTable:
        if self._cached_raw is None or self._cached_raw[0] != as_text:
            self._cached_raw = as_text, self._source(as_text)
        return self._cached_raw[1]

    def _cohort(self, task: Task, is_narrowed: bool) -> Cohort:
        if self._cached_cohort is None or self._cached_cohort[0] != (task, is_narrowed):
            raw, policy = self._raw(text_columns(task)), self._policy
            if raw.rows < (fewest := policy.fewest_rows):
                raise SiteWithdraws(f"it has fewer than the {fewest} rows that its policy asks for")
            table = StudyTable(raw, task, policy)
            check_inclusion(table)
            check_clusters(table)
            check_censoring(table)
            if is_narrowed:
                whole = StudyTable(raw, task.model_copy(update={"predictors": None}), policy)
                cohort = narrowed_cohort(table, cohort_of(whole))
            else:
                cohort = cohort_of(table)
            self._cached_cohort = (task, is_narrowed), cohort
        return self._cached_cohort[1]

    def _model(self, plan: Plan) -> SiteModel:
        if self._cached_model is None or self._cached_model[0] != plan.text:
            self._cached_model = None  # Its memory is freed before the next is built.
            cohort = self._cohort(plan.task, plan.is_narrowed)
            if plan.is_secure and self._policy.trust_secure_sums:
                cohort = trusting_cohort(cohort.table, plan)
            self._cached_model = plan.text, SiteModel(self.name, cohort, plan)
        return self._cached_model[1]


_HANDLERS: dict[str, Callable[[Site, Any], Reply]] = {
    "describe": Site._describe,
    "rehearse": Site._rehearse,
    "tune": Site._tune,
    "select": Site._select,
    "statistics": Site._summarise,
}
