import json

import pandas as pd
import pytest

from distsi_flower import analyze, load_study
from distsi_flower.stats import lasso
from support import distance, hospitals, write_study


def test_run_shows_progress_and_a_table_and_writes_the_files(distsi, tmp_path):
    study = write_study(tmp_path, hospitals("binomial"), family="binomial")
    code, out, err = distsi("run", study, "--out", tmp_path / "out", "--set", "level=0.9")
    assert code == 0
    assert "Round 3" in err
    assert all(
        words in " ".join(out.split())
        for words in ("Odds ratio", "90% interval", "the selected model")
    )
    written = pd.read_csv(tmp_path / "out" / "coefficients.csv", index_col="term")
    expected = analyze(load_study(study, level=0.9)).table
    assert distance(written, expected, ["estimate", "lower", "upper"]) < 1e-12


def test_nothing_selected_is_no_failure(distsi, tmp_path):
    study = write_study(tmp_path, hospitals(), penalty={"multiplier": 50})
    code, out, _ = distsi("run", study, "--out", tmp_path)
    assert code == 0
    assert "No site selected any predictor" in out
    assert json.loads((tmp_path / "results.json").read_text())["coefficients"] == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"familly": "gaussian"}, ["'familly'", "Did you mean 'family'"]),
        ({"family": "logistic"}, ["'logistic'", "'binomial'"]),
        ({"sites": {"a": "a.csv", "b": "gone.csv"}}, ["'b'", "gone.csv", "Check the path"]),
        ({"sites": ["a", "b"]}, ["names without files"]),
        ({"sites": {"file": "a.csv", "split_by": "wart"}}, ["'wart'", "Did you mean 'ward'"]),
        ({"outcome": "dead"}, ["Sites 'a', 'b', 'c'", "'dead'", "Correct `outcome`"]),
        ({"predictors": ["x0", "wart"]}, ["Sites 'a', 'b', 'c'", "'wart'", "Did you mean 'ward'"]),
        ({"always_include": ["age"]}, ["'age'", "`always_include`"]),
        ({"reference": {"ward": "south"}}, ["'south'", "'north'"]),
        ({"holdout_sites": ["z"]}, ["'z'", "not a site"]),
        ({"family": "binomial"}, ["'y'", "other than 0 and 1", "`event`"]),
        ({"family": "poisson"}, ["'y'", "needs counts"]),
        ({"outcome": "ward"}, ["'ward'", "holds text", "`family: binomial`"]),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(distsi, tmp_path, keys, words):
    code, out, err = distsi("run", write_study(tmp_path, hospitals(), **keys))
    assert (code, out, err.count("Error:")) == (2, "", 1)
    assert [word for word in words if word not in err] == []


def test_a_missing_study_file(distsi, tmp_path):
    code, _, err = distsi("run", tmp_path / "gone.yaml")
    assert code == 2
    assert "gone.yaml" in err


def test_an_unusable_output_folder_is_found_before_the_run(distsi, tmp_path):
    code, _, err = distsi("run", write_study(tmp_path, hospitals()), "--out", tmp_path / "a.csv")
    assert code == 2
    assert "Cannot write" in err
    assert "Round" not in err


def test_a_failed_solve_exits_3_and_writes_no_results(distsi, tmp_path, monkeypatch):
    monkeypatch.setattr(lasso, "MAX_ITERATIONS", 1)
    code, out, _ = distsi("run", write_study(tmp_path, hospitals()), "--out", tmp_path)
    assert (code, out) == (3, "")
    assert not (tmp_path / "results.json").exists()


def test_help_explains_the_argument(distsi):
    code, out, _ = distsi("run", "--help")
    assert code == 0
    assert "The study file (YAML). [required]" in " ".join(out.split())
