"""The ledger stops each pair of studies that would show a patient, and lets honest work through."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from distsi_flower import InputError, load_study
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.sources import frame_source
from distsi_flower.federation import certificates
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.run_keys import Credentials
from distsi_flower.site.site import Site
from support import ROOT

COLUMNS = ["age", "bmi", "male", "hiv", "smoker"]
STUDY = {"outcome": "sbp", "family": "gaussian", "predictors": COLUMNS, "sites": ["a", "b", "c"]}
JOINT = {"selection": "joint"}
QUESTION = "could subtract the replies"


def patients(seed, n=240):
    """The first is the oldest, and is the only one on dialysis who is over 75."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.integers(30, 86, n), "bmi": rng.normal(27, 4, n).round(1)})
    for column in ("male", "hiv", "smoker", "strokes", "diabetes", "dead"):
        table[column] = rng.binomial(1, 0.35, n)
    table["sbp"] = (100 + 0.4 * table["age"] + rng.normal(0, 10, n)).round()
    table["dialysis"] = 1 * (table.index < 14)
    table.loc[:13, "age"] = [90, *range(50, 63)]
    table.loc[0, ["strokes", "diabetes", "dead"]] = 2, 0, 0
    is_first = table.index == 0
    return table.assign(
        diabetes_checked=table["diabetes"] + is_first,
        dead30=table["dead"] + is_first,
        years=np.where(is_first, 76, 30 + table["age"] % 41) if seed == 0 else table["age"],
        transplant=1 * (table.index < (1 if seed == 0 else 12)),
    )


class Hospital:
    """Site a is deployed as `distsi site join` leaves it. The others only have keys."""

    def __init__(self, distsi):
        self.distsi, self.runs, self.table = distsi, 0, patients(0)
        self.keys = {site: certificates.new_site_key() for site in "bc"}
        self.export()
        distsi("federation", "init", "a")
        distsi(
            "site",
            "join",
            "federation/invitations/a.yaml",
            "--data",
            "a.csv",
            "--trust-secure-sums",
        )

    def export(self, **options):
        self.table.to_csv("a.csv", index=False, **options)

    def approve(self, *options, **keys):
        Path("study.yaml").write_text(yaml.safe_dump(STUDY | keys))
        outcome = self.distsi("site", "approve", "study.yaml", *options)
        assert outcome.code == 0, outcome.err
        return outcome.out + outcome.err

    def refusal(self, only_check=False):
        """Run the study last approved. The refusal is blank if none, and comes before any sum."""
        self.runs += 1
        others = {
            site: Site(
                site, frame_source(patients(k + 1)), credentials=Credentials(key, None, self.runs)
            )
            for k, (site, key) in enumerate(self.keys.items())
        }
        coordinator, sent = (
            Coordinator(load_study("study.yaml"), tuple("abc"), only_check=only_check),
            set(),
        )
        while request := coordinator.request:
            replies = {site: each.answer(request.encode()) for site, each in others.items()}
            replies["a"] = answer_as_deployed(
                SiteFolder(Path("site")), "a", self.runs, request.encode()
            )
            sent.add(json.loads(replies["a"])["kind"])
            try:
                coordinator.receive(replies)
            except InputError as error:
                assert sent <= {"description", "refusal"}
                return str(error)
        return getattr(coordinator.record, "problem", None) or ""

    def questions(self, only_check=False, **keys):
        """Approve and run a study, and count the differences that had to be accepted for it."""
        is_asked = QUESTION in self.approve(**keys)
        if is_asked:
            self.approve("--allow-difference", **keys)
        assert self.refusal(only_check) == ""
        return int(is_asked)

    def correct(self, *cells):
        for row, column in cells:
            self.table.loc[row, column] += 1
        self.export()


