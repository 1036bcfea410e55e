"""Splines on columns as laboratories give them: skewed, or heaped at one value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.interpolate import CubicSpline
from scipy.special import expit

from distsi_flower import InputError
from distsi_flower.results.study import record_of
from distsi_flower.stats.bases import place_knots, spline_term
from support import FAMILIES, advised, fit, warned

COLUMNS = {
    "log SD 1": lambda rng, n: rng.lognormal(1.5, 1, n).round(2),
    "log SD 2": lambda rng, n: rng.lognormal(1.5, 2, n).round(2),
    "mostly zero": lambda rng, n: (rng.random(n) < 0.35) * rng.gamma(2, 10, n).round(1),
    "at a ceiling": lambda rng, n: np.minimum(rng.normal(100, 6, n).round(), 100),
    "at the norm": lambda rng, n: np.where(rng.random(n) < 0.5, 120, rng.normal(120, 15, n) // 1),
}
FIXED = {"always_include": ["marker", "age"]}


def sites(column, family, seed=0, rows=300):
    rng, tables = np.random.default_rng(seed), {}
    for site in "ab":
        table = pd.DataFrame(
            {"marker": COLUMNS[column](rng, rows), "age": rng.normal(60, 10, rows)}
        )
        logs = np.log1p(table["marker"].to_numpy())
        eta = 0.7 * (logs - logs.mean()) / logs.std()
        if family == "cox":
            wait, limit = rng.exponential(np.exp(-eta)), rng.uniform(0.1, 2, rows)
            tables[site] = table.assign(y=1 * (wait < limit), days=np.minimum(wait, limit))
        else:
            draw = {"gaussian": rng.normal, "poisson": lambda eta: rng.poisson(np.exp(eta))}
            tables[site] = table.assign(
                y=draw.get(family, lambda e: rng.binomial(1, expit(e)))(eta)
            )
    return tables


def fitted(tables, family, knots, **keys):
    time = "days" if family == "cox" else None
    return fit(tables, family, time=time, splines={"marker": knots}, **keys)


def natural_basis(x, knots):
    """SciPy's natural splines through each knot but the first, and straight beyond the ends."""
    curves, inside = (
        CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural"),
        x.clip(knots[0], knots[-1]),
    )
    return curves(inside) + curves(inside, 1) * (x - inside)[:, None]


@pytest.mark.parametrize("family", [*FAMILIES, "cox"])
@pytest.mark.parametrize("column", COLUMNS)
def test_any_number_of_knots_fits_with_a_test(column, family):
    ways = [{}, {"always_include": ["marker"]}, {"selection": "joint"}, FIXED]
    for knots in range(3, 8):
        keys = ways[(knots + len(family) + len(column)) % len(ways)]
        results = fitted(sites(column, family, seed=knots), family, knots, **keys)
        assert results.tests.loc["marker", "df"] == knots - 1
        assert results.tests.loc["marker", "p_value"] < 0.01
        assert len(set(record_of(results).knots["marker"])) == knots


@pytest.mark.parametrize("family", [*FAMILIES, "cox"])
@pytest.mark.parametrize("column", ["log SD 2", "mostly zero"])
def test_the_curve_is_that_of_statsmodels_on_scipys_splines(column, family):
    tables = sites(column, family)
    record = record_of(fitted(tables, family, 7, **FIXED))
    assert record.local_splines == (["marker"] if column == "log SD 2" else [])
    knots, curve = record.knots["marker"], record.curves["marker"]
    rows = pd.concat(tables, names=["site"]).reset_index(0)
    x = np.column_stack([natural_basis(rows["marker"].to_numpy(), knots), rows["age"]])
    if family == "cox":
        model = sm.PHReg(rows["days"], x, rows["y"], strata=rows["site"].to_numpy(), ties="efron")
    else:
        x = np.column_stack([x, pd.get_dummies(rows["site"], dtype=float)])
        model = sm.GLM(rows["y"].to_numpy(), x, getattr(sm.families, family.capitalize())())
    basis = natural_basis(np.array([curve.reference, *curve.x]), knots)
    # PHReg's Newton steps overflow in the long tail.
    theirs = model.fit(method="bfgs", maxiter=500) if family == "cox" else model.fit()
    expected = (basis[1:] - basis[0]) @ theirs.params[:6]
    assert np.all(np.abs(curve.estimates - expected) <= 0.01 * np.array(curve.std_errors) + 1e-12)


