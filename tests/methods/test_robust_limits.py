"""Data that strain `method: robust`. It gives a sound answer, or says why it cannot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from distsi_flower import InputError
from support import distance, fit, hospitals, warned


def robust(tables, family="gaussian", **keys):
    return fit(tables, family, method="robust", **keys)


def forced(*columns):
    return {"predictors": columns, "always_include": columns}


def test_tiny_sites_cannot_select_but_can_fit_a_fixed_model():
    tables = hospitals("binomial", rows=[16] * 8)
    tables = {site: table.drop(columns="ward") for site, table in tables.items()}
    with pytest.raises(InputError, match=r"No site can select.*`always_include`"):
        robust(tables, "binomial")
    with pytest.raises(InputError, match="has 6 terms, and no site's policy allows more than 5"):
        robust(tables, "binomial", **forced(*(f"x{j}" for j in range(6))))
    results = robust(tables, "binomial", **forced("x0", "x1"))
    assert distance(results.table, results.baselines["naive"]) < 0.25
    assert (results.nobs, warned(results, "split")) == (128, "")


def test_a_fixed_model_goes_on_without_a_site_that_is_too_small_for_it():
    tables, keys = hospitals(rows=(16, 30, 30)), forced(*(f"x{j}" for j in range(6)))
    results = robust(tables, **keys)
    assert "Site 'a' takes no part" in results.warnings[0]
    assert results.table.equals(robust({site: tables[site] for site in "bc"}, **keys).table)


def test_near_separation_is_named_with_a_remedy_that_works():
    rng, tables = np.random.default_rng(0), {}
    for site in "ab":
        last_day = rng.uniform(0, 2000, 800)
        dead = last_day + rng.logistic(0, 30, 800) < 1500
        tables[site] = pd.DataFrame({"age": rng.normal(size=800), "last_day": last_day, "y": dead})
    assert "`always_include`" in warned(robust(tables, "binomial"), "(separated) by 'last_day'")
    mended = robust(tables, "binomial", always_include="last_day")
    assert (
        mended.table.loc["last_day", "lower"] < -1 / 30 < mended.table.loc["last_day", "upper"] < 0
    )
    assert not warned(mended, "separated")


def test_overdispersed_rates_get_the_sandwichs_longer_intervals():
    rng, tables = np.random.default_rng(0), {}
    for site in "abc":
        years, smoker = rng.uniform(0.2, 8, 1000), rng.integers(2, size=1000)
        y = rng.poisson(years * np.exp(0.35 * smoker) * rng.gamma(1, 1, 1000))
        tables[site] = pd.DataFrame({"smoker": smoker, "years": years, "y": y})
    results = robust(tables, "poisson", exposure="years", always_include="smoker")
    rows = pd.concat(tables, names=["site"]).reset_index(0)
    expected = sm.GLM.from_formula(
        "y ~ smoker + site", rows, family=sm.families.Poisson(), exposure=rows["years"]
    ).fit(cov_type="HC0")
    assert results.bse["smoker"] == pytest.approx(expected.bse["smoker"], rel=0.01)
    assert results.bse["smoker"] > 1.08 * results.baselines["naive"].loc["smoker", "std_error"]


@pytest.mark.parametrize(("patients", "is_few"), [(4, True), (60, False)])
def test_a_variance_that_rests_on_few_patients_is_named(patients, is_few):
    tables = hospitals()
    tables["c"].loc[: patients - 1, "ward"] = "south"
    warning = warned(robust(tables, **forced("x0", "ward")), "rests on under 5 patients")
    assert warning.startswith("The variance of 'ward=south' rests") if is_few else not warning


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_rare_level_whose_patients_have_one_outcome_is_named(family):
    tables = hospitals("poisson")
    tables["a"].loc[:3, ["ward", "y"]] = "south", 2
    assert "of 'ward=south' is under a third" in warned(
        robust(tables, family, **forced("ward")), "far too short"
    )


def test_a_variance_of_zero_is_an_error():
    tables = {s: t.assign(y=t["y"] * (t["ward"] == "west")) for s, t in hospitals().items()}
    with pytest.raises(InputError, match="bear on 'ward=east', so the robust variance is zero"):
        robust(tables, intercept="none", **forced("ward"))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_separating_level_takes_no_part_in_its_columns_test(family):
    tables = {s: t.assign(y=t["y"] * (t["ward"] != "west")) for s, t in hospitals(family).items()}
    results = robust(tables, family, **forced("x0", "ward"))
    assert results.table.loc["ward=west", "status"] == "separates the outcome"
    assert results.tests.loc["ward"].tolist() == [1, results.pvalues["ward=east"]]
    assert warned(results, "The test of 'ward' leaves out")
    rest = {site: table[table["ward"] != "west"] for site, table in tables.items()}
    # Other rows are then held out, so the parts and their intercepts differ a little.
    assert (
        distance(results.table.dropna(), robust(rest, family, **forced("x0", "ward")).table) < 0.2
    )


def test_a_copied_category_has_no_test_and_changes_nothing():
    tables = {site: table.assign(zone=table["ward"]) for site, table in hospitals().items()}
    results, plain = robust(tables, **forced("ward", "zone")), robust(tables, **forced("ward"))
    assert distance(results.table.dropna(), plain.table) < 1e-9
    assert results.tests["df"].to_dict() == {"ward": 2, "zone": 0}
    assert results.tests["p_value"].isna().tolist() == [False, True]
