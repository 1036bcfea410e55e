import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from distsi_flower import InputError, SelectiveLasso, Study, analyze
from distsi_flower.methods import METHODS
from support import hospitals


def pooled(family="gaussian"):
    """The hospitals' rows interleaved, each hospital's in their own order, under a stale index."""
    table = pd.concat(each.assign(site=name) for name, each in hospitals(family).items())
    table = table.sort_index(kind="stable")
    return table.drop(columns=["y", "site"]), table["y"], table["site"]


X, Y, SITES = pooled()
NUMERIC = X.drop(columns="ward")


def fitted(x=X, y=Y, sites=SITES, **keys):
    return SelectiveLasso("gaussian", **keys).fit(x, y, sites=sites)


@pytest.mark.parametrize(
    ("family", "keys"),
    [
        *(("gaussian", {"method": method}) for method in METHODS),
        ("binomial", {"penalty": {"multiplier": 0.5}, "level": 0.9, "seed": 3}),
        ("poisson", {"holdout_sites": ["a"], "always_include": ["x4"], "exclude": ["x1"]}),
    ],
)
def test_the_results_are_those_of_analyze(family, keys):
    selector = SelectiveLasso(family, **keys).fit(*pooled(family))
    expected = analyze(hospitals(family), outcome="y", family=family, **keys)
    assert selector.results_.table.equals(expected.table)


def test_the_defaults_and_the_methods_are_the_studys():
    default = Study(outcome="y", family="gaussian", sites=["a"])
    for key, value in SelectiveLasso("gaussian").get_params().items():
        assert value is None or value == getattr(default, key)
    with pytest.raises(InputError, match=".*".join(METHODS)):
        fitted(method="ridge")


def test_clusters_are_the_studys_cluster():
    """A column that happens to be called `clusters` stays a predictor."""
    tables = {
        site: table.rename(columns={"x0": "clusters"}).assign(patient=table.index // 2)
        for site, table in hospitals().items()
    }
    expected = analyze(tables, outcome="y", family="gaussian", cluster="patient")
    x, patients = X.rename(columns={"x0": "clusters"}), [f"P{i // 2}" for i in X.index]
    selector = SelectiveLasso("gaussian").fit(x, Y, SITES, clusters=patients)
    assert selector.results_.table.equals(expected.table)
    assert selector.results_.sites["patients"].tolist() == [130, 160, 200]
    assert selector.coef_[0] == expected.params["clusters"]
    with pytest.raises(InputError, match="needs `method: robust`"):
        SelectiveLasso("gaussian", method="mle").fit(x, Y, SITES, clusters=patients)
    with pytest.raises(InputError, match="`clusters` has no label for 1 of"):
        SelectiveLasso("gaussian").fit(x, Y, SITES, clusters=[None, *patients[1:]])


def test_without_sites_the_table_is_one_site():
    expected = analyze({"all": X.assign(y=Y)}, outcome="y", family="gaussian")
    assert fitted(sites=None).results_.table.equals(expected.table)


def test_coefficients_follow_the_columns_past_those_left_out():
    x = X[["ward", "x5", "x1", "x0"]].astype({"ward": "category"})
    x.insert(0, "patient_id", np.arange(len(x)))
    x.insert(2, "admitted", pd.date_range("2020-01-01", periods=len(x)))
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        selector = fitted(x, exclude=["x5"])
    assert [str(each.message) for each in caught] == selector.results_.warnings
    assert "patient_id" in " ".join(selector.results_.warnings)
    params = selector.results_.params
    assert "ward=west" in params
    np.testing.assert_array_equal(selector.coef_, [0, np.nan, 0, 0, params["x1"], params["x0"]])
    assert selector.get_feature_names_out().tolist() == ["ward", "x1", "x0"]
    assert selector.transform(x).equals(x[["ward", "x1", "x0"]])


def test_a_column_that_is_named_like_a_level_is_not_taken_for_it():
    selector = fitted(X.assign(**{"ward=west": 0}), exclude=["ward=west"])
    assert "ward=west" in selector.results_.params
    np.testing.assert_array_equal(selector.coef_, [*fitted().coef_, 0])


def test_a_category_of_numbers_has_no_slope():
    x = X.assign(ward=X["ward"].map({"east": 1, "north": 2, "west": 3}))
    selector = fitted(x, categorical=["ward"])
    assert selector.get_support()[-1]
    assert np.isnan(selector.coef_[-1])


@pytest.mark.parametrize("x", [X.to_numpy(), X.set_axis(range(7, 0, -1), axis=1)])
def test_columns_without_names_go_by_position(x):
    selector = fitted(x, Y.tolist(), SITES.to_numpy())
    np.testing.assert_array_equal(selector.coef_, fitted().coef_)
    assert "x6=west" in selector.results_.params
    assert np.array_equal(selector.transform(x), fitted().transform(X))


@pytest.mark.parametrize("x", [NUMERIC, NUMERIC.set_axis(range(6), axis=1)])
def test_transform_refuses_reordered_columns(x):
    with pytest.raises(ValueError, match="order"):
        fitted(x).transform(x.iloc[:, ::-1])


def test_a_column_called_y_is_not_taken_for_an_unnamed_outcome():
    selector = fitted(X.rename(columns={"x0": " Y"}), Y.to_numpy())
    np.testing.assert_allclose(selector.coef_, fitted().coef_, atol=1e-9)


def test_labels_of_the_outcome_need_an_event():
    x, y, sites = pooled("binomial")
    labels = y.map({0: "well", 1: "ill"})
    with pytest.raises(InputError, match="`event`"):
        SelectiveLasso("binomial").fit(x, labels, sites)
    selector = SelectiveLasso("binomial", event="ill").fit(x, labels, sites)
    np.testing.assert_array_equal(selector.coef_, SelectiveLasso("binomial").fit(x, y, sites).coef_)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": X.assign(Y=Y)}, "predict itself"),
        ({"x": X.assign(X0=1)}, "'x0' and 'X0'"),
        ({"x": X.rename(columns={"x0": 0})}, "Only some of the column names"),
        ({"x": X["x0"]}, "2-D array"),
        ({"y": Y[::-1]}, "`X` and `y` have different indexes"),
        ({"x": X.to_numpy(), "sites": SITES[::-1]}, "`y` and `sites` have different indexes"),
        ({"y": Y.to_numpy()[1:]}, "one value for each row"),
        ({"sites": "site"}, "one value for each row"),
        ({"sites": [np.nan, " ", None, *SITES[3:]]}, "no label for 3 of 980 rows"),
        ({"sites": SITES.replace("b", "A")}, "same name"),
    ],
)
def test_doubtful_input_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        fitted(**given)


