"""Cox designs, and their truth against statsmodels' PHReg and closed forms."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from distsi_flower import Study
from distsi_flower.simulations import Experiment, run_experiment, selected_model_truth
from distsi_flower.simulations.outcomes import Exits, SurvivalLaw, true_means
from distsi_flower.simulations.own_sites import OwnSites
from support import write_study

TERMS = ["dose", "smoker"]


def tied_rows(seed, rows=40):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"dose": rng.normal(size=rows), "smoker": rng.integers(2, size=rows)})
    entry = rng.integers(3, size=rows)
    return table.assign(
        entry=entry,
        time=entry + np.ceil(3 * rng.exponential(size=rows) / np.exp(table["dose"])).clip(upper=6),
        y=1.0 * (rng.random(rows) < 0.7),
        shift=rng.normal(size=rows) / 3,
    )


def truth(tables, terms=TERMS, means=None, **keys):
    study = Study(outcome="y", family="cox", time="time", sites=list(tables), **keys)
    means = means or {
        site: Exits.observed(*table[["y", "time", "entry"]].to_numpy().T)
        for site, table in tables.items()
    }
    return selected_model_truth(study, terms, tables, means).to_numpy()


def phreg(tables, copies):
    rows = pd.concat([table.assign(site=site) for site, table in tables.items()] * copies)
    # PHReg counts a row as at risk at its very entry.
    keys = {"entry": rows["entry"] + 0.5, "strata": rows["site"], "offset": rows["shift"]}
    model = PHReg(rows["time"], rows[TERMS], rows["y"], ties="efron", **keys)
    return model.fit().params


def test_the_truth_is_the_limit_of_efrons_fit_to_ever_more_copies():
    tables = {"a": tied_rows(0), "b": tied_rows(1)}
    found = truth(tables, offset="shift")
    # The error of m copies falls as 1/m, so two sizes give the limit.
    assert found == pytest.approx(2 * phreg(tables, 40) - phreg(tables, 20), abs=3e-5)
    assert abs(found - phreg(tables, 1)).max() > 0.01


def test_terms_that_are_aliased_or_run_to_infinity_leave_the_others_truth():
    table = tied_rows(0, 200)
    safe = (table["y"] == 0) & (table.index < 50)
    found = truth({"a": table.assign(safe=1.0 * safe, same=0.1)}, [*TERMS, "same", "safe"])
    assert found[:3] == pytest.approx([*truth({"a": table[~safe]}), 0], abs=1e-7)
    assert found[3] < -15


def test_drawn_times_have_the_chances_that_the_truth_assumes():
    rng, rows = np.random.default_rng(0), 40_000
    law = SurvivalLaw.of_a_site(rng, waning=1.5)
    drawn = law.draw(rng, 0.4 + 0.5 * rng.standard_normal(rows))
    exits = true_means(law, np.array([0.4]), np.array([0.5]))
    for chances, weights in ((exits.events, drawn["y"]), (exits.leaving, None)):
        counts = np.bincount(drawn["time"].astype(int) - 1, weights)
        expected = rows * chances[:, 0]
        assert abs((counts - expected) / np.sqrt(expected)).max() < 4


@pytest.mark.parametrize("waning", [0, 1.5])
def test_a_small_effects_truth_is_its_mean_over_the_events(waning):
    table = pd.DataFrame({"dose": np.linspace(-1, 1, 50)})
    law = SurvivalLaw.of_a_site(np.random.default_rng(0), waning)
    exits = true_means(law, 0.01 * table["dose"].to_numpy() - 1)
    expected = 0.01 * np.average(law.strength, weights=exits.events.sum(axis=1))
    assert truth({"a": table}, ["dose"], {"a": exits})[0] == pytest.approx(expected, rel=0.01)


def test_an_experiment_sees_hazards_that_are_not_proportional(tmp_path):
    design = {"kind": "misspecified", "family": "cox", "patients": [400, 400]}
    experiment = Experiment(design=design, vary={"waning": [0, 3]}, methods=["robust"], runs=4)
    measured = run_experiment(experiment, tmp_path, jobs=1)
    steady, waning = measured.summary.itertuples()
    assert measured.failures == []
    assert steady.ph_rejected < 0.3 < waning.ph_signals
    assert steady.ph_warned < waning.ph_warned


@pytest.mark.parametrize("mixed", [False, True])
def test_redrawn_patients_keep_their_times_and_entries(tmp_path, mixed):
    tables = {site: tied_rows(k, 120) for k, site in enumerate("ab")}
    files = {
        site: table.assign(patient=table.index // 2).rename(columns={"time": "to", "entry": "at"})
        for site, table in tables.items()
    }
    keys = {"time": "to", "entry": "at", "cluster": "patient", "offset": "shift"}
    study = write_study(tmp_path, files, family="cox", **keys)
    draw = OwnSites(study=study, mixed=mixed).draw(np.random.default_rng(0))
    real, columns = pd.concat(tables.values()), ["entry", "time", "y"]
    drawn = draw.tables["b"]
    originals = real.set_index(real["dose"].round(9)).loc[drawn["dose"].round(9)]
    assert np.array_equal(drawn[columns], originals[columns])
    assert (drawn.groupby("cluster").size() == 2).all()
    assert truth(draw.population, means=draw.means, offset="offset") == pytest.approx(
        truth({"all": real} if mixed else tables, offset="shift")
    )
