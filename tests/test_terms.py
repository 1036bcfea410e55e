"""Filters, transforms, splines, interactions and missing cells, against files prepared by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.interpolate import CubicSpline
from scipy.stats import chi2

from distsi_flower import InputError, Study, lottery
from distsi_flower.results.study import record_of
from distsi_flower.stats.bases import spline_term
from support import FAMILIES, NUMBERS, advised, converse, distance, fit, hospitals

KNOTS = [45, 55, 65, 80]


def clinics(family="gaussian", seed=0, rows=(260, 320, 400)):
    rng, tables = np.random.default_rng(seed), hospitals(family, rows=rows, columns=3, seed=seed)
    for table in tables.values():
        n = len(table)
        table["age"] = rng.normal(62, 12, n).round()
        table["crp"] = np.exp(table.pop("x1")).round(4)
        table["arm"] = rng.choice(["drug", "placebo"], n, p=[0.45, 0.55])
        table["smoker"] = rng.binomial(1, 0.4, n)
    return tables


def each(tables, change):
    return {site: change(table).reset_index(drop=True) for site, table in tables.items()}


def with_gaps(tables, seed, columns=("age", "ward", "smoker")):
    rng = np.random.default_rng(seed)
    return each(
        tables, lambda t: t.assign(**{c: t[c].mask(rng.random(len(t)) < 0.15) for c in columns})
    )


def unsplit(tables, family="gaussian", **keys):
    """Every column and interaction forced in, and each site one part."""
    columns = dict.fromkeys(c for table in tables.values() for c in table if c not in ("y", "days"))
    forced = [*columns, *map(":".join, keys.get("interactions", ()))]
    time = {"time": "days"} if family == "cox" else {}
    return fit(tables, family, method="robust", holdout=1e-6, always_include=forced, **time | keys)


def bends(x, knots):
    """The textbook's formula, which subtracts cubes where the product does not."""
    cube = [np.maximum(x - knot, 0) ** 3 for knot in knots]
    *inner, before, last = knots
    return [
        (cube[k] - (cube[-2] * (last - t) - cube[-1] * (before - t)) / (last - before))
        / (last - knots[0]) ** 2
        for k, t in enumerate(inner)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_where_transform_and_per_give_the_study_of_files_prepared_by_hand(seed):
    rng = np.random.default_rng(seed)
    family, method = FAMILIES[seed % 3], ["mle", "window", "robust"][seed // 2]
    tables = with_gaps(clinics(family, seed, rows=(700, 800)), seed, ["age", "x2"])
    low, high, per = rng.integers(45, 52), rng.integers(72, 80), rng.choice([5, 10, 2.5])
    transform = rng.choice(["log", "log1p", "sqrt"])
    ours = fit(
        tables,
        family,
        method=method,
        where={"AGE": {"min": low, "max": high}, "ward": ["North", "west"], "smoker": {"not": [1]}},
        transform={"crp": transform},
        per={"age": per},
        always_include=["age", "crp"],
        exclude=["smoker"],
    )
    names = {"age": f"age/{per:g}", "crp": f"{transform}(crp)"}
    prepared = each(
        tables,
        lambda t: (
            t[t["age"].between(low, high) & (t["ward"] != "east") & (t["smoker"] == 0)]
            .assign(age=t["age"] / per, crp=getattr(np, transform)(t["crp"]))
            .drop(columns="smoker")
            .rename(columns=names)
        ),
    )
    theirs = fit(prepared, family, method=method, always_include=list(names.values()))
    assert distance(ours.table, theirs.table, NUMBERS) < 1e-6
    assert ours.nobs == theirs.nobs


def test_the_paper_method_and_the_lottery_take_them_too():
    tables = clinics()
    keys = {"where": {"age": {"min": 50}}, "transform": {"crp": "log"}}
    prepared = each(
        tables,
        lambda t: (
            t[t["age"] >= 50].assign(crp=np.log(t["crp"])).rename(columns={"crp": "log(crp)"})
        ),
    )
    alike = [dict.fromkeys("ab", each_["c"]) for each_ in (tables, prepared)]
    ours, theirs = fit(alike[0], method="paper", **keys), fit(alike[1], method="paper")
    assert distance(ours.table, theirs.table) < 1e-6
    common = {"outcome": "y", "family": "gaussian", "repeats": 5}
    ours, theirs = lottery(tables["a"], **common, **keys), lottery(prepared["a"], **common)
    assert ours.table["p_value"].to_dict() == pytest.approx(theirs.table["p_value"].to_dict())


def test_a_linear_models_outcome_can_be_transformed():
    tables = clinics()
    ours = fit(each(tables, lambda t: t.assign(y=np.exp(t["y"]))), transform={"y": "log"})
    assert distance(ours.table, fit(tables).table) < 1e-6


def test_where_matches_yes_in_any_spelling_and_leaves_out_the_unknown():
    tables = clinics()
    spellings = {"a": ["N", "Y"], "b": [False, True], "c": [0, 1]}
    spelled = {
        site: t.assign(smoker=t["smoker"].map(dict(enumerate(spellings[site]))).mask(t.index < 9))
        for site, t in tables.items()
    }
    theirs = fit(each(tables, lambda t: t[9:].query("smoker == 1")), exclude="smoker")
    for condition in ("yes", {"not": "no"}):
        ours = fit(spelled, where={"smoker": condition}, exclude="smoker")
        assert distance(ours.table, theirs.table) == 0


def test_a_site_that_spells_a_listed_level_otherwise_is_named():
    tables = clinics()
    tables["b"]["ward"] = tables["b"]["ward"].replace("west", "west wing")
    for condition in (["north", "west"], {"not": ["west"]}):
        warnings = fit(tables, where={"ward": condition}).warnings
        assert "`where` lists 'west' for 'ward', which no patient has at 'b'," in "".join(warnings)


def test_a_bound_holds_its_own_value_in_single_precision():
    tables = each(clinics(), lambda t: t.assign(dose=np.float32(0.1) * (1 + t.index % 3)))
    tables = each(tables, lambda t: t.astype({"dose": "float32"}))
    results = fit(tables, where={"dose": {"min": 0.1, "max": 0.2}})
    assert results.nobs == sum(np.sum(t.index % 3 < 2) for t in tables.values())


def test_a_splines_terms_span_the_natural_cubic_splines():
    x, knots = np.linspace(20, 100, 400), [30, 44, 47, 70, 90]
    basis = np.column_stack([x**0, x, *(spline_term(x, knots, k) for k in range(3))])
    np.testing.assert_allclose(basis[:, 2:].T, bends(x, knots), atol=1e-10)
    natural = CubicSpline(knots, [3, -1, 4, 1, -5], bc_type="natural")
    ends = x.clip(30, 90)
    curve = natural(ends) + natural(ends, 1) * (x - ends)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, curve)[0], curve, atol=1e-8)


