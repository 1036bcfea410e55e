"""What the Coordinator has learnt so far, and its arrangement as results."""

from dataclasses import dataclass, field

import numpy as np

from distsi_flower.data.schema import TableDescription, Term
from distsi_flower.report.record import Baselines, Coefficient, ResultsRecord, SiteRecord
from distsi_flower.report.results import Results
from distsi_flower.stats import wald
from distsi_flower.stats.inference import Estimates, SelectedModel
from distsi_flower.study import Study


@dataclass(frozen=True)
class Solution:
    terms: list[Term]
    model: SelectedModel
    corrected: Estimates
    naive: Estimates
    splitting: Estimates
    dispersion: float
    naive_is_one_step: bool
    splitting_is_one_step: bool


@dataclass
class Findings:
    """`terms` is the whole design, in the order in which to show it."""

    study: Study
    bytes_sent: dict[str, int]
    descriptions: dict[str, TableDescription] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)
    references: dict[str, str] = field(default_factory=dict)
    selected_by: dict[str, set[Term]] = field(default_factory=dict)
    solution: Solution | None = None
    warnings: list[str] = field(default_factory=list)

    def results(self, *, rounds: int) -> Results:
        solution = self.solution
        coefficients, baselines = [], Baselines()
        if solution:
            coefficients = self._coefficients(solution, solution.corrected)
            one_step = {
                "naive": solution.naive_is_one_step,
                "splitting": solution.splitting_is_one_step,
            }
            baselines = Baselines(
                naive=self._coefficients(solution, solution.naive),
                splitting=self._coefficients(solution, solution.splitting),
            )
        record = ResultsRecord(
            study=self.study.model_copy(update={"holdout": self.study.holdout_share}),
            dispersion=solution.dispersion if solution else None,
            rounds=rounds,
            warnings=self.warnings,
            candidate_terms=len(self.terms),
            references=self.references,
            coefficients=coefficients,
            baselines=baselines,
            one_step_baselines=[name for name in one_step if one_step[name]] if solution else [],
            sites=[
                SiteRecord(
                    name=site,
                    rows=description.rows,
                    rows_dropped=description.rows_dropped,
                    bytes_sent=self.bytes_sent[site],
                    selects=site in self.selected_by,
                )
                for site, description in self.descriptions.items()
            ],
        )
        return Results(record)

    def _coefficients(self, solution: Solution, estimates: Estimates) -> list[Coefficient]:
        values, errors = estimates.values, estimates.std_errors
        lower, upper = wald.interval(values, errors, self.study.level)
        numbers = np.column_stack([values, errors, lower, upper, wald.p_values(values, errors)])
        by_term = {}
        for j, term in enumerate(solution.terms):
            estimate, std_error, low, high, p_value = (
                float(number) if np.isfinite(number) else None for number in numbers[j]
            )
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
        return [by_term[term] for term in self.terms if term in by_term]


def _why_absent(model: SelectedModel, j: int) -> str:
    if not model.estimable[j]:
        return "aliased with other terms"
    if model.separated[j]:
        return "separates the outcome"
    return "too few held-out rows"
