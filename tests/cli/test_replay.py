import pytest

from distsi_flower import analyze, load_results, load_study
from support import hospitals, write_study


@pytest.mark.parametrize("method", ["mle", "paper", "window"])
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
