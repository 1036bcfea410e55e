"""The Coordinator: asks every site the same question each round, and then solves."""

from collections.abc import Generator, Mapping
from typing import TypeVar

import numpy as np

from distsi_flower.data.schema import TableDescription, agree_on_terms, shared_columns
from distsi_flower.errors import FederationError, InputError, quoted
from distsi_flower.report.results import Results
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import Expansion, PartSummary
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.inference import SelectedModel, estimable_terms, infer, split
from distsi_flower.stats.pooled_fit import PooledFit
from distsi_flower.study import Study

from . import cautions
from .checks import check_selection, check_summaries, open_replies
from .findings import Findings, Solution
from .messages import (
    Describe,
    Description,
    Plan,
    Request,
    Select,
    Selection,
    Statistics,
    Summaries,
)

T = TypeVar("T")
Rounds = Generator[Request, Mapping[str, bytes], T]
"""Yields a request for each round, is sent the replies by site, and returns a T."""

_PURPOSES = {
    "describe": "sites describe their columns",
    "select": "sites select predictors",
    "statistics": "sites summarise the selected columns",
}


class Coordinator:
    """While `request` is not None, carry it to every site and pass the replies to `receive`."""

    def __init__(self, study: Study, sites: tuple[str, ...]) -> None:
        self.sites = tuple(sorted(sites))
        self.round = 1
        self._findings = Findings(study, bytes_sent=dict.fromkeys(self.sites, 0))
        self._rounds = self._conduct(study.on_sites(self.sites))
        self.request: Request | None = next(self._rounds)

    @property
    def progress(self) -> str:
        purpose = _PURPOSES[self.request.kind] if self.request else "done"
        return f"Round {self.round}: {purpose}"

    @property
    def results(self) -> Results:
        if self.request:
            raise FederationError(f"There are no results: round {self.round} has not finished.")
        return self._findings.results(rounds=self.round)

    def receive(self, replies: Mapping[str, bytes]) -> None:
        if silent := [site for site in self.sites if site not in replies]:
            raise FederationError(
                f"No reply came from {quoted(silent)} in round {self.round}. Check that each is "
                "running and connected, and run the study again."
            )
        for site in self.sites:
            self._findings.bytes_sent[site] += len(replies[site])
        try:
            self.request = self._rounds.send({site: replies[site] for site in self.sites})
            self.round += 1
        except StopIteration:
            self.request = None

    def _conduct(self, study: Study) -> Rounds[None]:
        plan = yield from self._agree(study)
        selections = open_replies((yield Select(plan=plan)), Selection)
        for site, selection in selections.items():
            check_selection(site, selection, plan)
        found = self._findings
        found.selected_by = {
            site: {plan.terms[j] for j in selection.terms}
            for site, selection in selections.items()
            if "selecting" in selection.rows
        }
        found.warnings += cautions.about_parts(study, found.descriptions, selections)
        model = _union(plan, selections)
        _require_enough_rows(study, len(model), selections)
        if model:
            found.solution = yield from self._solve(Statistics(plan=plan, model=model), selections)
        else:
            found.warnings.append(cautions.NOTHING_SELECTED)

    def _agree(self, study: Study) -> Rounds[Plan]:
        descriptions = yield from self._describe(study)
        columns = shared_columns(descriptions)
        self._findings.warnings += cautions.about_unshared_columns(descriptions, columns)
        study = study.model_copy(update={"predictors": columns})
        if any(len(each.columns) > len(columns) for each in descriptions.values()):
            # Columns that are now left out may have cost a site some rows, and so some levels.
            descriptions = yield from self._describe(study)
        if not any(each.rows for each in descriptions.values()):
            raise InputError(
                "No site has a complete row. List the columns with the most missing values "
                "under `exclude`."
            )
        found = self._findings
        found.descriptions = descriptions
        found.terms, found.references = agree_on_terms(study, descriptions)
        # Where copied columns tie, the earlier wins. Sorting keeps the files' order out of that.
        return Plan(study=study, terms=tuple(sorted(found.terms, key=lambda term: term.name)))

    def _describe(self, study: Study) -> Rounds[dict[str, TableDescription]]:
        replies = open_replies((yield Describe(study=study)), Description)
        return {site: reply.table for site, reply in replies.items()}

    def _solve(self, request: Statistics, selections: dict[str, Selection]) -> Rounds[Solution]:
        study = request.plan.study
        family = FAMILIES[study.family]
        terms = [request.plan.terms[j] for j in request.model]

        replies = yield from self._summaries(request, selections, None)
        if study.method == "paper":
            _require_local_mles(replies)
        local = parts = _parts(study, replies)
        own_fits = [part.expansion for part in local]
        estimable = estimable_terms(own_fits)
        separated = np.zeros(len(terms), dtype=bool)
        if study.method == "mle" and not family.is_quadratic:
            fit = PooledFit(own_fits, estimable)
            while not fit.done:
                parts = _parts(study, (yield from self._summaries(request, selections, fit.point)))
                fit.update([part.expansion for part in parts])
            separated = fit.separated

        forced = np.array([term.column in study.always_include for term in terms])
        model = SelectedModel(estimable=estimable, forced=forced, separated=separated)
        given = None if family.has_dispersion else 1.0
        given = given if study.dispersion == "estimate" else study.dispersion
        corrected, naive, dispersion = infer(
            parts, model, family=family, method=study.method, dispersion=given
        )
        # A lone held-out part's own MLE is the splitting estimate. Several need a Newton step.
        held_out = [each.parts["held_out"] for each in replies.values() if "held_out" in each.parts]
        is_lone = len(held_out) == 1 and not held_out[0].mle_is_absent
        splitting = split(_held_out(local if is_lone else parts), model, given)
        self._findings.warnings += cautions.about_model(study, terms, model, replies)
        return Solution(
            terms,
            model,
            corrected,
            naive,
            splitting,
            dispersion,
            naive_is_one_step=study.method == "paper" and not family.is_quadratic,
            splitting_is_one_step=len(held_out) > 0 and not (is_lone or family.is_quadratic),
        )

    def _summaries(
        self, request: Statistics, selections: dict[str, Selection], point: Floats | None
    ) -> Rounds[dict[str, Summaries]]:
        if point is not None:
            request = request.model_copy(update={"point": tuple(point.tolist())})
        replies = open_replies((yield request), Summaries)
        for site, reply in replies.items():
            check_summaries(site, reply, request, selections[site])
        return replies


