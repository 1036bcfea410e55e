"""The dense implementations against the results recorded in tests/reference."""

import ast
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import dense
import dense_joint
import dense_robust
from distsi_flower import analyze, load_study
from support import REFERENCE, distance

STUDIES = [
    study.stem
    for method in ("mle", "paper", "window")
    for study in sorted(REFERENCE.glob(f"{method}-*.yaml"))
]


def analyze_densely(name):
    keys = yaml.safe_load((REFERENCE / f"{name}.yaml").read_text())
    sites = keys.pop("sites")
    assert keys.pop("holdout") == 0
    rows = pd.read_csv(REFERENCE / sites["file"])
    return dense.analyze(dict(list(rows.groupby(rows.pop(sites["split_by"])))), **keys)


def assert_p_values_agree(name, table, reference):
    """The records end at nine decimals, so the product's smaller p-values are held to these."""
    p_values = table["p_value"].to_dict()
    assert p_values == pytest.approx(reference["p_value"].to_dict(), rel=1e-3, abs=5e-10)
    products = analyze(load_study(REFERENCE / f"{name}.yaml")).pvalues.to_dict()
    assert products == pytest.approx(p_values, rel=0.005, abs=0)


@pytest.mark.parametrize("name", STUDIES)
def test_it_reproduces_the_recorded_result(name):
    analysis, recorded = analyze_densely(name), json.loads((REFERENCE / f"{name}.json").read_text())
    reference = pd.DataFrame(recorded["coefficients"]).set_index("term")
    assert distance(analysis.table, reference, ["estimate", "std_error", "lower", "upper"]) < 1e-4
    assert_p_values_agree(name, analysis.table, reference)
    assert analysis.dispersion == pytest.approx(recorded["dispersion"], rel=1e-8)
    assert analysis.windows.keys() == recorded.get("windows", {}).keys()
    for site, windows in analysis.windows.items():
        wanted = pd.DataFrame(recorded["windows"][site]).set_index("terms").astype(float)
        wanted = wanted.fillna({"lower": -np.inf, "upper": np.inf})
        assert windows.to_numpy() == pytest.approx(wanted.to_numpy(), abs=1e-4 * wanted["sd"].min())


@pytest.mark.parametrize("name", sorted(study.stem for study in REFERENCE.glob("joint-*.yaml")))
def test_the_dense_joint_selection_reproduces_the_recorded_result(name):
    keys = yaml.safe_load((REFERENCE / f"{name}.yaml").read_text())
    rows, levels = pd.read_csv(REFERENCE / keys.pop("sites")["file"]), keys.pop("reference")
    rows = pd.get_dummies(rows, columns=list(levels), prefix_sep="=", dtype=float)
    rows = rows.drop(columns=[f"{column}={level}" for column, level in levels.items()])
    del keys["outcome"], keys["method"], keys["selection"]
    analysis = dense_joint.analyze(dict(list(rows.groupby(rows.pop("site")))), **keys)

    recorded = json.loads((REFERENCE / f"{name}.json").read_text())
    reference = pd.DataFrame(recorded["coefficients"]).set_index("term")
    assert distance(analysis.table, reference, reference.columns.drop("p_value")) < 1e-5
    assert_p_values_agree(name, analysis.table, reference)
    tests = {test["column"]: test["p_value"] for test in recorded["tests"]}
    assert analysis.tests == pytest.approx(tests, rel=1e-5, abs=0)
    assert (analysis.phi, analysis.stamp) == (pytest.approx(recorded["phi"]), recorded["stamp"])


@pytest.mark.parametrize("module", [dense, dense_robust, dense_joint])
def test_it_imports_nothing_of_the_product(module):
    imported = set()
    for node in ast.walk(ast.parse(Path(module.__file__).read_text())):
        if isinstance(node, ast.Import):
            imported |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module)
    packages = {name.partition(".")[0] for name in imported}
    libraries = {"dataclasses", "functools", "hashlib", "numpy", "pandas", "scipy", "statsmodels"}
    assert packages <= libraries | {"dense", "dense_robust"}
