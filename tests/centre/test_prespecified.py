"""A study in which every column is forced has nothing to select, and so no split and no seed."""

import json

import pytest
from pydantic import ValidationError

from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.versions import PRESPECIFIED
from distsi_flower.site.sums import SITE_FEATURES
from support import (
    FAMILIES,
    converse,
    distance,
    fit,
    hospitals,
    methods_of,
    statsmodels_fit,
    warned,
)

COLUMNS = ["x0", "x1", "ward"]
FIXED = {"predictors": COLUMNS, "always_include": COLUMNS}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["mle", "window"])
def test_it_is_the_pooled_fit_with_an_intercept_for_each_site(method, family):
    tables = hospitals(family)
    results = fit(tables, family, method=method, **FIXED)
    expected = statsmodels_fit(list(tables.values()), results.table.index, family)
    assert distance(results.table, expected) < 1e-3


@pytest.mark.parametrize(
    "keys",
    [
        {"family": "binomial", "method": "mle", "holdout_sites": ["a"]},
        {"family": "binomial", "method": "paper", "aggregation": {"rule": "vote", "at_least": 2}},
        {"family": "poisson", "method": "robust", "holdout": 0.5},
        {"family": "gaussian", "method": "window", "penalty": {"tuning_site": "c"}},
        {"family": "cox", "time": "days"},
        {"family": "cox", "time": "days", "selection": "joint"},
    ],
)
def test_neither_the_seed_nor_the_order_of_rows_changes_it(keys):
    tables = hospitals(keys["family"])
    first = fit(tables, **keys, **FIXED)
    second = fit({s: t[::-1] for s, t in tables.items()}, seed=7, **keys, **FIXED)
    assert distance(second.table, first.table, ["estimate", "lower", "upper"]) < 1e-8
    assert (second.nobs, second.warnings) == (first.nobs, first.warnings)
    text = f"{second.summary()} {methods_of(second)}"
    untrue = ("allow for", "Lasso", "seed", "split", "Held out", "terms selected", "orrected")
    assert [words for words in untrue if words in text] == []


def test_an_older_site_still_takes_part_and_the_split_is_admitted(monkeypatch):
    older = tuple(each for each in SITE_FEATURES if each != PRESPECIFIED)
    monkeypatch.setattr("distsi_flower.site.site.SITE_FEATURES", older)
    results = fit(hospitals(), seed=3, **FIXED)
    assert "depend a little on `seed`" in warned(results, "older release")
    assert "seed was 3" in methods_of(results)


def test_a_site_refuses_to_skip_the_split_if_anything_is_selected():
    plan = json.loads(converse(hospitals())[-1][0].plan.text)
    with pytest.raises(ValidationError, match="not forced"):
        Plan.model_validate(plan | {"is_prespecified": True})


def test_a_column_that_only_names_the_site_brings_no_split_back():
    tables = {
        site: table[[*COLUMNS, "y"]].assign(hospital=site) for site, table in hospitals().items()
    }
    results = fit(tables, always_include=COLUMNS, seed=5)
    assert results.table.equals(fit(tables, **FIXED).table)
    assert "'hospital'" in warned(results, "Constant within each site")
