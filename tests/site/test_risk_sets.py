"""What a Cox model's events and risk sets could give away."""

import json

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError, Study
from distsi_flower.data.sources import frame_source
from distsi_flower.data.table import StudyTable
from distsi_flower.settings.policy import Policy
from distsi_flower.site.cohort import Cohort
from distsi_flower.site.disclosure import rests_on_few
from distsi_flower.site.sums.trend import periods_of
from distsi_flower.site.survival import has_few_comparisons
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.sample import Sample
from support import converse, fit, hospitals

COX = {"family": "cox", "time": "days"}


def replies_of(tables, site="a", **keys):
    rounds = converse(tables, **COX | keys)
    return [json.loads(replies[site]) for _, replies in rounds if site in replies]


def cohort(table, **keys):
    task = Study(outcome="y", sites=["a"], **COX | keys).task
    study_table = StudyTable(frame_source(table)(frozenset()), task, Policy())
    return Cohort(study_table, study_table.complete)


def test_nothing_but_a_coarse_typical_time_depends_on_the_times():
    tables = hospitals("cox")
    other = tables | {"a": tables["a"].assign(days=3 * tables["a"]["days"] ** 1.1)}
    first, second = replies_of(tables), replies_of(other)
    typical = [each[0]["table"].pop("follow_up") for each in (first, second)]
    assert first == second
    days = tables["a"]["days"].sort_values()
    assert typical[0] % 4 == 0
    assert 0.7 < 2 ** (typical[0] / 4) / days[130:-65].mean() < 1.42


def test_a_small_site_sends_no_typical_time():
    assert "follow_up" not in replies_of(hospitals("cox", rows=(19, 300, 300)))[0]["table"]


@pytest.mark.parametrize(("events", "sent"), [(0, 0), (2, None), (3, 3), (257, 257), (258, 260)])
def test_the_count_of_events_shows_no_one_or_two_patients(events, sent):
    tables = hospitals("cox")
    tables["a"]["y"] = 1 * (tables["a"].index < events)
    assert replies_of(tables)[0]["table"].get("events") == sent


def test_a_site_with_one_event_sends_no_score():
    tables = hospitals("cox")
    tables["a"]["y"] = 1 * (tables["a"].index == 0)
    assert [reply["kind"] for reply in replies_of(tables)] == ["description", "withdrawal"]


def test_late_events_with_hardly_anyone_else_at_risk_do_not_hide_an_early_one():
    tables = hospitals("cox")
    days = np.arange(len(tables["a"]))
    tables["a"] = tables["a"].assign(days=days, y=1 * ((days == 5) | (days >= days[-3])))
    assert replies_of(tables)[-1]["kind"] == "withdrawal"


def test_patients_who_leave_before_any_event_do_not_hide_one_who_stays():
    tables = hospitals("cox")
    for table in tables.values():
        table["flag"], table["days"] = 1 * (table.index < 40), table["days"] + 1
    assert replies_of(tables, always_include=["flag"])[-1]["kind"] == "summaries"
    tables["a"].loc[1:39, ["days", "y"]] = 0
    assert "single out a patient" in replies_of(tables, always_include=["flag"])[-1]["reason"]


def test_a_point_that_leaves_the_information_on_one_pair_is_refused():
    table = pd.DataFrame({"days": np.arange(40), "y": 1 * (np.arange(40) < 6)})
    table["x"] = -np.minimum(table["days"], 10) * 20.0
    table.loc[6, "x"] = table.loc[5, "x"] - 1
    site = cohort(table)
    x, y, follow_up = table[["x"]].to_numpy(), site.table.y, site.table.follow_up
    part = Sample.of(FAMILIES["cox"], x, y, 0 * y, has_intercept=True, follow_up=follow_up)
    # Six events have weight, but only the last has a rival, so the information is that pair's.
    assert part.information(part.predict(np.ones(1))) == pytest.approx(
        np.e / (1 + np.e) ** 2, rel=1e-4
    )
    assert rests_on_few(site, site.rows, part, part.predict(np.ones(1)))
    assert not rests_on_few(site, site.rows, part, part.predict(np.full(1, 0.01)))


def small_site(rng):
    rows = rng.integers(12, 40)
    start = rng.integers(0, 12, rows) * rng.binomial(1, 0.5, rows)
    return pd.DataFrame(
        {
            "patient": rng.integers(1, rng.choice([16, 1000]), rows),
            "x": rng.normal(size=rows),
            "start": start,
            "days": start + rng.integers(1, rng.choice([3, 15]), rows),
            "y": rng.binomial(1, rng.choice([0.1, 0.5, 0.9]), rows),
        }
    )


def hidden_events(table):
    """The events at which three more patients are at risk than have one."""

    def others(time):
        at_risk = table[(table["start"] < time) & (time <= table["days"])]
        tied = at_risk[(at_risk["days"] == time) & (at_risk["y"] == 1)]
        return at_risk["patient"].nunique() - tied["patient"].nunique()

    events = table[table["y"] == 1]
    return events.loc[[others(time) >= 3 for time in events["days"]]]


def test_the_rules_on_risk_sets_agree_with_brute_force():
    rng, verdicts, divided = np.random.default_rng(0), [], 0
    for table in (small_site(rng) for _ in range(40)):
        site, hidden = cohort(table, entry="start", cluster="patient"), hidden_events(table)
        times = np.unique(table["days"][table["y"] == 1])
        is_at_risk = (table[["start"]].to_numpy() < times) & (times <= table[["days"]].to_numpy())
        at_risk = table["patient"][is_at_risk.any(axis=1)].nunique()
        verdicts.append(len(times) > 0 and (hidden["patient"].nunique() < 3 or at_risk < 10))
        assert has_few_comparisons(site, site.rows) == verdicts[-1]
        if len(times) and (periods := periods_of(site, site.rows)) is not None:
            own = periods[np.searchsorted(times, hidden["days"])]
            assert all(hidden["patient"][own == k].nunique() >= 3 for k in set(periods))
            divided += 1
    assert 5 < sum(verdicts) < 35
    assert divided > 5


def test_a_lone_late_event_gets_no_period_of_its_own():
    tables = hospitals("cox")
    assert "trend" in replies_of(tables)[-1]
    a = tables["a"]
    a["y"], a["days"] = 1 * (a.index <= 100), np.select([a.index < 100, a.index == 100], [1, 2], 3)
    last = replies_of(tables)[-1]
    assert last["kind"] == "summaries"
    assert "trend" not in last


def test_the_trend_holds_no_product_of_two_columns():
    *earlier, last = replies_of(
        hospitals("cox"), always_include=["ward", "x0", "x1"], predictors=["ward", "x0", "x1"]
    )
    assert not any("trend" in reply for reply in earlier)
    assert [len(block) for block in last["trend"]["cross"]] == [3, 1, 1]


@pytest.mark.parametrize(
    "policy",
    [
        {"columns": ["y", "x0", "start"]},
        {"outcomes": ["y", "start"]},
        {"outcomes": ["y", "days"]},
    ],
)
def test_the_policy_covers_the_time_columns(policy):
    tables = {s: t.assign(start=0, days=t["days"] + 1) for s, t in hospitals("cox").items()}
    with pytest.raises(InputError, match=r"policy does not allow '\w+' under `(time|entry)`"):
        fit(tables, **COX, entry="start", policy=policy)
