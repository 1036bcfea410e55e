"""Whole studies with `family: cox`."""

import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from distsi_flower import InputError, Study, analyze, load_results, lottery
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.sample import Sample
from support import REFERENCE, distance, fit, hospitals, write_study

TERMS = ["x0", "x1", "x2"]

# No site is large enough to give up this share, so each is one stratum.
UNSPLIT = {"holdout": 1e-6, "predictors": TERMS, "always_include": TERMS}


def cox(tables, **keys):
    return fit(tables, "cox", **{"time": "days"} | keys)


def hazard_p_values(results):
    return results.proportional_hazards["p_value"].to_dict()


def test_the_pooled_fit_is_that_of_statsmodels():
    tables = {
        site: table.assign(start=table["days"] // 2 - 0.5 + 1, days=table["days"] + 1)
        for site, table in hospitals("cox").items()
    }
    rows = pd.concat(tables)
    theirs = PHReg(
        rows["days"].to_numpy(),
        rows[TERMS].to_numpy(),
        rows["y"].to_numpy(),
        entry=rows["start"].to_numpy(),
        strata=rows.index.get_level_values(0).to_numpy(),
        offset=rows["x3"].to_numpy(),
        ties="efron",
    ).fit()
    reference = pd.DataFrame({"estimate": theirs.params, "std_error": theirs.bse}, index=TERMS)
    results = cox(tables, entry="start", offset="x3", **UNSPLIT)
    assert distance(results.baselines["naive"], reference) < 1e-3


def test_the_sandwich_is_rs_but_for_the_stated_corrections():
    rows = pd.read_csv(REFERENCE / "cox-rows.csv")
    answer = json.loads((REFERENCE / "cox-answers.json").read_text())["fits"]["clusters"]
    terms = ["x1", "x2", "x3"]
    keys = UNSPLIT | {"predictors": terms, "always_include": terms, "cluster": "patient"}
    results = cox(dict(list(rows.groupby("site"))), time="stop", entry="start", **keys)
    errors = np.sqrt(np.diag(answer["robust_variance"]))
    sandwich = results.baselines["sandwich"]
    assert np.abs((sandwich["estimate"] - answer["coefficients"]) / errors).max() < 1e-4
    # With about 100 rows and 50 patients at a site, leverage and centring are worth 1.5% at most.
    assert sandwich["std_error"].to_numpy() == pytest.approx(errors, rel=0.02)


def test_a_follow_up_cut_into_start_stop_rows_gives_the_same_study():
    whole, cut = {}, {}
    for site, table in hospitals("cox").items():
        whole[site] = table = table.assign(patient=table.index + 1, days=table["days"] + 1, start=0)
        middle = table["days"] / 3
        cut[site] = pd.concat([table.assign(days=middle, y=0), table.assign(start=middle)])
    keys = {"entry": "start", "cluster": "patient"}
    one, two = cox(whole, **keys, **UNSPLIT), cox(cut, **keys, **UNSPLIT)
    # The leverage is 1/n, and n counts rows.
    assert distance(two.table, one.table) < 2e-3
    assert hazard_p_values(two) == pytest.approx(hazard_p_values(one))
    assert set(two.warnings) <= set(one.warnings)
    assert list(two.sites["events"]) == [t["y"].sum() for t in whole.values()]
    # The penalty is that of the same events, so the same patients choose the same model.
    assert list(cox(cut, **keys).table.index) == list(cox(whole, **keys).table.index)


def test_only_the_order_of_a_sites_times_matters():
    tables = hospitals("cox")
    stretched = tables | {"b": tables["b"].assign(days=np.sqrt(tables["b"]["days"]) * 7)}
    assert distance(cox(stretched).table, cox(tables).table) == 0


def test_times_that_differ_only_by_rounding_are_tied():
    tables = hospitals("cox")
    rng = np.random.default_rng(0)
    rounded = {}
    for site, table in tables.items():
        start = rng.uniform(2000, 2020, len(table))
        rounded[site] = table.assign(days=start + table["days"] / 10 - start)
    assert distance(cox(rounded).table, cox(tables).table) == 0


@pytest.mark.parametrize(
    "keys",
    [
        {"penalty": {"per_row": 0.08}},
        {"penalty": {"tuning_site": "c"}},
        {"standardize": False},
        {"aggregation": {"rule": "vote", "at_least": 2}},
        {"aggregation": {"rule": "groups", "groups": {"noise": ["x4", "x5"]}}},
        {"aggregation": lambda chosen: set.union(*chosen.values()) - {"x5"}},
        {"always_include": ["ward"]},
        {"holdout_sites": ["a"]},
    ],
)
def test_each_way_of_selecting_finds_the_true_hazard_ratios(keys):
    table = cox(hospitals("cox", rows=(500, 600, 700)), **keys).table
    for term, truth in {"x0": 0.7, "x1": -0.4, "ward=west": 0.8}.items():
        assert abs(table.loc[term, "estimate"] - truth) < 3 * table.loc[term, "std_error"] < 0.3


def test_a_folds_loss_is_what_its_rows_add_to_the_partial_likelihood():
    table = hospitals("cox")["a"]
    x, y, days = table[TERMS].to_numpy(), table["y"].to_numpy(float), table["days"].to_numpy(int)
    follow_up, is_test = np.column_stack([0 * days - 1, days]), table.index % 5 == 0
    part = Sample.of(FAMILIES["cox"], x, y, 0 * y, has_intercept=True, follow_up=follow_up)
    point = np.array([0.5, -0.3, 0.1])
    every, rest = (
        PHReg(days[rows], x[rows], y[rows], ties="efron").loglike(point)
        for rows in (slice(None), ~is_test)
    )
    assert part.test_loss(is_test, part.on_rows(~is_test), point) == pytest.approx(rest - every)


def test_a_level_with_no_events_gets_a_status():
    tables = hospitals("cox")
    for table in tables.values():
        table.loc[table["ward"] == "east", "y"] = 0
    results = cox(tables, always_include=["ward"])
    assert results.table.loc["ward=east", "status"] == "separates the outcome"
    without = cox({site: t[t["ward"] != "east"] for site, t in tables.items()}).table
    assert distance(results.table.loc[["x0", "x1"]], without.loc[["x0", "x1"]]) < 1
    blamed = cox(tables, always_include=["ward"], reference={"ward": "east"}).table
    assert blamed.loc["ward=west", "status"] == "reference level has no events"


def test_an_effect_that_fades_is_named_and_a_constant_one_is_not():
    rng, tables = np.random.default_rng(0), hospitals("cox")
    assert not [warning for warning in cox(tables).warnings if "proportional" in warning]
    for table in tables.values():
        early = rng.exponential(20 * np.exp(-1.2 * (table["x0"] - table["x0"].mean())))
        table["days"] = np.where(early < 10, early, 10 + rng.exponential(20, len(table)))
    results = cox(tables, **UNSPLIT)
    assert hazard_p_values(results)["x0"] < 1e-6
    assert "do not look proportional for 'x0':" in "".join(results.warnings)


def test_the_results_are_stored_and_replayed(distsi, tmp_path):
    study = write_study(tmp_path, hospitals("cox"), family="cox", time="days")
    assert distsi("run", study, "--out", tmp_path / "first").code == 0
    replay = distsi("replay", tmp_path / "first" / "transcript.jsonl", "--out", tmp_path / "again")
    first, again = (load_results(tmp_path / each / "results.json") for each in ("first", "again"))
    assert "Hazard ratio" in replay.out
    assert first.summary() == again.summary()
    assert hazard_p_values(first) == hazard_p_values(again) != {}
    assert first.study.method == "robust"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time": None}, "needs `time`"),
        ({"method": "mle"}, "`time` needs `method: robust`"),
        ({"family": "binomial"}, "`time` is for the cox family"),
        ({"intercept": "none"}, "own baseline hazard"),
        ({"dispersion": 2}, "no dispersion"),
        ({"exposure": "x1"}, "`exposure` is for the poisson family"),
        ({"entry": "days"}, "in both `time` and `entry`"),
        ({"predictors": ["x0", "days"]}, "in both `time` and `predictors`"),
    ],
)
def test_keys_that_a_cox_model_rules_out_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        Study(**{"outcome": "y", "family": "cox", "time": "days", "sites": ["a"]} | keys)


def test_the_lottery_refuses():
    with pytest.raises(InputError, match="lottery cannot fit a Cox model"):
        lottery(hospitals("cox")["a"], outcome="y", family="cox", time="days")


def test_a_single_site_will_do():
    table = hospitals("cox", rows=(600,))
    assert "x0" in analyze(table, outcome="y", family="cox", time="days").table.index
