"""`method: robust` in whole studies, against statsmodels and against its formulas written out."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import chi, chi2

import dense_robust
from distsi_flower import InputError, Results, Study, load_results
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import file_sink, read_transcript
from distsi_flower.data.sources import frame_source
from distsi_flower.engines.local import carry_rounds
from distsi_flower.engines.replay import replay
from distsi_flower.results.study import record_of
from distsi_flower.site.site import Site
from splits import coded, held_out
from support import FAMILIES, NUMBERS, converse, distance, fit, hospitals

LOW = {"multiplier": 0.4}
FEW = ["x0", "x1", "ward"]
FORCED = {"predictors": FEW, "always_include": FEW}
LIMITS = ["estimate", "std_error", "lower", "upper"]


def robust(tables, family="gaussian", **keys):
    return fit(tables, family, method="robust", **keys)


def unlike(family, **keys):
    """Hospitals at which the model is wrong: x1's effect is reversed at one, and x2 is noisy."""
    tables = hospitals(family, **keys)
    tables["b"]["x1"] *= -1
    return {site: t.assign(x2=t["x2"] * (1 + t["y"].abs())) for site, t in tables.items()}


def with_visits(tables):
    """Each patient has one to three rows, scattered through the file, which share an outcome."""
    rng, visits = np.random.default_rng(0), {}
    for site, table in tables.items():
        patients = table[: len(table) // 2].rename_axis("patient").reset_index()
        rows = patients.loc[patients.index.repeat(rng.integers(1, 4, len(patients)))]
        rows = rows.assign(x0=rows["x0"] + rng.normal(0, 0.3, len(rows)))
        visits[site] = rows.sample(frac=1, random_state=0, ignore_index=True)
    return visits


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cluster", [None, "patient"])
def test_with_every_column_forced_in_it_is_statsmodels_sandwich(family, cluster):
    tables = with_visits(unlike(family)) if cluster else unlike(family)
    results = robust(tables, family, cluster=cluster, **FORCED)
    terms, rows = results.table.index, pd.concat(coded(tables), names=["site"]).reset_index(0)
    part = rows["site"]
    unit = pd.factorize(rows["site"] + (rows[cluster] if cluster else rows.index).astype(str))[0]
    x = np.column_stack([rows[terms], pd.get_dummies(part, dtype=float)])
    model = sm.GLM(rows["y"].to_numpy(), x, getattr(sm.families, family.capitalize())())
    plain = model.fit(tol=1e-12, scale=1.0)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": unit, "use_correction": False}}
    theirs = model.fit(tol=1e-12, **(options if cluster else {"cov_type": "HC0"})).bse[:4]
    influences = pd.DataFrame(model.score_obs(plain.params, scale=1.0) @ plain.cov_params()[:, :4])
    assert np.linalg.norm(influences.groupby(unit).sum(), axis=0) == pytest.approx(theirs)
    # The intercept's share of a row's leverage is taken to be 1/n.
    weights = pd.Series(model.family.variance(plain.mu)).groupby(part.to_numpy())
    leverage = plain.get_hat_matrix_diag() + weights.transform(lambda w: 1 / len(w) - w / w.sum())
    units = influences.div(np.sqrt(1 - leverage), axis=0).groupby([rows["site"].to_numpy(), unit])
    covariance = sum(
        site.cov().to_numpy() * (len(site) - 1) ** 2 / (len(site) - 2)
        for _, site in units.sum().groupby(level=0)
    )
    expected = pd.DataFrame(
        {"estimate": plain.params[:4], "std_error": covariance.diagonal() ** 0.5}
    )
    assert distance(results.table, expected.set_index(terms)) < 1e-3
    assert distance(results.table, results.baselines["sandwich"], LIMITS) < 1e-6
    ward = terms.str.startswith("ward")
    wald = plain.params[:4][ward] @ np.linalg.solve(
        covariance[ward][:, ward], plain.params[:4][ward]
    )
    assert results.tests.loc["ward"].tolist() == [2, pytest.approx(chi2.sf(wald, 2), rel=0.02)]


def with_x4(chosen):
    return chosen["a"] | {"x4"}


@pytest.mark.parametrize(
    ("family", "keys"),
    [
        ("gaussian", {"cluster": "patient"}),
        ("binomial", {"cluster": "patient", "always_include": ["x0"], "holdout": 0.4}),
        ("poisson", {"offset": "x5", "holdout_sites": ["c"]}),
        ("binomial", {"offset": "x5", "aggregation": {"rule": "vote", "at_least": 2}}),
        ("gaussian", {"aggregation": with_x4, "always_include": ["ward", "x3"]}),
        ("gaussian", {"aggregation": {"rule": "groups", "groups": {"g": ["x0", "x3"]}}}),
        ("poisson", {"intercept": "none", "penalty": {"per_row": 0.1}}),
        ("gaussian", {"standardize": False, "holdout": 0.1}),
    ],
    ids=lambda each: each if isinstance(each, str) else "-".join(each),
)
def test_it_is_its_formulas_written_out(family, keys):
    tables, keys = unlike(family), {"penalty": LOW} | keys
    if "cluster" in keys:
        tables = with_visits(tables)
    if "offset" in keys:
        tables = {site: table.assign(x5=table["x5"] / 4) for site, table in tables.items()}
    results = robust(tables, family, reference={"ward": "north"}, **keys)
    same = {key: value for key, value in keys.items() if not key.startswith("holdout")}
    if "groups" in str(keys.get("aggregation")):
        same["aggregation"] = lambda chosen: results.table.index.str.split("=").str[0]
    table, tests = dense_robust.analyze(
        coded(tables), held_out(tables, **keys), family=family, **same
    )
    tolerance = 1e-4 if family == "gaussian" else 2e-3
    assert distance(results.table, table, LIMITS) < tolerance
    assert results.pvalues.to_dict() == pytest.approx(table["p_value"].to_dict(), rel=0.02, abs=0)
    assert list(results.tests.index) == list(tests) == ["ward"]
    assert chi.isf(results.tests["p_value"], 2) == pytest.approx(
        chi.isf(tests["ward"], 2), tolerance
    )
    assert distance(results.table, results.baselines["sandwich"]) > 0.1


def test_a_column_is_chosen_voted_for_and_drawn_whole():
    tables = hospitals()
    # Now site a's Lasso takes only ward=east, and site b's only ward=west.
    tables["a"]["ward"] = tables["a"]["ward"].replace({"east": "west", "west": "east"})
    tables["c"]["ward"] = tables["c"]["ward"].sample(frac=1, random_state=0).to_numpy()
    vote = {"aggregation": {"rule": "vote", "at_least": 2}, "penalty": {"multiplier": 0.8}}
    assert not fit(tables, holdout=0.25, **vote).table.index.str.startswith("ward").any()
    voted = robust(tables, **vote).table["selected_by"]
    assert voted["ward=east"] == voted["ward=west"] == ["a", "b"]
    rule = {"rule": "groups", "groups": {"g": ["ward=west", "x0"]}}
    drawn = {
        frozenset(robust(tables, aggregation=rule, seed=seed).table.index) - {"x1"}
        for seed in range(4)
    }
    assert drawn == {frozenset(["x0"]), frozenset(["ward=east", "ward=west"])}
    with pytest.raises(InputError, match="enters whole"):
        robust(tables, aggregation=rule | {"groups": {"g": ["ward=west"], "h": ["ward=east"]}})


def test_an_exposure_is_its_log_as_an_offset():
    tables = {s: t.assign(years=np.exp(t["x5"] / 4)) for s, t in hospitals("poisson").items()}
    logged = {s: t.assign(years=np.log(t["years"])) for s, t in tables.items()}
    table = robust(tables, "poisson", exposure="years").table
    assert distance(table, robust(logged, "poisson", offset="years").table, NUMBERS) < 1e-6


def test_a_tuning_site_sets_the_penalty_and_takes_no_further_part():
    tables = with_visits(hospitals())
    results = robust(tables, cluster="patient", penalty={"tuning_site": "c"})
    penalty = {"multiplier": record_of(results).tuned_multiplier}
    rest = robust({site: tables[site] for site in "ab"}, cluster="patient", penalty=penalty)
    assert results.table.equals(rest.table)


def test_a_columns_test_does_not_depend_on_its_reference_level():
    north, east = (
        robust(unlike("gaussian"), penalty=LOW, always_include="ward", reference={"ward": level})
        for level in ("north", "east")
    )
    assert north.tests["p_value"]["ward"] == pytest.approx(
        east.tests["p_value"]["ward"], rel=1e-6, abs=0
    )


def test_a_dispersion_changes_only_the_baselines():
    tables = hospitals("poisson")
    fixed, estimated = robust(tables, "poisson", dispersion=4), robust(tables, "poisson")
    assert fixed.table.equals(estimated.table)
    assert distance(fixed.baselines["naive"], estimated.baselines["naive"]) > 0.5


@pytest.mark.parametrize("keys", [{"penalty": LOW}, FORCED], ids=["selected", "forced"])
def test_conf_int_gives_another_level_from_stored_results(tmp_path, keys):
    (tmp_path / "results.json").write_text(record_of(robust(hospitals(), **keys)).model_dump_json())
    table = robust(hospitals(), level=0.8, **keys).table
    limits = load_results(tmp_path).conf_int(0.2).to_numpy()
    assert limits == pytest.approx(table[["lower", "upper"]].to_numpy(), abs=1e-9)


def test_a_run_resumes_after_any_round_and_replays(tmp_path):
    tables = with_visits(hospitals("binomial", rows=(260, 320), columns=2))
    study = Study(
        outcome="y", family="binomial", sites=list(tables), cluster="patient", penalty=LOW
    )

    def run(name, earlier=None):
        coordinator = Coordinator(study, tuple(tables), transcript=file_sink(tmp_path / name))
        if earlier:
            coordinator.catch_up(earlier)
        sites = {site: Site(site, frame_source(table)) for site, table in tables.items()}
        return carry_rounds(coordinator, sites)

    whole = run("whole")
    assert whole.tests
    assert replay(tmp_path / "whole").model_dump_json() == whole.model_dump_json()
    for finished in range(2, whole.rounds):
        earlier = read_transcript(tmp_path / "whole")
        del earlier.rounds[finished:]
        assert run(f"after-{finished}", earlier).model_dump_json() == whole.model_dump_json()


@pytest.mark.parametrize(("family", "more"), [("gaussian", 2), ("binomial", 1)])
def test_it_costs_a_round_or_two_more_than_mle(family, more):
    rounds = [fit(hospitals(family), family, method=m, **FORCED).rounds for m in ("mle", "robust")]
    assert rounds[1] == rounds[0] + more


def test_blocks_that_a_site_left_out_of_newtons_rounds_are_asked_for_again():
    tables = hospitals("binomial")
    study = Study(outcome="y", family="binomial", sites=list(tables), method="robust", penalty=LOW)
    expected = robust(tables, "binomial", penalty=LOW)
    sites = {site: Site(site, frame_source(table)) for site, table in tables.items()}
    coordinator = Coordinator(study, tuple(tables))
    while request := coordinator.request:
        replies = {site: json.loads(sites[site].answer(request.encode())) for site in sites}
        if coordinator.round < expected.rounds:
            replies["c"].pop("extra", None)
        coordinator.receive({site: json.dumps(reply).encode() for site, reply in replies.items()})
    results = Results(carry_rounds(coordinator, sites))
    assert results.rounds == expected.rounds + 1
    assert results.tests.loc["ward"].tolist() == pytest.approx(expected.tests.loc["ward"], 0.01, 0)


def test_a_slow_fit_stops_asking_for_blocks_that_it_cannot_use():
    rng, tables = np.random.default_rng(0), hospitals("binomial")
    for table in tables.values():
        table["dose"] = (table.index % 10 == 0) * rng.exponential(size=len(table))
        table["y"] *= table["dose"] == 0
    keys = {"predictors": [*FEW, "dose", "x5"], "always_include": [*FEW, "dose"]}
    keys["penalty"] = {"multiplier": 10}
    requests = [each for each, _ in converse(tables, family="binomial", method="robust", **keys)]
    assert len(requests) > 10
    assert sum(bool(getattr(each, "extra", None)) for each in requests) == 4 + 2
