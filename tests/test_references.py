"""Whole studies against the results recorded in tests/reference, and against the authors' code."""

import json

import numpy as np
import pandas as pd
import pytest

from distsi_flower import analyze, load_study
from distsi_flower.methods import METHODS
from distsi_flower.methods.paper import Paper
from distsi_flower.results.study import record_of
from distsi_flower.stats import pooled_fit
from distsi_flower.stats.estimates import pearson_dispersion
from distsi_flower.stats.expansion import expand
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.fit import fit_locally
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.lottery import solve_resampled
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.selective_mle import unit_free_scale
from support import REFERENCE, distance


def recorded(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def expected(name, key="coefficients"):
    return pd.DataFrame(recorded(name)[key]).set_index("term")


def assert_p_values_match(results, reference):
    """Each by its size. The records end at nine decimals, and `test_dense.py` goes further."""
    wanted = pytest.approx(reference["p_value"].to_dict(), rel=0.005, abs=5e-10)
    assert results.pvalues.to_dict() == wanted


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
        ("window-gaussian", 1e-3),
        ("window-binomial", 1e-3),
        ("window-no-holdout", 1e-3),
        ("window-vote", 1e-3),
    ],
)
def test_study_matches_its_reference(name, tolerance):
    results = analyze(load_study(REFERENCE / f"{name}.yaml"))
    reference = expected(name)
    columns = ["estimate", "std_error", "lower", "upper"]
    assert distance(results.table, reference, columns) < tolerance
    assert_p_values_match(results, reference)
    assert results.dispersion == pytest.approx(recorded(name)["dispersion"], rel=tolerance)


def test_paper_matches_the_authors_code_given_their_barrier_scale(monkeypatch):
    study = load_study(REFERENCE / "paper-gaussian.yaml")
    authors = expected("paper-gaussian", "authors")
    columns = ["estimate", "std_error"]
    assert distance(analyze(study).table, authors, columns) > 0.01
    monkeypatch.setitem(METHODS, "paper", Paper(barrier_scale=np.sqrt))
    assert distance(analyze(study).table, authors, columns) < 1e-3


def gap_between_windows(name, reach=np.inf):
    """The largest gap from the recorded windows, in sds, with all cut at `reach` sds from T."""
    ours, gaps = record_of(analyze(load_study(REFERENCE / f"{name}.yaml"))).windows, []
    for site, theirs in recorded(name)["windows"].items():
        for j, term in enumerate(theirs["terms"]):
            [part] = (each for each in ours[term] if (each.site or "holdout") == site)
            estimate, sd, lower, upper = (
                theirs[k][j] for k in ("estimate", "sd", "lower", "upper")
            )
            gaps += [(part.estimate - estimate) / sd, part.sd / sd - 1]
            for room, end in ((part.below, lower), (part.above, upper)):
                assert (room is None) == (end is None)
                if end is not None:
                    gaps.append(min(room / sd, reach) - min(abs(end - estimate) / sd, reach))
    return np.abs(gaps).max()


@pytest.mark.parametrize("name", ["window-gaussian", "window-no-holdout", "window-vote"])
def test_each_sites_windows_match(name):
    assert gap_between_windows(name) < 1e-6


def test_each_sites_logistic_windows_match(monkeypatch):
    # The record is at the pooled MLE, and our rounds stop just short of it. That shows only in far
    # ends, such as one 130 sds out, and a normal density underflows at 40.
    assert gap_between_windows("window-binomial", reach=40) < 1e-3
    monkeypatch.setattr(pooled_fit, "CONVERGED", 1e-6)
    assert gap_between_windows("window-binomial") < 1e-6


@pytest.mark.parametrize(
    ("key", "scale", "tolerance"),
    [("coefficients", unit_free_scale, 1e-4), ("authors", np.sqrt, 1e-3)],
)
def test_one_repeat_of_the_lottery_matches(key, scale, tolerance):
    table = pd.read_csv(REFERENCE / "scaled.csv").drop(columns="site")
    y, rows = table.pop("y").to_numpy(), np.arange(len(table))
    part = Sample.of(FAMILIES["gaussian"], table.to_numpy(), y, 0 * y, has_intercept=False)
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


@pytest.mark.parametrize(
    "name",
    [
        *(f"robust-{each}" for each in ("gaussian", "binomial", "poisson", "cox")),
        *(f"joint-{each}" for each in ("gaussian", "binomial", "cox", "visits")),
    ],
)
def test_robust_matches_its_reference(name):
    tolerance = 0.002 if name.endswith("gaussian") else 0.02
    results, reference = analyze(load_study(REFERENCE / f"{name}.yaml")), expected(name)
    assert (
        distance(results.table, reference, ["estimate", "std_error", "lower", "upper"]) < tolerance
    )
    assert_p_values_match(results, reference)
    sandwich = reference[["pooled", "sandwich_std_error"]].set_axis(
        ["estimate", "std_error"], axis=1
    )
    assert distance(results.baselines["sandwich"], sandwich) < tolerance
    assert results.tests.reset_index().to_dict("records") == [
        test | {"p_value": pytest.approx(test["p_value"], rel=tolerance, abs=0)}
        for test in recorded(name)["tests"]
    ]
    phi = recorded(name).get("phi")
    assert record_of(results).joint_dispersion == (phi and pytest.approx(phi, rel=1e-9))
