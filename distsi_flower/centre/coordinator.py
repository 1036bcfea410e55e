"""The Coordinator asks every site the same question each round, and keeps the record of it."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ValidationError

from distsi_flower.errors import DistSIError, FederationError, InputError
from distsi_flower.methods import METHODS
from distsi_flower.methods.rounds import Recording
from distsi_flower.phrases import quoted
from distsi_flower.protocol.messages import REQUESTS, Describe, Request, Rounds
from distsi_flower.protocol.released import features_of
from distsi_flower.protocol.versions import upgraded
from distsi_flower.record import RunRecord
from distsi_flower.settings.files import SplitFile
from distsi_flower.study import Study
from distsi_flower.study.aggregation import Custom

from .active_sites import ActiveSites
from .advice import why_each_site_is_needed
from .algorithm import run_study
from .check import check_study
from .results import build_results
from .state import RunState
from .transcript import Answered, Asked, Chose, Closed, Opening, Sink, Transcript

_PURPOSES = {
    "describe": "sites describe their columns",
    "rehearse": "sites say what their guards would do",
    "tune": "the tuning site chooses the penalty",
    "select": "sites select predictors",
    "statistics": "sites summarise the selected columns",
    "compute": "sites send their sums",
}
_IF_NO_SITE_SELECTS = {"select": "sites enrol", "statistics": "sites send their sums"}


class Coordinator:
    """A Coordinator turns the algorithm into requests to the sites, and keeps the transcript.

    While `request` is not None, carry it to the `sites` and pass their replies to `receive`. Then
    `record` has the results. With `only_check` it stops before any fitting, with a report. That
    takes a rehearsal after the describe rounds, unless the caller wants the design alone. A check
    that `may_count` takes any masked counts too. A deployed site's ledger would hold them against
    a later run, so that is for the user's own files.
    """

    request: Request | None

    def __init__(
        self,
        study: Study,
        sites: tuple[str, ...],
        *,
        only_check: bool = False,
        rehearses: bool = True,
        may_count: bool = False,
        transcript: Sink | None = None,
    ) -> None:
        self.round = 1
        self._study = study
        self._asked = self._recording_choices(study).on_sites(tuple(sorted(sites)))
        self._only_check, self._rehearses, self._may_count = only_check, rehearses, may_count
        self._counts_first = study.scope.counts_first
        self._sink = transcript
        self._bytes_sent = dict.fromkeys(sorted(sites), 0)
        self._failed: dict[str, str] = {}
        self._stamps: dict[str, str] = {}
        self._heard: set[str] = set()
        self._answered: list[tuple[Request, Mapping[str, bytes]]] = []
        self._finished: RunRecord | None = None
        self._recorded: list[Request | None] = []
        self._recording = Recording()
        self._start()
        self._write(Opening(study=study, sites=sites))
        self._write_request()

    @property
    def sites(self) -> tuple[str, ...]:
        return self.state.sites.asked

    @property
    def progress(self) -> str:
        purposes = _PURPOSES | ({} if self._study.selection == "sites" else _IF_NO_SITE_SELECTS)
        purpose = purposes[self.request.kind] if self.request else "done"
        if self.state.counts_first and self.state.enrolled and not self.state.verdict:
            purpose = "sites count their patients"
        return f"Round {self.round}: {purpose}"

    @property
    def record(self) -> RunRecord:
        if self._finished is None:
            raise FederationError(f"There are no results: round {self.round} has not finished.")
        return self._finished

    def hear(self, site: str, reply: bytes) -> None:
        """Put a reply in the transcript at once, before the round is over."""
        if self._sink and site not in self._heard:
            self._heard.add(site)
            message = reply.decode(errors="replace")
            self._write(Answered(round=self.round, site=site, message=message))

    def receive(self, replies: Mapping[str, bytes]) -> None:
        """End the round. A site with no reply has failed."""
        replies = {site: replies[site] for site in self.sites if site in replies}
        silent = [site for site in self.sites if site not in replies]
        for site, reply in replies.items():
            self.hear(site, reply)
            self._bytes_sent[site] += len(reply)
        if self._recording.is_replaying:
            replies = {site: upgraded(reply) for site, reply in replies.items()}
        if silent and (self._study.on_site_failure == "stop" or not replies):
            may_continue = replies and not why_each_site_is_needed(self._study)
            raise FederationError(
                f"No reply came from {quoted(silent)} in round {self.round}. Check that each is "
                "running and connected, and run the study again"
                + (", or set `on_site_failure: continue`." if may_continue else ".")
            )
        if self.request and self._study.on_site_failure == "continue":
            self._answered.append((self.request, replies))
        if silent:
            reason = f"it did not answer in round {self.round}, so the study began again without it"
            self._failed |= dict.fromkeys(silent, reason)
            self._start()
        else:
            self._advance(replies)
        self._reuse_answers()
        self._write(Closed(round=self.round))
        if self.request:
            self.round += 1
            self._heard.clear()
            self._write_request()

    def catch_up(self, transcript: Transcript) -> None:
        """Go through an earlier run's finished rounds, and ask no site."""
        self._recorded = list(map(_read_request, transcript.requests[: len(transcript.rounds) + 1]))
        first = next(iter(self._recorded), None)
        if self._counts_first and isinstance(first, Describe) and not first.counts_first:
            self._counts_first = False
            self._start()
            self._write_request()
        self._recording.is_replaying = True
        for replies in transcript.rounds:
            self.check_request()
            self.receive(replies)
        self._recording.is_replaying = False

    def check_request(self) -> None:
        """Raise unless the transcript that was caught up on has this round's request."""
        if self.request is None:
            raise InputError("The transcript goes on after its study ends. Use an unedited one.")
        if not any(_is_as_recorded(self.request, r) for r in self._recorded[self.round - 1 :][:1]):
            raise InputError(
                f"In round {self.round} the transcript holds another request than its study leads "
                "to, so its replies answer another question. Use an unedited one, with the "
                "release that wrote it, or run the study again."
            )

    def _recording_choices(self, study: Study) -> Study:
        rule = study.aggregation
        if not isinstance(rule, Custom) or not (function := rule.function):
            return study

        def choose(selected: dict[str, set[str]]) -> Iterable[str]:
            chosen = function(selected)
            if isinstance(chosen, Iterable) and not isinstance(chosen, str):
                chosen = list(chosen)
                self._write(Chose(terms=sorted(map(str, chosen))))
            return chosen

        return study.model_copy(update={"aggregation": Custom(rule="custom", function=choose)})

    def _start(self) -> None:
        study = self._study
        needed = study.scope.features + features_of(*(k.name for k in METHODS[study.method].sums))
        sites = ActiveSites(self._bytes_sent, study.scope.fingerprint, needed, self._stamps)
        is_one_file = isinstance(study.sites, SplitFile)
        self.state = RunState(self._asked, sites, self._recording, is_one_file, self._counts_first)
        for site, reason in self._failed.items():
            self.state.sites.excuse(site, reason)
        self._rounds = self._run()
        self.request = next(self._rounds)

    def _run(self) -> Rounds[RunRecord]:
        if self._only_check:
            return (yield from check_study(self.state, self._rehearses, self._may_count))
        inference = yield from run_study(self.state)
        return build_results(self._study, self.state, inference, self.round, self._bytes_sent)

    def _advance(self, replies: Mapping[str, bytes]) -> None:
        self._recording.requests = self._recorded[self.round :]
        try:
            self.request = self._rounds.send(replies)
        except StopIteration as end:
            self.request, self._finished = None, end.value
        except DistSIError as error:
            error.args = (self.state.explained(str(error)),)
            raise

    def _reuse_answers(self) -> None:
        """Reuse earlier replies after a new start, so that no site answers a question twice."""
        while self._failed and self.request:
            known = [
                replies
                for request, replies in self._answered
                if request == self.request and all(site in replies for site in self.sites)
            ]
            if not known:
                return
            self._advance(known[0])

    def _write_request(self) -> None:
        if self._sink and self.request:
            self._write(Asked(round=self.round, message=self.request.encode().decode()))

    def _write(self, entry: BaseModel) -> None:
        if self._sink:
            self._sink(entry.model_dump_json())


def _read_request(recorded: str) -> Request | None:
    with suppress(ValidationError):
        return REQUESTS.validate_json(upgraded(recorded.encode()))
    return None


def _is_as_recorded(request: Request, then: Request | None) -> bool:
    """Say whether a transcript's request asks the same."""
    # The first release did not say whether the columns were narrowed.
    ignored: dict[str, Any] = {"is_narrowed": True, "plan": {"is_narrowed"}}
    # Nor did it send these, and no estimate depends on them.
    ignored |= {"asks_for_moments": True, "renews_keys": True, "study": True}
    # An analysis works these out afresh, and another machine rounds differently.
    ignored["queries"] = {"__all__": {"point": True, "sums": {"__all__": {"arguments"}}}}
    return bool(then and then.model_dump(exclude=ignored) == request.model_dump(exclude=ignored))
