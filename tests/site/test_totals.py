"""Before masked sums come the counts: no patient is dropped, and no rare term is summed."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from scipy.optimize import brentq, root
from scipy.special import expit

from distsi_flower import InputError, Study, load_results
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.sources import frame_source
from distsi_flower.engines.replay import replay
from distsi_flower.protocol import totals
from distsi_flower.protocol.messages import REQUESTS
from distsi_flower.protocol.released import as_compute
from distsi_flower.protocol.summaries import unpacked
from distsi_flower.protocol.sums import shaped, size_of
from distsi_flower.results.study import record_of, results_of
from distsi_flower.settings.policy import Policy
from distsi_flower.site.site import Site
from support import (
    NUMBERS,
    ROOT,
    SECURE,
    TRUST,
    converse,
    described,
    distance,
    fit,
    hospitals,
    methods_of,
    shapes_of,
    warned,
    write_study,
)

COLUMNS = ["age", "dose", "ward", "dialysis", "teaching", "lab"]
WARDS = {"medical": 0.6, "surgical": 0.3, "eye": 0.05, "burns": 0.02, "ent": 0.015, "iso": 0.015}
FAMILIES = ["gaussian", "binomial", "poisson", "cox"]


def awkward(seed):
    """Sites of 15 to 500, with rare levels, gaps, a skewed or rare outcome, and a filter."""
    rng, family, tables = np.random.default_rng(seed), FAMILIES[seed % 4], {}
    for k, n in enumerate([15, 500 if seed % 3 == 0 else 150, *rng.integers(16, 90, 3)]):
        table = pd.DataFrame(
            {
                "age": rng.normal(62, 10, n).round(),
                "dose": (rng.random(n) < rng.choice([0.005, 0.05])) * rng.gamma(3, size=n),
                "ward": rng.choice(list(WARDS), n, p=list(WARDS.values())),
                "dialysis": 1.0 * (rng.random(n) < rng.choice([0.01, 0.08])),
                # All of one site have it, and a very few elsewhere.
                "teaching": 1.0 * ((k == 1) | (rng.random(n) < 0.02)),
                "lab": rng.normal(5, 1, n).round(2),
            }
        )
        eta = (table["age"] - 62) / 20 + 0.5 * (table["ward"] == "surgical") - (9 if k == 0 else 1)
        wait, limit = rng.exponential(60 * np.exp(-eta)), rng.uniform(5, 150, n)
        table["y"] = {
            "gaussian": np.exp(rng.normal(eta, 1.5)),
            "binomial": rng.binomial(1, expit(eta)),
            "poisson": rng.poisson(np.exp(eta + rng.normal(size=n))),
            "cox": 1 * (wait < limit),
        }[family]
        table["days"] = np.ceil(np.minimum(wait, limit))
        for column in ("ward", "dialysis", "lab"):
            table[column] = table[column].mask(rng.random(n) < rng.choice([0, 0.01, 0.1]))
        tables["abcde"[k]] = table
    keys = {"family": family, "predictors": COLUMNS, "always_include": COLUMNS}
    keys |= {"where": {"age": {"min": 42}}} | ({"time": "days"} if family == "cox" else {})
    return tables, keys | ({"incomplete": "indicate"} if seed % 8 < 4 else {})


def eligible(tables, keys):
    rows = pd.concat(tables, names=["site", "row"]).query("age >= 42").reset_index("site")
    rows = rows if "incomplete" in keys else rows.dropna()
    return rows.groupby("site").filter(lambda own: len(own) >= 10).reset_index(drop=True)


def run(tables, policy=TRUST, **keys):
    """The results, and the transcript's lines."""
    study, lines = Study(**{"outcome": "y", "sites": list(tables)} | SECURE | keys), []
    sites = {name: Site(name, frame_source(t), Policy(**policy)) for name, t in tables.items()}
    coordinator = Coordinator(study, tuple(tables), transcript=lines.append)
    while request := coordinator.request:
        coordinator.receive({s: sites[s].answer(request.encode()) for s in coordinator.sites})
    return results_of(coordinator.record), list(map(json.loads, lines))