def by_hand(table, fill):
    """The terms of a spline in age, ward, smoker and two interactions, with missing cells."""
    age = table["age"].fillna(fill)
    columns = {
        "age": dict(zip(["age", "age'", "age''"], [age, *bends(age, KNOTS)], strict=True)),
        "ward": {f"ward={level}": table["ward"] == level for level in ("east", "west")},
        "smoker": {"smoker": table["smoker"].fillna(0)},
        "arm": {"arm=drug": table["arm"] == "drug"},
        "x0": {"x0": table["x0"]},
    }
    for name in ("age", "ward", "smoker"):
        if table[name].isna().any():
            columns[name][f"{name}=(missing)"] = table[name].isna()
    for one, other in (("arm", "ward"), ("arm", "x0")):
        columns[f"{one}:{other}"] = {
            f"{a}:{b}": 1.0 * columns[one][a] * columns[other][b]
            for a in columns[one]
            for b in columns[other]
        }
    terms = pd.DataFrame({name: x for each_ in columns.values() for name, x in each_.items()})
    return terms.astype(float), {column: list(each_) for column, each_ in columns.items()}


BUILT = {
    "splines": {"age": KNOTS},
    "interactions": [["arm", "ward"], ["arm", "x0"]],
    "incomplete": "indicate",
    "reference": {"ward": "north", "arm": "placebo"},
}