@pytest.mark.parametrize("knots", [(0, 1, 2, 5, 60), (-70, -6, -3, -2, 1)])
def test_local_terms_span_the_natural_splines_and_are_zero_at_zero(knots):
    x = np.linspace(-100, 100, 2001)
    local = np.column_stack([x, *(spline_term(x, knots, k, is_local=True) for k in range(3))])
    assert not local[x == 0].any()
    expected, local = natural_basis(x, knots), np.column_stack([x**0, local])
    assert local @ np.linalg.lstsq(local, expected)[0] == pytest.approx(expected, abs=1e-7)


def test_knots_are_distinct_and_within_the_values_whatever_the_heaps():
    rng = np.random.default_rng(0)
    for _ in range(500):
        points = np.append([0, 1], rng.choice(rng.normal(0, 5, rng.integers(1, 12)).round(), 40))
        count = rng.integers(3, 8)
        knots = place_knots(points, rng.gamma(0.3, size=42) + 0.01, count)
        assert (len(knots), np.diff(knots).min() > 0) == (count, True)
        assert points.min() <= knots[0] < knots[-1] <= points.max()


def test_a_score_of_few_values_is_told_how_many_knots_it_can_have():
    tables = {s: t.assign(marker=t.index % 4) for s, t in sites("log SD 1", "gaussian").items()}
    with pytest.raises(InputError, match=r"too few distinct values for so many: 4\. Ask for 4,"):
        fitted(tables, "gaussian", 6, **FIXED)
    assert fitted(tables, "gaussian", 4, **FIXED).tests.loc["marker", "df"] == 3


def test_knots_can_be_given_where_the_heap_hides_every_quantile():
    tables = sites("log SD 1", "gaussian", rows=4000)
    tables = {s: t.assign(marker=t["marker"] * (t.index < 60)) for s, t in tables.items()}
    with pytest.raises(InputError, match="Give the knots themselves"):
        fitted(tables, "gaussian", 3, **FIXED)
    assert fitted(tables, "gaussian", [0, 4, 10], **FIXED).tests.loc["marker", "df"] == 2


@pytest.mark.parametrize("is_secure", [False, True])
def test_a_first_step_that_overshoots_on_a_long_tail_costs_no_site(is_secure):
    tables = sites("log SD 2", "poisson") | {"c": sites("log SD 2", "poisson", seed=1)["a"]}
    results = fitted(tables, "poisson", 4, selection="joint", secure_sums=is_secure, **FIXED)
    assert results.nobs == 900
    whole = fitted(tables, "poisson", 4, **FIXED)
    assert ((results.params - whole.params).abs() < 0.01 * whole.bse).all()


def test_given_knots_may_lie_in_the_tail_beyond_a_heap():
    tables = sites("log SD 1", "gaussian", rows=1000)
    tables = {s: t.assign(marker=5 * t["marker"] * (t.index < 150)) for s, t in tables.items()}
    assert fitted(tables, "gaussian", [1, 10, 100], **FIXED).tests.loc["marker", "df"] == 2


def test_a_long_tail_gets_a_warning_whose_advice_ends_it():
    tables = sites("log SD 2", "gaussian")
    advice = advised(warned(fitted(tables, "gaussian", 5, **FIXED), "long tail"))
    assert fitted(tables, "gaussian", 5, **FIXED, **advice).warnings == []
    for column in COLUMNS.keys() - {"log SD 2"}:
        assert warned(fitted(sites(column, "gaussian"), "gaussian", 3, **FIXED), "long tail") == ""


def test_a_score_whose_quantiles_give_enough_knots_is_not_refused_for_its_few_values():
    tables = sites("log SD 1", "gaussian", rows=20)
    tables["a"]["marker"] = np.repeat([0, 10, 20], [11, 3, 6])
    tables["b"]["marker"] = np.repeat([0, 10, 20], [3, 10, 7])
    knots = record_of(fitted(tables, "gaussian", 4, **FIXED)).knots["marker"]
    assert set(knots) - {0, 10, 20}
