"""Files as an earlier release wrote them. They are never edited: a new format gets a new folder."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

from distsi_flower import load_results, load_study
from distsi_flower.engines.files.at_centre import signature_check
from distsi_flower.engines.files.exchange_folder import ExchangeFolder
from distsi_flower.engines.files.message_file import digest_of
from distsi_flower.engines.files.stored_run import stored_runs
from distsi_flower.engines.replay import replay
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.results.study import results_of
from distsi_flower.simulations import load_experiment
from distsi_flower.simulations.journal import Journal
from distsi_flower.site.folder import SiteFolder
from record_studies import HALF_DONE_STUDIES, WAITING, centre_command
from support import NUMBERS, ROOT, distance

STORED = ROOT / "tests" / "stored" / "format-1"


@pytest.mark.parametrize("name", ["results.json", "lottery-results.json"])
def test_results_open_whole(name, tmp_path):
    saved = load_results(STORED / name).save(tmp_path)[0]
    stored = json.loads((STORED / name).read_text())
    assert json.loads(saved.read_text()) == stored | {"release": "0.1.0"}


def test_a_transcript_replays_to_its_results(distsi, tmp_path):
    assert distsi("replay", STORED, "--out", tmp_path).code == 0
    assert distance(load_results(tmp_path).table, load_results(STORED).table, NUMBERS) < 1e-6


def test_a_drafted_study_opens():
    study = load_study(STORED / "study.yaml")
    assert (study.family, study.sites) == ("binomial", {"a": STORED / "a.csv"})


def test_an_experiment_and_its_journal_open():
    assert load_experiment(STORED / "experiment.yaml").settings()[0].design.rows == (150, 150)
    tallies = Journal(STORED / "journal.jsonl").tallies
    assert [tally["covered"] for tally in tallies.values()] == [6, 7]


def test_a_deployments_files_open():
    site_folder = SiteFolder(STORED)
    assert site_folder.settings().data.file == STORED / "a.csv"
    for name, settings in {
        "invitation.yaml": site_folder.invitation(),
        "federation.yaml": CentreFolder(STORED).settings,
    }.items():
        stored = yaml.safe_load((STORED / name).read_text())
        assert settings.model_dump(mode="json", exclude_none=True) == stored


def test_an_unchanged_config_keeps_the_text_from_which_its_stamp_is_made():
    """Otherwise a run could not resume at a site that has upgraded."""
    unset = dict.fromkeys(["encoding", "separator", "decimal", "sheet", "header_row"])
    limits = {"min_rows": 10, "min_patients": 3, "rows_per_term": 3.0, "max_levels": 40}
    then = {
        "format": 1,
        "data": {"file": str(STORED / "a.csv"), **unset, "rename": {}},
        "policy": {"columns": None, "outcomes": None, **limits, "max_rounds": 50},
    }
    assert SiteFolder(STORED).settings().model_dump_json() == json.dumps(then, separators=",:")


def test_a_run_by_files_opens_and_its_signatures_hold():
    stored = STORED.with_name("files-1")
    centre = CentreFolder(stored / "federation")
    files = ExchangeFolder(stored, pytest.fail).read(signature_check(centre))
    request, reply = files.values()
    assert [file.text() for file in files.values()] == [path.read_text() for path in files]
    (run,) = stored_runs(centre.transcripts, is_check=False)
    assert (run.id, run.is_finished) == (request.run, True)
    assert request.body == run.transcript.requests[2].encode()
    assert (reply.answers, reply.body) == (digest_of(request.body), run.replies_in(3)["leeds"])
    assert results_of(replay(run.path)).nobs == 580


@pytest.fixture
def federation(tmp_path, monkeypatch):
    """A copy of a centre and four sites with two runs by files half done, as the working folder.

    `record_studies.py` wrote it. Its private keys were made for it, and guard nothing. The
    authority signs requests itself, so its certificate's dates are never looked at.
    """
    if not Path("/proc/self/cwd").exists():
        pytest.skip("The stored sites name their tables through /proc/self/cwd.")
    shutil.copytree(STORED.with_name("federation-1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def carry_on(distsi, name, sites, *options):
    """Give the centre's command and the sites' in turn, until the run ends or a site refuses."""
    for _ in range(10):
        if (outcome := distsi(*centre_command(name), *options)).code != WAITING:
            return outcome
        options = ()
        for site in sites:
            distsi("site", "answer", f"{name}-exchange", "--dir", site)
    pytest.fail(f"The run does not end. {outcome.err}")


@pytest.mark.usefixtures("federation")
class TestAStoredFederation:
    @pytest.mark.parametrize(
        ("name", "same_study"), [("robust", "robust-logistic"), ("secure", "secure-logistic")]
    )
    def test_a_half_done_run_finishes(self, distsi, name, same_study):
        begun = set(Path("federation/transcripts").glob("*.jsonl"))
        outcome = carry_on(distsi, name, "abcd")
        assert outcome.code == 0, outcome.err
        assert set(Path("federation/transcripts").glob("*.jsonl")) == begun
        expected = load_results(STORED.with_name("studies-1") / same_study)
        assert distance(load_results(f"{name}-results").table, expected.table, NUMBERS) < 1e-6

    def test_a_new_secure_run_counts_first_under_the_old_approvals_and_ledger(self, distsi):
        shutil.rmtree("secure-exchange")
        outcome = carry_on(distsi, "secure", "abcd", "--restart")
        assert outcome.code == 0, outcome.err
        results = load_results("secure-results")
        expected = load_results(STORED.with_name("studies-1") / "secure-logistic")
        assert distance(results.table, expected.table, NUMBERS) < 1e-6
        assert results.characteristics.loc["(overall)"].loc["arm", "count"].sum() == 440

    def test_its_approvals_are_listed_and_can_be_withdrawn(self, distsi):
        fingerprints = [load_study(f"{name}.yaml").scope.fingerprint for name in HALF_DONE_STUDIES]
        assert sorted(SiteFolder(Path("c")).approvals().all()) == sorted(fingerprints)
        listed = distsi("site", "studies", "--dir", "c").out
        assert all(fingerprint in listed for fingerprint in fingerprints)
        assert distsi("site", "withdraw", fingerprints[0], "--dir", "c").code == 0
        assert "has not approved this study" in carry_on(distsi, "robust", "c").err

    def test_its_ledger_refuses_the_same_patients_less_one(self, distsi):
        pd.read_csv("a.csv")[1:].to_csv("a.csv", index=False)
        shutil.rmtree("robust-exchange")
        assert "ledger refuses" in carry_on(distsi, "robust", "abcd", "--restart").err

    def test_it_remembers_the_peers_of_its_secure_sum(self, distsi):
        Path("secure.yaml").write_text(
            yaml.safe_dump(HALF_DONE_STUDIES["secure"] | {"sites": [*"abc"]})
        )
        shutil.rmtree("secure-exchange")
        outcome = carry_on(distsi, "secure", "abc", "--restart")
        assert outcome.code != 0
        assert "among other sites" in " ".join(outcome.err.split())
