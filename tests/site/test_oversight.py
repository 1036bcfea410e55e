"""A deployed site answers only approved studies, and remembers whom its answers rested on."""

import json
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import yaml

from distsi_flower import InputError, Study, load_study
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.protocol.messages import Describe, Tune
from distsi_flower.results.study import results_of
from distsi_flower.settings.model_keys import Penalty
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder, check_folder
from distsi_flower.site.ledger import Ledger
from distsi_flower.site.split import shuffled
from support import MARKER, ROOT, converse, distance, fit, hospitals, with_markers

TABLES = {s: t.assign(chol=t["x5"].round(2) + 9) for s, t in hospitals(rows=(260, 320)).items()}
TABLES["a"].loc[7, "chol"] = 6.125
TABLES["a"]["bmi"], TABLES["b"]["bmi"] = (t["x4"].mask(t.index == 3) ** 2 for t in TABLES.values())
PLAIN = {"outcome": "y", "family": "gaussian", "sites": ["a", "b"], "exclude": ["bmi"]}


class Federation:
    """Two joined sites, which are asked as a node asks them: afresh for each message."""

    def __init__(self, distsi, root):
        self.distsi, self.root, self.runs = distsi, root, 0
        distsi("federation", "init", *TABLES, "--host", "localhost")
        self.folders = {site: SiteFolder(root / site) for site in TABLES}
        for site, table in TABLES.items():
            self.export(table, site)
            self.folders[site].join(
                root / f"federation/invitations/{site}.yaml", root / f"{site}.csv"
            )

    def export(self, table, site="a"):
        table.to_csv(self.root / f"{site}.csv", index=False)

    def file(self, **keys):
        (self.root / "study.yaml").write_text(yaml.safe_dump(PLAIN | keys))
        return self.root / "study.yaml"

    def approve(self, *options, sites="ab", **keys):
        outcomes = [
            self.distsi("site", "approve", self.file(**keys), "--dir", s, *options) for s in sites
        ]
        assert [each.code for each in outcomes] == [0] * len(sites)
        return outcomes[0]

    def answer(self, request, site="a"):
        return answer_as_deployed(self.folders[site], site, self.runs, request.encode())

    def run(self, only_check=False, **keys):
        self.runs += 1
        coordinator = Coordinator(load_study(self.file(**keys)), ("a", "b"), only_check=only_check)
        while request := coordinator.request:
            coordinator.receive({site: self.answer(request, site) for site in coordinator.sites})
        return coordinator.record

    def refusal(self, **keys):
        with pytest.raises(InputError) as error:
            self.run(**keys)
        return str(error.value)

    def set_approval(self, line):
        for folder in self.folders.values():
            folder.config.write_text(re.sub(r"  approval: .*\n", line, folder.config.read_text()))


