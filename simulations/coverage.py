"""How often intervals hold the truth, over repeated draws from a design."""

from typing import Any

import numpy as np
import pandas as pd

from distsi_flower.engines.local import analyze

from .designs import PaperDesign, RareLevels, UnlikeHospitals
from .truth import covers, selected_model_truth


def coverage(
    design: PaperDesign | RareLevels | UnlikeHospitals, *, runs: int, seed: int = 0, **keys: Any
) -> pd.DataFrame:
    """For the corrected, naive and splitting intervals at 90%: coverage, its Monte Carlo
    standard error, and the geometric mean length as a multiple of the naive interval's.
    """
    tallies = []
    for run in range(runs):
        draw = design.draw(np.random.default_rng([seed, run]))
        results = analyze(draw.tables, outcome="y", level=0.9, seed=run, **draw.keys | keys)
        truth = selected_model_truth(results, draw.tables, draw.means)
        for name, table in {"corrected": results.table, **results.baselines}.items():
            hits = covers(table, truth)
            stretch = np.log(table["std_error"] / results.baselines["naive"]["std_error"])
            tallies.append((name, hits.sum(), len(hits), stretch.sum()))
    by_run = pd.DataFrame(tallies, columns=["intervals", "hits", "count", "stretch"])
    return pd.DataFrame({name: _summarise(runs) for name, runs in by_run.groupby("intervals")}).T


def _summarise(runs: pd.DataFrame) -> pd.Series:
    count = runs["count"].sum()
    share = runs["hits"].sum() / count
    # Intervals of one run are dependent, so the run is the unit of error.
    error = np.linalg.norm(runs["hits"] - share * runs["count"]) / count
    length = np.exp(runs["stretch"].sum() / count)
    return pd.Series({"coverage": share, "std_error": error, "length": length})
