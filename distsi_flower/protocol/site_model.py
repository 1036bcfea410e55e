"""A site's rows under one plan: its parts, its Lasso and its summaries."""

from functools import cached_property

import numpy as np

from distsi_flower.data.table import StudyTable
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.expansion import PartSummary, expand
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import LassoFit, fit_lasso
from distsi_flower.stats.local_fit import fit_locally
from distsi_flower.stats.part import Part
from distsi_flower.stats.penalty import column_penalties, per_row_of_multiplier

from .holdout import held_out_rows
from .messages import PartReport, Plan, Role, Selection, Summaries


class SiteModel:
    def __init__(self, site: str, table: StudyTable, plan: Plan) -> None:
        self.plan = plan
        study = plan.study
        self._forced = np.array([term.column in study.always_include for term in plan.terms])
        x = table.design(plan.terms)
        held_out = held_out_rows(study, site, len(table.y))
        self._parts: dict[Role, Part] = {}
        roles: tuple[Role, Role] = ("selecting", "held_out")
        for role, rows in zip(roles, (~held_out, held_out), strict=True):
            part = Part.of(
                FAMILIES[study.family],
                x[rows],
                table.y[rows],
                table.offset[rows],
                has_intercept=study.intercept == "site",
            )
            if part.is_informative:
                self._parts[role] = part

    def selection(self) -> Selection:
        chosen = (self._lasso.coefficients != 0) & ~self._forced if self._lasso else []
        return Selection(
            terms=tuple(np.flatnonzero(chosen).tolist()),
            rows={role: part.rows for role, part in self._parts.items()},
        )

    def summaries(self, model: Indices, point: Floats | None) -> Summaries:
        reports = {}
        for role, whole in self._parts.items():
            part = whole.on(model)
            at, exists = fit_locally(part) if point is None else (point, True)
            lasso = self._lasso.on(model) if role == "selecting" and self._lasso else None
            summary = PartSummary(expand(part, at), lasso)
            reports[role] = PartReport.of(summary, mle_is_absent=not exists)
        return Summaries(parts=reports)

    @cached_property
    def _lasso(self) -> LassoFit | None:
        part, study = self._parts.get("selecting"), self.plan.study
        if part is None:
            return None
        per_row = study.penalty.per_row or per_row_of_multiplier(
            part, study.penalty.multiplier or 0
        )
        penalties = column_penalties(part, per_row, standardize=study.standardize)
        return fit_lasso(part, np.where(self._forced, 0, penalties))
