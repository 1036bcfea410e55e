"""Awkward studies end with a sensible result or a clear error, and never a silent number."""

import numpy as np
import pandas as pd
import pytest

from distsi_flower import ConvergenceError, InputError
from distsi_flower.stats import lasso, newton, pooled_fit
from support import FAMILIES, NUMBERS, advised, distance, fit, hospitals, statsmodels_fit


def is_answered(results, term):
    row = results.table.loc[term]
    return row["status"] == "ok" and row["lower"] < row["estimate"] < row["upper"]


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_selected_gives_advice(family):
    results = fit(hospitals(family), family, penalty={"multiplier": 50})
    assert results.table.empty
    assert results.conf_int().empty
    assert "lower `penalty`" in results.warnings[0]


@pytest.mark.parametrize("method", ["mle", "paper"])
def test_one_site_selects_nothing(method):
    tables = hospitals()
    tables["a"]["y"] = np.random.default_rng(0).normal(size=len(tables["a"]))
    results = fit(tables, method=method, penalty={"multiplier": 1.5})
    assert {site for sites in results.table["selected_by"] for site in sites} == {"b", "c"}
    assert is_answered(results, "x0")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("keys", [{}, {"method": "paper"}, {"holdout": 0}])
def test_one_site_only(family, keys):
    results = fit(hospitals(family, rows=[900]), family, **keys)
    assert abs(results.params["x0"] - 0.7) < 3 * results.bse["x0"]
    assert (results.bse >= results.baselines["naive"]["std_error"] * (1 - 1e-9)).all()


def test_without_held_out_rows_there_is_no_splitting_baseline():
    splitting = fit(hospitals(), holdout=0).baselines["splitting"]
    assert splitting[NUMBERS].isna().all(axis=None)
    assert set(splitting["status"]) == {"too few held-out rows"}


@pytest.mark.parametrize("family", FAMILIES)
def test_more_columns_than_rows(family):
    results = fit(
        hospitals(family, rows=(200, 200), columns=900), family, penalty={"multiplier": 0.8}
    )
    assert abs(results.params["x0"] - 0.7) < 3 * results.bse["x0"]


def test_a_union_too_large_for_the_rows():
    with pytest.raises(InputError, match=r"too many.*Raise `penalty`"):
        fit(hospitals(rows=(40, 40), columns=400), holdout=0, penalty={"multiplier": 1e-3})


def separated_at_one_site():
    tables = hospitals("binomial")
    tables["a"]["y"] = (tables["a"]["x0"] > tables["a"]["x0"].median()).astype(int)
    return tables


def test_separation_at_one_site_does_not_trouble_mle():
    tables = separated_at_one_site()
    results = fit(tables, "binomial", holdout_sites=["c"])
    assert is_answered(results, "x0")
    expected = statsmodels_fit(list(tables.values()), results.table.index, "binomial")
    assert distance(results.baselines["naive"], expected) < 2e-3


def test_separation_at_one_site_sends_paper_to_mle():
    with pytest.raises(InputError, match=r"Site 'a'.*`method: mle`"):
        fit(separated_at_one_site(), "binomial", method="paper")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_level_that_decides_the_outcome_everywhere_gets_no_number(family):
    tables = hospitals(family)
    for table in tables.values():
        table.loc[table["ward"] == "east", "y"] = 0
    results = fit(tables, family, holdout_sites=["c"])
    assert results.table.loc["ward=east", "status"] == "separates the outcome"
    assert results.table.loc["ward=east", NUMBERS].isna().all()
    others = results.baselines["naive"].drop("ward=east")
    rest = [table[table["ward"] != "east"] for table in tables.values()]
    assert distance(others, statsmodels_fit(rest, others.index, family), ["estimate"]) < 2e-3


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["mle", "paper"])
def test_a_column_constant_at_one_site(family, method):
    tables = hospitals(family)
    tables["b"]["x0"] = 0.1
    results = fit(tables, family, method=method)
    assert results.table.loc["x0", "selected_by"] == ["a", "c"]
    assert "say nothing about them: 'x0' at 'b'" in results.warnings[0]
    if method == "mle":
        assert abs(results.params["x0"] - 0.7) < 3 * results.bse["x0"]
    else:
        assert "takes the sites to be alike" in results.warnings[1]


def test_a_forced_column_that_is_constant_at_every_site_gets_no_number():
    tables = {site: t.assign(beds=len(t)) for site, t in hospitals().items()}
    results = fit(tables, always_include=["beds"])
    assert results.table.loc["beds", "status"] == "aliased with other terms"
    assert is_answered(results, "x0")


def test_a_site_without_events_takes_no_part():
    tables = hospitals("binomial")
    without = fit({site: tables[site] for site in "bc"}, "binomial")
    results = fit(tables | {"a": tables["a"].assign(y=0)}, "binomial")
    assert distance(results.table, without.table) == 0
    assert "'a' takes no part" in results.warnings[0]


def test_an_outcome_that_the_predictors_fit_exactly():
    tables = {site: t.assign(y=2 * t.x0) for site, t in hospitals().items()}
    with pytest.raises(InputError, match="exactly"):
        fit(tables)


@pytest.mark.parametrize(
    ("module", "limit", "family", "solver"),
    [
        (lasso, "MAX_ITERATIONS", "binomial", "The Lasso"),
        (newton, "MAX_ITERATIONS", "gaussian", "The barrier problem"),
        (newton, "MAX_ITERATIONS", "poisson", "own fit"),
        (pooled_fit, "MAX_ROUNDS", "binomial", "The pooled fit"),
    ],
)
def test_a_solver_that_does_not_converge_gives_no_number(
    monkeypatch, module, limit, family, solver
):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(ConvergenceError, match=f"{solver} did not converge"):
        fit(hospitals(family), family)


def test_incomplete_rows_are_dropped_and_counted():
    tables = hospitals()
    holed = tables["a"].copy()
    holed.loc[:4, "x3"], holed.loc[3:7, "y"], holed.loc[8:9, "ward"] = np.nan, np.nan, None
    results = fit(tables | {"a": holed})
    assert results.sites["rows_dropped"].to_dict() == {"a": 10, "b": 0, "c": 0}
    pd.testing.assert_frame_equal(results.table, fit(tables | {"a": tables["a"][10:]}).table)


@pytest.mark.parametrize("family", FAMILIES)
def test_slopes_that_differ_by_site_are_pointed_out(family):
    tables = hospitals(family)
    assert not any("differs" in warning for warning in fit(tables, family).warnings)
    tables["b"]["x0"] *= -1
    for method in ("mle", "window"):
        warning = fit(tables, family, method=method).warnings[-1]
        assert "'x0' differs between the sites" in warning
    assert advised(warning) == {"method": "robust"}
    assert fit(tables, family, **advised(warning)).warnings == []