@pytest.fixture
def federation(distsi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Federation(distsi, tmp_path)


def fingerprint(**keys):
    return Study(**PLAIN | keys).scope.fingerprint


def test_an_approval_covers_only_the_sums_that_it_listed(federation):
    federation.approve(method="robust")
    (path,) = (federation.root / "a" / "approvals").iterdir()
    approval = json.loads(path.read_text())
    assert approval["sums"] == ["moments", "likelihood", "influences"]
    path.write_text(json.dumps(approval | {"sums": ["moments", "likelihood"]}))
    assert "sum `influences`, which its approval" in federation.refusal(method="robust")
    federation.approve(method="robust")
    assert federation.run(method="robust").coefficients


def test_a_new_site_answers_only_what_it_has_approved(federation):
    federation.approve(sites="b")
    for only_check in (False, True):
        message = federation.refusal(only_check=only_check)
        assert message.startswith(
            f"Site 'a': It has not approved this study, whose fingerprint is {fingerprint()}"
        )
        assert "Send its data manager the study file" in message
    assert not (federation.folders["a"].work / "cache").exists()
    federation.approve(sites="a")
    results = results_of(federation.run(level=0.8))
    assert distance(results.table, fit(TABLES, exclude="bmi").table) < 1e-9
    assert federation.distsi("site", "withdraw", fingerprint(), "--dir", "a").code == 0
    assert "Site 'a': It has not approved" in federation.refusal()


CHANGES = {
    "outcome": "x0",
    "family": "poisson",
    "predictors": ["x0", "x1"],
    "exclude": ["x2"],
    "categorical": ["x2"],
    "exact_levels": ["ward"],
    "reference": {"ward": "east"},
    "always_include": ["x0"],
    "missing_values": {"chol": [6.125]},
    "offset": "x3",
    "cluster": "patient",
    "where": {"x0": {"min": 0}},
    "transform": {"chol": "log"},
    "per": {"chol": 2},
    "splines": {"x0": 3},
    "interactions": [["x0", "x1"]],
    "incomplete": "indicate",
    "intercept": "none",
    "standardize": False,
    "penalty": {"multiplier": 0.5},
    "seed": 1,
    "holdout": 0.3,
    "holdout_sites": ["a"],
    "aggregation": {"rule": "vote", "at_least": 2},
    "method": "window",
    "selection": "joint",
}
DEPENDENT = {
    "event": ({"family": "binomial"}, "1"),
    "exposure": ({"family": "poisson"}, "x3"),
    "time": ({"family": "cox", "time": "x3"}, "x2"),
    "entry": ({"family": "cox", "time": "x3"}, "x2"),
    "secure_sums": ({"selection": "joint"}, True),
}
THE_CENTRES_OWN = {
    "level": 0.8,
    "dispersion": 2,
    "on_site_failure": "continue",
    "sites": {"a": "a.csv", "b": "b.csv", "c": "c.csv"},
    "format": 1,
}


def test_the_fingerprint_covers_each_key_that_reaches_a_site_and_no_other():
    assert {*CHANGES, *DEPENDENT, *THE_CENTRES_OWN} == set(Study.model_fields)
    changed = [fingerprint(**{key: value}) for key, value in CHANGES.items()]
    assert len({*changed, fingerprint()}) == len(CHANGES) + 1
    for key, (needs, value) in DEPENDENT.items():
        assert fingerprint(**needs | {key: value}) != fingerprint(**needs)
    assert fingerprint(**THE_CENTRES_OWN, holdout=0.25, method="mle", seed=0) == fingerprint()
    assert fingerprint(predictors=["x0", "x1"]) == fingerprint(predictors=["x1", "x0"])


@pytest.mark.parametrize(
    "keys",
    [
        {"penalty": {"tuning_site": "a"}, "method": "window"},
        {"selection": "joint", "interactions": ["x0:ward"], "always_include": ["ward:x0"]},
        {"splines": {"chol": [8, 9, 10]}, "transform": {"chol": "log"}, "holdout_sites": ["a"]},
    ],
)
def test_every_request_of_an_honest_study_is_within_its_scope(federation, keys):
    federation.export(TABLES["a"].assign(own=TABLES["a"]["x0"].mask(TABLES["a"].index < 9) ** 2))
    federation.approve(**keys)
    assert len(results_of(federation.run(**keys)).table) > 1


def test_a_later_request_must_belong_to_the_approved_study(federation):
    keys = {"predictors": ["x0", "x1", "chol"], "method": "robust", "splines": {"chol": [8, 9, 10]}}
    federation.approve(**keys)
    select, statistics = (request for request, _ in converse(TABLES, exclude="bmi", **keys)[1:3])
    plan, task = select.plan, select.plan.task

    def with_plan(**changes):
        return select.model_copy(update={"plan": plan.model_copy(update=changes)})

    def with_task(**changes):
        return Describe(study=select.study, task=task.model_copy(update=changes))

    knots = [t.model_copy(update={"knots": (8, 8.1, 10)}) if t.knots else t for t in plan.terms]
    assert b'"selection"' in federation.answer(select)
    for key, request in {
        "seed": with_plan(seed=1),
        "holdout": with_plan(holdout=0.3),
        "holdout_sites": with_plan(holdout_sites=("a",)),
        "intercept": with_plan(has_intercept=False),
        "penalty": with_plan(penalty=Penalty(multiplier=0.2)),
        "selection": with_plan(is_joint=True),
        "splines": with_plan(terms=tuple(knots)),
        "always_include": with_plan(
            terms=tuple(t.model_copy(update={"forced": True}) for t in plan.terms)
        ),
        "tuning_site": Tune(study=select.study, plan=plan),
        "missing_values": with_task(missing_values=("6.125",)),
        "predictors": with_task(predictors=("x0", "x2")),
        "outcome": with_plan(task=task.model_copy(update={"outcome": "x3"})),
    }.items():
        assert (
            f"approved as {select.study}, in `{key}`."
            in json.loads(federation.answer(request))["reason"]
        )
    windows = statistics.model_copy(update={"extra": {"method": "window", "first_selectors": []}})
    assert "sum `windows`, which its approval" in json.loads(federation.answer(windows))["reason"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"missing_values": {"chol": [6.125]}}),
        ({}, {"exclude": []}),
        ({"only_check": True}, {"only_check": True, "missing_values": {"chol": [6.125]}}),
    ],
    ids=["a value listed as missing", "a predictor that one patient lacks", "two checks"],
)
def test_a_second_study_that_would_show_a_patient_is_refused_twice(federation, first, second):
    def study(keys):
        return {key: value for key, value in keys.items() if key != "only_check"}

    federation.approve(**study(first))
    once = federation.run(**first)
    assert "has not approved" in federation.refusal(**second)
    assert "could subtract the replies" in federation.approve(**study(second)).err
    message = federation.refusal(**second)
    assert f"this study and the study {fingerprint()}" in message
    assert federation.run(**first) == once
    federation.approve("--allow-difference", **study(second))
    assert federation.run(**second) != once


