"""Where a term drops out of the fit, no other is printed under a label that is no longer true."""

import numpy as np
import pytest

from distsi_flower.record import MISLABELLED
from distsi_flower.report.lines import line_groups
from distsi_flower.results.study import record_of
from support import advised, fit, hospitals, warned

CROSSED = {
    "predictors": ["arm", "ward"],
    "interactions": [["arm", "ward"]],
    "always_include": ["arm:ward"],
    "reference": {"arm": "ctl", "ward": "north"},
}
EFFECTS = {"east": -5, "north": 0, "west": -20}


def trial(empty):
    """The drug's effect differs by ward, and the `empty` cell has no patient."""
    tables = {}
    for site, table in hospitals().items():
        table["arm"] = np.where(table.index % 2, "drug", "ctl")
        table["y"] += (table["arm"] == "drug") * table["ward"].map(EFFECTS)
        tables[site] = table[(table["arm"] != empty[0]) | (table["ward"] != empty[1])]
    return tables


def having(results, status):
    return set(results.table.index[results.table["status"] == status])


@pytest.mark.parametrize("selection", ["sites", "joint"])
@pytest.mark.parametrize("arm", ["drug", "ctl"])
def test_an_empty_cell_at_the_reference_leaves_no_main_effect_there(arm, selection):
    tables = trial((arm, "north"))
    results = fit(tables, selection=selection, **CROSSED)
    assert {"arm=drug", "arm=drug:ward=east"} <= having(results, MISLABELLED)
    assert ("ward=east" in having(results, MISLABELLED)) == (arm == "ctl")
    assert np.isnan(results.tests.loc["ward", "p_value"]) == (arm == "ctl")
    assert results.tests.loc["arm:ward"].tolist() == [1, pytest.approx(0, abs=1e-10)]
    assert all(np.isnan(t.loc["arm=drug", "estimate"]) for t in results.baselines.values())
    assert "arm=drug" not in record_of(results).site_estimates

    advice = advised(warned(results, "do not hold the comparison"))
    mended = fit(tables, selection=selection, **CROSSED | advice)
    assert (having(mended, MISLABELLED), advice["reference"]["ward"]) == (set(), "west")
    effect = mended.params["arm=drug"] if arm == "drug" else -mended.params["arm=ctl"]
    assert effect == pytest.approx(EFFECTS["west"], abs=0.5)


def test_any_other_empty_cell_costs_only_its_own_term():
    results = fit(trial(("drug", "west")), **CROSSED)
    assert set(results.table.index) - having(results, "ok") == {"arm=drug:ward=west"}
    assert results.params["arm=drug"] == pytest.approx(EFFECTS["north"], abs=0.5)


def with_units(family):
    """The reference, north, is alone at site a."""
    tables = hospitals(family, rows=(400, 300))
    tables["a"]["ward"] = "north"
    tables["b"]["ward"] = tables["b"]["ward"].replace("north", "south")
    return tables


WARD = {"predictors": ["ward", "x0"], "always_include": ["ward"]}


@pytest.mark.parametrize("method", ["mle", "window", "robust"])
def test_no_level_is_compared_with_a_reference_that_it_never_meets(method):
    tables = with_units("gaussian")
    results = fit(tables, method=method, **WARD)
    assert having(results, MISLABELLED) == {"ward=east", "ward=south"}
    advice = advised(warned(results, "do not hold the comparison"))
    assert advice == {"reference": {"ward": "west"}}
    mended = fit(tables, method=method, **WARD, **advice)
    assert mended.params["ward=east"] == pytest.approx(-0.8, abs=0.4)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
@pytest.mark.parametrize("level", ["west", "east"])
def test_the_level_with_no_events_is_blamed_and_not_the_reference(family, level):
    tables = with_units(family)
    tables["b"].loc[tables["b"]["ward"] == level, "y"] = 0
    keys = WARD | {"method": "robust", "time": "days" if family == "cox" else None}
    results = fit(tables, family, **keys)
    assert having(results, "separates the outcome") == {f"ward={level}"}
    assert warned(results, "The reference level") == ""
    mended = fit(tables, family, **keys, **advised(warned(results, "do not hold the comparison")))
    assert having(mended, "separates the outcome") == {f"ward={level}"}
    assert any(term.startswith("ward") for term in having(mended, "ok"))


def test_one_cell_with_no_events_is_not_taken_for_a_whole_level():
    tables = {
        s: t.assign(arm=np.where(t.index % 2, "drug", "ctl"))
        for s, t in hospitals("binomial").items()
    }
    for table in tables.values():
        table.loc[(table["arm"] == "ctl") & (table["ward"] == "north"), "y"] = 0
    results = fit(tables, "binomial", **CROSSED)
    assert (
        "arm=drug" in having(results, "separates the outcome"),
        warned(results, "reference"),
    ) == (True, "")


def test_a_copy_that_drops_out_whole_leaves_its_twin_and_names_it():
    tables = {s: t.assign(x9=2 * t["x0"], zone=t["ward"]) for s, t in hospitals().items()}
    columns = ["x0", "x9", "ward", "zone"]
    results = fit(tables, predictors=columns, always_include=columns)
    assert having(results, "ok") == {"x0", "ward=east", "ward=west"}
    assert "part of that of 'ward=east', 'ward=west', 'x0'" in warned(results, "No estimate")
    assert {"x0 (with x9)", "ward=east (with zone=east)"} <= labels_of(results)


def labels_of(results):
    return {line.label for group in line_groups(record_of(results)) for line in group}


def test_columns_that_are_missing_together_share_one_true_label():
    tables = {s: t.assign(**t[["x4", "x5"]].where(t["y"] > -1)) for s, t in hospitals().items()}
    results = fit(tables, incomplete="indicate", always_include=["x4", "x5"])
    assert any(label.endswith("(with x5=(missing))") for label in labels_of(results))
    assert "overall p-value, include their effects" in " ".join(results.summary().split())


def test_nested_categories_are_told_to_keep_one():
    tables = {
        s: t.assign(zone=t["ward"] + np.resize(["1", "2"], len(t))) for s, t in hospitals().items()
    }
    warning = warned(fit(tables, always_include=["ward", "zone"]), "do not hold the comparison")
    assert "'zone' also repeats some of what is in 'ward'" in warning
    assert "`reference" not in warning
    assert not having(fit(tables, always_include=["zone"], exclude=["ward"]), MISLABELLED)
