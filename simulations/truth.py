"""What an interval is meant to cover. It is found with statsmodels, and not with our solvers."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from distsi_flower.report.results import Results
from distsi_flower.stats.arrays import Floats


def selected_model_truth(
    results: Results, tables: Mapping[str, pd.DataFrame], means: Mapping[str, Floats]
) -> pd.Series:
    """The coefficients of the selected model, fitted to each row's true mean."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    study, table = results.study, results.table
    terms = table.index[table["status"] != "aliased with other terms"]
    if terms.empty:
        return pd.Series(index=terms, dtype=float)
    rows = pd.concat(tables)
    columns = [_term_values(rows, term) for term in terms]
    if study.intercept == "site":
        columns += [rows.index.get_level_values(0) == site for site in tables]
    model = GLM(
        np.concatenate([means[site] for site in tables]),
        np.column_stack(columns).astype(float),
        getattr(families, study.family.capitalize())(),
        offset=rows[study.offset].to_numpy() if study.offset else None,
    )
    with warnings.catch_warnings():
        # When the model holds every true effect it fits the means exactly, which is no fault here.
        warnings.simplefilter("ignore")
        return pd.Series(model.fit(scale=1.0, tol=1e-10).params[: len(terms)], index=terms)


def covers(table: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """For each term that has an interval, whether it holds the truth."""
    answered = table[table["status"] == "ok"]
    return truth[answered.index].between(answered["lower"], answered["upper"])


def _term_values(rows: pd.DataFrame, term: str) -> np.ndarray:
    if term in rows:
        return rows[term].to_numpy()
    column, level = term.split("=", 1)
    return (rows[column].astype(str) == level).to_numpy()
