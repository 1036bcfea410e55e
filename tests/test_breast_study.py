"""The worked study of docs/survival.md. To rewrite the page's output, run this file."""

import re
import runpy
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from patsy import dmatrix
from statsmodels.duration.hazard_regression import PHReg

from distsi_flower import analyze, load_study
from distsi_flower.results.study import record_of
from support import ROOT, distance

PAGE = ROOT / "docs" / "survival.md"
STUDY = ROOT / "configs" / "breast.yaml"
OUTPUT = re.compile(r"(?s)(?<=<!-- output -->\n```text\n).*?(?=```)")


def prepared_study(folder):
    script, file = str(ROOT / "configs" / "prepare_breast.py"), folder / "breast.csv"
    with patch.object(sys, "argv", [script, str(file)]):
        runpy.run_path(script)
    return load_study(STUDY, **{"sites.file": file})


def headline_and_table(results):
    blocks = str(results.summary()).strip().split("\n\n")[:2]
    return "".join(f"{line.rstrip()}\n" for line in "\n\n".join(blocks).splitlines())


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return prepared_study(tmp_path_factory.mktemp("breast"))


def test_the_page_shows_the_study_and_its_output(study):
    page, results = PAGE.read_text("utf-8"), analyze(study)
    assert re.sub(r"(?m)^#.*\n", "", STUDY.read_text()) in page
    assert OUTPUT.search(page)[0] == headline_and_table(results), f"Run `python {__file__}`."

    # What the prose says of the result.
    assert results.sites["rows"].to_dict() == {"germany": 686, "rotterdam": 1546}
    assert results.table.loc["hormon", "upper"] < 0
    assert "log1p(er)" not in results.table.index
    assert record_of(results).site_estimates["log1p(pgr)"].i_squared > 0.9
    assert results.proportional_hazards["p_value"].idxmin() == "pgr"
    assert any("not look proportional" in warning for warning in results.warnings)


def test_the_fit_is_that_of_statsmodels_on_the_pooled_rows(study):
    results = analyze(study)
    rows = pd.read_csv(study.sites.file).query("nodes >= 1")
    low, *inner, high = record_of(results).knots["age"]
    terms = {
        "hormon": rows["hormon"],
        "meno": rows["meno"],
        "size=20-50": rows["size"] == "20-50",
        "size=>50": rows["size"] == ">50",
        "grade3": rows["grade3"],
        "log(nodes)": np.log(rows["nodes"]),
        "log1p(pgr)": np.log1p(rows["pgr"]),
    }
    # Another basis for the same curves, so only the other terms' coefficients can be compared.
    curves = dmatrix(f"cr(age, knots={inner}, lower_bound={low}, upper_bound={high}) - 1", rows)
    x = np.column_stack([*terms.values(), curves[:, 1:]]).astype(float)
    fit = PHReg(rows["days"], x, rows["event"], strata=rows["site"], ties="efron").fit()
    expected = pd.DataFrame({"estimate": fit.params, "std_error": fit.bse})[: len(terms)]
    expected.index = list(terms)

    # Under this policy neither site can split, so the strata are the sites.
    model = [name for name in rows.columns[3:] if name != "er"]
    keys = {"predictors": model, "always_include": model, "transform": dict(study.transform)}
    del keys["transform"]["er"]
    unsplit = analyze(study, policy={"min_rows": 600}, **keys)
    assert distance(unsplit.baselines["naive"].loc[list(terms)], expected) < 1e-4
    # The study itself has two strata at each site.
    assert distance(results.baselines["naive"].loc[list(terms)], expected) < 0.25


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        printed = headline_and_table(analyze(prepared_study(Path(folder))))
    PAGE.write_text(OUTPUT.sub(lambda _: printed, PAGE.read_text("utf-8")), "utf-8")
