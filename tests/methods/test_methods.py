"""Aggregation rules, the tuning site and `method: window`, in whole studies."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

import dense
from distsi_flower import InputError, load_results
from distsi_flower.engines import local
from distsi_flower.results.study import record_of
from distsi_flower.site.split import shuffled
from distsi_flower.stats.penalty import MULTIPLIERS
from support import FAMILIES, NUMBERS, distance, fit, hospitals, statsmodels_fit

LOW = {"multiplier": 0.4}
WHOLE_SITES = {"penalty": LOW, "holdout_sites": ["c"], "always_include": ["x5"]}
VOTE = {"rule": "vote", "at_least": 2}
GROUPS = {"rule": "groups", "groups": {"first": ["x0", "x1", "x2"], "where": ["ward"]}}


def distance_from_dense(results, tables, family, **keys):
    coded = {
        site: pd.get_dummies(table, prefix_sep="=").drop(columns="ward=north")
        for site, table in tables.items()
    }
    expected = dense.analyze(coded, outcome="y", family=family, **keys).table
    return distance(results.table, expected, ["estimate", "std_error", "lower", "upper"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["paper", "mle", "window"])
@pytest.mark.parametrize("rule", [VOTE, GROUPS], ids=["vote", "groups"])
def test_every_rule_estimates_its_own_model(family, method, rule):
    tables, keys = hospitals(family), WHOLE_SITES | {"method": method}
    results = fit(tables, family, aggregation=rule, **keys)
    terms = results.table.index
    naive = statsmodels_fit(list(tables.values()), terms, family)
    assert distance(results.baselines["naive"], naive) < (0.1 if method == "paper" else 2e-3)
    assert (results.bse >= results.baselines["naive"]["std_error"] * 0.999).all()
    # Which member stands for a group is the product's own draw, and has a test below.
    same_rule = (lambda chosen: terms) if rule == GROUPS else rule
    gap = distance_from_dense(results, tables, family, aggregation=same_rule, **keys)
    assert gap < (1e-4 if family == "gaussian" else 1e-3)


@pytest.mark.parametrize("method", ["paper", "window"])
def test_the_union_on_counts_matches_the_dense_implementation(method):
    tables, keys = hospitals("poisson"), WHOLE_SITES | {"method": method}
    assert distance_from_dense(fit(tables, "poisson", **keys), tables, "poisson", **keys) < 1e-3


def test_a_vote_keeps_what_enough_sites_chose():
    votes = fit(hospitals(columns=20), penalty=LOW).table["selected_by"].map(len)
    assert votes.min() == 1
    results = fit(hospitals(columns=20), penalty=LOW, aggregation=VOTE)
    assert list(results.table.index) == list(votes.index[votes >= 2])


def test_the_seed_draws_one_member_of_each_group():
    models = [
        set(fit(hospitals(), aggregation=GROUPS, seed=seed).table.index) for seed in range(12)
    ]
    drawn = [model & {"x0", "x1", "x2"} for model in models]
    assert {len(each) for each in drawn} == {1}
    assert set().union(*drawn) == {"x0", "x1", "x2"}


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ({"rule": "vote", "at_least": 4}, "only 3 sites select"),
        ({"rule": "groups", "groups": {"g": ["wart"]}}, "Did you mean 'ward'"),
        ({"rule": "groups", "groups": {"g": ["x0"], "h": ["X0"]}}, "in two groups"),
        ("majority", "should be `union`"),
        (lambda selected: {"age"}, "returned 'age'"),
        (lambda selected: None, "must return"),
    ],
)
def test_a_faulty_rule_names_its_cause(rule, cause):
    with pytest.raises(InputError, match=cause):
        fit(hospitals(), aggregation=rule)


def test_the_tuning_site_cross_validates_and_takes_no_further_part():
    tables = {site: table.drop(columns="ward") for site, table in hospitals(columns=30).items()}
    results = fit(tables, penalty={"tuning_site": "c"})
    x, y = tables["c"].drop(columns="y").to_numpy(), tables["c"]["y"].to_numpy()
    folds, losses = shuffled("0:folds:c", len(y)) % 5, np.zeros(len(MULTIPLIERS))
    for test in (folds == fold for fold in range(5)):
        scaled, unit = (
            x / x[~test].std(axis=0),
            y[~test].std() * np.sqrt(2 * np.log(30) / np.sum(~test)),
        )
        fits = [Lasso(t * unit, tol=1e-10).fit(scaled[~test], y[~test]) for t in MULTIPLIERS]
        losses += [np.sum((y[test] - each.predict(scaled[test])) ** 2) for each in fits]
    best = MULTIPLIERS[losses.argmin()]
    assert record_of(results).tuned_multiplier == best
    assert results.table.equals(
        fit({s: tables[s] for s in "ab"}, penalty={"multiplier": best}).table
    )


def test_conf_int_inverts_the_windows_again(tmp_path):
    keys = {"method": "window", "penalty": LOW, "holdout": 0}
    fit(hospitals(), **keys).save(tmp_path)
    limits = load_results(tmp_path).conf_int(0.2).to_numpy()
    table = fit(hospitals(), level=0.8, **keys).table
    assert limits == pytest.approx(table[["lower", "upper"]].to_numpy(), abs=1e-9)
    assert abs(limits.mean(axis=1) - table["estimate"]).max() > 1e-4


def test_an_unbounded_interval_is_reported_as_such(tmp_path):
    table = hospitals(columns=2)["a"].drop(columns="ward")
    # A penalty that x0 only just overcomes.
    entry = abs(np.cov(table["x0"], table["y"], ddof=0)[0, 1]) / table["x0"].std(ddof=0)
    results = fit({"a": table}, method="window", holdout=0, penalty={"per_row": entry * (1 - 1e-8)})
    results.save(tmp_path)
    assert load_results(tmp_path).table.loc["x0", "lower"] == -np.inf
    assert "unbounded to" in results.summary()


def test_window_answers_terms_that_some_or_all_sites_cannot_identify():
    a, b, c = hospitals().values()
    tables = {"a": a.assign(x1=a.x0, x2=1.0), "b": b.assign(x1=-b.x0), "c": c.assign(x1=2 * c.x0)}
    keys = {"always_include": ["x0", "x1", "x2"], "holdout": 0}
    results = fit(tables, method="window", **keys)
    assert (results.table["status"] == "ok").all()
    assert distance(results.table[:2], fit(tables, **keys).table[:2], NUMBERS) == 0
    assert "No site can estimate 'x0', 'x1'" in results.warnings[-1]


def test_sites_in_threads_give_the_same_result(monkeypatch):
    alone = fit(hospitals("binomial"), "binomial")
    monkeypatch.setattr(local, "_CELLS_FOR_A_THREAD", 1)
    assert fit(hospitals("binomial"), "binomial").table.equals(alone.table)


def test_a_path_that_only_rounding_moves_is_open():
    table = hospitals(columns=2)["a"].drop(columns="ward")
    orthogonal = table["x1"] - np.polyval(np.polyfit(table["x0"], table["x1"], 1), table["x0"])

    def open_ends(slope):
        x1 = orthogonal + slope * table["x0"]
        results = fit({"a": table.assign(x1=x1)}, method="window", holdout=0, always_include="x0")
        assert list(results.table.index) == ["x0", "x1"]
        [window] = record_of(results).windows["x0"]
        return [window.below, window.above].count(None)

    # x0's path ends where x1 leaves the model, and moves x1 only as far as the two are correlated.
    # A slope of 1e-8 is under single precision's rounding, and would end it 4e8 sds away.
    assert open_ends(0.01) == 1
    assert open_ends(1e-8) == 2
