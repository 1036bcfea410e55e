"""Terms that decide the outcome, or nearly do, and estimates that the correction drives far out."""

import json

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError
from distsi_flower.data.sources import frame_source
from distsi_flower.site.site import Site
from support import advised, converse, distance, fit, hospitals, statsmodels_fit

# The Lasso never selects x5, which is there so that the sites have something to select from.
FORCED = {
    "always_include": ["x0", "x1", "ward"],
    "predictors": ["x0", "x1", "ward", "x5"],
    "penalty": {"multiplier": 10},
}


def with_outcome(family, value, *wards):
    tables = hospitals(family)
    for table in tables.values():
        table.loc[table["ward"].isin(wards), "y"] = value
    return tables


@pytest.mark.parametrize("wards", [["east"], ["north"], ["east", "west"]], ids=str)
def test_separated_rows_are_no_degrees_of_freedom(wards):
    tables = with_outcome("poisson", 0, *wards)
    results = fit(tables, "poisson", holdout_sites=["c"], **FORCED)
    rest = [table[~table["ward"].isin(wards)] for table in tables.values()]
    terms = ["x0", "x1", "ward=west"][: 4 - len(wards)]
    for name, parts in (("naive", rest), ("splitting", rest[2:])):
        expected = statsmodels_fit(parts, terms, "poisson")[:2]
        ratio = results.baselines[name]["std_error"][:2] / expected["std_error"]
        # Splitting is one step from the pooled fit.
        assert ratio.to_numpy() == pytest.approx(1, abs=1e-4 if name == "naive" else 0.05)


def test_the_count_of_decided_rows_needs_a_gap_and_enough_patients():
    def decided(table, **changes):
        request = converse(
            with_outcome("poisson", 0, "east"), family="poisson", holdout=0, **FORCED
        )[-1][0]
        reply = Site("a", frame_source(table)).answer(request.model_copy(update=changes).encode())
        return json.loads(reply)["parts"]["selecting"].get("decided")

    table = with_outcome("poisson", 0, "east")["a"]
    assert decided(table) == [(table["ward"] == "east").sum(), 0]
    # The terms are ward=east, ward=west, x0 and x1.
    capped = table.assign(x0=table["x0"].clip(upper=table["x0"].median()))
    assert decided(capped, point=(0, 0, 10, 0)) is None
    pair = table.assign(
        x0=np.where(table.index < 2, -20, table["x0"]), y=table["y"] * (table.index > 2)
    )
    assert decided(pair, point=(0, 0, 1, 0)) is None
    three = pair.assign(x0=np.where(table.index < 3, -20, table["x0"]))
    assert decided(three, point=(0, 0, 1, 0)) == [3, 0]


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize(
    ("family", "value", "events"),
    [("binomial", 0, "no events"), ("binomial", 1, "only events"), ("poisson", 0, "no events")],
)
def test_a_reference_level_that_decides_the_outcome_is_named(family, value, events, levels):
    tables = with_outcome(family, value, "north")
    if levels == 2:
        tables = {site: table.replace({"east": "west"}) for site, table in tables.items()}
    results = fit(tables, family, reference={"ward": "north"}, **FORCED)
    assert results.table.loc["ward=west", "status"] == f"reference level has {events}"
    (warning,) = [each for each in results.warnings if "reference" in each or "separated" in each]
    assert f"The reference level of 'ward' has {events}" in warning

    mended = fit(tables, family, **FORCED, **advised(warning))
    assert mended.table.loc["ward=north", "status"] == "separates the outcome"
    assert (mended.table["status"] == "ok").sum() == levels
    assert not any("reference" in each for each in mended.warnings)


def test_complete_separation_names_its_terms():
    tables = {
        s: t.assign(y=t["x0"] - t["x1"] > t["x0"].mean() - t["x1"].mean())
        for s, t in hospitals().items()
    }
    with pytest.raises(InputError, match="decided by 'x0', 'x1', or"):
        fit(tables, "binomial")


@pytest.mark.parametrize("method", ["mle", "window", "paper"])
def test_near_separation_is_named_with_a_remedy_that_works(method):
    rng, tables = np.random.default_rng(0), {}
    for site in "ab":
        last_day = rng.uniform(0, 2000, 800)
        dead = last_day + rng.logistic(0, 30, 800) < 1500
        tables[site] = pd.DataFrame({"age": rng.normal(size=800), "last_day": last_day, "y": dead})
    warnings = fit(tables, "binomial", method=method).warnings
    assert any("nearly decided (separated) by 'last_day'" in each for each in warnings)
    mended = fit(tables, "binomial", always_include="last_day", holdout_sites="b")
    expected = statsmodels_fit(
        [t.astype(float) for t in tables.values()], mended.table.index, "binomial"
    )
    assert distance(mended.table.loc[["last_day"]], expected.loc[["last_day"]]) < 0.01
    assert mended.warnings == []


def test_no_estimate_far_outside_its_baselines_is_printed_bare():
    far = 0
    for seed in range(30):
        results = fit(hospitals(rows=[16] * 7, columns=3, seed=seed), holdout=0)
        naive = results.baselines["naive"]
        gaps = (results.params - naive["estimate"]).abs() / naive["std_error"]
        warning = "".join(each for each in results.warnings if "far outside" in each)
        assert [repr(term) in warning for term in gaps.index] == list(gaps > 5)
        far += sum(gaps > 5)
    assert far > 0


@pytest.mark.parametrize("events", [0, 1])
def test_a_leap_along_a_separating_direction_saves_rounds_and_changes_no_number(
    events, monkeypatch
):
    tables = hospitals("binomial", columns=2)
    for table in tables.values():
        table.loc[table["ward"] == "east", "y"] = 0
    east = tables["a"].index[tables["a"]["ward"] == "east"]
    tables["a"].loc[east[:events], "y"] = 1
    monkeypatch.setattr("distsi_flower.stats.pooled_fit._HELD", 1e-7)
    leaping = fit(tables, "binomial", method="robust", always_include=["ward"])
    monkeypatch.setattr("distsi_flower.stats.pooled_fit._LEAP_FROM", 1e-6)
    stepping = fit(tables, "binomial", method="robust", always_include=["ward"])
    assert leaping.table["status"].equals(stepping.table["status"])
    assert distance(leaping.table.dropna(), stepping.table.dropna()) < 1e-6
    assert leaping.rounds == stepping.rounds if events else leaping.rounds < stepping.rounds
