"""The truth of a study that builds terms, and the design that needs them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from distsi_flower.data.sources import frame_source
from distsi_flower.engines.job import Job
from distsi_flower.engines.local import run_locally
from distsi_flower.settings.policy import Policy
from distsi_flower.simulations import selected_model_truth
from distsi_flower.simulations.designs import Curved, RareLevels
from distsi_flower.simulations.own_sites import OwnSites
from distsi_flower.simulations.study_trial import study_of, study_trial
from distsi_flower.simulations.truth import with_terms
from distsi_flower.study import load_study
from support import SECURE, hospitals, write_study

OPEN = Policy(min_patients=1)
TRUSTING = Policy(trust_secure_sums=True)


def run(draw, tables, **keys):
    sources = {site: frame_source(table) for site, table in tables.items()}
    return run_locally(Job(study_of(draw, keys), policy=OPEN), sources)


def truth_of(record, draw):
    population = with_terms(record, draw.population)
    terms = population[record.sites[0].name].columns.drop("offset", errors="ignore").tolist()
    return selected_model_truth(record.study, terms, population, draw.means)


def pooled(record):
    return pd.Series({row.term: row.estimate for row in record.baselines.sandwich}, dtype=float)


@pytest.fixture
def tables():
    rng, tables = np.random.default_rng(0), {}
    for site, table in hospitals().items():
        table = table.assign(x1=np.exp(table["x1"]), flag=1.0 * (table["x4"] > 0))
        for column in ("x0", "x1", "ward", "flag"):
            table[column] = table[column].mask(rng.random(len(table)) < 0.15)
        tables[site] = table
    return tables


def test_a_redrawn_study_keeps_every_key_and_its_truth_is_the_fit_to_the_real_rows(
    tmp_path, tables
):
    """The study and the truth build their terms with separate code."""
    tables["a"] = tables["a"].drop(columns=["x2"])
    tables["b"] = tables["b"].drop(columns=["ward"])
    path = write_study(
        tmp_path,
        tables,
        where={"x3": {"min": -1}},
        transform={"x1": "log"},
        per={"x0": 10, "x1": 2},
        splines={"x0": 4, "x1": [0.5, 1, 2]},
        interactions=[["X0", "ward"], ["flag", "x1"]],
        incomplete="indicate",
        intercept="none",  # Or else each part has its own, and the fit depends on the split.
        always_include=["x0:ward", "flag:x1", "x2"],
    )
    draw = OwnSites(study=path).draw(np.random.default_rng(0))
    real = run_locally(Job(load_study(path), policy=OPEN))
    assert {"(x0/10)'':ward=(missing)", "flag:(log(x1)/2)'", "x2"} <= set(pooled(real).index)
    estimates = pooled(real).dropna()
    assert truth_of(real, draw)[estimates.index].tolist() == pytest.approx(estimates.tolist())
    again = run(draw, draw.population)
    pd.testing.assert_series_equal(pooled(again).sort_index(), pooled(real).sort_index())
    redrawn = run(draw, draw.tables)
    assert redrawn.knots["x0"] != real.knots["x0"]
    assert {"x0", "x0:ward", "flag:x1"} <= {test.column for test in redrawn.tests}


@pytest.mark.parametrize(
    ("rare", "keys"),
    [
        ({"burns": 6, "eye": 6}, {}),
        ({"burns": 6}, {}),
        ({"burns": 6, "eye": 6}, {"reference": {"ward": "burns"}, "per": {"x0": 10}}),
        ({"burns": 6, "eye": 6, "(other)": 30}, {}),
    ],
)
def test_the_truth_of_a_redrawn_study_has_the_levels_that_the_counts_merged(tmp_path, rare, keys):
    tables = hospitals(columns=2)
    for (level, patients), table in zip(rare.items(), tables.values(), strict=False):
        table.loc[: patients - 1, "ward"] = level
    secure = SECURE | {"always_include": ["x0", "x1", "ward"]}
    draw = OwnSites(study=write_study(tmp_path, tables, **secure, **keys)).draw(
        np.random.default_rng(0)
    )
    whole = draw.for_method("robust")
    real = replace(draw, whole_columns=replace(whole, tables=whole.population))
    # At this level an interval holds its truth only if that is the estimate itself.
    tally = study_trial(real, {"level": 1e-4}, ["sandwich"], "local", TRUSTING)["sandwich"]
    assert tally["covered"] == tally["intervals"] == 4 + (len(rare) > 1) + (len(rare) > 2)


def test_the_truth_of_a_simulated_merged_level_is_the_mean_of_its_levels_effects():
    draw = RareLevels().draw(np.random.default_rng(0))
    job = Job(
        study_of(draw, SECURE | {"always_include": ["x001", "x002", "diagnosis"]}),
        policy=Policy(trust_secure_sums=True, min_total=40),
    )
    record = run_locally(job, {site: frame_source(table) for site, table in draw.tables.items()})
    rows = pd.concat(draw.tables.values())["diagnosis"].value_counts()
    mean = 0.7 * (rows["e"] - rows["f"]) / (rows["e"] + rows["f"])
    assert truth_of(record, draw)["diagnosis=(other)"] == pytest.approx(mean, abs=0.03)


def test_gaps_that_a_run_did_not_draw_leave_its_truth_alone(tmp_path):
    tables = hospitals()
    tables["a"].loc[:4, "x0"] = np.nan
    path = write_study(tmp_path, tables, incomplete="indicate", predictors=["x0"], intercept="none")
    draw = OwnSites(study=path).draw(np.random.default_rng(0))
    record = run(draw, {site: table.dropna() for site, table in draw.population.items()})
    assert truth_of(record, draw)["x0"] == pytest.approx(pooled(record)["x0"])


def test_every_method_takes_a_redrawn_study_with_a_filter_and_a_transform(tmp_path, tables):
    keys = {"where": {"x3": {"min": -1}}, "transform": {"x1": "log"}, "always_include": ["x1"]}
    draw = OwnSites(study=write_study(tmp_path, tables, **keys)).draw(np.random.default_rng(0))
    kept = tables["a"].dropna().query("x3 >= -1")
    assert draw.population["a"]["log(x1)"].tolist() == pytest.approx(np.log(kept["x1"]).tolist())
    tallies = study_trial(draw, {}, ["robust", "mle"], "local", Policy())
    assert all(tally["covered"] > tally["intervals"] / 2 for tally in tallies.values())


def test_the_curved_design_has_its_curve_its_interaction_and_its_gaps():
    draw = Curved(rows=(1000, 1000)).draw(np.random.default_rng(0))
    gaps = draw.population["site1"].drop(columns="arm").isna().mean()
    assert gaps.tolist() == pytest.approx([0.15] * len(gaps), abs=0.01)
    record = run(draw, draw.tables, always_include=["arm:sex", *draw.nulls])
    truth = truth_of(record, draw)
    z = truth / pd.Series({row.term: row.std_error for row in record.baselines.sandwich})
    assert truth["arm=drug:sex=M"] == pytest.approx(-0.35, abs=0.02)
    assert truth["age/10"] < 0 < truth["(age/10)'"]
    assert abs(z[[row.term for row in record.coefficients if row.column in draw.nulls]]).max() < 0.3
