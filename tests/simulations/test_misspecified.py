"""The design that breaks the model's assumptions must break them, and must know its truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from distsi_flower.simulations import selected_model_truth
from distsi_flower.simulations.designs import Misspecified
from distsi_flower.simulations.outcomes import GlmLaw, true_means
from distsi_flower.simulations.study_trial import study_of


def drawn(seed=0, **keys):
    return Misspecified(**keys).draw(np.random.default_rng(seed))


def test_the_truth_is_the_populations_and_not_that_of_the_drawn_columns():
    """With slopes far apart, nearly all of an estimate's error comes from the drawn columns.

    A truth that was conditional on them would share that error, and these z would be near zero.
    """
    z = []
    for seed in range(25):
        draw = drawn(seed, patients=(100, 200), slope_sd=5)
        terms = sorted(term for (term,) in draw.signals if term.startswith("x"))
        truth = selected_model_truth(study_of(draw, {}), terms, draw.population, draw.means)
        rows = pd.concat(draw.tables.values())
        x = np.column_stack([rows[terms], np.repeat(np.eye(2), (100, 200), axis=0)])
        fit = sm.OLS(rows["y"].to_numpy(), x).fit(cov_type="HC2")
        z += list((fit.params[:6] - truth) / fit.bse[:6])
    assert 0.7 < np.std(z) < 1.2


def test_true_means_average_over_what_is_unobserved():
    eta, sd = np.array([-1, 0, 0.5]), np.array([0, 0.7, 1.5])
    assert true_means(GlmLaw("poisson"), eta, sd) == pytest.approx(
        np.exp(eta + sd**2 / 2), rel=1e-9
    )


def test_the_variance_depends_on_the_columns():
    table = drawn(patients=(3000,), extra_noise=1).tables["site1"]
    sd = table["x001"].abs() + table["x002"].abs() + 2 * table["x021"]
    fit = sm.OLS((table["y"] - table["y"].mean()) ** 2, sm.add_constant(sd**2)).fit(cov_type="HC1")
    assert abs(fit.params[0] - 1) < 4 * fit.bse[0] < 0.9


def test_a_patients_visits_share_an_effect_and_only_robust_is_told():
    draw = drawn(patients=(1000,), visits=3, patient_sd=1)
    table = draw.for_method("robust").tables["site1"]
    assert table.groupby("cluster")[["ward", "x001"]].nunique().max().tolist() == [1, 3]
    assert table["y"][::3].cov(table["y"].shift(-1)[::3]) == pytest.approx(1, abs=0.25)
    assert "cluster" not in {*draw.for_method("mle").keys, *draw.for_method("mle").tables["site1"]}
