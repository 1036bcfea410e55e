"""Whatever leaves a hospital is a reply that `Site.answer` made and logged."""

import hashlib
from collections.abc import MutableMapping
from functools import lru_cache
from typing import Any

import numpy as np

from distsi_flower.data.raw import RawTable
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import FederationError
from distsi_flower.protocol import messages
from distsi_flower.protocol.messages import Reply, Request
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.released import as_compute, reply_to
from distsi_flower.protocol.sums import Query
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy

from .censoring import check_censoring
from .cohort import Cohort, cohort_of, narrowed_cohort
from .describe import describe, describe_without_counts
from .disclosure import PointIsUnsafe, SiteWithdraws, check_clusters
from .exclusions import check_inclusion, check_size
from .log import SiteLog
from .masking import (
    Masking,
    are_counts,
    check_before_sums,
    keeps_counts,
    needs_masks,
    trusting_cohort,
    waives_guards,
)
from .model import SiteModel, tune
from .oversight import Oversight
from .own_terms import known_knots
from .patient_sets import PatientSet
from .run_keys import Credentials, Memory, RunKeys
from .small_cells import refuse_small_cells
from .sums import SITE_FEATURES, query_of, sum_named
from .sums.base import Sum


@lru_cache(maxsize=1)
def _open(data: bytes) -> tuple[Request, list[Query], bool, str]:
    """Return a request, its queries, whether their sums need masks, and its digest.

    It is cached, since sites in one process get the same bytes.
    """
    request = messages.decode(messages.REQUESTS, data, sender="The centre", receiver="this site")
    queries = []
    try:
        if isinstance(request, messages.Statistics | messages.Compute):
            queries = [query_of(request.plan, each) for each in as_compute(request).queries]
        elif isinstance(request, messages.Select) and request.asks_for_moments:
            queries = [Query(request.plan, sums=(sum_named("moments")(),))]
        is_masked = needs_masks(request, queries)
    except ValueError as error:
        raise messages.malformed("The centre", error) from None
    return request, queries, is_masked, hashlib.sha256(data).hexdigest()