def _union(plan: Plan, selections: Mapping[str, Selection]) -> tuple[int, ...]:
    """Forced terms come first, so that it is never they that give way to a copy."""
    forced = [j for j, term in enumerate(plan.terms) if term.column in plan.study.always_include]
    chosen = {j for selection in selections.values() for j in selection.terms}
    return (*forced, *sorted(chosen.difference(forced)))


def _parts(study: Study, replies: Mapping[str, Summaries]) -> list[PartSummary]:
    return [
        part.summary(has_intercept=study.intercept == "site")
        for reply in replies.values()
        for part in reply.parts.values()
    ]


def _held_out(parts: list[PartSummary]) -> list[Expansion]:
    return [part.expansion for part in parts if part.lasso is None]


def _require_enough_rows(study: Study, terms: int, selections: Mapping[str, Selection]) -> None:
    roles = {role for selection in selections.values() for role in selection.rows}
    if "selecting" not in roles:
        raise InputError(
            f"No site can select predictors: the outcome {study.outcome!r} does not vary in the "
            "rows that would select. Check `outcome`, `event` and `holdout`."
        )
    if study.method == "paper" and "held_out" not in roles:
        raise InputError(
            "`method: paper` needs held-out rows in which the outcome varies, and there are none. "
            "Raise `holdout`, or use `method: mle`."
        )
    sizes = [rows for selection in selections.values() for rows in selection.rows.values()]
    intercepts = len(sizes) if study.intercept == "site" else 0
    # With fewer spare rows than that, the selection has used up the residuals.
    if 2 * terms + intercepts > sum(sizes):
        raise InputError(
            f"The sites chose {terms} terms between them, too many to estimate from "
            f"{sum(sizes)} rows. Raise `penalty`, or list fewer `predictors`."
        )


def _require_local_mles(replies: Mapping[str, Summaries]) -> None:
    for site, reply in replies.items():
        if any(part.mle_is_absent for part in reply.parts.values()):
            raise InputError(
                f"Site {site!r} has no maximum-likelihood fit of its own, because the selected "
                "predictors separate its outcomes. `method: paper` needs one. Use `method: mle`."
            )