def test_a_failed_fit_leaves_the_last_one_whole():
    selector = fitted()
    before = selector.get_feature_names_out().tolist()
    with pytest.raises(InputError):
        selector.set_params(level=2).fit(X.iloc[:, ::-1], Y)
    assert selector.get_feature_names_out().tolist() == before


def test_dropped_rows_get_a_warning():
    with pytest.warns(UserWarning, match="Only 970 of 980 rows"):
        fitted(y=[None] * 10 + Y.tolist()[10:])


def test_nothing_selected_gets_a_warning_and_no_columns():
    with pytest.warns(UserWarning, match="No site selected any predictor"):
        selector = fitted(penalty={"multiplier": 100})
    assert not selector.coef_.any()
    assert selector.transform(X).shape == (len(X), 0)


@pytest.mark.parametrize(("is_routed", "key"), [(False, "select__sites"), (True, "sites")])
def test_a_pipeline_passes_the_sites_on(is_routed, key):
    steps = [("select", SelectiveLasso("gaussian")), ("model", LinearRegression())]
    with sklearn.config_context(enable_metadata_routing=is_routed):
        pipeline = clone(Pipeline(steps)).set_params(select__seed=1).fit(NUMERIC, Y, **{key: SITES})
    copy = pickle.loads(pickle.dumps(pipeline))
    assert copy["select"].results_.table.equals(fitted(NUMERIC, seed=1).results_.table)
    assert np.array_equal(copy.predict(NUMERIC), pipeline.predict(NUMERIC))


@parametrize_with_checks(
    [SelectiveLasso("gaussian")],
    expected_failed_checks=lambda _: {"check_fit2d_1sample": "It is refused, in our own words."},
)
def test_scikit_learns_checks(estimator, check):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        check(estimator)