def built_study(family, seed):
    tables = with_gaps(clinics(family, seed, rows=(500, 600)), seed)
    tables = each(tables, lambda t: t.drop(columns=["crp", "x2"]))
    time = {"time": "days"} if family == "cox" else {}
    plan = converse(tables, family=family, **BUILT | time)[1][0].plan
    (fill,) = {term.fill for term in plan.terms if term.name == "age"}
    assert abs(fill - pd.concat(tables)["age"].median()) <= 2
    return tables, fill, unsplit(tables, family, **BUILT)


@pytest.mark.parametrize(("seed", "family"), list(enumerate([*FAMILIES, "cox"])))
def test_built_terms_give_the_study_of_files_prepared_by_hand(seed, family):
    tables, fill, ours = built_study(family, seed)
    prepared = each(tables, lambda t: by_hand(t, fill)[0].join(t.filter(["y", "days"])))
    assert distance(ours.table, unsplit(prepared, family).table, NUMBERS) < 1e-4
    assert ours.nobs == 1100


@pytest.mark.parametrize("family", FAMILIES)
def test_fitted_values_curves_and_group_tests_agree_with_statsmodels(family):
    tables, fill, ours = built_study(family, 7)
    rows = pd.concat(tables)
    x, groups = by_hand(rows, fill)
    sites = pd.get_dummies(rows.index.get_level_values(0)).to_numpy(float)
    design = np.column_stack([x, sites])
    theirs = sm.GLM(rows["y"].to_numpy(), design, getattr(sm.families, family.capitalize())()).fit()
    np.testing.assert_allclose(x @ ours.params[x.columns], x @ theirs.params[:-2], atol=1e-4)
    # HC2, with each site's mean influence taken off.
    weights, inverse = theirs.model.family.variance(theirs.mu), theirs.normalized_cov_params
    leverage = weights * np.vecdot(design @ inverse, design)
    influences = (design @ inverse * (theirs.resid_response / np.sqrt(1 - leverage))[:, None])[
        :, :-2
    ]
    influences -= sites @ np.linalg.lstsq(sites, influences)[0]
    covariance = influences.T @ influences
    curve, j = record_of(ours).curves["age"], x.columns.get_indexer(["age", "age'", "age''"])
    ages = np.array([curve.reference, *curve.x])
    basis = np.column_stack([ages, *bends(ages, KNOTS)])
    basis = basis[1:] - basis[0]
    np.testing.assert_allclose(curve.estimates, basis @ theirs.params[j], atol=1e-4)
    variances = np.vecdot(basis @ covariance[np.ix_(j, j)], basis)
    np.testing.assert_allclose(curve.std_errors, np.sqrt(variances), rtol=0.01)
    groups = {column: terms for column, terms in groups.items() if len(terms) > 1}
    assert ours.tests["df"].to_dict() == {column: len(terms) for column, terms in groups.items()}
    for column, terms in groups.items():
        j = x.columns.get_indexer(terms)
        statistic = theirs.params[j] @ np.linalg.solve(covariance[np.ix_(j, j)], theirs.params[j])
        assert chi2.isf(ours.tests.loc[column, "p_value"], len(j)) == pytest.approx(
            statistic, rel=0.01
        )


def pure_interaction(seed=0):
    """The effect of age is reversed by the drug, so that neither has an effect on average."""
    return each(
        clinics(seed=seed),
        lambda t: t.assign(y=t["y"] + 0.04 * (t["age"] - 62) * (2 * (t["arm"] == "drug") - 1)),
    )


