"""What the Coordinator has learnt so far, and its arrangement as results."""

import math
from dataclasses import dataclass, field

import numpy as np

from distsi_flower.data.description import TableDescription, Term
from distsi_flower.data.schema import Schema
from distsi_flower.errors import quoted
from distsi_flower.report.record import (
    Baselines,
    Coefficient,
    ResultsRecord,
    SiteRecord,
    WindowRecord,
)
from distsi_flower.stats.inference import Estimates, SelectedModel
from distsi_flower.study import Study

from .messages import Plan, Selection
from .solution import Solution


@dataclass
class Findings:
    """`bytes_sent` has every site, and `absent` says why some take no part."""

    study: Study
    bytes_sent: dict[str, int]
    absent: dict[str, str]
    descriptions: dict[str, TableDescription] = field(default_factory=dict)
    schema: Schema = field(default_factory=Schema)
    selections: dict[str, Selection] = field(default_factory=dict)
    selected_by: dict[str, set[Term]] = field(default_factory=dict)
    solution: Solution | None = None
    rounds: int = 0
    tuned_multiplier: float | None = None
    warnings: list[str] = field(default_factory=list)

    def note_selections(self, plan: Plan, selections: dict[str, Selection]) -> None:
        self.selections = selections
        self.selected_by = {
            site: {plan.terms[j] for j in selection.terms}
            for site, selection in selections.items()
            if "selecting" in selection.rows
        }

    def all_warnings(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for site, reason in sorted(self.absent.items()):
            by_reason.setdefault(reason, []).append(site)
        absences = [
            f"{'Each of' if len(sites) > 1 else 'Site'} {quoted(sites)} takes no part: {reason}."
            for reason, sites in by_reason.items()
        ]
        return absences + self.warnings

    def record(self) -> ResultsRecord:
        solution = self.solution
        coefficients, baselines = [], Baselines()
        if solution:
            coefficients = self._coefficients(solution, solution.corrected)
            baselines = Baselines(
                naive=self._coefficients(solution, solution.naive),
                splitting=self._coefficients(solution, solution.splitting),
            )
        return ResultsRecord(
            study=self.study.model_copy(update={"holdout": self.study.holdout_share}),
            dispersion=solution.dispersion if solution else None,
            rounds=self.rounds,
            warnings=self.all_warnings(),
            candidate_terms=len(self.schema.terms),
            references=self.schema.references,
            coefficients=coefficients,
            baselines=baselines,
            one_step_baselines=solution.one_step_baselines if solution else [],
            tuned_multiplier=self.tuned_multiplier,
            windows=_window_records(solution) if solution else {},
            sites=[self._site(site) for site in self.bytes_sent],
        )

    def _site(self, site: str) -> SiteRecord:
        description, selection = self.descriptions.get(site), self.selections.get(site)
        rows = sum(selection.rows.values()) if selection else 0
        return SiteRecord(
            name=site,
            rows=self.solution.rows.get(site, 0) if self.solution else rows,
            rows_dropped=description.rows_dropped if description else None,
            min_patients=description.min_patients if description else None,
            bytes_sent=self.bytes_sent[site],
            selects=site in self.selected_by,
            masked=list(selection.masked) if selection else [],
            has_left_rows_out=bool(selection and selection.has_left_rows_out),
        )

    def _coefficients(self, solution: Solution, estimates: Estimates) -> list[Coefficient]:
        numbers = np.column_stack(list(vars(estimates).values()))
        by_term = {}
        for j, term in enumerate(solution.terms):
            estimate, std_error, low, high, p_value = map(_finite, numbers[j].tolist())
            by_term[term] = Coefficient(
                term=term.name,
                estimate=estimate,
                std_error=std_error,
                lower=low,
                upper=high,
                p_value=p_value,
                selected_by=[
                    site
                    for site, chosen in self.selected_by.items()
                    if term in chosen or solution.model.forced[j]
                ],
                status="ok" if estimate is not None else _why_absent(solution.model, j),
            )
        return [by_term[term] for term in self.schema.terms if term in by_term]


def _window_records(solution: Solution) -> dict[str, list[WindowRecord]]:
    if solution.windows is None:
        return {}
    numbers = np.stack(list(vars(solution.windows).values()), axis=-1).tolist()
    return {
        term.name: [
            WindowRecord(
                site=site, estimate=estimate, sd=sd, below=_finite(below), above=_finite(above)
            )
            for site, (estimate, sd, below, above) in zip(
                [*solution.window_sites, None], numbers[j], strict=True
            )
            if not math.isnan(sd)
        ]
        for j, term in enumerate(solution.terms)
        if solution.model.reportable[j]
    }


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _why_absent(model: SelectedModel, j: int) -> str:
    if not model.estimable[j]:
        return "aliased with other terms"
    if model.separated[j]:
        return "separates the outcome"
    return "too few held-out rows"
