"""What the table, the flow of rows and the methods paragraph say is true of the study."""

import re

import numpy as np
import pandas as pd
import pytest

from distsi_flower import load_results
from distsi_flower.report.flow import flow_of
from distsi_flower.report.lines import line_groups
from distsi_flower.results.study import record_of
from support import ROOT, fit, hospitals, methods_of


def steps(results):
    return {step.label: str(step.rows) for step, _ in flow_of(record_of(results)).steps()}


def lines_of(results, label):
    return next(lines for lines in line_groups(record_of(results)) if lines[0].label == label)


@pytest.fixture(scope="module")
def clustered():
    tables = {s: t.assign(patient=t.index // 2) for s, t in hospitals("poisson").items()}
    return fit(tables, "poisson", cluster="patient", always_include=["x3", "X4"])


def test_levels_follow_their_column_and_its_reference(clustered):
    heading, reference, *levels = lines_of(clustered, "ward")
    assert (heading.interval, heading.p_value) == ("overall, 2 df", "<0.0001")
    assert (reference.label, reference.estimate) == ("north", "1")
    for level in levels:
        estimate, uncorrected_limits = re.fullmatch(r"(.*) \((.*)\)", level.comparisons[0]).groups()
        expected = clustered.baselines["sandwich"].loc[f"ward={level.label}", "estimate"]
        assert float(estimate) == pytest.approx(np.exp(expected), abs=0.005)
        for shown, table in [
            (level.interval, clustered.table),
            (uncorrected_limits, clustered.baselines["sandwich"]),
        ]:
            limits = np.exp(table.loc[f"ward={level.label}", ["lower", "upper"]].tolist())
            assert list(map(float, shown.split(" to "))) == pytest.approx(limits, abs=0.005)
    assert [level.label for level in levels] == ["east", "west"]


def test_a_robust_study_says_only_what_is_true_of_it(clustered):
    summary = " ".join(clustered.summary().split())
    assert not re.search("Naive|Splitting|valid|Dispersion|not selected", summary)
    assert "980 rows of 490 patients" in summary
    methods = methods_of(clustered)
    for words in (
        "all the records of a random 75% of the site's patients",
        "sd(residuals after the always-included terms)",
        "with x3 and X4 always included",
        "compared with the reference level alone",
        "No dispersion parameter",
        "not been peer reviewed",
    ):
        assert words in methods


def test_the_spreadsheet_has_each_columns_reference_and_test(clustered, tmp_path):
    clustered.save(tmp_path)
    table = pd.read_csv(tmp_path / "coefficients.csv", index_col="term")
    west = table.loc["ward=west"]
    assert west[["column", "reference", "column_df"]].tolist() == ["ward", "north", 2]
    assert west["column_p_value"] == pytest.approx(clustered.tests.loc["ward", "p_value"], abs=0)
    assert table.index[table["always_included"]].tolist() == ["x3", "x4"]


def test_another_methods_results_replace_the_sites_estimates(clustered, tmp_path):
    old, path = load_results(ROOT / "tests/stored/format-1"), tmp_path / "site_estimates.csv"
    assert path in clustered.save(tmp_path)
    old.save(tmp_path)
    assert not path.exists()
    path.write_text("mine")
    old.save(tmp_path)
    assert path.read_text() == "mine"


def test_a_level_that_separates_is_named_as_left_out_of_the_test():
    tables = hospitals("binomial")
    for table in tables.values():
        table.loc[table["ward"] == "east", "y"] = 0
    results = fit(tables, "binomial", method="robust", always_include=["ward"])
    assert lines_of(results, "ward")[0].interval == "overall, 1 df"
    assert "terms that have no estimate: ward=east." in " ".join(results.summary().split())


@pytest.mark.parametrize("method", ["mle", "robust"])
def test_no_site_is_said_to_have_selected_a_forced_term(method):
    results = fit(hospitals(), method=method, predictors=["x0", "ward"], always_include=["ward"])
    as_in_release_0_1 = record_of(results).model_copy(deep=True)
    for row in as_in_release_0_1.coefficients:
        row.column = None
    for record in (record_of(results), as_in_release_0_1):
        assert {lines[0].sites for lines in line_groups(record)[1:]} == {"always"}
        assert line_groups(record)[0][0].sites == "3/3"


def test_a_model_fixed_beforehand_is_not_credited_to_the_lasso():
    results = fit(hospitals(), method="robust", predictors=["x0"], always_include=["x0"])
    assert "Lasso" not in methods_of(results)


def test_the_flow_counts_every_row_where_nothing_is_withheld():
    tables = hospitals()
    tables["a"].loc[:19, "x3"] = np.nan
    assert list(steps(fit(tables)).values()) == ["980", "20", "960", "720", "240"]


def test_the_flow_counts_a_part_that_is_not_used():
    """A site's three events all fall in its selecting part under some draws."""
    tables = hospitals("binomial")
    tables["a"]["y"] = 1 * (tables["a"].index < 3)
    flows = [steps(fit(tables, "binomial", seed=seed)) for seed in range(4)]
    assert {flow["Rows read at 3 sites"] for flow in flows} == {"980"}
    assert {flow.get("In a part that its site withheld") for flow in flows} == {None, "65"}


def test_the_flow_is_the_same_whatever_the_withheld_counts_are():
    def flow(few):
        tables = hospitals("binomial", rows=(260, 320, 400, 200))
        tables["d"]["y"] = 0
        extra = tables["a"][:few]
        tables["a"] = pd.concat([tables["a"], extra.assign(x3=np.nan), extra.assign(ward="roof")])
        return steps(fit(tables, "binomial", method="robust"))

    assert flow(1) == flow(2)
    assert list(flow(2).items())[:5] == [
        ("Rows read at 4 sites", "at least 1,181"),
        ("At 1 site that sat out", "at least 200"),
        ("Incomplete", "at least 1"),
        ("Left out by policy at 1 site, to protect patients", "not disclosed"),
        ("Rows used at 3 sites", "980"),
    ]


def test_results_of_release_0_1_claim_no_count_that_they_lack():
    flow = flow_of(record_of(load_results(ROOT / "tests/stored/format-1")))
    assert not flow.read.rows.is_exact
    assert flow.parts == []