@pytest.mark.parametrize("rule", ["union", {"rule": "vote", "at_least": 3}, lambda _: ["arm:age"]])
def test_an_interaction_brings_its_main_effects_in_their_own_units(rule):
    results = fit(pure_interaction(), interactions=[["arm", "age"]], aggregation=rule)
    for term, truth in {"arm=drug:age": 0.08, "age": -0.04, "arm=drug": -0.08 * 62}.items():
        estimate, error = results.table.loc[term, ["estimate", "std_error"]]
        assert abs(estimate - truth) < 3 * error < abs(truth)
    assert results.study.method == "robust"
    assert not [warning for warning in results.warnings if "separated" in warning]


def test_where_a_columns_zero_lies_changes_neither_the_selection_nor_the_interaction():
    tables, keys = pure_interaction(1), {"interactions": ["arm:age", "x0:age"]}
    one = fit(tables, **keys).table
    other = fit(each(tables, lambda t: t.assign(age=t["age"] + 1900)), **keys).table
    assert one["selected_by"].equals(other["selected_by"])
    assert (
        distance(other.loc[["arm=drug:age", "age"]], one.loc[["arm=drug:age", "age"]], NUMBERS)
        < 1e-4
    )


def test_knots_that_are_left_to_the_data_lie_near_the_usual_quantiles():
    tables = clinics(rows=(900, 300, 60))
    plan = converse(tables, splines={"age": 5, "crp": 3}, transform={"crp": "log"})[1][0].plan
    knots, rows = {term.name: term.knots for term in plan.terms}, pd.concat(tables)
    assert knots["age'''"] == pytest.approx(
        rows["age"].quantile([0.05, 0.275, 0.5, 0.725, 0.95]), abs=3
    )
    assert knots["log(crp)'"] == pytest.approx(
        np.log(rows["crp"]).quantile([0.1, 0.5, 0.9]), abs=0.25
    )


def test_per_only_rescales_a_spline():
    tables = clinics()
    one, ten = (unsplit(tables, splines={"age": KNOTS}, per={"age": per}) for per in (1, 10))
    assert ten.params["(age/10)''"] == pytest.approx(10 * one.params["age''"])
    assert ten.tests.loc["age", "p_value"] == pytest.approx(one.tests.loc["age", "p_value"])


@pytest.mark.parametrize(
    "lacking", [lambda t, c: t.drop(columns=c), lambda t, c: t.assign(**{c: None})]
)
@pytest.mark.parametrize("column", ["age", "ward", "smoker"])
def test_a_site_that_lacks_a_column_still_takes_part(column, lacking):
    tables = clinics()
    ours = unsplit(tables | {"a": lacking(tables["a"], column)}, incomplete="indicate")
    constant = tables["a"].assign(**{column: tables["b"][column].mode()[0]})
    assert distance(ours.table, unsplit(tables | {"a": constant}).table, NUMBERS) < 1e-6
    assert f"Missing for every patient at 'a': '{column}'" in "".join(ours.warnings)


def test_outcomes_and_times_are_never_filled():
    tables = with_gaps(clinics("cox"), 0, ["age", "y", "days"])
    results = fit(tables, "cox", time="days", incomplete="indicate")
    assert results.nobs == sum(len(t.dropna(subset=["y", "days"])) for t in tables.values())


