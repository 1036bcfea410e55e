"""Whole studies against a separate dense implementation, and against the authors' code."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

from distsi_flower import analyze, load_study
from distsi_flower.stats import inference
from distsi_flower.stats.barrier import unit_free_scale
from distsi_flower.stats.expansion import expand
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.local_fit import fit_locally
from distsi_flower.stats.lottery import solve_resampled
from distsi_flower.stats.part import Part
from distsi_flower.stats.selective import solve_paper
from distsi_flower.stats.wald import pearson_dispersion
from support import REFERENCE, distance


def recorded(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def expected(name, key="coefficients"):
    return pd.DataFrame(recorded(name)[key]).set_index("term")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("paper-gaussian", 1e-4),
        ("mle-gaussian", 1e-4),
        ("paper-binomial", 0.01),
        ("mle-binomial", 0.01),
        ("mle-poisson", 0.01),
        ("paper-vote", 1e-4),
        ("mle-vote", 1e-4),
        ("window-gaussian", 0.05),
        ("window-binomial", 0.05),
        ("window-no-holdout", 0.05),
        ("window-vote", 0.05),
    ],
)
def test_study_matches_its_reference(name, tolerance):
    results = analyze(load_study(REFERENCE / f"{name}.yaml"))
    reference = expected(name)
    columns = ["estimate", "std_error", "lower", "upper"]
    assert distance(results.table, reference, columns) < tolerance
    assert results.pvalues.to_numpy() == pytest.approx(reference["p_value"], abs=tolerance)
    assert results.dispersion == pytest.approx(recorded(name)["dispersion"], rel=tolerance)


def test_paper_matches_the_authors_code_given_their_barrier_scale(monkeypatch):
    study = load_study(REFERENCE / "paper-gaussian.yaml")
    authors = expected("paper-gaussian", "authors")
    columns = ["estimate", "std_error"]
    assert distance(analyze(study).table, authors, columns) > 0.01
    monkeypatch.setattr(inference, "solve_paper", partial(solve_paper, barrier_scale=np.sqrt))
    assert distance(analyze(study).table, authors, columns) < 1e-3


@pytest.mark.parametrize("name", ["gaussian", "binomial", "no-holdout", "vote"])
def test_each_sites_windows_match(name, tmp_path):
    analyze(load_study(REFERENCE / f"window-{name}.yaml")).save(tmp_path)
    ours = json.loads((tmp_path / "results.json").read_text())["windows"]
    for site, theirs in recorded(f"window-{name}")["windows"].items():
        for j, term in enumerate(theirs["terms"]):
            part = next(each for each in ours[term] if (each["site"] or "holdout") == site)
            lower = part["below"] and part["estimate"] - part["below"]
            upper = part["above"] and part["estimate"] + part["above"]
            wanted = [theirs[key][j] for key in ("estimate", "sd", "lower", "upper")]
            assert [part["estimate"], part["sd"], lower, upper] == pytest.approx(
                wanted, abs=0.05 * part["sd"]
            )


@pytest.mark.parametrize(
    ("key", "scale", "tolerance"),
    [("coefficients", unit_free_scale, 1e-4), ("authors", np.sqrt, 1e-3)],
)
def test_one_repeat_of_the_lottery_matches(key, scale, tolerance):
    table = pd.read_csv(REFERENCE / "scaled.csv").drop(columns="site")
    y, rows = table.pop("y").to_numpy(), np.arange(len(table))
    part = Part.of(FAMILIES["gaussian"], table.to_numpy(), y, 0 * y, has_intercept=False)
    samples = [part.on_rows(rows % 5 < 3), part.on_rows(rows % 5 >= 2)]
    fits = [fit_lasso(each, np.full(table.shape[1], 0.0033 * each.rows)) for each in samples]
    columns = np.flatnonzero(np.any([fit.coefficients for fit in fits], axis=0))
    whole, terms = expand(part.on(columns), fit_locally(part.on(columns))[0]), columns >= 0
    values, variances = solve_resampled(
        whole,
        [fit.on(columns) for fit in fits],
        0.6,
        pearson_dispersion([whole], terms),
        terms=terms,
        free=~terms,
        barrier_scale=scale,
    )
    ours = pd.DataFrame(
        {"estimate": values, "std_error": np.sqrt(variances)}, table.columns[columns]
    )
    assert distance(ours, expected("resampled", key)) < tolerance
