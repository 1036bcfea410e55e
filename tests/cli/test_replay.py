import pandas as pd
import pytest

from distsi_flower import InputError, Study, analyze, load_results, load_study
from distsi_flower.centre.transcript import file_sink
from distsi_flower.data.sources import frame_source
from distsi_flower.engines.job import Job
from distsi_flower.engines.local import run_locally
from distsi_flower.engines.replay import replay
from distsi_flower.results.study import results_of
from distsi_flower.stats import pooled_fit
from support import NUMBERS, distance, hospitals, write_study


@pytest.mark.parametrize("method", ["mle", "paper", "window", "robust"])
def test_replay_needs_no_data_and_takes_another_level(distsi, tmp_path, method):
    study = write_study(tmp_path, hospitals("poisson"), family="poisson", method=method)
    expected = analyze(load_study(study, level=0.8))
    distsi("run", study, "--out", tmp_path / "run")
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    assert distsi("replay", tmp_path / "run", "--level", 0.8, "--out", tmp_path).code == 0
    assert load_results(tmp_path).summary() == expected.summary()
    assert load_results(tmp_path).table.equals(expected.table)


def test_a_second_run_keeps_the_first_transcript_and_a_torn_one_is_explained(distsi, tmp_path):
    study = write_study(tmp_path, hospitals())
    for _ in range(2):
        distsi("run", study, "--out", tmp_path)
    assert len(list(tmp_path.glob("transcript*.jsonl"))) == 2
    transcript = tmp_path / "transcript.jsonl"
    transcript.write_bytes(transcript.read_bytes()[:-200])
    code, _, err = distsi("replay", transcript)
    assert (code, "stopped in round 3" in err) == (2, True)
    transcript.write_text(
        transcript.read_text().replace('"format":1,"study"', '"format":2,"study"')
    )
    assert "upgrade" in distsi("replay", transcript).err


@pytest.mark.parametrize("is_recorded", [True, False], ids=["recorded", "older"])
def test_a_custom_rule_replays_after_a_small_site_sits_out(tmp_path, is_recorded):
    tables, path = hospitals(rows=(14, 320, 400)), tmp_path / "transcript.jsonl"
    study = Study(
        outcome="y",
        family="gaussian",
        sites=list(tables),
        penalty={"multiplier": 0.3},
        aggregation=lambda selected: (term for terms in selected.values() for term in terms),
    )
    sources = {site: frame_source(table) for site, table in tables.items()}
    expected = run_locally(Job(study, transcript=file_sink(path)), sources)
    assert "Site 'a' takes no part" in expected.warnings[0]
    lines = path.read_text().splitlines(keepends=True)
    choices = [line for line in lines if line.startswith('{"entry":"aggregation"')]
    assert len(choices) == 2
    if not is_recorded:
        path.write_text("".join(line for line in lines if line not in choices))
    assert replay(path).model_dump_json() == expected.model_dump_json()


def test_a_transcript_whose_study_was_edited_is_refused(distsi, tmp_path):
    distsi("run", write_study(tmp_path, hospitals()), "--out", tmp_path)
    transcript = tmp_path / "transcript.jsonl"
    transcript.write_text(transcript.read_text().replace('"outcome":"y"', '"outcome":"x0"'))
    code, _, err = distsi("replay", transcript)
    assert (code, "another request" in " ".join(err.split())) == (2, True)


def separating(family):
    """Nobody with `dose` has an event, and few with `rare` do."""
    tables = hospitals(family, columns=3)
    for table in tables.values():
        table["dose"], table["rare"] = (1 * (table.index % 20 == k) for k in (0, 1))
        table.loc[(table["dose"] == 1) | ((table["rare"] == 1) & (table.index > 60)), "y"] = 0
    return tables


def recorded(path, family, **keys):
    tables = separating(family)
    keys = {"always_include": ["dose", "rare", "ward"]} | keys
    study = Study(outcome="y", family=family, sites=list(tables), **keys)
    sources = {site: frame_source(table) for site, table in tables.items()}
    return results_of(run_locally(Job(study, transcript=file_sink(path)), sources))


STUDIES = [
    {"family": "binomial", "method": "mle"},
    {
        "family": "binomial",
        "method": "robust",
        "always_include": ["rare", "ward"],
        "exclude": ["dose"],
    },
    {"family": "cox", "time": "days"},
    {"family": "poisson", "selection": "joint", "secure_sums": True},
]
OTHER_SOLVERS = {
    "hasty": {
        "CONVERGED": 0.3,
        "NEGLIGIBLE": 0.002,
        "_NEAR": 9,
        "_STEEPEST": -0.75,
        "_REACH": 2,
    },
    "fussy": {
        "CONVERGED": 1e-9,
        "NEGLIGIBLE": 1e-9,
        "_NEAR": 0,
        "_LEAP_TO": 1e-9,
        "MAX_ROUNDS": 1,
    },
}


@pytest.mark.parametrize("keys", STUDIES)
def test_a_transcript_replays_whatever_the_solvers_constants(tmp_path, monkeypatch, keys):
    expected = recorded(path := tmp_path / "transcript.jsonl", **keys)
    for constants in OTHER_SOLVERS.values():
        with monkeypatch.context() as patch:
            for name, value in constants.items():
                patch.setattr(pooled_fit, name, value)
            results = results_of(replay(path))
        assert (results.rounds, results.warnings) == (expected.rounds, expected.warnings)
        pd.testing.assert_frame_equal(results.table, expected.table, rtol=1e-9)


@pytest.mark.parametrize("keys", STUDIES)
def test_a_transcript_that_ends_early_gives_no_other_numbers(tmp_path, keys):
    expected = recorded(path := tmp_path / "transcript.jsonl", **keys)
    lines, unfinished = path.read_text().splitlines(keepends=True), 0
    for end in [n for n, line in enumerate(lines, 1) if '"end of round"' in line][:-1]:
        path.write_text("".join(lines[:end]))
        try:
            table = results_of(replay(path)).table
        except InputError as error:
            unfinished += "has no result yet" in str(error)
        else:
            assert table["status"].equals(expected.table["status"])
            assert distance(table.dropna(), expected.table.dropna(), NUMBERS[:4]) < 0.01
    assert unfinished >= 3