def test_the_ledger_sees_one_patient_whose_cell_or_outcome_a_study_changes(federation):
    federation.set_approval("  approval: none\n")
    table = TABLES["a"].assign(chol=TABLES["a"]["chol"].mask(TABLES["a"].index > 230))
    federation.export(table.assign(y=np.select([table.index == 5, table["y"] > 0], [2, 1], 0)))
    federation.export(TABLES["b"].assign(y=1 * (TABLES["b"]["y"] > 0)), "b")
    keys = {"family": "binomial", "event": [1], "incomplete": "indicate", "only_check": True}
    federation.run(**keys)
    assert "ledger refuses" in federation.refusal(**keys, missing_values={"chol": [6.125]})
    assert "ledger refuses" in federation.refusal(**keys | {"event": [1, 2]})


def reexported(table):
    """In another order, with a new column, a running number and fewer digits."""
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    return table.assign(row=table.index + 1, exported="2026-01-01").astype({"x0": "float32"})


NEW_EXPORTS = {
    "the same patients": (lambda t: t, False),
    "one more": (lambda t: pd.concat([t, TABLES["b"][:1]]), True),
    "two fewer": (lambda t: t[2:], True),
    "one swapped": (lambda t: pd.concat([t[1:], TABLES["b"][:1]]), True),
    "one corrected": (lambda t: t.assign(x1=t["x1"].mask(t.index == 9, 0.5)), True),
    "one more, and a column revised": (
        lambda t: pd.concat([t, TABLES["b"][:1]]).eval("y = y + 1"),
        True,
    ),
    "three more": (lambda t: pd.concat([t, TABLES["b"][:3]]), False),
    "twenty swapped, and one more": (lambda t: pd.concat([t[20:], TABLES["b"][:21]]), False),
}


def test_the_ledger_knows_the_patients_in_a_new_export(federation):
    federation.approve()
    federation.run(only_check=True)
    sets = federation.folders["a"].ledger / "sets"
    (first,) = sets.iterdir()
    for name, (change, is_refused) in NEW_EXPORTS.items():
        federation.export(reexported(change(TABLES["a"])))
        federation.runs += 1
        reply = federation.answer(Describe(study=fingerprint(), task=Study(**PLAIN).task))
        assert (b"ledger refuses" in reply) == is_refused, name
        for path in set(sets.iterdir()) - {first}:
            path.unlink()


def test_an_allowance_holds_for_one_export_alone(federation):
    federation.approve()
    federation.run()
    federation.export(TABLES["a"][1:])
    federation.approve("--allow-difference")
    federation.run()
    federation.export(TABLES["a"][2:])
    assert "ledger refuses" in federation.refusal()


