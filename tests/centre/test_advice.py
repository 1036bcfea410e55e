"""An error or a lost site comes with its real cause, and with advice that works when followed."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from distsi_flower import ConvergenceError, DistSIError, InputError, analyze, load_study
from distsi_flower.settings.policy import Policy
from distsi_flower.site.split import held_out_rows
from support import advised, converse, distance, fit, hospitals, warned, write_study

OPEN = {"min_patients": 1, "rows_per_term": 0}


def failure(tables, family="gaussian", kind=DistSIError, **keys):
    with pytest.raises(kind) as error:
        fit(tables, family, **keys)
    return str(error.value)


def checked(distsi, folder, tables, *options, **keys):
    outcome = distsi("check", write_study(folder, tables, **keys), *options)
    return outcome.code, " ".join((outcome.out + outcome.err).split())


@pytest.mark.parametrize("blank", [1, 5], ids=["one column", "several"])
def test_columns_that_leave_too_few_rows_to_select_are_named(distsi, tmp_path, blank):
    rng, tables = np.random.default_rng(0), hospitals("binomial", rows=(150, 150), columns=2)
    for table in tables.values():
        for k in range(blank):
            table[f"lab{k}"] = np.where(
                rng.random(150) < 0.13 ** (1 / blank), rng.random(150), None
            )
    message = failure(tables, "binomial", method="robust")
    assert "No site can select" in message
    assert "'lab0'" in message
    advice = advised(message.partition("for want of")[2])
    assert fit(tables, "binomial", method="robust", **advice).nobs == 300
    code, shown = checked(distsi, tmp_path, tables, family="binomial", method="robust")
    assert (code, "No site can select" in shown) == (2, True)


def test_scattered_gaps_that_leave_no_held_out_rows_are_named():
    rng, tables = np.random.default_rng(0), hospitals(rows=(150, 150), columns=2)
    for site, table in tables.items():
        is_blank = np.array([rng.permutation(150) < 5 for _ in range(60)]).T
        labs = pd.DataFrame(rng.normal(size=(150, 60))).mask(is_blank)
        tables[site] = table.join(labs.add_prefix("lab"))
    keys = {"incomplete": "indicate", "holdout": 0.5, "exclude": ["x1"]}
    message = failure(tables, **keys)
    assert "`holdout" not in message
    advice = advised(message.partition("Few patients have")[2])
    assert advice["exclude"][:2] == ["x1", "lab0"]
    assert fit(tables, **keys | advice).nobs == 300


def test_too_few_sites_for_a_secure_sum_come_with_the_reason():
    tables = hospitals("cox")
    tables["c"]["y"] = 0
    message = failure(tables, "cox", time="days", selection="joint", secure_sums=True)
    assert "2 take part" in message
    assert "Site 'c' takes no part: it has no events" in message


def test_secure_sums_give_the_unmasked_result_with_missing_cells():
    tables = {s: t.assign(x1=t["x1"].mask(t.index % 7 == 0)) for s, t in hospitals().items()}
    keys = {"selection": "joint", "incomplete": "indicate"}
    plain = fit(tables, **keys).table
    assert "x1=(missing)" in plain.index
    assert distance(fit(tables, secure_sums=True, **keys).table, plain) < 1e-9


def rounds_until_failure(tables, **keys):
    asked = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "distsi_flower.centre.coordinator.Coordinator._write_request", lambda _: asked.append(1)
        )
        return failure(tables, kind=ConvergenceError, policy=OPEN, **keys), len(asked)


def test_a_separated_joint_fit_stops_soon_and_names_its_terms():
    table = hospitals("binomial", rows=[40])["a"]
    tables = {"a": table.assign(y=table["x0"] - table["x1"] > (table["x0"] - table["x1"]).median())}
    keys = {"family": "binomial", "selection": "joint", "always_include": ["x0", "x1", "x2"]}
    message, rounds = rounds_until_failure(tables, **keys)
    assert "most of all by 'x0', 'x1'" in message
    assert ("fewer columns under `always_include`" in message, rounds <= 10) == (True, True)


def test_so_does_a_poisson_fit_with_more_terms_than_events():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(150, 100))).add_prefix("g")
    tables = {"a": table.assign(y=1 * (table.index < 10))}
    keys = {"family": "poisson", "selection": "joint"}
    message, rounds = rounds_until_failure(tables, penalty={"multiplier": 0.2}, **keys)
    assert ("by 'g" in message, "raise `penalty`" in message, rounds <= 12) == (True, True, True)
    assert fit(tables, policy=OPEN, **keys).nobs == 150


def test_forced_columns_that_nearly_copy_each_other_stop_no_lasso():
    tables = {s: t.assign(pounds=(2.20462 * t["x0"]).round(5)) for s, t in hospitals().items()}
    assert "x1" in fit(tables, always_include=["x0", "pounds"]).table.index


def with_four_gaps():
    """At site a, only two of the four who lack `ward` are ever at risk."""
    tables = {s: t.assign(days=t["days"] + 1) for s, t in hospitals("cox", columns=2).items()}
    tables["a"].loc[:3, "ward"] = None
    tables["a"].loc[:1, ["days", "y"]] = 0
    tables["b"].loc[:30, "ward"] = None
    return tables


GAPS = {"family": "cox", "time": "days", "incomplete": "indicate", "predictors": ["ward"]}


def test_check_foresees_a_site_that_four_cells_cost(distsi, tmp_path):
    tables, keys = with_four_gaps(), GAPS | {"always_include": ["ward"]}
    results = fit(tables, **keys)
    warning = warned(results, "Site 'a' takes no part")
    assert (results.nobs, "through 'ward=(missing)'." in warning) == (720, True)
    code, shown = checked(distsi, tmp_path, tables, **keys)
    assert (code, warning in shown, "a 260 no" in shown) == (0, True, True)
    assert fit(tables, **keys | advised(warning)).sites.loc["a", "rows"] == 256


def test_check_says_what_a_column_would_cost_if_it_were_selected(distsi, tmp_path):
    keys = GAPS | {"predictors": ["ward", "x0"]}
    shown = checked(distsi, tmp_path, with_four_gaps(), **keys)[1]
    assert "a It may sit out if the model has 'ward'." in shown
    assert "policy may cost" not in checked(distsi, tmp_path, hospitals())[1]


def test_check_foresees_few_events_and_a_withheld_part(distsi, tmp_path):
    tables = hospitals("binomial", columns=2)
    tables["a"]["y"] = 1 * (tables["a"].index < 2)
    is_held_out = held_out_rows(converse(tables)[-1][0].plan, "b", 320)
    first_held_out, selecting = is_held_out.argmax(), np.flatnonzero(~is_held_out)
    tables["b"]["x1"] = tables["b"]["x0"] + np.isin(
        tables["b"].index, [first_held_out, *selecting[:5]]
    )
    keys = {"family": "binomial", "always_include": ["x0", "x1"]}
    used = fit(tables, **keys).sites["rows"]
    shown = checked(distsi, tmp_path, tables, **keys)[1]
    assert (used["a"], used["b"] < 320) == (0, True)
    assert "Site 'a' takes no part: 'y' does not vary" in shown
    assert f"b It would use only {used['b']} of its rows" in shown


def test_a_rehearsal_sends_no_sum_and_in_a_secure_study_no_count():
    def numbers(**keys):
        request, replies = converse(hospitals(), only_check=True, **keys)[-1]
        assert request.kind == "rehearse"
        reply = json.loads(replies["a"])
        assert all(
            type(each) is str for value in reply.values() if type(value) is list for each in value
        )
        return {key: value for key, value in reply.items() if type(value) in (int, float)}

    assert numbers() == {"protocol": 2, "rows": 260, "max_terms": 86}
    assert numbers(selection="joint", secure_sums=True) == {"protocol": 2}


def with_dialysis():
    return {s: t.assign(dialysis=1 * (t.index == 5)) for s, t in hospitals().items()}


def test_a_column_that_the_guards_made_constant_is_not_called_constant(distsi, tmp_path):
    results = fit(with_dialysis())
    assert warned(results, "Constant") == ""
    assert "list each column under `exclude`" in warned(
        results, "differ from the rest in 'dialysis'"
    )
    assert (results.nobs, fit(with_dialysis(), exclude=["dialysis"]).nobs) == (977, 980)
    assert "because of 'dialysis' at 'a', 'b', 'c'" in checked(distsi, tmp_path, with_dialysis())[1]


def test_a_trusting_site_does_not_name_its_rare_values():
    def rare(policy):
        keys = {"selection": "joint", "secure_sums": True, "only_check": True}
        return json.loads(converse(with_dialysis(), policy, **keys)[-1][1]["a"])["rare"]

    assert (rare(None), rare(Policy(trust_secure_sums=True))) == (["dialysis"], [])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("selection", ["sites", "joint"])
def test_a_site_lost_for_its_outcomes_comes_with_a_warning_of_bias(
    distsi, tmp_path, family, selection
):
    tables = {s: t.assign(y=np.ceil(np.exp(t["y"]))) for s, t in hospitals().items()}
    tables["a"].loc[0, "y"] = 600
    keys = {"family": family, "method": "robust", "selection": selection}
    warning = warned(fit(tables, **keys), "takes no part")
    assert "may bias the estimates" in warning
    advice = advised(warning[warning.index("`transform") :])
    assert fit(tables, **keys | advice | {"family": "gaussian"}).nobs == 980
    assert "bias the estimates" in checked(distsi, tmp_path, tables, **keys)[1]


@pytest.mark.parametrize("name", ["arm:alb:creat", "ALB:creat : arm"])
def test_a_column_with_a_colon_can_be_in_a_forced_interaction(tmp_path, name):
    plain = {s: t.assign(arm=t.index % 2) for s, t in hospitals().items()}
    expected = fit(plain, interactions=[["arm", "x5"]], always_include=["arm:x5"])
    tables = {site: table.rename(columns={"x5": "alb:creat"}) for site, table in plain.items()}
    keys = {"interactions": [["arm", "alb:creat"]], "always_include": [name]}
    study = load_study(write_study(tmp_path, tables, **keys))
    results = analyze(study)
    assert results.params["arm:alb:creat"] == pytest.approx(expected.params["arm:x5"])
    assert re.search(r"^arm \(at alb:creat = 0\) .* always", results.summary(), re.MULTILINE)
    assert not any(study.scope.departures(request, "a") for request, _ in converse(tables, **keys))


def test_a_forced_column_that_is_empty_is_not_told_to_join_the_predictors():
    tables = {site: table.assign(x5=np.nan) for site, table in hospitals().items()}
    message = failure(tables, kind=InputError, always_include=["x5"])
    assert "it is empty at each. Remove it from `always_include`" in message
