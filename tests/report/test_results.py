import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from distsi_flower import InputError, load_results
from distsi_flower.centre import results as write_up
from distsi_flower.report.wording import effect
from distsi_flower.results.study import record_of
from support import fit, hospitals


@pytest.fixture(scope="module")
def results():
    return fit(hospitals("poisson"), "poisson", holdout=0, level=0.9)


def test_intervals_and_p_values_are_walds(results):
    for alpha, limits in {0.1: results.conf_int(), 0.01: results.conf_int(0.01)}.items():
        expected = norm.interval(1 - alpha, results.params, results.bse)
        assert limits.to_numpy() == pytest.approx(np.transpose(expected))
    assert results.conf_int().to_numpy() == pytest.approx(
        results.table[["lower", "upper"]].to_numpy()
    )
    assert results.pvalues.to_numpy() == pytest.approx(
        2 * norm.sf(abs(results.params / results.bse)), rel=1e-6, abs=0
    )


def test_the_summary_shows_ratios(results):
    line = next(line for line in results.summary().splitlines() if line.startswith("x0"))
    shown = [float(word) for word in line.replace(" to ", " ").split()[1:4]]
    exact = np.exp(results.table.loc["x0", ["estimate", "lower", "upper"]].astype(float))
    assert shown == pytest.approx(exact.to_numpy(), abs=0.005)


def test_saved_results_are_strict_json_and_open_whole(results, tmp_path):
    results.save(tmp_path)
    stored = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert stored["format"] == 1
    assert stored["baselines"]["splitting"][0]["estimate"] is None
    opened = load_results(tmp_path)
    pd.testing.assert_frame_equal(opened.table, results.table, check_exact=True)
    assert opened.summary() == results.summary()


def test_a_report_cites_the_release_that_computed_it(monkeypatch, tmp_path):
    with monkeypatch.context() as earlier:
        earlier.setattr(write_up, "installed_release", lambda: "0.0.7")
        fit(hospitals("gaussian"), "gaussian").save(tmp_path / "then")
    page = load_results(tmp_path / "then").save(tmp_path / "now")[-1]
    assert "The analysis used distsi-flower 0.0.7." in page.read_text(encoding="utf-8")


def test_a_later_format_is_refused(results, tmp_path):
    path = results.save(tmp_path)[0]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match="upgrade"):
        load_results(path)


@pytest.mark.parametrize(
    ("limits", "shown"),
    [
        ((0.0012, 0.0047), "1.0012 to 1.0047"),
        ((-2.7, 7.2), "0.067 to 1339"),
        ((-740, 0.4), "4.2e-322 to 1.49"),
    ],
)
def test_ratios_keep_their_digits_however_narrow_or_wide(results, limits, shown):
    record = record_of(results)
    row = record.coefficients[0].model_copy(
        update=dict(zip(("lower", "upper"), limits, strict=True))
    )
    assert " to ".join(effect(record, limit, like=row) for limit in limits) == shown
