"""Short forms of the experiments. `make experiments` runs them at length."""

import numpy as np
import pytest

from distsi_flower import Study, analyze
from distsi_flower.simulations import Experiment, RareLevels, run_experiment, selected_model_truth
from distsi_flower.simulations.designs import PaperDesign, UnlikeHospitals
from support import FAMILIES, hospitals, statsmodels_fit


@pytest.fixture
def measured(tmp_path):
    def measured(design, methods, runs):
        measurements = run_experiment(
            Experiment(design=design, methods=methods, runs=runs), tmp_path
        )
        assert measurements.failures == []
        return measurements.summary.set_index("method")

    return measured


@pytest.mark.parametrize(
    ("family", "runs"), [("gaussian", 100), ("binomial", 100), ("poisson", 50)]
)
def test_on_unlike_hospitals_the_corrected_cover_and_the_naive_does_not(measured, family, runs):
    design = {"kind": "unlike", "family": family}
    shares = measured(design, ["mle", "window", "naive"], runs)["coverage"]
    assert shares[["mle", "window"]].between(0.87, 0.93).all()
    assert shares["naive"] < 0.87


def test_joint_selection_covers_at_small_sites_and_the_uncorrected_does_not(tmp_path):
    experiment = Experiment(
        design={"kind": "unlike", "family": "gaussian", "rows": [40], "sites_of_each": 4},
        study={"selection": "joint"},
        policy={"min_patients": 1, "rows_per_term": 0},
        methods=["robust", "sandwich"],
        runs=50,
    )
    measurements = run_experiment(experiment, tmp_path)
    assert measurements.failures == []
    joint, sandwich = (row for _, row in measurements.summary.set_index("method").iterrows())
    assert abs(joint["coverage"] - 0.9) < 3 * joint["coverage_se"] < 0.075
    assert sandwich["coverage"] < 0.9 - 3 * sandwich["coverage_se"]


def test_with_every_assumption_broken_robust_covers_and_its_tests_keep_their_level(measured):
    design = {"kind": "misspecified", "patients": [250, 300], "visits": 2, "patient_sd": 1}
    design |= {"slope_sd": 0.2, "extra_noise": 0.5}
    summary = measured(design, ["robust", "sandwich"], 50)
    robust, sandwich = summary.loc["robust"], summary.loc["sandwich"]
    assert abs(robust["coverage"] - 0.9) < 3 * robust["coverage_se"]
    assert sandwich["coverage"] < 0.9 - 3 * sandwich["coverage_se"]
    assert robust["test_level"] < 0.1 + 3 * robust["test_level_se"]
    assert robust["over_sandwich"] == pytest.approx(robust["length"] / sandwich["length"])
    assert 1 < robust["over_sandwich"] < 2  # Splitting off a quarter of the rows gives 2.


@pytest.mark.parametrize("design", [PaperDesign, UnlikeHospitals, RareLevels])
def test_counts_have_the_mean_and_variance_that_the_truth_assumes(design):
    draw = design(family="poisson").draw(np.random.default_rng(0))
    y = np.concatenate([table["y"] for table in draw.tables.values()])
    means = np.concatenate(list(draw.means.values()))
    residuals, std_error = (y - means) / np.sqrt(means), 1 / np.sqrt(len(y))
    assert np.array_equal(y, abs(y.round()))
    assert abs(residuals.mean()) < 4 * std_error
    assert abs(np.mean(residuals**2) - 1) < 4 * std_error * np.sqrt(2 + np.mean(1 / means))


def test_the_default_covers_with_masking_at_work(measured):
    draw = RareLevels(flags=120).draw(np.random.default_rng(0))
    assert analyze(draw.tables, **draw.keys).sites["masked"].map(bool).all()
    assert 0.87 <= measured({"kind": "rare", "flags": 120}, "mle", 50)["coverage"]["mle"] <= 0.93


def test_on_the_papers_design_paper_covers_and_window_is_shorter(measured):
    summary = measured({"kind": "paper", "multiplier": 2}, ["paper", "window"], 60)
    assert summary["coverage"].between(0.87, 0.93).all()
    assert summary["length"]["window"] <= 0.65 * summary["length"]["paper"]


def test_with_no_signal_the_lottery_keeps_its_family_wise_level(measured):
    design = {"kind": "lottery", "signals": 0, "multiplier": 0.5, "knows_variance": False}
    row = measured(design | {"familywise": True}, "lottery", 150).loc["lottery"]
    assert row["any_false"] <= 0.1 + 2 * row["any_false_se"]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_truth_is_statsmodels_fit(family):
    tables = {site: table.assign(days=table["x5"] / 9) for site, table in hospitals(family).items()}
    study = Study(outcome="y", family=family, sites=list(tables), offset="days")
    terms = ["x0", "ward=west"]
    truth = selected_model_truth(
        study, terms, tables, {site: t["y"].to_numpy() for site, t in tables.items()}
    )
    expected = statsmodels_fit(list(tables.values()), terms, family, offset="days")["estimate"]
    assert truth.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-7)
