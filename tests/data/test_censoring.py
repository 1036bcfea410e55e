"""Follow-up as people record it: each slip gives the right ratio, or advice that leads to it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml

from distsi_flower import DistSIError, InputError, analyze, load_study
from distsi_flower.settings.policy import Policy
from support import advised, described, fit, hospitals, warned, write_study

KEYS = {"time": "days", "predictors": ["x0", "x1"], "always_include": ["x0", "x1"]}


def cohorts(**columns):
    tables = hospitals("cox", rows=(150, 150), columns=2)
    return {
        site: table.assign(days=table["days"] + 1).assign(**columns)
        for site, table in tables.items()
    }


@pytest.fixture(scope="module")
def right():
    rows = pd.concat(cohorts(), names=["site"]).reset_index(0)
    strata = rows["site"].to_numpy()
    model = sm.PHReg(rows["days"], rows[["x0", "x1"]], rows["y"], strata=strata, ties="efron")
    return pytest.approx(model.fit().params, abs=1e-4)


def for_the_censored(value, column="days", share=1):
    return lambda table: table[column].where(
        (table["y"] == 1) | (table.index >= share * len(table)), value
    )


@pytest.mark.parametrize("family", ["cox", "binomial"])
@pytest.mark.parametrize(
    ("event", "blank", "keys"),
    [
        (1, None, {}),
        (1, "NA", {}),
        (1, ".", {}),
        (1, "-", {"missing_values": ["-"]}),
        ("dead", None, {"event": "dead"}),
    ],
)
def test_blanks_for_no_event_get_advice_that_works(tmp_path, right, family, event, blank, keys):
    tables = cohorts(y=lambda table: [event if each else blank for each in table["y"]])
    keys = KEYS | keys | {"family": family} | ({} if family == "cox" else {"time": None})
    file = write_study(tmp_path, tables, **keys)
    with pytest.raises(InputError, match="none for nearly all the others") as refusal:
        analyze(load_study(file))
    sites = {site: {"file": f"{site}.csv"} | advised(str(refusal.value)) for site in tables}
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | {"sites": sites}))
    results = analyze(load_study(file))
    assert (results.nobs, warned(results, "recode")) == (300, "")
    assert family != "cox" or results.params.to_numpy() == right


def test_one_site_with_blanks_for_no_event_is_enough():
    tables = cohorts() | {"b": cohorts(y=lambda table: table["y"].replace(0, np.nan))["b"]}
    with pytest.raises(InputError, match=r"^Site 'b': 'y' has a value"):
        fit(tables, "cox", **KEYS)


def test_a_marker_for_every_column_that_swallows_the_censored_is_blamed(right):
    with pytest.raises(InputError, match="out of `missing_values`, listing them by column"):
        fit(cohorts(), "cox", missing_values=[0], **KEYS)
    assert fit(cohorts(), "cox", missing_values={"x0": [0]}, **KEYS).params.to_numpy() == right


@pytest.mark.parametrize(
    ("days", "keys"),
    [
        (for_the_censored(np.nan), {}),
        (for_the_censored(0), {}),
        (for_the_censored(-1), {"missing_values": {"days": [-1]}}),
        (lambda table: table["days"].where(table["y"] == 0), {}),
    ],
)
def test_times_for_one_outcome_alone_are_refused_with_no_advice_to_exclude(days, keys):
    with pytest.raises(InputError, match=r"'days' is .* time to their last contact") as refusal:
        fit(cohorts(days=days), "cox", **KEYS, **keys)
    assert "exclude" not in str(refusal.value)


def test_an_entry_for_the_dead_alone_is_refused():
    with pytest.raises(InputError, match="Give everyone an entry"):
        fit(cohorts(start=lambda t: (0 * t["y"]).where(t["y"] == 1)), "cox", entry="start", **KEYS)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"y": for_the_censored(np.nan, "y", 0.5)}, "no value in 'y'"),
        ({"days": for_the_censored(np.nan, share=0.6)}, "Blank far more often"),
        ({"x1": for_the_censored(np.nan, "x1", 0.6)}, "Blank far more often"),
        (
            {"days": for_the_censored(np.nan, share=0.5), "y": for_the_censored(np.nan, "y", 0.5)},
            "no value in 'y'",
        ),
        ({"days": for_the_censored(0, share=0.6)}, "unlike the others'"),
        ({"days": for_the_censored(99)}, "unlike the others'"),
        ({"days": for_the_censored(9999)}, "unlike the others'"),
        ({"days": for_the_censored(5)}, "unlike the others'"),
        ({"days": lambda t: t["days"] / np.where(t["y"], 1, 30)}, "unlike the others'"),
        ({"days": lambda t: t["days"] / np.where(t["y"], 30, 1)}, "unlike the others'"),
        ({"days": lambda t: t["days"] + np.where(t["y"], 0, 45000)}, "unlike the others'"),
    ],
)
def test_less_certain_slips_get_a_warning(columns, words):
    assert "t 'a', 'b'" in warned(fit(cohorts(**columns), "cox", **KEYS), words)


@pytest.mark.parametrize(
    ("days", "words"),
    [(np.nan, "time to their last contact"), (0, "never be at risk"), (999, "unlike the others")],
)
def test_a_competing_event_hides_no_slip_among_the_living(days, words):
    tables = cohorts(
        y=lambda t: np.where(t["y"], np.where(t.index % 3, "cancer", "other"), "alive"),
        days=lambda table: table["days"].where(table["y"] != "alive", days),
    )
    try:
        text = " ".join(fit(tables, "cox", event="cancer", **KEYS).warnings)
    except InputError as error:
        text = str(error)
    assert words in text


def test_a_filter_on_what_only_the_dead_have_gets_a_warning():
    tables = cohorts(cause=lambda t: np.where(t["y"], np.where(t.index % 9, "ill", "hurt"), None))
    keys = KEYS | {"where": {"cause": {"not": ["hurt"]}}}
    assert "At 'a', 'b'" in warned(fit(tables, "cox", **keys), "for want of a value")
    filled = {site: table.fillna({"cause": "alive"}) for site, table in tables.items()}
    assert warned(fit(filled, "cox", **keys), "every estimate") == ""


def test_so_does_a_site_that_exported_only_its_dead():
    tables = cohorts()
    tables["b"] = tables["b"][tables["b"]["y"] == 1]
    assert "At 'b'" in warned(fit(tables, "cox", **KEYS), "lacks the censored")


def test_a_poisson_model_notices_blanks_for_zero():
    keys = {"predictors": ["x0", "x1"]}
    with pytest.raises(InputError, match="none for nearly all the others"):
        fit(cohorts(y=lambda t: t["y"].replace(0, np.nan)), "poisson", exposure="days", **keys)
    counts = {s: t.assign(y=t["y"].replace(0, np.nan)) for s, t in hospitals("poisson").items()}
    assert "At 'a', 'b', 'c'" in warned(fit(counts, "poisson", **keys), "is never 0")


@pytest.mark.parametrize("mark", ["{:g}+", ">{:g}"])
def test_a_time_with_a_mark_of_censoring_is_not_told_to_be_a_category(mark):
    tables = cohorts(days=lambda t: t["days"].where(t["y"] == 1, t["days"].map(mark.format)))
    with pytest.raises(InputError, match="Keep the number alone"):
        fit(tables, "cox", **KEYS)


def test_sound_follow_up_gets_none():
    ended = cohorts(y=lambda t: t["y"] * (t["days"] < 19), days=lambda t: t["days"].clip(upper=19))
    lost = cohorts(days=lambda table: table["days"].mask(table.index % 4 == 0))
    all_dead = cohorts(y=lambda table: np.where(table.index == 0, np.nan, 1))
    for tables in (cohorts(), ended, lost, all_dead):
        assert warned(fit(tables, "cox", **KEYS), "every estimate") == ""


def in_two_periods(table, first_event):
    later = table.assign(person=table.index, start=table["days"] / 2)
    return pd.concat([later.assign(start=0, days=later["start"], y=first_event), later])


def test_a_final_status_on_every_row_gets_a_warning(right):
    keys = KEYS | {"entry": "start", "cluster": "person"}
    merged = {site: in_two_periods(table, table["y"]) for site, table in cohorts().items()}
    assert "At 'a', 'b'" in warned(fit(merged, "cox", **keys), "not their last")
    first = {s: t.assign(y=t["y"] * (t["start"] == 0)) for s, t in merged.items()}
    assert "At 'a', 'b'" in warned(fit(first, "cox", **keys), "not their last")
    mended = fit({s: in_two_periods(t, 0) for s, t in cohorts().items()}, "cox", **keys)
    assert (mended.params.to_numpy(), warned(mended, "every estimate")) == (right, "")
    recurring = {s: in_two_periods(t, t.index % 2) for s, t in cohorts().items()}
    assert warned(fit(recurring, "cox", **keys), "not their last") == ""


@pytest.mark.parametrize(
    "made",
    [
        lambda table: (table["days"] / 30.4).round(1),
        lambda table: -np.log(table["days"]),
        lambda table: 1 * (table["days"] > 30),
        lambda table: pd.cut(table["days"], [0, 10, 40, 999], labels=list("cab")).astype(str),
        lambda table: table["days"].where(table["y"] == 1),
        lambda table: table["x1"] + table["days"] / 365,
    ],
    ids=["months", "log", "survived", "bands", "days to death", "age at the end"],
)
def test_a_predictor_made_from_the_times_is_named_whether_or_not_the_fit_ends(right, made):
    tables, keys = cohorts(made=made), KEYS | {"predictors": ["x0", "x1", "made"]}
    try:
        text = " ".join(fit(tables, "cox", incomplete="indicate", **keys).warnings)
    except DistSIError as error:
        text = str(error)
    advice = advised(text.partition("seem to be made from the follow-up in 'days'")[2])
    assert fit(tables, "cox", **keys, **advice).params.to_numpy() == right


def test_the_total_follow_up_on_each_start_stop_row_is_named():
    tables = {s: in_two_periods(t, 0) for s, t in cohorts(total=lambda t: t["days"]).items()}
    keys = {"family": "cox", "time": "days", "entry": "start", "cluster": "person"}
    assert described(tables, **keys)["notices"]["made_from_times"] == ["total"]


def test_age_at_entry_is_not_blamed_where_age_is_the_clock():
    tables = cohorts(age=lambda t: 40 + t.index % 50, days=lambda t: t["age"] + t["days"] / 365)
    tables = {site: table.assign(start=table["age"]) for site, table in tables.items()}
    keys = {"family": "cox", "time": "days", "entry": "start"}
    assert "made_from_times" not in described(tables, **keys)["notices"]


def test_a_notice_about_the_follow_up_needs_enough_patients():
    def notices(tables, fewest):
        policy = Policy(min_patients=fewest)
        return set(described(tables, policy=policy, family="cox", time="days")["notices"])

    odd = cohorts(months=lambda table: table["days"] / 30, days=for_the_censored(9999))
    assert "censored_times_unlike" in notices(odd, 3) - notices(odd, 70)
    made = {
        site: t.drop(columns="ward") for site, t in cohorts(months=lambda t: t["days"] / 30).items()
    }
    assert "made_from_times" in notices(made, 3) - notices(made, 140)
    two = cohorts(y=lambda table: np.where(table.index < 2, np.nan, 1))
    assert "events_often_blank" not in notices(two, 3)