@pytest.fixture
def hospital(distsi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Hospital(distsi)


def with_column(column, **keys):
    return {"predictors": [*COLUMNS, column]} | keys


def with_knots(*knots):
    return {"predictors": ["years", *COLUMNS[1:]], "splines": {"years": list(knots)}, **JOINT}


PAIRS = {
    "a filter": (
        with_column("dialysis", **JOINT),
        with_column("dialysis", **JOINT, where={"age": {"max": 75}}),
        "Just one of the two has 1 patient with dialysis=1",
    ),
    "another outcome": (
        {"outcome": "dead", "family": "binomial", **JOINT},
        {"outcome": "dead30", "family": "binomial", **JOINT},
        "The two differ in the event for 1 patient (row 1 of your table)",
    ),
    "another name": (
        with_column("diabetes"),
        with_column("diabetes_checked"),
        "diabetes_checked=1 (then diabetes=1) for 1 patient",
    ),
    "a transform": (
        with_column("strokes", **JOINT),
        with_column("strokes", **JOINT, transform={"strokes": "log1p"}),
        "terms single out 1 patient (row 1 of your table)",
    ),
    "a knot": (
        with_knots(40, 55, 70, 80),
        with_knots(40, 55, 75, 80),
        "differ in years' for 1 patient (row 1",
    ),
    "a filter that takes a masked level's last patient": (
        with_column("transplant", **JOINT, secure_sums=True),
        with_column("transplant", **JOINT, secure_sums=True, where={"age": {"max": 75}}),
        "Just one of the two has 1 patient with transplant=1",
    ),
    "a trusted sum": (
        with_column("transplant", **JOINT),
        with_column("transplant", **JOINT, secure_sums=True),
        "Just one of the two has 1 patient (row 1 of your table)",
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_pair_that_would_show_a_row_is_explained_and_stopped_until_accepted(hospital, name):
    first, second, words = PAIRS[name]
    assert hospital.questions(**first) == 0
    screen = hospital.approve(**second)
    assert (words in screen, QUESTION in screen) == (True, True), screen
    refusal = hospital.refusal()
    assert "ledger refuses" in refusal
    assert "row 1" not in refusal
    hospital.approve("--allow-difference", **second)
    assert hospital.refusal() == ""


def test_three_corrected_cells_need_a_new_approval_which_names_each(hospital):
    hospital.questions(**JOINT)
    hospital.correct((20, "age"), (30, "bmi"), (40, "sbp"))
    assert "ledger refuses" in hospital.refusal()
    screen = hospital.approve(**JOINT)
    for column, row in (("age", 21), ("bmi", 31), ("the outcome", 41)):
        assert f"The two differ in {column} for 1 patient (row {row} of your table)." in screen


def test_an_approval_is_of_the_cells_that_its_study_reads(hospital):
    hospital.questions(**JOINT)
    hospital.table = hospital.table[::-1].assign(dead=0)
    hospital.export(lineterminator="\r\n")
    assert hospital.refusal() == ""
    hospital.table = pd.concat([hospital.table, patients(7)])
    hospital.export()
    assert "Its table has changed since it approved the study" in hospital.refusal()
    assert hospital.questions(**JOINT) == 0


def test_an_approval_from_before_binds_to_the_export_that_it_next_meets(hospital):
    hospital.approve(**JOINT)
    (path,) = Path("site/approvals").iterdir()
    old = {
        key: value
        for key, value in json.loads(path.read_text()).items()
        if key in ("format", "scope", "approved")
    }
    path.write_text(json.dumps(old))
    hospital.table = patients(7)
    hospital.export()
    assert hospital.refusal() == ""
    hospital.table = pd.concat([hospital.table, patients(8)])
    hospital.export()
    assert "Its table has changed" in hospital.refusal()


def test_an_approval_from_before_gets_the_counts_but_sends_no_sum_that_it_was_not_told_of(hospital):
    hospital.approve(**JOINT, secure_sums=True)
    (path,) = Path("site/approvals").iterdir()
    path.write_text(
        json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "sums"})
    )
    assert hospital.refusal() == ""
    log = Path("site/logs/site.sent.log").read_text()
    assert [f'"name": "{name}"' in log for name in ("counts", "powers", "own_fit")] == [
        True,
        False,
        False,
    ]


def test_knots_that_the_centre_places_are_checked_before_the_first_sum(hospital, monkeypatch):
    hospital.questions(**with_knots(40, 55, 70, 80))
    monkeypatch.setattr("distsi_flower.design.columns._placed", lambda *_: (40.0, 55.0, 75.0, 80.0))
    keys = with_knots() | {"splines": {"years": 4}}
    assert QUESTION not in hospital.approve("--allow-difference", **keys)
    assert "ledger refuses" in hospital.refusal()
    assert hospital.questions(**keys) == 1


def test_two_studies_that_wait_to_be_answered_are_compared_at_approval(hospital):
    first, second, _ = PAIRS["another name"]
    hospital.questions(only_check=True, **first)
    assert "(approved, but not yet answered)" in hospital.approve("--allow-difference", **second)
    assert hospital.refusal() == ""
    assert hospital.questions(**first) == 0


def test_on_a_terminal_a_difference_is_a_question_of_its_own(hospital, monkeypatch):
    first, second, _ = PAIRS["another outcome"]
    hospital.questions(**first)
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    for accepts in (False, True):
        monkeypatch.setattr(
            "typer.confirm", lambda words, accepts=accepts, **_: accepts or "Approve" in words
        )
        hospital.approve(**second)
        assert (hospital.refusal() == "") == accepts


def test_a_code_is_found_before_the_first_answer_and_costs_one_question_after_it(hospital):
    hospital.table.loc[5, "bmi"] = 999
    hospital.export()
    assert "'bmi' has a value far from the rest" in hospital.approve()
    assert hospital.questions(only_check=True) == 0
    assert hospital.questions(missing_values={"bmi": [999]}) == 1


def test_a_row_that_is_removed_as_advised_costs_one_question(hospital):
    hospital.table.loc[20, "age"] = 9
    hospital.export()
    adults = {"where": {"age": {"min": 18}}}
    assert hospital.questions(only_check=True) == 0
    assert "would refuse the study. `where` leaves out some" in hospital.approve(**adults)
    hospital.table = hospital.table.drop(index=20)
    hospital.export()
    assert hospital.questions(**adults) == 1


def test_a_study_that_shares_no_column_costs_none(hospital):
    hospital.table.loc[5, "bmi"] = np.nan
    hospital.export()
    assert hospital.questions(predictors=["age", "bmi"]) == 0
    assert hospital.questions(outcome="hiv", family="binomial", predictors=["male", "smoker"]) == 0


@pytest.mark.parametrize("seed", range(3))
def test_six_corrected_cells_cost_one_question_and_no_refusal_midway(hospital, seed):
    hospital.questions()
    rows = np.random.default_rng(seed).choice(240, 6, replace=False)
    hospital.correct(*zip(rows, ["age", "bmi", "sbp"] * 2, strict=True))
    assert hospital.questions() == 1


def test_an_accepted_difference_is_remembered_and_a_new_one_is_not_covered(hospital):
    hospital.questions()
    hospital.correct((20, "age"))
    assert hospital.questions() == 1
    assert hospital.questions(predictors=COLUMNS[:-1]) == 0
    hospital.export(lineterminator="\r\n")
    assert hospital.questions() == 0
    hospital.correct((30, "age"))
    assert hospital.questions() == 1


def test_other_scales_seeds_and_large_changes_cost_none(hospital):
    assert hospital.questions() == 0
    for keys in (
        {"per": {"age": 10}, "transform": {"bmi": "log"}},
        {"seed": 1, "holdout": 0.4},
        {"splines": {"age": 4}, "interactions": [["male", "bmi"]], **JOINT},
        {"where": {"age": {"min": 50}}, **JOINT, "secure_sums": True},
    ):
        assert hospital.questions(**keys) == 0, keys


def test_a_stored_ledger_with_terms_and_an_accepted_difference_opens(hospital):
    """`tests/stored/ledger-2` is never edited. It ran both studies of "another outcome"."""
    stored = ROOT / "tests" / "stored" / "ledger-2"
    shutil.copytree(stored, "site/ledger")
    hospital.table = pd.read_csv(stored / "a.csv")
    hospital.export()
    assert hospital.questions(**PAIRS["another outcome"][1] | {"predictors": COLUMNS[1:]}) == 0
    hospital.table["dead60"] = hospital.table["dead30"].mask(
        hospital.table.index == 50, 1 - hospital.table["dead30"]
    )
    hospital.export()
    assert "The two differ in the event" in hospital.approve(
        outcome="dead60", family="binomial", **JOINT
    )
