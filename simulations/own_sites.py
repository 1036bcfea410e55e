"""This design redraws rows from the user's own sites."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from distsi_flower.api.analysis import analyze
from distsi_flower.centre.selection import group_members
from distsi_flower.centre.state import RunState
from distsi_flower.engines.local import agreed_rows
from distsi_flower.errors import InputError
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.settings.fields import DataPath, Positive, Settings
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.site.cohort import Cohort
from distsi_flower.site.design import CohortDesign
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.study import Study, load_study
from distsi_flower.study.aggregation import Groups
from distsi_flower.study.sources import site_sources

from .draws import CLUSTER, Draw
from .outcomes import ENTRY, TIME, real_means

_CARRIED_OVER = {
    "family",
    "intercept",
    "standardize",
    "penalty",
    "holdout",
    "holdout_sites",
    "aggregation",
    "dispersion",
    "splines",
    "incomplete",
    "selection",
    "secure_sums",
}
_OF_WHOLE_COLUMNS = {"exact_levels", "reference", "transform", "per"}

# By study key, the name of that column in a redrawn table.
_FIXED = {"outcome": "y", "offset": "offset", "time": TIME, "entry": ENTRY, "cluster": CLUSTER}


class OwnSites(Settings):
    """This design draws with replacement from each site's usable rows, which are the population.

    With `cluster` it draws whole clusters. `size` scales every site's rows. If `mixed`, each draws
    from all the sites' rows, so that slopes are common. The signals are the terms that the study
    finds significant on the real rows.
    """

    kind: Literal["own"] = "own"
    study: DataPath
    size: Positive = 1.0
    mixed: bool = False

    def draw(self, rng: np.random.Generator) -> Draw:
        real = _population(self.study, self.fingerprint())
        pools, picks = self._pools(real), {}
        for site, table in real.tables.items():
            count = round(self.size * (_units(table, real).max() + 1))
            picks[site] = _redraw(rng, _units(pools[site], real), count)

        def picked(sources: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
            tables = {site: sources[site].iloc[rows] for site, (rows, _) in picks.items()}
            if "cluster" not in real.keys:
                return tables
            # A cluster that is drawn twice stands for two patients.
            return {site: tables[site].assign(**{CLUSTER: picks[site][1]}) for site in tables}

        def drawn(given: Draw) -> Draw:
            own = pools if given is real else self._pools(given)
            result = replace(given, tables=picked(own), signals=real.signals, whole_columns=None)
            if not self.mixed:
                return result
            everyone = next(iter(own.values()))
            means = real_means(everyone, given.keys)
            return replace(result, population={"all": everyone}, means={"all": means})

        return replace(drawn(real), whole_columns=real.whole_columns and drawn(real.whole_columns))

    def _pools(self, real: Draw) -> dict[str, pd.DataFrame]:
        """Return the rows from which each site draws."""
        tables = real.tables
        return dict.fromkeys(tables, pd.concat(tables.values())) if self.mixed else tables

    def fingerprint(self) -> str:
        """Hash the study and its files, so that runs on other data are never mixed in."""
        return load_study(self.study).fingerprint()


def _units(table: pd.DataFrame, real: Draw) -> Indices:
    """Return the unit that is drawn for each row: its cluster, or else the row itself."""
    if "cluster" not in real.keys:
        return np.arange(len(table))
    return np.unique(table[CLUSTER], return_inverse=True)[1]


def _redraw(rng: np.random.Generator, units: Indices, count: int) -> tuple[Indices, Indices]:
    """Draw `count` units with replacement. Return their rows, and which draw gave each."""
    sizes = np.bincount(units)
    drawn = rng.integers(len(sizes), size=count)
    draws = np.repeat(np.arange(count), sizes[drawn])
    within = np.arange(len(draws)) - np.searchsorted(draws, draws)
    starts = np.cumsum(sizes) - sizes
    return np.argsort(units, kind="stable")[starts[drawn][draws] + within], draws


@lru_cache(maxsize=2)
def _population(path: Path, fingerprint: str) -> Draw:
    study = load_study(path)
    state, cohorts = agreed_rows(study, site_sources(study), None)
    real = _with_whole_columns(study, state, cohorts)
    if not (study.splines or study.interactions or study.keeps_incomplete):
        real = _with_a_column_for_each_term(study, state.plan, real)
    # The default method for these keys finds the signals, so that they are the same for all.
    given = real.for_method(Study(**real.keys, sites=tuple(real.tables)).method)
    # Sites that trust a secure sum give these numbers too, at several times the cost.
    policy = {"min_patients": 1, "rows_per_term": 0} if study.secure_sums else {}
    keys: dict[str, Any] = given.keys | {"secure_sums": False, "seed": study.seed}
    p_values = analyze(given.tables, policy=policy, **keys).pvalues
    signals = [{str(term)} for term in p_values.index[p_values < 1 - study.level]]
    return replace(real, signals=signals)


def _with_whole_columns(
    study: Study, state: RunState, cohorts: Iterable[tuple[str, Cohort]]
) -> Draw:
    """Return the rows that `where` keeps, from which each run builds its own terms."""
    tables, clusters = {}, 0
    for site, cohort in cohorts:
        own, by_key = _predictors(cohort, state), _fixed(cohort)
        fixed = {_FIXED[key]: values for key, values in by_key.items()}
        if study.cluster:
            # Two sites may give different patients one number.
            fixed[CLUSTER] = fixed[CLUSTER] + clusters
            clusters = fixed[CLUSTER].max() + 1
        if taken := fixed.keys() & set(map(fold, own.columns)):
            raise InputError(
                f"An experiment needs the name {min(taken)!r}. `rename` that predictor."
            )
        tables[site] = pd.concat([own, pd.DataFrame(fixed)], axis=1)
    categories = own.select_dtypes("category")
    predictors = set(map(fold, own.columns))
    keys: dict[str, Any] = study.model_dump(include=_CARRIED_OVER)
    keys |= {key: _FIXED[key] for key in by_key}
    keys.update(
        predictors=list(own.columns),
        always_include=list(dict.fromkeys(t.column for t in state.plan.terms if t.forced)),
        exact_levels=list(categories.columns),
        reference={column: categories[column].cat.categories[0] for column in categories},
        transform={c: each for c, each in study.transform.items() if fold(c) in predictors},
        per=study.per,
        interactions=[pair for pair in study.interactions if predictors >= set(map(fold, pair))],
    )
    means = {site: real_means(table, keys) for site, table in tables.items()}
    return Draw(tables, keys, tables, means, [])


def _predictors(cohort: Cohort, state: RunState) -> pd.DataFrame:
    """Return a site's columns in their own units, with their gaps and the agreed levels."""
    references, columns = state.design.references, dict[str, Any]()
    terms = [term for term in state.plan.terms if not term.factors]
    for column in dict.fromkeys(term.column for term in terms):
        if column in references:
            levels = [term for term in terms if term.column == column]
            columns[column] = _category(cohort, references[column], levels)
        else:
            columns[column] = _numbers(cohort, column)
    return pd.DataFrame(columns)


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
    """Return the columns that are no predictors, by study key, as they are modelled."""
    table = cohort.table
    fixed = {"outcome": table.y, "offset": table.offset}
    for key, name in (("time", table.task.time), ("entry", table.task.entry)):
        if name:
            fixed[key] = table.raw.numbers[:, table.catalogue.find(name, key)]
    if table.clusters is not None:
        fixed["cluster"] = table.clusters.astype(float)
    return {key: values[cohort.rows] for key, values in fixed.items()}


def _with_a_column_for_each_term(study: Study, plan: Plan, whole: Draw) -> Draw:
    """Return the same rows with a column for each term, for methods that select single terms."""
    tables = {}
    for site, table in whole.tables.items():
        terms = {
            term.name: study.scale_of(term.column).apply(table[term.column].to_numpy())
            if term.level is None
            else (table[term.column] == term.level).to_numpy(float)
            for term in plan.terms
        }
        fixed = table.drop(columns=whole.keys["predictors"])
        tables[site] = pd.concat([pd.DataFrame(terms), fixed], axis=1)
    names = [term.name for term in plan.terms]
    keys = {key: value for key, value in whole.keys.items() if key not in _OF_WHOLE_COLUMNS}
    keys.update(predictors=names, always_include=[t.name for t in plan.terms if t.forced])
    if isinstance(study.aggregation, Groups):
        members = group_members(plan, study.aggregation)
        groups = {group: [names[j] for j in members[group]] for group in members}
        keys["aggregation"] = keys["aggregation"] | {"groups": groups}
    has_levels = bool(whole.keys["reference"])
    return Draw(tables, keys, tables, whole.means, [], whole_columns=whole if has_levels else None)
