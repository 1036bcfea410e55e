import numpy as np
import pytest

from distsi_flower import InputError, load_results, lottery
from distsi_flower.stats.lottery import combine_p_values
from support import FAMILIES, hospitals


@pytest.mark.parametrize("family", FAMILIES)
def test_with_more_columns_than_rows_it_finds_the_signal(family):
    table = hospitals(family, rows=[400], columns=500, seed=1)["a"]
    results = lottery(table, outcome="y", family=family, familywise=True, repeats=10, subsamples=2)
    found = set(results.table.index[results.table["significant"]])
    assert {"x0"} <= found <= {"x0", "x1", "ward=west"}


def test_the_command_reads_and_writes_as_a_study_does(distsi, tmp_path):
    table = hospitals()["a"].rename(columns={"x0": "=1+2"}).assign(patient=range(260))
    table.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    (tmp_path / "lottery.yaml").write_text("data: a.csv\noutcome: y\nfamily: gaussian\n")
    code, out, _ = distsi(
        "lottery", tmp_path / "lottery.yaml", "--out", tmp_path, "--set", "repeats=8"
    )
    assert (code, "Left out as identifiers" in out) == (0, True)
    expected = lottery(table, outcome="y", family="gaussian", repeats=8)
    assert load_results(tmp_path).table.equals(expected.table)
    assert "\n'=1+2," in (tmp_path / "coefficients.csv").read_text()
    assert "=1+2" in (tmp_path / "report.html").read_text()


def test_p_values_combine_by_their_best_quantile():
    p_values = np.array([[0.001, 1], [0.0015, 1], [0.5, 1], [0.02, 0.3]])
    assert combine_p_values(p_values, 0.05) == pytest.approx([(1 - np.log(0.05)) * 0.003, 1])
    assert combine_p_values(p_values, 0.6)[0] == pytest.approx((1 - np.log(0.6)) * 0.02 / 0.75)


def test_a_selection_too_large_to_test_is_said():
    table = hospitals(rows=[30], columns=200)["a"]
    results = lottery(
        table, outcome="y", family="gaussian", penalty={"multiplier": 0.01}, repeats=3
    )
    assert (results.pvalues == 1).all()
    assert "In 3 of 3 repeats" in results.warnings[-1]


def test_a_confidence_level_is_not_taken_for_a_significance_level():
    with pytest.raises(InputError, match=r"Use 0\.05"):
        lottery(hospitals()["a"], outcome="y", family="gaussian", level=0.95)