class Site:
    """A Site is one hospital's side of a study. It answers from its table, under its policy.

    Its `tally` has the digests of the requests that it has answered in this run, and its `memory`
    its keys. All else that it remembers is a cache. `stamp` goes on each reply.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        policy: Policy | None = None,
        *,
        log: SiteLog | None = None,
        tally: MutableMapping[str, Any] | None = None,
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
        self._tally = {} if tally is None else tally
        self._memory: Memory = dict[str, str]() if memory is None else memory
        self._credentials = credentials
        self._oversight = oversight
        self._cached_raw: tuple[frozenset[str], RawTable] | None = None
        self._cached_cohort: tuple[tuple[Task, bool, bool], Cohort] | None = None
        self._cached_model: tuple[str, SiteModel] | None = None

    @property
    def cells(self) -> int:
        """This is the size of the table, once it has been read."""
        return self._cached_raw[1].numbers.size if self._cached_raw else 0

    def answer(self, request: bytes) -> bytes:
        """Reply to a request, and never raise. A fault becomes a refusal, which quotes no cell."""
        try:
            reply = self._reply_or_withdrawal(request)
            data = reply.model_copy(update={"stamp": self._stamp}).encode()
            self._log.sent(data)
        except Exception as error:
            return self._log.refuse(error)
        return data

    def _reply_or_withdrawal(self, data: bytes) -> Reply:
        request, queries, is_masked, digest = _open(data)
        if self._oversight:
            self._oversight.admit(request, queries)
        self._count(digest)
        # Otherwise one request could hold any number of rounds.
        for k in range(1, len(queries)):
            self._count(hashlib.sha256(f"{digest}:{k}".encode()).hexdigest())
        try:
            # NumPy would print its warnings, and the checks on each result make them needless.
            with np.errstate(all="ignore"):
                return self._reply(request, queries, is_masked, digest)
        except SiteWithdraws as reason:
            is_for_the_point = isinstance(reason, PointIsUnsafe)
            return messages.Withdrawal(reason=str(reason), is_for_the_point=is_for_the_point)

    def _reply(self, request: Request, queries: list[Query], is_masked: bool, digest: str) -> Reply:
        reply: Reply
        masking = None
        if is_masked:
            keys = RunKeys(self._memory, self._stamp, request.study)
            masking = Masking(self.name, self._policy, keys, self._credentials, self._oversight)
        if isinstance(request, messages.Describe):
            return self._description(request, masking, digest)
        if isinstance(request, messages.Tune):
            cohort = self._cohort(request.plan.task, request.plan.is_narrowed)
            reply = tune(self.name, cohort, request.plan)
            self._account(request, cohort)
            return reply
        model = self._model(request.plan)
        # An outlook holds no sum, so no later reply could be subtracted from it.
        if isinstance(request, messages.Rehearse):
            return masking.outlook(model) if masking else model.outlook()
        if are_counts(queries):
            check_before_sums(model)
        sums = [_sums(model, query) for query in queries]
        if isinstance(request, messages.Select):
            reply = masking.selection(model, request, digest) if masking else model.selection()
            self._account(request, model.cohort, model)
            return reply.model_copy(update=sums[0] if sums else {})
        self._account(request, model.cohort, model)
        if masking:
            return masking.masked(model, as_compute(request), queries, sums, digest)
        return reply_to(request, sums)

    def _description(
        self, request: messages.Describe, masking: Masking | None, digest: str
    ) -> messages.Description:
        keeps_all = keeps_counts(request, self._policy)
        cohort = self._cohort(request.task, request.is_narrowed, keeps_all=keeps_all)
        table = (describe_without_counts if keeps_all else describe)(cohort)
        if not request.counts_first and cohort.has_enough_patients:
            refuse_small_cells(cohort, {}, known_knots(request.task))
        if not keeps_all:
            self._account(request, cohort)
        elif self._oversight:
            self._oversight.check_export(request, cohort.table)
        features = self._oversight.features(request) if self._oversight else SITE_FEATURES
        enrolment = masking.enrolment(cohort, request, digest) if masking else None
        return messages.Description(features=features, table=table, enrolment=enrolment)

    def _account(self, request: Request, cohort: Cohort, model: SiteModel | None = None) -> None:
        """Have the ledger check and record the cohort behind a reply, and any sums of it."""
        if not (self._oversight and cohort.has_enough_patients):
            return
        export, described = self._oversight.export, None
        is_trusted = model is not None and waives_guards(model.plan, self._policy)
        new = PatientSet.of(cohort, export, is_trusted=is_trusted)
        if model:
            plan = model.plan
            new = new.with_sums(cohort, model.rows.values(), known_knots(plan.task, plan))
            if is_trusted and not plan.is_counted:
                described = PatientSet.of(self._cohort(plan.task, plan.is_narrowed), export)
        self._oversight.account(request, cohort.table, new, described)

    def _count(self, digest: str) -> None:
        """Count a round, unless its request is a repeat, which tells the centre nothing new."""
        if digest not in self._tally:
            if len(self._tally) >= self._policy.max_rounds:
                raise FederationError(
                    f"It has answered the {self._policy.max_rounds} rounds that its policy allows "
                    "in one run. Simplify the model, or ask its data manager."
                )
            self._tally[digest] = True

    def raw(self, as_text: frozenset[str]) -> RawTable:
        """Return the site's table, which is for whoever runs the site, and never for a reply."""
        if self._cached_raw is None or self._cached_raw[0] != as_text:
            self._cached_raw = as_text, self._source(as_text)
        return self._cached_raw[1]

    def _cohort(self, task: Task, is_narrowed: bool, *, keeps_all: bool = False) -> Cohort:
        key = task, is_narrowed, keeps_all
        if self._cached_cohort is None or self._cached_cohort[0] != key:
            raw = self.raw(text_columns(task))
            cohort = study_cohort(raw, task, self._policy, is_narrowed, keeps_all=keeps_all)
            self._cached_cohort = key, cohort
        return self._cached_cohort[1]

    def _model(self, plan: Plan) -> SiteModel:
        if self._cached_model is None or self._cached_model[0] != plan.text:
            self._cached_model = None  # Its memory is freed before the next is built.
            keeps_all = keeps_counts(plan, self._policy)
            cohort = self._cohort(plan.task, plan.is_narrowed, keeps_all=keeps_all)
            if waives_guards(plan, self._policy):
                cohort = trusting_cohort(cohort.table, plan)
            model = SiteModel(self.name, cohort, plan, stays_without_events=keeps_all)
            if not plan.is_counted:
                refuse_small_cells(cohort, model.rows, known_knots(plan.task, plan))
            self._cached_model = plan.text, model
        return self._cached_model[1]


def study_cohort(
    raw: RawTable, task: Task, policy: Policy, is_narrowed: bool = False, *, keeps_all: bool = False
) -> Cohort:
    """Check a table for a study, and return the patients that the site describes."""
    if raw.rows < (fewest := policy.fewest_rows):
        raise SiteWithdraws(f"it has fewer than the {fewest} rows that its policy asks for")
    if keeps_all:
        check_size(raw, task, policy)
    table = StudyTable(raw, task, policy)
    if not keeps_all:
        check_inclusion(table)
    check_clusters(table)
    check_censoring(table)
    if keeps_all:
        return Cohort(table, table.complete)
    if not is_narrowed:
        return cohort_of(table)
    whole = StudyTable(raw, task.model_copy(update={"predictors": None}), policy)
    return narrowed_cohort(table, cohort_of(whole))


def _sums(model: SiteModel, query: Query) -> dict[str, messages.Content]:
    """Answer a query with each sum that its guard allows."""
    rows = model.fitted(query)
    replies = {each.name: each.answer(rows) for each in query.sums if isinstance(each, Sum)}
    return {name: reply.model_dump(mode="json") for name, reply in replies.items() if reply}
