"""The Coordinator: asks every site the same question each round, and then solves."""

from collections.abc import Mapping
from contextlib import suppress

from distsi_flower.errors import FederationError, InputError, quoted
from distsi_flower.report.record import Outcome
from distsi_flower.study import Study

from . import cautions
from .agreement import agree
from .checks import check_selection
from .estimation import Estimation, SiteWithdrew
from .findings import Findings
from .messages import Request, Select, Selection, Statistics
from .model_choice import choose_model
from .panel import Panel, Rounds
from .survey import survey_of

_PURPOSES = {
    "describe": "sites describe their columns",
    "select": "sites select predictors",
    "statistics": "sites summarise the selected columns",
}


class Coordinator:
    """While `request` is not None, carry it to the `sites` and pass the replies to `receive`.

    With `only_check` it stops after the describe rounds, and its `outcome` is a survey.
    """

    def __init__(self, study: Study, sites: tuple[str, ...], *, only_check: bool = False) -> None:
        self.round = 1
        self._panel = Panel(sites)
        self._findings = Findings(study, dict.fromkeys(self.sites, 0), self._panel.absent)
        self._outcome: Outcome | None = None
        self._rounds = (self._check if only_check else self._conduct)(study.on_sites(self.sites))
        self.request: Request | None = next(self._rounds)

    @property
    def sites(self) -> tuple[str, ...]:
        return self._panel.sites

    @property
    def progress(self) -> str:
        purpose = _PURPOSES[self.request.kind] if self.request else "done"
        return f"Round {self.round}: {purpose}"

    @property
    def outcome(self) -> Outcome:
        if self._outcome is None:
            raise FederationError(f"There are no results: round {self.round} has not finished.")
        return self._outcome

    def receive(self, replies: Mapping[str, bytes]) -> None:
        if silent := [site for site in self.sites if site not in replies]:
            raise FederationError(
                f"No reply came from {quoted(silent)} in round {self.round}. Check that each is "
                "running and connected, and run the study again."
            )
        for site in self.sites:
            self._findings.bytes_sent[site] += len(replies[site])
        try:
            self.request = self._rounds.send(replies)
            self.round += 1
        except StopIteration:
            self.request = None

    def _check(self, study: Study) -> Rounds[None]:
        problem = None
        try:
            yield from agree(study, self._panel, self._findings)
        except InputError as error:
            if not self._findings.descriptions:
                raise
            problem = str(error)
        self._outcome = survey_of(self._findings, problem)

    def _conduct(self, study: Study) -> Rounds[None]:
        panel, found = self._panel, self._findings
        plan = yield from agree(study, panel, found)
        selections = yield from panel.ask(Select(plan=plan), Selection)
        for site, selection in selections.items():
            check_selection(site, selection, plan)
        while not found.solution and (model := choose_model(plan, panel, selections)):
            with suppress(SiteWithdrew):
                estimation = Estimation(Statistics(plan=plan, model=model), panel, selections)
                found.solution = yield from estimation.solve()
        found.note_selections(plan, {site: selections[site] for site in panel.sites})
        found.warnings += cautions.about_parts(study, found.selections)
        found.warnings += found.solution.warnings if found.solution else [cautions.NOTHING_SELECTED]
        self._outcome = found.record(rounds=self.round)