def test_missing_is_never_the_reference():
    tables = each(clinics(), lambda t: t.assign(ward=t["ward"].mask(t.index % 5 < 3)))
    assert "ward=(missing)" in unsplit(tables, incomplete="indicate").table.index


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"transform": {"smoker": "log"}},
            r"Sites 'a', 'b', 'c': `transform` takes the log of 'smoker'",
        ),
        ({"transform": {"x0": "sqrt"}}, r"sqrt of 'x0', whose values must then be 0 or more"),
        ({"transform": {"ward": "log"}}, r"`transform` is for columns of numbers, and 'ward'"),
        ({"per": {"aeg": 10}}, r"`per` names 'aeg', .* Did you mean 'age'"),
        (
            {"where": {"ward": ["east", "wesst"]}},
            r"lists 'wesst' for 'ward', .* at 'a', 'b', 'c'",
        ),
        ({"where": {"age": {"min": 200}}}, r"Sites 'a', 'b', 'c': `where` keeps none .* 'age'"),
        ({"where": {"ward": {"min": 1}}}, r"`min` or `max` for 'ward', which holds text"),
        ({"where": {"agee": {"min": 1}}}, r"no column 'agee', which `where` names"),
        (
            {"splines": {"age": [40, 60, 150]}},
            r"knots of 'age' outside the data, at 150. At 'a', 'b'",
        ),
        ({"splines": {"crp": [0, 1, 2]}, "transform": {"crp": "log"}}, r"must be above 0"),
        ({"splines": {"smoker": 3}}, r"3 knots in 'smoker', .* too few distinct values"),
        ({"splines": {"ward": 3}}, r"`splines` is for columns of numbers"),
        ({"interactions": [["arm", "sex"]]}, r"`interactions` names 'sex'"),
        ({"always_include": ["arm:age"]}, r"`always_include` names 'arm:age'"),
        ({"incomplete": "indicate", "predictors": ["age", "bmi"]}, r"`predictors` names 'bmi'"),
    ],
)
def test_an_error_names_the_key_the_column_and_the_site(keys, message):
    with pytest.raises(InputError, match=message):
        fit(clinics(), **keys)


def test_the_advice_on_a_log_of_zero_and_on_far_knots_works():
    tables = each(clinics(), lambda t: t.assign(crp=t["crp"].mask(t.index < 5, 0)))
    for keys in ({"transform": {"crp": "log"}}, {"splines": {"crp": [100, 200, 300]}}):
        with pytest.raises(InputError) as error:
            fit(tables, **keys)
        assert fit(tables, **advised(str(error.value))).nobs > 900


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"splines": {"age": 4}, "method": "mle"}, "`splines` needs `method: robust`"),
        ({"interactions": [["a", "b"]], "method": "window"}, "`interactions` needs"),
        ({"incomplete": "indicate", "method": "paper"}, "`incomplete` needs"),
        ({"splines": {"age": 2}}, "3 to 7 knots"),
        ({"splines": {"age": [60, 40, 70]}}, "must rise"),
        ({"interactions": ["arm", "sex"]}, "list of two different columns"),
        ({"interactions": [["age", "Age"]]}, "use `splines`"),
        ({"transform": {"crp": "log(x)"}}, "'log', 'log1p' or 'sqrt'"),
        ({"transform": {"y": "log"}, "family": "poisson"}, "cannot be transformed"),
        ({"per": {"y": 10}}, "`per` is for predictors, and 'y' is in `outcome`"),
        ({"per": {"age": 0}}, "greater than 0"),
        ({"per": {"age": 10, "Age": 5}}, "named twice"),
        ({"where": {"age": {"min": 9, "max": 1}}}, "`min` is above `max`"),
        ({"where": {"age": {"minimum": 9}}}, "Did you mean 'min'"),
        ({"where": {"age": None}}, "give a list of levels"),
        ({"where": "age > 18"}, r"For example, `where: \{age"),
    ],
)
def test_a_key_that_cannot_be_used_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        Study(**{"outcome": "y", "family": "gaussian", "sites": ["a"]} | keys)


def test_the_keys_survive_being_stored_and_the_default_changes_nothing():
    plain = {"outcome": "y", "family": "gaussian", "sites": ["a"]}
    study = Study(**plain, **BUILT, where={"arm": {"not": "pilot"}, "ward": "east"})
    assert Study.model_validate_json(study.model_dump_json()) == study
    assert Study(**plain, incomplete="drop").model_dump_json() == Study(**plain).model_dump_json()
