"""A study that met no fault keeps its requests, its replies and its numbers in every release.

`tests/stored/recorded` holds nine such studies as commit b737f93 ran them, and is never edited.
This file wrote it, when run there as `python tests/test_recorded_studies.py FOLDER`. Its messages
are of protocol 1, and are compared after the upgrade that a replay gives them.

`tests/stored/studies-1` holds robust, Cox, joint and secure studies as commit eef40c7 ran them, and
is never edited either. `record_studies.py` wrote it.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from distsi_flower import analyze, load_results, load_study
from distsi_flower.engines.replay import replay
from distsi_flower.protocol.versions import upgraded
from distsi_flower.record import MISLABELLED
from distsi_flower.results.study import record_of, results_of
from distsi_flower.site.site import Site
from record_studies import SOUND_STUDIES, SUPERSEDED_STUDIES
from support import (
    DISTSI,
    FAMILIES,
    NUMBERS,
    ROOT,
    as_release_0_2_0,
    distance,
    write_recorded_study,
)

RECORDED = ROOT / "tests" / "stored" / "recorded"
STORED = RECORDED.with_name("studies-1")
STUDIES = [(family, method) for family in FAMILIES for method in ("mle", "paper", "window")]


def messages(folder):
    entries = map(json.loads, (folder / "transcript.jsonl").read_text().splitlines())
    return {
        (entry["round"], entry.get("site", "request")): json.loads(
            upgraded(entry["message"].encode())
        )
        for entry in entries
        if "message" in entry
    }


def assert_holds(now, then, *, may_grow, where=()):
    """`now` has all that `then` has, to rounding. If it `may_grow`, it may have more keys."""
    if isinstance(then, dict):
        assert set(now) >= set(then) if may_grow else set(now) == set(then), where
        for key in then:
            assert_holds(now[key], then[key], may_grow=may_grow, where=(*where, key))
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for i, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, may_grow=may_grow, where=(*where, i))
    else:
        assert now == (pytest.approx(then, rel=1e-6, abs=1e-7) if type(then) is float else then), (
            where
        )


@pytest.mark.parametrize(("family", "method"), STUDIES)
def test_a_study_sends_and_finds_what_it_did(distsi, tmp_path, family, method):
    recorded = RECORDED / f"{family}-{method}"
    study = write_recorded_study(tmp_path, family, method)
    assert distsi("run", study, "--out", tmp_path).code == 0

    now, then = messages(tmp_path), messages(recorded)
    assert list(now) == list(then)
    for key in then:
        # It goes only to sites that list the feature, so an older one never sees it.
        now[key].pop("asks_for_moments", None)
        now[key].pop("study", None)
        # A site lists more of them with each release, and never fewer.
        assert set(now[key].pop("features", ())) >= set(then[key].pop("features", ()))
        assert_holds(now[key], then[key], may_grow=key[1] != "request", where=key)

    now, then = (json.loads((each / "results.json").read_text()) for each in (tmp_path, recorded))
    del then["release"], then["study"]["sites"]
    for each in (now, then):
        # That release did not say which term was unlike at which site.
        each["warnings"] = [re.sub("information on .* is over", "", w) for w in each["warnings"]]
    for site in then["sites"]:
        del site["bytes_sent"]
    assert_holds(now, then, may_grow=True)


@pytest.mark.parametrize(("family", "method"), STUDIES)
def test_its_recorded_transcript_replays(distsi, tmp_path, family, method):
    recorded = RECORDED / f"{family}-{method}"
    assert distsi("replay", recorded, "--out", tmp_path).code == 0
    assert distance(load_results(tmp_path).table, load_results(recorded).table, NUMBERS) < 1e-6


def assert_same_numbers(now, then, but=()):
    """Each is compared by its size, so that a small p-value is held as closely as a large one."""
    assert (now.nobs, then.table["estimate"].count() > 0) == (then.nobs, True)
    pairs = [(now.table[NUMBERS], then.table[NUMBERS])]
    pairs += [
        (now.baselines[name][NUMBERS], each[NUMBERS]) for name, each in then.baselines.items()
    ]
    pairs = [(found.drop(list(but)), recorded.drop(list(but))) for found, recorded in pairs]
    pairs += [(now.tests, then.tests), (now.proportional_hazards, then.proportional_hazards)]
    for found, recorded in pairs:
        np.testing.assert_allclose(found.to_numpy(float), recorded.to_numpy(float), rtol=1e-6)


@pytest.mark.parametrize("name", SOUND_STUDIES)
def test_a_fresh_run_gives_a_sound_studys_numbers(name):
    now, then = analyze(load_study(STORED / name / "study.yaml")), load_results(STORED / name)
    assert list(now.table.index) == list(then.table.index)
    assert_same_numbers(now, then)


@pytest.mark.parametrize("name", SOUND_STUDIES | SUPERSEDED_STUDIES)
def test_a_stored_transcript_replays_to_its_numbers(name):
    now, then = results_of(replay(STORED / name)), load_results(STORED / name)
    assert list(now.table.index) == list(then.table.index)
    # That release printed these under the wrong labels.
    wrong = ["arm=drug", "arm=drug:grade=II"] if name == "interaction-empty-cell" else []
    assert list(now.table.index[now.table["status"] == MISLABELLED]) == wrong
    assert_same_numbers(now, then, but=wrong)


def form_of(message):
    """A message's keys and tags, without its numbers, and without what a site need not have."""
    extra = message.get("extra", {})
    keys = message.keys() - {"renews_keys"}
    return message["kind"], frozenset(keys), extra.get("method"), frozenset(extra)


@pytest.mark.parametrize("name", SOUND_STUDIES)
def test_a_fresh_run_speaks_as_release_0_2_0_did(distsi, tmp_path, monkeypatch, name):
    if is_secure := name.startswith("secure"):
        # Only sites of that release make it so, after a first round that is too new for them.
        older = as_release_0_2_0(Site.answer)
        monkeypatch.setattr(Site, "answer", older)
    assert distsi("run", STORED / name / "study.yaml", "--out", tmp_path).code == 0
    later = [each for (number, _), each in messages(tmp_path).items() if number > is_secure]
    now, then = (set(map(form_of, each)) for each in (later, messages(STORED / name).values()))
    # Joint selection's two sums were one record, so each reply also had the other's keys, empty.
    for kind, keys, tag, fields in now:
        assert any(old[:3] == (kind, keys, tag) and fields <= old[3] for old in then), (kind, keys)


@pytest.mark.parametrize("name", SOUND_STUDIES | SUPERSEDED_STUDIES)
def test_stored_results_open_whole(name):
    results, stored = load_results(STORED / name), (STORED / name / "results.json").read_text()
    now, then = json.loads(record_of(results).model_dump_json()), json.loads(stored)
    # Opening a study makes its paths absolute.
    del now["study"]["sites"]["file"], then["study"]["sites"]["file"]
    assert now == then
    assert "age" in results.summary()


def record(destination):
    for family, method in STUDIES:
        with tempfile.TemporaryDirectory() as folder:
            study = write_recorded_study(Path(folder), family, method)
            subprocess.run([*DISTSI, "run", study, "--out", folder], check=True)
            (kept := destination / f"{family}-{method}").mkdir(parents=True)
            for name in ("transcript.jsonl", "results.json"):
                (kept / name).write_text(Path(folder, name).read_text().replace(f"{folder}/", ""))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
