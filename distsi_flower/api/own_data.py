"""This module reads the user's own tables as a study does, into a design matrix or columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.state import RunState
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.engines.local import carry_rounds
from distsi_flower.errors import InputError
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.record import CheckReport
from distsi_flower.settings.policy import Policy
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.site.cohort import Cohort
from distsi_flower.site.design import CohortDesign
from distsi_flower.site.log import SiteLog, showing_detail
from distsi_flower.site.site import Site
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats
from distsi_flower.study import Study

# Nothing leaves the user's hands, so nothing is masked.
_OPEN = Policy(min_patients=1)


@dataclass(frozen=True)
class OwnDesign:
    """An OwnDesign holds one table's usable rows, as the `study`'s describe rounds settle them."""

    study: Study
    plan: Plan
    x: Floats
    y: Floats
    offset: Floats
    dropped: int
    references: dict[str, str]
    warnings: list[str]


@dataclass(frozen=True)
class OwnColumns:
    """OwnColumns are one site's usable rows, before any term is built from them.

    `predictors` have the agreed names and levels, and their own units and missing cells. `fixed`
    has the `outcome` and `offset` as they are modelled, and any `time`, `entry` and `cluster`.
    """

    predictors: pd.DataFrame
    fixed: dict[str, Floats]


def own_design(study: Study, name: str, source: Source, logs: Path | None) -> OwnDesign:
    state, cohorts = _agree(study, {name: source}, logs)
    ((_, cohort),) = cohorts
    table, kept = cohort.table, cohort.rows
    x = CohortDesign(cohort, state.plan.terms).matrix(kept)
    rows = x, table.y[kept], table.offset[kept], len(table.y) - len(kept)
    return OwnDesign(state.study, state.plan, *rows, state.design.references, state.all_warnings())


def own_columns(study: Study, sources: Mapping[str, Source]) -> tuple[Plan, dict[str, OwnColumns]]:
    """Return the study's plan, and each site's columns, with reference levels first."""
    state, cohorts = _agree(study, sources, None)
    plan, references, sites = state.plan, state.design.references, {}
    by_column: dict[str, list[Term]] = {}
    for term in plan.terms:
        if not term.factors:
            by_column.setdefault(term.column, []).append(term)
    for name, cohort in cohorts:
        predictors = {
            column: _category(cohort, references[column], terms)
            if column in references
            else _numbers(cohort, column)
            for column, terms in by_column.items()
        }
        sites[name] = OwnColumns(pd.DataFrame(predictors), _fixed(cohort))
    return plan, sites


def _agree(
    study: Study, sources: Mapping[str, Source], logs: Path | None
) -> tuple[RunState, Iterator[tuple[str, Cohort]]]:
    """Run the describe rounds. Return what they settle, and each site's usable rows."""
    tables = {name: cache(source) for name, source in sources.items()}
    site_logs = {name: SiteLog(logs, name) for name in tables}
    sites = {name: Site(name, tables[name], _OPEN, log=site_logs[name]) for name in tables}
    coordinator = Coordinator(study, tuple(sites), only_check=True, rehearses=False)
    with showing_detail(site_logs):
        report = carry_rounds(coordinator, sites)
        if isinstance(report, CheckReport) and report.problem:
            raise InputError(report.problem)
    state = coordinator.state

    def cohorts() -> Iterator[tuple[str, Cohort]]:
        # A site with too few rows may stay in a study that needs only totals over the sites.
        for name in state.sites.names:
            if state.descriptions[name].has_enough_rows:
                table = StudyTable(tables[name](text_columns(study)), state.plan.task, _OPEN)
                yield name, Cohort(table, table.complete)

    return state, cohorts()


def _category(cohort: Cohort, reference: str, terms: list[Term]) -> pd.Categorical:
    keeps_incomplete = cohort.table.task.keeps_incomplete
    levels = [term for term in terms if not (keeps_incomplete and term.level == MISSING)]
    gaps = [Term(column=terms[0].column, level=MISSING)] if keeps_incomplete else []
    indicators = CohortDesign(cohort, levels + gaps).matrix(cohort.rows).astype(int)
    codes = indicators @ np.array([*range(1, len(levels) + 1), *[-1] * len(gaps)])
    return pd.Categorical.from_codes(codes, pd.Index([reference, *(t.level for t in levels)]))


def _numbers(cohort: Cohort, column: str) -> Floats:
    names = {fold(name): name for name in cohort.table.predictors.positions}
    if fold(column) not in names:
        return np.full(len(cohort.rows), np.nan)
    return cohort.numbers(names[fold(column)], cohort.rows)


def _fixed(cohort: Cohort) -> dict[str, Floats]:
    table = cohort.table
    fixed = {"outcome": table.y, "offset": table.offset}
    for key, name in (("time", table.task.time), ("entry", table.task.entry)):
        if name:
            fixed[key] = table.raw.numbers[:, table.catalogue.find(name, key)]
    if table.clusters is not None:
        fixed["cluster"] = table.clusters.astype(float)
    return {key: values[cohort.rows] for key, values in fixed.items()}
