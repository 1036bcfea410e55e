"""Without masks, a data manager sees each small cell before approving, and may refuse them all."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError, analyze
from support import advised, write_study

REFUSE = {"small_cells": "refuse"}


def patients(seed, dialysis=60):
    rng, n = np.random.default_rng(seed), 400
    table = pd.DataFrame({"age": rng.integers(30, 86, n), "drug": np.arange(n) % 2})
    table["troponin"] = np.where(np.arange(n) // 2 % 2, rng.lognormal(3, 0.5, n).round(1), np.nan)
    table["dialysis"] = 1 * (table.index < dialysis)
    return table.assign(y=rng.binomial(1, 0.4, n), days=rng.integers(1, 365, n))


def one_death():
    table = patients(0, 20)
    table.loc[:19, ["y", "days"]] = 0, 365
    table.loc[0, "y"] = 1
    return table


def one_in_a_cell(column, first, rest):
    table = patients(0, 12)
    table.loc[:11, column] = [first] + [rest] * 11
    return table


PLAIN = {"predictors": ["age", "drug", "dialysis"], "always_include": ["dialysis"]}
JOINT = PLAIN | {"selection": "joint"}
BUILT = {"outcome": "days", "family": "gaussian", "exclude": ["y"], "incomplete": "indicate"}
STUDIES = {
    "one death, logistic": (
        one_death(),
        JOINT | {"family": "binomial"},
        "dialysis = 1: 20 patients, 1 with the event",
    ),
    "one death, Cox": (
        one_death(),
        JOINT | {"family": "cox", "time": "days"},
        "dialysis = 1: 20 patients, 1 with the event",
    ),
    "three, logistic": (patients(0, 3), PLAIN | {"family": "binomial"}, "dialysis = 1: 3 patients"),
    "three, Poisson": (patients(0, 3), JOINT | {"family": "poisson"}, "dialysis = 1: 3 patients"),
    "one on the drug": (
        one_in_a_cell("drug", 1, 0),
        BUILT | {"interactions": [["drug", "age"]]},
        "dialysis = 1, with drug = 1 and age recorded: 1 patient",
    ),
    "one troponin": (
        one_in_a_cell("troponin", 31.0, np.nan),
        BUILT,
        "dialysis = 1, with troponin recorded: 1 patient",
    ),
}


@pytest.fixture
def join(distsi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distsi("federation", "init", "a")

    def joined(tables, *options, **keys):
        study = write_study(tmp_path, tables, **keys)
        return study, distsi(
            "site", "join", "federation/invitations/a.yaml", "--data", "a.csv", *options
        )

    return joined


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_that_would_show_a_patient_is_named_and_can_be_refused(distsi, join, name):
    table, keys, words = STUDIES[name]
    tables = {"a": table, "b": patients(1)}
    study, _ = join(tables, **keys)
    for command in (("site", "approve"), ("site", "try"), ("check",)):
        text = " ".join(distsi(*command, study).out.split())
        assert words in text, command
        assert "the centre could work out" in text
        assert "`secure_sums: true`" in text
    with pytest.raises(InputError, match="Its policy does not allow") as error:
        analyze(tables, policy=REFUSE, **{"outcome": "y"} | keys)
    assert "dialysis" not in str(error.value)


def test_a_refusal_comes_before_the_description_and_its_advice_works(tmp_path):
    tables = {"a": patients(0, 3), "b": patients(1), "c": patients(2)}
    keys = PLAIN | {"outcome": "y", "family": "binomial", "policy": REFUSE}
    with pytest.raises(InputError, match=r"^Site 'a': ") as error:
        analyze(tables, site_logs=tmp_path, **keys)
    assert (tmp_path / "a.sent.log").read_text().count('"kind"') == 1
    advice = advised(str(error.value)) | {"secure_sums": True}
    assert analyze(tables, **keys | advice).nobs == 1200


def test_a_cell_that_is_small_only_in_a_part_is_named_and_refused_before_any_sum(
    distsi, join, tmp_path
):
    tables, keys = {"a": patients(0, 24)}, PLAIN | {"outcome": "days", "family": "gaussian"}
    assert (
        "patients, among the held-out rows"
        in distsi("site", "approve", join(tables, **keys)[0]).out
    )
    with pytest.raises(InputError, match="Its policy does not allow"):
        analyze(tables, policy=REFUSE, site_logs=tmp_path, **keys)
    assert '"selection"' not in (tmp_path / "a.sent.log").read_text()
    assert analyze(tables, policy=REFUSE, **keys | JOINT).nobs == 400
    assert analyze(tables, policy=REFUSE | {"min_total": 3}, **keys).nobs == 400


def test_approval_counts_the_patients_whom_trust_would_keep(distsi, join):
    table = patients(0, 2)
    study, _ = join({"a": table}, **JOINT)
    assert "in the policy, 2 more patients would count" in distsi("site", "approve", study).out
    table[2:13].assign(y=[1] + [0] * 10).to_csv("a.csv", index=False)
    screen = distsi("site", "approve", study).out
    assert ("would sit out" in screen, "11 more patients would count" in screen) == (True, True)


@pytest.mark.parametrize("answer", [None, True, False, "--trust-secure-sums"])
def test_joining_offers_to_trust_secure_sums(distsi, join, monkeypatch, answer):
    monkeypatch.setattr("sys.stdin.isatty", lambda: answer is not None)
    monkeypatch.setattr("typer.confirm", lambda *_, **__: answer is True)
    options = [answer] if isinstance(answer, str) else []
    _, outcome = join({"a": patients(0)}, *options)
    assert ("every eligible patient counts" in outcome.err) == (not options)
    assert f"trust_secure_sums: {json.dumps(bool(answer))} " in Path("site/site.yaml").read_text()


def test_approval_says_when_the_centre_may_give_rows_back(distsi, join):
    study, _ = join({"a": patients(0)}, family="binomial")
    assert "If that is troponin, more of your rows are used" in distsi("site", "approve", study).out
