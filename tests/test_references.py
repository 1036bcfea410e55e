"""Whole studies against a separate dense implementation, and against the authors' code."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

from distsi_flower import analyze, load_study
from distsi_flower.stats import inference
from distsi_flower.stats.selective import solve_paper
from support import REFERENCE, distance


def expected(name, key="coefficients"):
    return pd.DataFrame(json.loads((REFERENCE / f"{name}.json").read_text())[key]).set_index("term")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("paper-gaussian", 1e-4),
        ("mle-gaussian", 1e-4),
        ("paper-binomial", 0.01),
        ("mle-binomial", 0.01),
        ("mle-poisson", 0.01),
    ],
)
def test_study_matches_its_reference(name, tolerance):
    results = analyze(load_study(REFERENCE / f"{name}.yaml"))
    reference = expected(name)
    columns = ["estimate", "std_error", "lower", "upper"]
    assert distance(results.table, reference, columns) < tolerance
    assert results.pvalues.to_numpy() == pytest.approx(reference["p_value"], abs=tolerance)
    dispersion = json.loads((REFERENCE / f"{name}.json").read_text())["dispersion"]
    assert results.dispersion == pytest.approx(dispersion, rel=tolerance)


def test_paper_matches_the_authors_code_given_their_barrier_scale(monkeypatch):
    study, authors = (
        load_study(REFERENCE / "paper-gaussian.yaml"),
        expected("paper-gaussian", "authors"),
    )
    columns = ["estimate", "std_error"]
    assert distance(analyze(study).table, authors, columns) > 0.01
    monkeypatch.setattr(inference, "solve_paper", partial(solve_paper, barrier_scale=np.sqrt))
    assert distance(analyze(study).table, authors, columns) < 1e-3
