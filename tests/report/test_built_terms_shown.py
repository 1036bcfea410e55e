"""What every view says of a Cox model, and of criteria, curves, interactions and missing cells."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from distsi_flower import load_results, lottery
from distsi_flower.report.curves import curve_plot
from distsi_flower.report.flow import flow_of, site_table
from distsi_flower.report.lines import line_groups
from distsi_flower.report.wording import notes
from distsi_flower.results.study import record_of
from support import fit, hospitals, methods_of


def steps(results):
    return {step.label: str(step.rows) for step, _ in flow_of(record_of(results)).steps()}


def said(results):
    return " ".join(results.summary().split())


def by_site(results, heading):
    headings, rows = site_table(record_of(results))
    return [row[headings.index(heading)] for row in rows]


@pytest.fixture(scope="module")
def tables():
    tables = hospitals("cox", columns=4)
    for table in tables.values():
        table["age"] = 30 + table.index % 60
        table["crp"] = np.exp(table.pop("x3"))
        table["x1"] = table["x1"].mask(table.index % 7 == 0)
        table["visit"] = np.where(table.index % 11 == 0, np.nan, table.index % 5)
    return tables


@pytest.fixture(scope="module")
def cox(tables):
    return fit(
        tables,
        "cox",
        time="days",
        where={"age": {"min": 40}, "visit": {"max": 3}},
        exclude=["visit"],
        transform={"crp": "log"},
        per={"crp": np.log(2).item()},
        splines={"age": [45, 60, 80]},
        interactions=[["x0", "ward"]],
        incomplete="indicate",
        always_include=["age", "crp", "x1", "ward:x0"],
    )


def test_the_flow_and_the_events_are_those_of_the_files(tables, cox):
    rows, is_eligible = pd.concat(tables), "age >= 40 and visit <= 3"
    kept = rows.query(is_eligible)
    assert list(steps(cox).items())[:7] == [
        ("Rows read at 3 sites", "980"),
        ("Not eligible, for one reason or more", str(980 - len(kept))),
        ("of which, failed “age at least 40”", str((rows["age"] < 40).sum())),
        ("of which, failed “visit at most 3”", str((~(rows["visit"] <= 3)).sum())),
        ("of which, for want of a value", str(rows["visit"].isna().sum())),
        ("Incomplete: no y or no days", "0"),
        ("Rows used at 3 sites", str(len(kept))),
    ]
    assert by_site(cox, "Events") == [str(n) for n in kept.groupby(level=0)["y"].sum()]
    assert f"at 3 sites, with {kept['y'].sum()} events" in said(cox)


def test_each_row_says_what_it_is_the_effect_of(cox):
    groups = {lines[0].label: lines for lines in line_groups(record_of(cox))}
    fill = record_of(cox).fills["x1"]
    assert [line.label for line in groups["x1"]] == ["x1", "x1", f"(missing), against {fill:g}"]
    assert [line.label for line in groups["x0:ward"][1:]] == ["x0:ward=east", "x0:ward=west"]
    for label in ("x0 (at ward = north)", "ward (at x0 = 0)", "x0:ward", "age (spline)"):
        assert groups[label][0].sites == "always"
    for words in ("multiplying crp by 2.", "no cure for confounding", "mean little"):
        assert words in said(cox)
    assert "No curve" not in said(cox)
    assert "No curve is drawn for age" in notes(record_of(cox).model_copy(update={"curves": {}}))[4]
    assert "age'" not in [label.get_text() for label in cox.plot().axes[0].get_yticklabels()]


def test_the_methods_paragraph_states_the_model_and_each_key(cox):
    methods = methods_of(cox)
    for words in (
        "the time to y (days) by Cox regression, stratified by site",
        "Efron",
        "λ = 1 · √(events / n)",
        "age at least 40; visit at most 3",
        "crp as log(crp)/0.693",
        "knots at 45, 60 and 80.",
        "interaction of x0 with ward",
        "missing-indicator",
        "which ignores the selection",
    ):
        assert words in methods
    assert not any(words in methods for words in ("intercept", "dispersion", " complete rec"))


def test_every_view_has_the_tests_of_proportional_hazards(cox, tmp_path):
    cox.save(tmp_path)
    p_value = cox.proportional_hazards.loc["age", "p_value"]
    assert f"age 2 {p_value:.{4 if p_value < 0.1 else 2}f}" in said(cox)
    page = (tmp_path / "report.html").read_text()
    for view in (said(load_results(tmp_path)), cox._repr_html_(), page):
        assert "These tests ignore the selection" in view
    assert "band do not allow for the selection" in page


def test_a_curve_is_drawn_on_its_axes_with_its_band_and_knots(cox):
    record = record_of(cox)
    curve, axes = record.curves["age"], curve_plot(record, "age").axes[0]
    assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([curve.x, curve.estimates]))
    assert axes.lines[-1].get_xdata().tolist() == [45, 60, 80]
    band = axes.collections[0].get_paths()[0].vertices
    limits = curve.estimates[0] + norm.ppf([0.025, 0.975]) * curve.std_errors[0]
    assert np.unique(band[band[:, 0] == curve.x[0], 1]) == pytest.approx(limits)
    labels = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert np.exp(axes.get_yticks()) == pytest.approx(labels)


def test_no_view_tells_one_withheld_patient_from_two():
    def shown(few):
        tables = hospitals("cox", columns=2)
        for table in tables.values():
            table["age"] = np.where(table.index < 20, 10.0, 50)
        tables["a"].loc[: few - 1, "age"] = np.nan
        tables["b"]["y"] = 1 * (tables["b"].index < 320 - few)
        keys = {"where": {"age": {"min": 18}}, "exclude": ["age"], "predictors": ["x0"]}
        results = fit(tables, "cox", time="days", **keys)
        return said(results).partition(" Term ")[0], steps(results), by_site(results, "Events")

    headline, flow, events = shown(1)
    assert (headline, flow, events) == shown(2)
    assert "with at most" in headline
    assert flow["of which, for want of a value"] == "at least 1"
    assert events[1] == "all or nearly all"


def test_a_transformed_outcome_and_the_criteria_are_stated_in_a_study_and_a_lottery(tmp_path):
    table = hospitals(columns=2)["a"].assign(y=lambda t: np.exp(t["y"]))
    keys = {"transform": {"y": "log"}, "where": {"ward": {"not": ["east"]}}}
    drawn = lottery(table, outcome="y", family="gaussian", repeats=2, **keys)
    for results in (drawn, fit({"a": table}, **keys)):
        results.save(tmp_path)
        assert "log(y):" in said(results)
        assert "criterion: ward not east." in (tmp_path / "report.html").read_text()


def test_a_ratio_beyond_a_float_is_not_shown_as_infinite(tmp_path):
    tables = {s: t.assign(x0=t["x0"] * 1e-6) for s, t in hospitals("binomial", columns=2).items()}
    results = fit(tables, "binomial")
    line = line_groups(record_of(results))[0][0]
    assert float(line.estimate[4:-1]) == pytest.approx(results.params["x0"], rel=1e-5)
    assert "inf" not in said(results)
    assert "`per`" in said(results)
    results.save(tmp_path)
    table = pd.read_csv(tmp_path / "coefficients.csv", index_col="term")
    assert table["odds_ratio_upper"].isna().tolist() == (table.index == "x0").tolist()


def test_with_cluster_small_counts_and_patients_left_out_are_described_truly():
    tables = {s: t.assign(patient=t.index // 10) for s, t in hospitals(columns=2).items()}
    tables["a"].loc[:4, "x1"] = np.nan
    results = fit(tables, cluster="patient")
    assert by_site(results, "Incomplete rows dropped")[0] == "of <3 patients"
    for text in (" ".join(results.warnings), methods_of(results)):
        assert "mix of complete and incomplete rows" in text
    assert "rare value" not in " ".join(results.warnings)


def test_only_a_column_with_values_is_said_to_be_constant_at_a_site():
    tables = hospitals(columns=3)
    tables["a"] = tables["a"].drop(columns="x0")
    tables["b"].loc[:29, "x1"] = np.nan
    tables["c"]["x2"] = 1.5
    results = fit(tables, incomplete="indicate", always_include=["x0", "x1", "x2"])
    [warning] = [each for each in results.warnings if each.startswith("Constant at some")]
    assert warning.endswith(": 'x2' at 'c'.")