def test_the_ledger_counts_patients_and_not_their_visits(federation):
    federation.set_approval("  approval: none\n")
    visits = {site: table.assign(patient=table.index // 4 + 1) for site, table in TABLES.items()}
    for site, table in visits.items():
        federation.export(table, site)
    federation.run(cluster="patient", only_check=True)
    federation.export(visits["a"][4:])
    assert "ledger refuses" in federation.refusal(cluster="patient", only_check=True)
    federation.export(visits["a"][12:])
    federation.run(cluster="patient", only_check=True)


def test_two_splits_that_differ_by_one_patient_are_refused_and_another_seed_is_not(federation):
    federation.set_approval("  approval: none\n")
    table = TABLES["a"]
    is_held_out = np.argsort(shuffled("0:65:a", len(table))) < 65
    rare = [*np.flatnonzero(~is_held_out)[:5], np.flatnonzero(is_held_out)[0]]
    federation.export(table.assign(flag=1 * table.index.isin(rare)))
    federation.export(TABLES["b"].assign(flag=TABLES["b"].index % 2), "b")
    federation.run(exclude=["bmi", "flag"])
    assert "or another `seed`" in federation.refusal()
    federation.run(seed=1)


def test_a_config_from_before_answers_as_before_with_a_notice(federation):
    assert check_folder(federation.folders["a"]) == []
    federation.set_approval("")
    assert "Put `approval: required`" in check_folder(federation.folders["a"])[0]
    assert federation.run() != federation.run(exclude=[])
    assert len(list((federation.folders["a"].ledger / "sets").iterdir())) == 4


def test_approval_says_what_is_used_and_sent_and_takes_the_centres_settings(federation):
    keys = {"where": {"ward": ["north", "west"]}, "missing_values": {"chol": [6.125]}}
    text = federation.approve("--set", "seed=4", **keys).out
    for phrase in (
        f"Study {fingerprint(seed=4, **keys)}",
        "y as the outcome of a linear model",
        "Only the patients with ward north or west",
        "6.125 as standing for missing, in chol",
        "x0, x1, x2, x3, x4, x5, ward and chol",
        "of the 260 rows in your table",
        "a Lasso chooses on about 75%",
    ):
        assert phrase in text
    assert (
        "would refuse the study. There is no column 'dead'"
        in federation.approve(outcome="dead").err
    )
    assert "lists no `peers`" in federation.approve(selection="joint", secure_sums=True).out


def test_on_a_terminal_approval_waits_for_a_yes(federation, monkeypatch):
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("typer.confirm", lambda *_, **__: False)
    assert "Nothing was approved" in federation.approve().err
    assert "has not approved" in federation.refusal()
    federation.approve("--yes")
    federation.run()


def test_the_history_shows_what_was_allowed_asked_and_answered(federation):
    federation.approve()
    federation.run()
    federation.refusal(outcome="x0\x1b[2J", missing_values=["secret"])
    with (federation.folders["a"].ledger / "history.jsonl").open("a") as file:
        file.write('\n{"format":1,"time":"2026-')  # As a crash leaves it.
    federation.run()
    federation.distsi("site", "withdraw", fingerprint(), "--dir", "a")
    text = federation.distsi("site", "studies", "--dir", "a").out
    assert re.search(rf"{fingerprint()}  y, gaussian\n  Approved .* UTC, and withdrawn", text)
    assert re.findall(r"Run (\d), .*: asked (\d), answered (\d)", text) == [
        ("2", "1", "0"),
        ("1", "3", "3"),
        ("3", "3", "3"),
    ]
    assert "Never approved" in text
    assert "Refused: It has not approved" in text
    assert "\x1b" not in text
    log = (federation.folders["a"].logs / "site.sent.log").read_text()
    assert re.search(
        r'(?s)# Run 2 of the study \w+ asked:.*"secret".*# This site sent:.*refusal', log
    )
    assert (
        "No study 'abc' is approved"
        in federation.distsi("site", "withdraw", "abc", "--dir", "a").err
    )


def test_the_ledger_is_private_and_a_site_that_cannot_use_it_sends_nothing(federation):
    federation.export(with_markers(TABLES)["a"])
    federation.approve()
    federation.run()
    ledger = federation.folders["a"].ledger
    assert all(path.stat().st_mode & 0o077 == 0 for path in [ledger, *ledger.rglob("*")])
    assert not any(MARKER.encode() in path.read_bytes() for path in ledger.rglob("*.*"))
    for path in (ledger / "sets").iterdir():
        path.write_bytes(path.read_bytes()[:200])
    federation.approve(seed=1)
    assert "sends nothing that it cannot check" in federation.refusal(seed=1)
    shutil.rmtree(ledger / "sets")
    (ledger / "sets").touch()
    assert "cannot write its ledger" in (message := federation.refusal(seed=1))
    assert str(federation.root) not in message


def test_two_answers_at_once_cannot_both_pass_the_ledger(federation, monkeypatch):
    federation.set_approval("  approval: none\n")
    both_checked, differences = threading.Barrier(2), Ledger.differences

    def check_and_wait_for_the_other(*arguments, **keys):
        found = differences(*arguments, **keys)
        with suppress(threading.BrokenBarrierError):
            both_checked.wait(0.5)
        return found

    def answer(run, exclude):
        request = Describe(task=Study(**PLAIN | {"exclude": exclude}).task)
        return json.loads(answer_as_deployed(federation.folders["a"], "a", run, request.encode()))

    monkeypatch.setattr(Ledger, "differences", check_and_wait_for_the_other)
    with ThreadPoolExecutor(2) as pool:
        replies = sorted(pool.map(answer, (1, 2), (["bmi"], [])), key=lambda reply: reply["kind"])
    assert [reply["kind"] for reply in replies] == ["description", "refusal"]
    assert "ledger refuses" in replies[1]["reason"]


def test_a_stored_approval_and_ledger_open(federation):
    stored = ROOT / "tests" / "stored" / "oversight-1"
    shutil.copytree(stored, federation.root / "a", dirs_exist_ok=True)
    assert list(federation.folders["a"].approvals().all()) == [fingerprint()]
    assert [entry.reply for entry in Ledger(stored / "ledger").history()] == ["description"]
    federation.export(pd.read_csv(stored / "a.csv")[1:])
    federation.approve(sites="b")
    assert "ledger refuses" in federation.refusal()