@cache
def awkward_run(seed):
    tables, keys = awkward(seed)
    return *run(tables, **keys), eligible(tables, keys), keys


def totals_in(lines):
    """Each round after the counts, with its totals, from the transcript alone."""
    for entry in (each for each in lines if each["entry"] == "request"):
        request = REQUESTS.validate_json(entry["message"])
        if request.kind == "describe" or '"name":"counts"' in entry["message"]:
            continue
        replies = [e for e in lines if e["entry"] == "reply" and e["round"] == entry["round"]]
        count = size_of(shapes := shapes_of(request)) + 1
        masked = (totals.from_text(json.loads(e["message"])["numbers"], count) for e in replies)
        yield request, shaped(iter(totals.to_numbers(sum(masked), count)), shapes)[0]


def as_reported(record, rows):
    """Each term of the results, built from the rows as the results say."""
    columns = {}
    for term, column in ((each.term, each.column) for each in record.coefficients):
        level, cells = term.partition("=")[2], rows[column]
        if column in record.references:
            cells, reference = cells.fillna("(missing)"), record.references[column]
            own = {e.term.partition("=")[2] for e in record.coefficients if e.column == column}
            own.add(reference)
            for rare in record.rare_terms:
                own |= set(rare.levels) if rare.joined == reference else set()
            columns[term] = ~cells.isin(own) if level == "(other)" else cells == level
        else:
            columns[term] = cells.isna() if level else cells.fillna(record.fills.get(column, 0))
    return pd.DataFrame(columns).astype(float)


def pooled_fit(x, rows, family):
    if family == "cox":
        model = sm.PHReg(rows["days"], x, rows["y"], strata=rows["site"], ties="efron")
        return model.fit().params
    varies = rows.groupby("site")["y"].transform("std") > 0
    x, y, sites = x[varies].to_numpy(), rows["y"][varies].to_numpy(), rows["site"][varies]
    design = np.column_stack([x, pd.get_dummies(sites, dtype=float)])
    law = getattr(sm.families, family.capitalize())()
    plain = sm.GLM(y, design, law).fit(tol=1e-12).params[: x.shape[1]]
    if family != "binomial":
        return plain

    def modified_score(slopes):
        score = 0
        for own in (np.asarray(sites == site) for site in sites.unique()):
            eta = x[own] @ slopes
            mean = expit(eta + brentq(lambda a: np.sum(y[own] - expit(eta + a)), -99, 99))  # noqa: B023
            weights = mean * (1 - mean) / np.sum(mean * (1 - mean))
            score += (y[own] - mean + weights * (0.5 - mean)) @ (x[own] - weights @ x[own])
        return score

    return root(modified_score, plain, tol=1e-12).x


@pytest.mark.parametrize("seed", range(16))
def test_trusted_sums_give_the_fit_of_all_the_pooled_rows(seed):
    results, _, rows, keys = awkward_run(seed)
    assert results.nobs == len(rows)
    table, x = results.table, as_reported(record_of(results), rows)
    # A level with no event has no estimate, and its patients say nothing of the others.
    decided = x.columns[table["status"] == "separates the outcome"]
    kept, known = ~x[decided].any(axis=1), table.index[table["estimate"].notna()]
    expected = pooled_fit(x.loc[kept, known], rows[kept], keys["family"])
    assert np.abs((table["estimate"][known] - expected) / table["std_error"][known]).max() < 2e-3


def test_those_studies_merge_levels_lose_terms_and_have_a_site_with_no_event():
    runs = [awkward_run(seed) for seed in range(16)]
    rare = [each for results, *_ in runs for each in record_of(results).rare_terms]
    assert {(e.what, e.joined) for e in rare} >= {
        ("levels", "(other)"),
        ("levels", "medical"),
        ("column", ""),
        ("missing", ""),
    }
    assert {"teaching", "dose", "dialysis"} <= {e.column for e in rare if e.what == "column"}
    assert sum(rows.query("site == 'a'")["y"].sum() == 0 for *_, rows, _ in runs) >= 8


