"""This module builds a run's terms on the rows of its population, as the manual defines them.

Knots and filling values differ from run to run, so they come from the run's own results. Nothing
here uses the code by which a site builds its terms.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
import pandas as pd

from distsi_flower.record import ResultsRecord
from distsi_flower.settings.term_keys import MISSING, of_column
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats

Terms = dict[str, Floats]

_TRANSFORMS: dict[str | None, Callable[[Floats], Floats]] = {
    None: np.asarray,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}


def with_terms(
    record: ResultsRecord, population: Mapping[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Return each table as the run's selected terms, and its offset.

    If a run drew none of a column's few gaps, its coefficient is still the effect among those who
    have a value. So the tables also have every indicator of missing cells that the run lacks.
    """
    tables = {site: _with_terms(record, table) for site, table in population.items()}
    selected = [row.term for row in record.coefficients]
    varies = pd.concat([table.max() > table.min() for table in tables.values()], axis=1).any(axis=1)
    idle = varies.index[~varies].difference([*selected, record.study.offset or ""])
    return {site: table.drop(columns=idle) for site, table in tables.items()}


def _with_terms(record: ResultsRecord, table: pd.DataFrame) -> pd.DataFrame:
    pairs = {fold(":".join(pair)): pair for pair in record.study.interactions}
    spellings = {fold(row.column or ""): row.column or "" for row in record.coefficients}

    @cache
    def terms_of(key: str) -> Terms:
        if key not in pairs:
            return _main_terms(record, table, spellings[key])
        first, second = (terms_of(fold(column)) for column in pairs[key])
        return {f"{a}:{b}": first[a] * second[b] for a in first for b in second}

    terms = {row.term: terms_of(fold(row.column or ""))[row.term] for row in record.coefficients}
    for key, column in spellings.items():
        if (gaps := f"{column}={MISSING}") in terms_of(key):
            terms[gaps] = terms_of(key)[gaps]
    if offset := record.study.offset:
        terms[offset] = table[offset].to_numpy()
    return pd.DataFrame(terms, index=table.index)


def _main_terms(record: ResultsRecord, table: pd.DataFrame, column: str) -> Terms:
    if column not in table:
        # The population holds this column as its terms already.
        own = [row.term for row in record.coefficients if row.column == column]
        return {term: table[term].to_numpy() for term in own}
    cells = table[column]
    gaps: Terms = {f"{column}={MISSING}": np.asarray(cells.isna(), dtype=float)}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        levels = pd.get_dummies(cells, prefix=column, prefix_sep="=", dtype=float)
        return {name: levels[name].to_numpy() for name in levels.columns} | gaps
    transform = of_column(record.study.transform, column)
    step = of_column(record.study.per, column) or 1
    name = record.study.scale_of(column).label(column)
    values = _TRANSFORMS[transform](cells.to_numpy(float)) / step
    # A run has no filling value if its only gaps are whole sites, where any constant will do.
    fill = _TRANSFORMS[transform](np.array(record.fills.get(column, 1.0))) / step
    terms = {name: np.where(np.isnan(values), fill, values)}
    knots = _TRANSFORMS[transform](np.array(record.knots.get(column, []))) / step
    stem = name if step == 1 else f"({name})"
    for k in range(len(knots) - 2):
        terms[stem + "'" * (k + 1)] = _bend(terms[name], knots, k)
    return terms | gaps


def _bend(x: Floats, knots: Floats, k: int) -> Floats:
    """Return a restricted cubic spline's term, as a sum of three truncated cubes."""
    own, before, last = (np.maximum(x - knot, 0) ** 3 for knot in knots[[k, -2, -1]])
    tail = last * (knots[-2] - knots[k]) - before * (knots[-1] - knots[k])
    return np.asarray((own + tail / (knots[-1] - knots[-2])) / (knots[-1] - knots[0]) ** 2)
