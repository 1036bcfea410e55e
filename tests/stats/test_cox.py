"""The partial likelihood, against R's survival and glmnet and against brute force."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

from distsi_flower.analyses.proportional_hazards import score_test
from distsi_flower.site.sums.trend import trend_of
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.fit import fit_locally
from distsi_flower.stats.influence import sums_by_label
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.penalty import lasso_penalties
from distsi_flower.stats.risk_sets import RiskSets
from distsi_flower.stats.sample import Sample
from support import REFERENCE

ROWS = pd.read_csv(REFERENCE / "cox-rows.csv").assign(never=-1, zero=0.0)
ANSWERS = json.loads((REFERENCE / "cox-answers.json").read_text())
TERMS = ["x1", "x2", "x3"]


def cox(x, y, entry, time, offset=0.0):
    ranks = np.unique(np.column_stack([entry, time]), return_inverse=True)[1]
    x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    offset = np.zeros(len(y)) + np.array(offset)
    return Sample.of(FAMILIES["cox"], x, y, offset, has_intercept=True, follow_up=ranks)


def maximum(parts):
    point = np.zeros(parts[0].x.shape[1])
    for _ in range(8):
        score = sum(part.score(part.predict(point)) for part in parts)
        information = sum(part.information(part.predict(point)) for part in parts)
        point = point + np.linalg.solve(information, score)
    return point, information


@pytest.mark.parametrize(
    ("case", "entry", "time", "strata", "offset"),
    [
        ("plain", "never", "exact", "zero", "zero"),
        ("ties", "never", "days", "zero", "zero"),
        ("strata", "never", "days", "site", "shift"),
        ("entry", "start", "stop", "site", "zero"),
        ("clusters", "start", "stop", "site", "zero"),
    ],
)
def test_the_fit_and_its_variances_agree_with_r(case, entry, time, strata, offset):
    tables = [table for _, table in ROWS.groupby(strata)]
    parts = [cox(t[TERMS], t["y"], t[entry], t[time], t[offset]) for t in tables]
    point, information = maximum(parts)
    residuals = np.concatenate([p.score_residuals(p.predict(point), p.x) for p in parts])
    if case == "clusters":
        residuals = sums_by_label(residuals, pd.concat(tables)["patient"].to_numpy() - 1)
    influences = residuals @ np.linalg.inv(information)
    ours = {
        "coefficients": point,
        "information": information,
        "robust_variance": influences.T @ influences,
        "loglik_ratio": sum(p.loss(p.null_eta) - p.loss(p.predict(point)) for p in parts),
    }
    for name, value in ours.items():
        np.testing.assert_allclose(value, ANSWERS["fits"][case][name], rtol=1e-6, err_msg=name)


def test_the_lasso_agrees_with_glmnet():
    part = cox(
        ROWS.filter(like="x").drop(columns="exact"),
        ROWS["y"],
        ROWS["never"],
        ROWS["exact"],
        ROWS["shift"],
    )
    for per_row, theirs in zip(*ANSWERS["lasso"].values(), strict=True):
        penalties = lasso_penalties(part, None, per_row, standardize=True, forced=np.zeros(8, bool))
        np.testing.assert_allclose(fit_lasso(part, penalties).coefficients, theirs, rtol=1e-6)


def trend_statistics(terms):
    parts = [cox(t[terms], t["y"], t["start"], t["stop"]) for _, t in ROWS.groupby("site")]
    point, information = maximum(parts)
    trends = []
    for part in parts:
        ties = part.risk_sets.ties
        fifths = (5 * (np.cumsum(ties) - ties / 2) / ties.sum()).astype(int)
        trends.append(trend_of(part, part.predict(point), fifths))
    score, cross, own = (np.sum(each, axis=0) for each in zip(*trends, strict=True))
    blocks = np.array([[information, cross], [cross, own]])
    return [
        score_test(np.array([0, score[j]]), blocks[..., j, j], np.array([True]))[0]
        for j in range(len(terms))
    ]


def test_the_trend_of_a_lone_column_is_that_of_cox_zph():
    assert trend_statistics(["x2"]) == pytest.approx([ANSWERS["trend"]["alone"]], rel=1e-6)


def test_beside_other_columns_the_statistic_is_a_little_under_that_of_cox_zph():
    shares = np.array(trend_statistics(TERMS)) / ANSWERS["trend"]["together"]
    assert np.all((shares > 0.95) & (shares <= 1))


def drawn(seed, rows=60, times=40, has_entry=True):
    rng = np.random.default_rng(seed)
    entry = rng.integers(-times // 2, times, rows).clip(-1) if has_entry else np.full(rows, -1)
    time = entry + rng.integers(1, times, rows)
    return rng.normal(size=(rows, 4)), rng.binomial(1, 0.7, rows), entry, time


@pytest.mark.parametrize("times", [2, 3, 9, 40, 400])
@pytest.mark.parametrize("has_entry", [False, True])
def test_running_totals_are_the_sums_over_each_risk_set(times, has_entry):
    x, y, entry, time = drawn(times, times=times, has_entry=has_entry)
    sets, event_times = RiskSets(np.column_stack([entry, time]), y > 0), np.unique(time[y > 0])
    is_at_risk = (entry < event_times[:, None]) & (event_times[:, None] <= time)
    np.testing.assert_allclose(sets.over_rows(x), is_at_risk @ x, atol=1e-12)
    by_time = x[: len(event_times)]
    np.testing.assert_allclose(sets.over_times(by_time), is_at_risk.T @ by_time, atol=1e-12)


def test_late_entrants_with_far_greater_hazards_cost_no_digits():
    x, y, entry, time = drawn(0, times=10**6)
    eta = x[:, 0] + 100 * entry / entry.max()
    direct = sum(
        logsumexp(eta[(entry < time[i]) & (time[i] <= time)]) - eta[i] for i in np.flatnonzero(y)
    )
    assert cox(x, y, entry, time).loss(eta) == pytest.approx(direct, rel=1e-12)


@pytest.mark.parametrize("has_entry", [False, True])
def test_the_other_sums_follow_from_the_score_residuals_and_the_information(has_entry):
    part = cox(*drawn(1, times=9, has_entry=has_entry))
    eta, columns = part.predict(np.array([0.5, -1, 0, 0.2])), np.array([3, 1])
    residuals, multipliers = part.score_residuals(eta, part.x), drawn(2)[0][:, :2]
    np.testing.assert_allclose(residuals.sum(axis=0), part.score(eta))
    np.testing.assert_allclose(part.scores_times(eta, multipliers), residuals.T @ multipliers)
    information = part.information(eta)
    np.testing.assert_allclose(part.cross_information(eta, columns), information[:, columns])


def test_a_column_that_is_a_function_of_time_has_no_information():
    x, y, _, time = drawn(3, times=6, has_entry=False)
    x[:, 1] = np.sqrt(time + 0.1)
    part = cox(x, y, time - 1, time)
    eta = part.predict(np.array([0.5, 0, 1, 0]))
    assert not part.information(eta)[1].any()
    assert not part.cross_information(eta, np.array([0, 1]))[1].any()
    point, exists = fit_locally(part)
    assert exists
    assert point[1] == 0


def test_a_column_that_orders_the_events_has_no_mle():
    x, y, entry, time = drawn(4, has_entry=False)
    x[:, 2] = y == 0
    assert not fit_locally(cox(x, y, entry, time))[1]


@pytest.mark.parametrize("has_entry", [False, True])
def test_hazards_that_span_more_than_a_float_holds_stay_exact(has_entry):
    x, y, entry, time = drawn(5, times=10**6, has_entry=has_entry)
    eta = x[:, 0] - 500 * (5 * time // time.max())
    loss, score, information = 0, 0, 0
    for i in np.flatnonzero(y):
        at_risk = (entry < time[i]) & (time[i] <= time)
        shares, rows = softmax(eta[at_risk]), x[at_risk]
        loss += logsumexp(eta[at_risk]) - eta[i]
        score += x[i] - shares @ rows
        information += np.cov(rows.T, aweights=shares, ddof=0)
    part = cox(x, y, entry, time)
    assert part.loss(eta) == pytest.approx(loss, rel=1e-10)
    np.testing.assert_allclose(part.score(eta), score)
    np.testing.assert_allclose(part.information(eta), information)


def test_the_curvatures_are_the_second_derivatives_of_the_loss():
    part = cox(*drawn(6, times=9))
    eta, h = part.predict(np.array([0.5, -1, 0, 0.2])), 1e-5
    slopes = [(part.residuals(eta - s) - part.residuals(eta + s)) / (2 * h) for s in h * np.eye(60)]
    np.testing.assert_allclose(part.curvatures(eta), np.diag(slopes), atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_forced_terms_that_decide_every_event_end_with_a_semi_definite_information(seed):
    x, _, entry, time = drawn(seed, rows=30, has_entry=False)
    part = cox(x, x[:, 0] > np.sort(x[:, 0])[-3], entry, time)
    eta = part.predict(fit_lasso(part, np.zeros(4)).coefficients)
    assert part.loss(eta) < 0.1 * part.loss(part.null_eta)
    values = np.linalg.eigvalsh(part.information(eta))
    assert values[0] >= -1e-12 * values[-1]
