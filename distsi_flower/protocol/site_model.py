"""A site's rows under one plan: its parts, its Lasso and its summaries."""

from functools import cached_property

import numpy as np

from distsi_flower.data.table import StudyTable
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.expansion import PartSummary, expand
from distsi_flower.stats.lasso import LassoFit, fit_lasso
from distsi_flower.stats.local_fit import fit_locally, fit_with_ridge
from distsi_flower.stats.part import Part
from distsi_flower.stats.penalty import column_penalties, per_row_of_multiplier
from distsi_flower.study import Policy

from .guards import SittingOut, guarded_part, rests_on_few, singles_out
from .holdout import held_out_rows
from .messages import PartReport, Plan, Role, Selection, Summaries


class SiteModel:
    def __init__(self, site: str, table: StudyTable, plan: Plan, policy: Policy) -> None:
        self.plan = plan
        self._policy = policy
        self._forced = np.array([term.forced for term in plan.terms])
        self._most_terms = policy.most_terms(len(table.complete))
        held_out = held_out_rows(plan.study, site, len(table.complete), policy.min_rows)
        rows: dict[Role, Indices] = {
            "selecting": table.complete[~held_out],
            "held_out": table.complete[held_out],
        }
        self._guarded = {
            role: guarded
            for role in rows
            if (guarded := guarded_part(table, rows[role], plan.terms, plan.study, policy))
        }
        self._withheld = tuple(
            role for role in rows if len(rows[role]) and role not in self._guarded
        )
        self._cached_parts: tuple[list[int], dict[Role, Part]] | None = None
        if not self._guarded:
            raise SittingOut(
                f"{plan.study.outcome!r} does not vary there, or varies in too few patients for "
                "its policy. If it should vary, check how that site codes it"
            )

    def selection(self) -> Selection:
        chosen = (self._lasso.coefficients != 0) & ~self._forced if self._lasso else []
        guarded = self._guarded.values()
        return Selection(
            terms=tuple(np.flatnonzero(chosen).tolist()),
            rows={role: each.part.rows for role, each in self._guarded.items()},
            withheld=self._withheld,
            masked=tuple(sorted({column for each in guarded for column in each.masked})),
            left_out_for=tuple(
                sorted({column for each in guarded for column in each.left_out_for})
            ),
            has_left_rows_out=any(each.has_left_rows_out for each in guarded),
            most_terms=self._most_terms,
        )

    def summaries(self, model: Indices, point: Floats | None) -> Summaries:
        reports = {}
        for role, part in self._parts_on(model).items():
            at, exists = fit_locally(part) if point is None else (point, True)
            if point is None and rests_on_few(part, at, self._policy):
                at, exists = fit_with_ridge(part), False
            if rests_on_few(part, at, self._policy):
                raise SittingOut(
                    "the fit would rest on too few of its patients for its policy, as when a "
                    "predictor nearly decides the outcome or has an extreme value"
                )
            lasso = self._lasso.on(model) if role == "selecting" and self._lasso else None
            summary = PartSummary(expand(part, at), lasso)
            reports[role] = PartReport.of(summary, mle_is_absent=not exists)
        return Summaries(parts=reports)

    def _parts_on(self, model: Indices) -> dict[Role, Part]:
        """The parts that the policy lets speak about this model."""
        if self._cached_parts and self._cached_parts[0] == model.tolist():
            return self._cached_parts[1]
        if self._most_terms is not None and len(model) > self._most_terms:
            raise SittingOut(f"its policy allows {self._most_terms} terms, and not {len(model)}")
        parts = {role: each.part.on(model) for role, each in self._guarded.items()}
        safe = {role: part for role, part in parts.items() if not singles_out(part, self._policy)}
        if not safe or ("selecting" in parts and "selecting" not in safe):
            raise SittingOut(
                "the selected terms single out a patient there, as when they are many for its "
                "rows, two columns nearly copy each other, or a value is extreme"
            )
        self._cached_parts = model.tolist(), safe
        return safe

    @cached_property
    def _lasso(self) -> LassoFit | None:
        if "selecting" not in self._guarded:
            return None
        part, study = self._guarded["selecting"].part, self.plan.study
        per_row = study.penalty.per_row or per_row_of_multiplier(
            part, study.penalty.multiplier or 0
        )
        penalties = column_penalties(part, per_row, standardize=study.standardize)
        return fit_lasso(part, np.where(self._forced, 0, penalties))