def values_of(term, rows):
    """A term of a plan, as the protocol's page defines it."""
    cells = rows[term.column]
    if term.level is None:
        return cells.fillna(term.fill)
    if term.level == "(missing)":
        return cells.isna()
    return cells.fillna("(missing)").isin(term.keys) != term.is_the_rest


def minority(values, rows, family):
    """The rows outside the commonest value of each site whose rows are in the sums."""
    found = []
    for _, own in rows.assign(value=values).groupby("site"):
        if family == "cox":
            own = own[own["days"] >= own["days"][own["y"] > 0].min()]
        if own["y"].any():
            found.append(own[own["value"] != own["value"].sort_values().iloc[len(own) // 2]])
    return pd.concat(found)


@pytest.mark.parametrize("seed", range(16))
def test_no_term_in_any_total_rests_on_few_patients_or_events(seed):
    _, lines, rows, keys = awkward_run(seed)
    terms = {term for request, _ in totals_in(lines) for term in request.plan.terms}
    values = {term.name: values_of(term, rows) for term in terms}
    values["the reference"] = sum(values[t.name] for t in terms if t.column == "ward") == 0
    for name, own in values.items():
        few = minority(own, rows, keys["family"])
        events = np.count_nonzero(few["y"])
        assert len(few) == 0 or len(few) >= 10, name
        assert events not in (1, 2) or keys["family"] == "gaussian", name
        assert len(few) - events not in (1, 2) or keys["family"] != "binomial", name


def patients(n, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.integers(30, 86, n), "bmi": rng.normal(27, 4, n).round(1)})
    for column in ("male", "hiv", "smoker", "drug"):
        table[column] = rng.binomial(1, 0.4, n)
    return table.assign(y=rng.binomial(1, 0.2, n), days=rng.integers(1, 365, n), dialysis=0)


def information_in(lines):
    """The first total's information, by the terms' names."""
    request, sums = next(totals_in(lines))
    names = [term.name for term in request.plan.terms]
    information = unpacked(sums["likelihood"]["parts"]["whole"]["information"])
    return pd.DataFrame(information, names, names), request.plan


def shows(rows_of_a_total, table, patient):
    """Whether any of these rows is the patient's age and BMI, less their site's means."""
    own = (table.loc[patient] - table.mean())[["age", "bmi"]].to_numpy(float)
    read = rows_of_a_total[["age", "bmi"]].to_numpy()
    return bool(np.any(np.abs(read - own).max(axis=1) < 1.5))


UNGUARDED = TRUST | {"min_total": 1}


@pytest.mark.parametrize("policy", [UNGUARDED, TRUST])
@pytest.mark.parametrize("has_it_at_b", [0, 1])
def test_a_lone_patients_row_is_not_in_the_total(policy, has_it_at_b):
    tables = {site: patients(60, k) for k, site in enumerate("abcd")}
    tables["a"].loc[0, ["dialysis", "age", "bmi"]] = 1, 85, 39
    tables["b"]["dialysis"] = has_it_at_b
    information, _ = information_in(run(tables, policy, outcome="days", family="gaussian")[1])
    assert shows(information, tables["a"], 0) == (policy == UNGUARDED)


@pytest.mark.parametrize("policy", [UNGUARDED, TRUST])
def test_two_indicators_that_differ_in_one_patient_do_not_show_that_row(policy):
    tables = {site: patients(100, k).drop(columns="dialysis") for k, site in enumerate("abc")}
    for k, table in enumerate(tables.values()):
        for j, column in enumerate(("sbp", "dbp")):
            pressures = np.random.default_rng([k, j]).normal(100, 9, 100)
            table[column] = np.where(table.index >= 80, np.nan, pressures)
    tables["a"].loc[0, ["dbp", "age", "bmi"]] = np.nan, 85, 39
    keys = {"outcome": "days", "family": "gaussian", "incomplete": "indicate"}
    results, lines = run(tables, policy, **keys)
    information, _ = information_in(lines)
    gaps = pd.concat([information - row for _, row in information.iterrows()])
    assert shows(gaps, tables["a"], 0) == (policy == UNGUARDED)
    assert ("with 'sbp'" in warned(results, "missing cells of 'dbp'")) == (policy == TRUST)


@pytest.mark.parametrize("policy", [UNGUARDED, TRUST])
@pytest.mark.parametrize("keys", [{"family": "binomial"}, {"family": "cox", "time": "days"}])
def test_the_products_do_not_show_the_one_death_at_a_level(policy, keys):
    tables = {site: patients(600, k) for k, site in enumerate("abc")}
    for table in tables.values():
        table["y"] *= table.index % 4 == 0
    tables["a"].loc[:19, ["dialysis", "y"]] = 1, 0
    tables["a"].loc[0, ["y", "age", "bmi"]] = 1, 85, 39
    for table in tables.values():
        table["days"] = table["days"].where(table["y"] == 1, 365)
    columns = ["age", "bmi", "hiv", "dialysis"]
    *_, (request, sums) = totals_in(
        run(tables, policy, predictors=columns, always_include=["hiv", "dialysis"], **keys)[1]
    )
    query, names = as_compute(request).queries[0], [term.name for term in request.plan.terms]
    inverse = next(each.arguments["inverse"] for each in query.sums if each.name == "sandwich")
    meat = np.reshape(sums["sandwich"]["cross"], (len(names), -1)) @ np.linalg.inv(
        unpacked(inverse)
    )
    read = pd.DataFrame((meat / meat[list(query.model), range(len(query.model))]).T, columns=names)
    own = (tables["a"].loc[0] - tables["a"].mean())[["age", "bmi"]]
    is_near = ((read[["age", "bmi"]] / own - 1).abs() < 0.25).all(axis=1)
    assert is_near.any() == (policy == UNGUARDED)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_three_patients_at_a_level_are_in_no_total_that_could_be_solved_for_them(family):
    tables = {site: patients(200, k) for k, site in enumerate("abc")}
    tables["a"].loc[:2, ["dialysis", "y"]] = 1, 1
    results, lines = run(tables, family=family, always_include=["dialysis", "age"])
    assert all(
        "dialysis" not in {t.column for t in asked.plan.terms} for asked, _ in totals_in(lines)
    )
    assert results.warnings[0].startswith("THIS IS NOT THE MODEL THAT `always_include` ASKS FOR")
    assert "with age always included" in methods_of(results)
    assert "dialysis was left out" in methods_of(results)


@pytest.mark.parametrize("policy", [UNGUARDED, TRUST])
@pytest.mark.parametrize(("value", "flag"), [("drug:age", "drug"), ("lab", "lab=(missing)")])
def test_a_built_term_does_not_give_one_patients_measurement(policy, value, flag):
    tables = {site: patients(200, k) for k, site in enumerate("abc")}
    for table in tables.values():
        table["lab"] = table["bmi"].sample(frac=1, random_state=0).to_numpy() * 3
        table["lab"] = table["lab"].mask(table.index % 2 == 1)
    own = tables["a"]
    own.loc[:11, "dialysis"] = 1
    own.loc[:11, "drug" if flag == "drug" else "lab"] = (
        [1] + [0] * 11 if flag == "drug" else [99.0] + [np.nan] * 11
    )
    keys = {"incomplete": "indicate", "interactions": [["drug", "age"]], "exclude": ["y"]}
    information, plan = information_in(
        run(tables, policy, outcome="days", family="gaussian", **keys)[1]
    )
    is_summed = {"dialysis", value} <= set(information.index)
    assert is_summed == (policy == UNGUARDED)
    if is_summed:
        # The audit's arithmetic, for a centre that knows that site's mean of the term.
        fill = next(term.fill for term in plan.terms if term.name == "lab")
        term, flat = (
            (own["drug"] * own["age"], 0) if flag == "drug" else (own["lab"].fillna(fill), fill)
        )
        assert information.loc["dialysis", value] + 12 * term.mean() - 11 * flat == pytest.approx(
            term[0]
        )


def test_a_trusting_site_describes_no_count_and_does_not_say_that_it_has_no_event():
    tables, keys = awkward(2)
    keys |= SECURE | {"splines": {"age": 3}, "policy": Policy(**TRUST)}
    small, large = (described(tables, site, **keys) for site in "ab")
    assert not tables["a"]["y"].any()
    assert "y" not in small["notices"].get("constant", ())
    assert large["levels"]["ward"]["medical"] is None
    assert [large.get(key) for key in ("rows", "rows_dropped", "filled", "events")] == [None] * 4
    assert (large["missing"], large["excluded"]["rows"], large["excluded"]["by_column"]) == (
        {},
        None,
        {},
    )
    assert large["quantile_rows"]["age"] == round(len(tables["b"].query("age >= 42")), -1)


def test_the_counts_cost_no_round_and_without_a_rare_term_change_no_number():
    tables, keys = hospitals("binomial"), {"splines": {"x0": 3}, "interactions": [["x1", "ward"]]}
    plain = fit(tables, "binomial", selection="joint", **keys)
    for policy in ({}, TRUST):
        secure = fit(tables, "binomial", **SECURE, **keys, policy=policy)
        assert record_of(secure).rounds == record_of(plain).rounds
        assert distance(secure.table, plain.table, NUMBERS) < 1e-6


def test_totals_give_the_exact_flow_and_the_table_of_characteristics(tmp_path):
    results, _, rows, _ = awkward_run(6)
    everyone = pd.concat(awkward(6)[0])
    results.save(tmp_path)
    for shown in (results, load_results(tmp_path)):
        summary, table = " ".join(shown.summary().split()), shown.characteristics.loc["(overall)"]
        young = np.sum(everyone["age"] < 42)
        assert f"Rows read at 5 sites {len(everyone):,} Not eligible" in summary
        assert f"42” {young} Incomplete {len(everyone) - young - len(rows)} Rows used" in summary
        for column in ("y", "age", "lab"):
            found = table.loc[(column, ""), ["mean", "sd"]].to_numpy()
            np.testing.assert_allclose(found, rows[column].agg(["mean", "std"]), atol=found[1] / 40)
        assert table.loc[("ward", "surgical"), "count"] == np.sum(rows["ward"] == "surgical")
        assert table.loc["ward", "count"].sum() == len(rows)


def with_wards(**rows_at_each):
    """Three sites that have these patients in these wards, and 40 more in each of two others."""
    wards = [*np.repeat(["east", "west"], 40), *np.repeat(*zip(*rows_at_each.items(), strict=True))]
    tables = hospitals(rows=[len(wards)] * 3, columns=2)
    return {site: table.assign(ward=wards) for site, table in tables.items()}


def test_rare_levels_join_each_other_or_else_the_reference_and_are_named():
    results = run(with_wards(eye=3, burns=1), family="gaussian", always_include=["ward"])[0]
    assert "count as '(other)': 'eye' and the levels too rare" in warned(results, "In 'ward'")
    assert "(other): eye, unnamed rare levels" in results.summary()
    assert results.characteristics.loc[("(overall)", "ward", "(other)"), "count"] == 12
    keys = {"always_include": ["ward"], "reference": {"ward": "eye"}}
    results = run(with_wards(eye=3), family="gaussian", **keys)[0]
    assert "is 'east', and not 'eye' as the study asks" in warned(results, "The reference of")
    assert "east (with eye)" in results.summary()


def test_the_largest_min_total_holds():
    tables = with_wards(eye=4)
    policies = {site: Policy(**TRUST, min_total=13 if site == "b" else 5) for site in tables}
    sites = {site: Site(site, frame_source(tables[site]), policies[site]) for site in tables}
    study = Study(outcome="y", family="gaussian", sites=list(tables), **SECURE)
    coordinator = Coordinator(study, tuple(tables))
    while request := coordinator.request:
        coordinator.receive({site: sites[site].answer(request.encode()) for site in sites})
    assert [each.levels for each in coordinator.record.rare_terms] == [["eye"]]
    assert record_of(run(tables, family="gaussian")[0]).rare_terms == []


def test_a_patient_with_many_visits_counts_once():
    tables = {
        s: t.assign(person=t.index // 4, flag=1 * (t.index < 12)) for s, t in hospitals().items()
    }
    lost = [
        record_of(run(tables, family="gaussian", **keys)[0]).rare_terms
        for keys in ({"cluster": "person"}, {"exclude": ["person"]})
    ]
    assert [[each.column for each in own] for own in lost] == [["flag"], []]


def test_a_thin_interval_costs_the_curve_and_a_thin_cell_the_interaction():
    tables = {s: t.assign(flag=1 * (t.index % 40 == 0)) for s, t in hospitals().items()}
    everyone = np.sort(pd.concat(tables)["x0"])
    knots = everyone[[100, 500, 505, 900]].tolist()
    keys = {"splines": {"x0": knots}, "interactions": [["flag", "ward"], ["x1", "ward"]]}
    results = run(tables, family="gaussian", always_include=["x0", "flag:ward", "x1:ward"], **keys)[
        0
    ]
    assert [(e.column, e.what) for e in record_of(results).rare_terms] == [
        ("x0", "curve"),
        ("flag:ward", "interaction"),
    ]
    assert {"x0", "flag", "x1:ward=west"} <= set(results.table.index)
    assert "spline" not in methods_of(results)


def test_an_outcome_of_two_events_stops_the_study_before_any_sum():
    tables = {s: t.assign(y=1 * (t.index == 0) * (s != "c")) for s, t in hospitals().items()}
    with pytest.raises(InputError, match="varies within the sites in under 3 of the 980 patients"):
        run(tables, family="binomial")


def test_a_filter_costs_a_trusting_site_only_the_rows_that_fail_it():
    tables = hospitals(rows=(20, 20, 20, 20), columns=2)
    for k, table in enumerate(tables.values()):
        table["age"] = np.where(table.index < [1, 2, 0, 19][k], 30, 60 + table.index)
    results = run(tables, family="gaussian", where={"age": {"min": 40}}, exclude=["ward"])[0]
    assert results.nobs == 57
    assert "Site 'd' takes no part: `where` keeps fewer than the 10 rows" in results.warnings[0]


def test_a_site_that_sits_out_costs_a_round_only_if_it_could_not_say_so_beforehand():
    small, unforeseen = hospitals(rows=(100, 100, 100, 12)), hospitals(rows=[100] * 4)
    unforeseen["d"]["x1"] = unforeseen["d"]["x0"] + (unforeseen["d"].index == 0)
    for tables, counts in ((small, 1), (unforeseen, 2)):
        rounds = converse(tables, **SECURE)
        assert sum(b'"name":"counts"' in request.encode() for request, _ in rounds) == counts
        assert len(rounds) == 3 + counts
        secure, plain = fit(tables, **SECURE), fit(tables, selection="joint")
        assert (secure.nobs, distance(secure.table, plain.table) < 1e-6) == (300, True)


def test_own_estimates_leave_only_where_the_other_sites_cannot_be_read_from_them():
    tables = hospitals("binomial", rows=(260, 320, 400, 300), columns=2)
    for site, table in tables.items():
        table["flag"] = 1 * (table.index < (5 if site == "d" else 60))
    keys = {"always_include": ["x0", "flag"]}
    plain = record_of(fit(tables, "binomial", selection="joint", **keys)).site_estimates
    secure = record_of(run(tables, family="binomial", **keys)[0]).site_estimates
    for own, expected in zip(secure["x0"].sites, plain["x0"].sites, strict=True):
        assert own.estimate == pytest.approx(expected.estimate, abs=0.01 * expected.std_error)
        assert own.std_error == pytest.approx(expected.std_error, rel=0.01)
    # Site d would withhold it, and the total less the others would be of its five patients.
    assert secure["flag"].sites == []
    tables["e"] = tables["d"].assign(
        flag=1 * (tables["d"].index % 35 == 0) * tables["d"]["y"].index.notna()
    )
    tables["e"].loc[tables["e"]["flag"] == 1, "y"] = [1, 1, 1, 0, 0, 0, 0, 0, 0]
    secure = record_of(run(tables, family="binomial", **keys)[0]).site_estimates
    assert [own.site for own in secure["flag"].sites] == ["a", "b", "c"]
    tables["e"]["y"] = 0
    assert record_of(run(tables, family="binomial", **keys)[0]).site_estimates is None


def test_a_check_of_ones_own_files_has_the_totals_and_what_would_be_merged(distsi, tmp_path):
    study = write_study(tmp_path, with_wards(eye=2), **SECURE)
    text = " ".join(distsi("check", study, "--policy", "trust_secure_sums=true").out.split())
    assert "Read 246 Dropped 0 Kept 246" in text
    assert "In 'ward', these count as 'east'" in text
    assert "6 more patients would count" in " ".join(distsi("check", study).out.split())


def test_no_mean_is_summed_of_a_column_that_varies_only_at_a_site_with_no_event():
    tables = {s: t.assign(dose=0.0) for s, t in hospitals("binomial", columns=2).items()}
    tables["a"]["y"] = 0
    tables["a"].loc[0, "dose"] = 7.25
    _, sums = next(totals_in(run(tables, family="binomial")[1]))
    assert list(sums["powers"]["columns"]) == ["x0", "x1"]


def test_a_large_level_that_joins_the_reference_is_said_first_with_a_remedy_that_works():
    tables = hospitals("binomial", columns=2)
    for site, table in tables.items():
        table.loc[:49, ["ward", "y"]] = "day case", 0
        table.loc[0, "y"] = int(site == "a")
    keys = {"family": "binomial", "always_include": ["ward"]}
    warning = run(tables, **keys)[0].warnings[0]
    reference = sum(np.sum(table["ward"] == "north") for table in tables.values())
    assert warning.startswith("A REFERENCE LEVEL HAS CHANGED ITS MEANING")
    assert f"They are {150 / (150 + reference):.0%} of the reference" in warning
    where = yaml.safe_load(re.search(r"add `(.*?)` under `where`", warning)[1])
    assert record_of(run(tables, where=where, **keys)[0]).rare_terms == []


def test_missing_cells_that_join_a_level_are_still_missing_in_the_table():
    tables = hospitals(columns=2)
    tables["a"].loc[:3, "ward"], tables["b"]["ward"] = np.nan, np.nan
    results = run(tables, family="gaussian", incomplete="indicate")[0]
    table = results.characteristics.loc["(overall)"].loc["ward"]
    shares = 100 * pd.concat(tables)["ward"].value_counts(normalize=True)
    np.testing.assert_allclose(table.loc[shares.index, "percent"], shares)
    assert table.loc["(missing)", "count"] == 324


def test_rows_that_are_dropped_for_a_column_that_is_left_out_are_named():
    tables = {
        s: t.assign(hiv=np.select([t.index < 2, t.index < 99], [1, np.nan], 0))
        for s, t in hospitals().items()
    }
    results = run(tables, family="gaussian")[0]
    assert "The rows that lack 'hiv' are still dropped" in warned(results, "leaves out 'hiv'")


@pytest.mark.parametrize("copied", [["east"], ["west"], ["eye", "burns", "ent"]])
def test_no_level_or_merged_level_is_summed_beside_a_column_that_nearly_copies_it(copied):
    tables = with_wards(eye=2, burns=3, ent=1)
    for site, table in tables.items():
        table["transfer"] = 1 * table["ward"].isin(copied)
        table.loc[0, "transfer"] ^= site == "a"
    results, lines = run(tables, family="gaussian")
    rows, terms = pd.concat(tables), next(totals_in(lines))[0].plan.terms
    ward = [values_of(term, rows) for term in terms if term.column == "ward"]
    if len(copied) == 1:
        assert "transfer" not in {term.column for term in terms}
        assert "Together with 'ward'" in warned(results, "leaves out 'transfer'")
    else:
        assert min(np.sum(level != rows["transfer"]) for level in (*ward, sum(ward) == 0)) >= 10
        assert "Together with 'transfer'" in warned(results, "In 'ward'")


def test_a_stored_run_that_counted_first_replays_and_its_results_open():
    """`tests/stored/counted-1` is never edited. It has a merged level, and the sites' estimates."""
    stored = ROOT / "tests" / "stored" / "counted-1"
    now, then = results_of(replay(stored)), load_results(stored)
    assert distance(now.table, then.table, NUMBERS) < 1e-6
    assert (now.warnings, "ward=(other)" in then.table.index) == (then.warnings, True)
    pd.testing.assert_frame_equal(now.characteristics, then.characteristics)
