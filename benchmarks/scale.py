"""How time, memory and bytes grow with sites, rows and columns."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from distsi_flower import analyze
from distsi_flower.methods import METHODS
from distsi_flower.methods.answers import BySite
from distsi_flower.methods.fit import Fit, Problem
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.protocol.summaries import PartSummaryMessage
from distsi_flower.protocol.sums import Query
from distsi_flower.site.sums.likelihood import LikelihoodReply
from distsi_flower.stats.expansion import PartSummary, expand
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.sample import Sample

from .measure import LINEAR, Line, duration, in_new_process, medians, megabytes, once

_KEYS = {"outcome": "y", "family": "gaussian"}


def table(rows: int, columns: int, seed: int = 0) -> pd.DataFrame:
    """Ten strong effects, and an outcome `y`."""
    values = np.random.default_rng(seed).standard_normal((columns + 1, rows))
    values[-1] += 0.5 * values[:10].sum(axis=0)
    return pd.DataFrame(values.T, columns=[*(f"x{j:05}" for j in range(columns)), "y"], copy=False)


def central_solves() -> Iterator[Line]:
    for method in ("paper", "mle"):
        (few, _), (some, _), (many, peak) = (
            in_new_process(_central_solve, method, k) for k in (5, 50, 500)
        )
        beside = f"ten times 50 sites, at {duration(some)} (5 sites: {duration(few)})"
        work = f"Central solve, `{method}`, 100 terms, 500 sites"
        yield Line(work, duration(many), beside, many / some / 10, LINEAR)
        yield Line("Its peak memory", megabytes(peak), "1 GB", peak / 1e9, 1)


def _central_solve(method: str, sites: int) -> float:
    replies = {}
    for k in range(sites + 1):
        values = table(400, 100, k).to_numpy()
        part = Sample.of(
            FAMILIES["gaussian"], values[:, :-1], values[:, -1], np.zeros(400), has_intercept=True
        )
        lasso = fit_lasso(part, np.full(100, 30.0)) if k else None
        summary = PartSummary(expand(part, np.zeros(100)), lasso)
        message = PartSummaryMessage.of(summary, mle_is_absent=False, decided=None)
        replies[str(k)] = {
            "likelihood": LikelihoodReply(parts={"selecting" if k else "held_out": message})
        }
    terms = tuple(Term(column=str(j)) for j in range(100))
    query = Query(Plan.model_construct(terms=terms, has_intercept=True), tuple(range(100)))
    problem = Problem(query, {}, fixed_dispersion=1, level=0.9, is_union=True)
    summaries = BySite(query, replies)
    fit = Fit(problem, problem.model(summaries), summaries, summaries)
    solve = partial(METHODS[method].correct, fit)
    return medians(solve, budget=1)[0]


def wide_table() -> Iterator[Line]:
    matrix = 8 * 2000 * 50_000
    for method in ("paper", "mle", "window"):
        seconds, peak = in_new_process(_wide, method)
        ours = f"{megabytes(peak)}, in {duration(seconds)}"
        beside = f"the matrix, {megabytes(matrix)}"
        yield Line(f"Peak memory, 2,000 × 50,000, `{method}`", ours, beside, peak / matrix, 3)


def _wide(method: str) -> float:
    tables = {"a": table(2000, 50_000)}
    return once(partial(analyze, tables, **_KEYS, method=method, penalty={"multiplier": 0.45}))


def bytes_sent() -> Iterator[Line]:
    def after_describe(rows: int, columns: int) -> int:
        with tempfile.TemporaryDirectory() as logs:
            results = analyze({"a": table(rows, columns)}, **_KEYS, site_logs=logs)
            entries = Path(logs, "a.sent.log").read_text().split("\n\n")[1:-1]
        assert len(results.table) == 10
        return sum(
            len(json.dumps(json.loads(each.partition("\n")[2]), separators=(",", ":")))
            for each in entries
        )

    small, large = after_describe(2000, 20), after_describe(20_000, 2000)
    work = "Bytes after the describe round, 20,000 × 2,000"
    yield Line(
        work, f"{large:,}", f"2,000 × 20 with the same ten terms, {small:,}", large / small, 1.05
    )
