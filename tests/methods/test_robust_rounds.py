"""The robust method's rounds: how few they are, and how near they come to the converged answer."""

import numpy as np
import pytest

import dense_joint
import dense_robust
from distsi_flower.methods.robust_rounds import PooledPoint
from distsi_flower.stats.estimates import SelectedModel
from distsi_flower.stats.expansion import expand
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.fit import fit_locally
from distsi_flower.stats.pooled_fit import ForecastFit
from distsi_flower.stats.sample import Sample
from splits import coded, held_out
from support import converse, distance, fit, hospitals

LIMITS = ["estimate", "std_error", "lower", "upper"]


def levels(events, rows=50):
    """Poisson rows at levels with these numbers of events, where 5 are expected at zero."""
    x = np.repeat(np.eye(len(events)), rows, axis=0)
    y = np.concatenate([np.arange(rows) < each for each in events]).astype(float)
    return Sample.of(FAMILIES["poisson"], x, y, np.full(len(y), np.log(0.1)), has_intercept=False)


def from_zero(part):
    """The fit, after each round."""
    terms = part.x.shape[1]
    newton = ForecastFit([expand(part, np.zeros(terms))], np.ones(terms, dtype=bool))
    while not newton.done:
        newton.update([expand(part, newton.point)])
        yield newton


def with_rare_level(family, events):
    """Those with `dose` have so many events. `either` is 1 for them, and for some others."""
    tables = hospitals(family, columns=3)
    for site, table in tables.items():
        table["dose"] = (table.index % 20 == 0).astype(int)
        table["either"] = (table.index % 5 == 0).astype(int)
        table.loc[table["dose"] == 1, "y"] = 0
        table.loc[table.index[::20][: events * (site == "a")], "y"] = 1
    return tables


def keys_for(family, selection="sites", forced=("dose", "ward")):
    keys = {"method": "robust", "selection": selection, "always_include": forced}
    return keys | ({"time": "days"} if family == "cox" else {})


def densely(tables, family, *, method, selection, **keys):
    """The table by the dense implementations, which take Newton's steps until nothing changes."""
    keys |= {"family": family}
    if selection == "joint":
        return dense_joint.analyze(coded(tables), **keys).table
    return dense_robust.analyze(coded(tables), held_out(tables), **keys)[0]


def test_one_step_shows_a_rare_levels_estimate_and_its_information():
    events = np.array([1, 3, 9])
    forecast = next(from_zero(levels(events)))
    assert forecast.point == pytest.approx(np.log(events / 5))
    assert forecast.information == pytest.approx(np.diag(events))


def test_a_level_with_no_event_is_separated_and_one_with_one_is_not():
    *earlier, newton = from_zero(levels([0, 1, 9]))
    assert newton.separated.tolist() == [True, False, False]
    assert newton.point[1:] == pytest.approx(np.log([1 / 5, 9 / 5]))
    assert len(earlier) <= 3


@pytest.mark.parametrize("dose", [0.1, 1e-3, 1e-5])
def test_a_large_finite_coefficient_is_reached_and_not_called_separated(dose):
    x, y = np.append(dose, np.ones(50))[:, None], np.append(1.0, np.zeros(50))
    part = Sample.of(FAMILIES["poisson"], x, y, np.full(51, np.log(0.1)), has_intercept=False)
    *_, newton = from_zero(part)
    assert not newton.separated.any()
    assert newton.point == pytest.approx(fit_locally(part)[0], abs=1e-3)


def test_with_no_mle_a_levels_first_point_stays_where_it_has_information():
    part = levels([0, 9])
    (loose, _), (near, exists) = fit_locally(part), fit_locally(part, np.ones(2, dtype=bool))
    assert not exists
    assert part.score(part.predict(near)) == pytest.approx(near)
    assert loose[0] < near[0] < 0


@pytest.mark.parametrize(
    ("family", "selection", "events", "most"),
    [
        ("binomial", "sites", 0, 8),
        ("binomial", "sites", 2, 8),
        ("poisson", "joint", 0, 8),
        ("cox", "sites", 1, 8),
    ],
)
def test_it_stops_soon_and_near_the_converged_answer(family, selection, events, most):
    tables = with_rare_level(family, events)
    # With these two, it is their difference that has few events or none.
    for table in tables.values():
        table["dose"] = table["either"] - table["dose"]
    keys = keys_for(family, selection, ("dose", "either", "ward"))
    assert fit(tables, family, **keys).rounds <= most
    # Both implementations need one split and one penalty. So no guard may move a patient, and the
    # penalty must not rest on a site's own fit, which has no maximum here.
    keys["penalty"] = {"multiplier": 1} if selection == "joint" else {"per_row": 0.05}
    results = fit(tables, family, policy={"min_patients": 1}, **keys)
    converged = densely(tables, family, **keys)
    assert (results.table["status"] != "ok").sum() == (0 if events else 2)
    assert results.rounds <= most
    assert distance(results.table.dropna(), converged, LIMITS) < 0.005


@pytest.mark.parametrize("selection", ["sites", "joint"])
def test_a_last_round_that_came_too_soon_is_asked_again(selection, monkeypatch):
    tables, keys = with_rare_level("binomial", 1), keys_for("binomial", selection)
    expected = fit(tables, "binomial", **keys)
    monkeypatch.setattr("distsi_flower.stats.pooled_fit._NEAR_AT_FIRST", np.inf)
    monkeypatch.setattr("distsi_flower.stats.pooled_fit._NEAR", np.inf)
    extras = [each.extra or {} for each, _ in converse(tables, family="binomial", **keys)[2:]]
    assert sum(bool(each.get("coefficients", each.get("inverse"))) for each in extras) > 1
    assert distance(fit(tables, "binomial", **keys).table, expected.table, LIMITS) < 0.005


def test_a_block_of_nearly_collinear_terms_keeps_its_digits_when_it_is_scaled():
    x = np.vander(np.linspace(1, 2, 200), 6)[:, :-1]
    root, every = np.linalg.qr(x - x.mean(axis=0), mode="r"), np.ones(5, dtype=bool)
    at = PooledPoint(None, SelectedModel(every, every, every, ~every), np.zeros(5), root.T @ root)
    # An inverse that is 1% too large gives a block that is 2.01% too large, in every direction.
    block = at.block_here(1.01**2 * at.inverse, range(5), 1.01 * at.inverse)
    assert np.linalg.cond(at.inverse) > 1e9
    np.testing.assert_allclose(root @ block @ root.T, np.eye(5), atol=1e-3)
