"""The marks beside the estimates, and sentences that must be true of the study at hand."""

import numpy as np
import pandas as pd
import pytest

from distsi_flower import load_results
from distsi_flower.phrases import placed
from distsi_flower.report.lines import estimates_table
from distsi_flower.results.study import record_of
from support import fit, hospitals, methods_of, warned


def text_of(results):
    return " ".join(f"{results.summary()} {methods_of(results)}".split())


def cells_of(results):
    return {cells[0]: cells for _, cells in estimates_table(record_of(results))[1]}


def test_far_and_moved_estimates_are_marked_in_the_table_and_the_csv(tmp_path):
    seen = set()
    for seed in range(8):
        results = fit(hospitals(rows=[16] * 7, columns=3, seed=seed), holdout=0)
        naive = results.baselines["naive"]
        gaps = (results.params - naive["estimate"]).abs() / naive["std_error"]
        marks = {term: "‡" if gap > 5 else "†" if gap > 1 else "" for term, gap in gaps.items()}
        for term, mark in marks.items():
            uncorrected, _, _, *shown = cells_of(results)[term][4:]
            assert "".join(shown) == mark
            assert float(uncorrected.split()[0]) == pytest.approx(
                naive.loc[term, "estimate"], abs=0.06
            )
        assert list(results.table["status"] == "unreliable") == list(gaps > 5)
        assert ("‡ Unreliable" in results.summary()) == (gaps > 5).any()
        if not seen >= set(marks.values()):
            results.save(tmp_path)
            saved = pd.read_csv(tmp_path / "coefficients.csv", index_col=0)
            assert list(saved["moved_by_correction"]) == list(gaps > 1)
            assert list(saved["status"] == "unreliable") == list(gaps > 5)
            assert load_results(tmp_path).table.equals(results.table)
        seen.update(marks.values())
    assert seen == {"", "†", "‡"}


@pytest.mark.parametrize("keys", [{}, {"method": "robust"}, {"selection": "joint"}])
def test_a_forced_column_says_what_it_is_adjusted_for_and_the_methods_give_the_seed(keys):
    results = fit(hospitals(), always_include=["x5"], seed=41, **keys)
    assert [label for label, cells in cells_of(results).items() if "*" in cells[-1]] == ["x5"]
    assert "* Always included: x5. Each is adjusted only for" in text_of(results)
    assert "The random seed was 41." in text_of(results)


@pytest.mark.parametrize(
    ("keys", "step"),
    [
        ({}, "1 more in age"),
        ({"per": {"age": 10}}, "10 more in age"),
        ({"transform": {"age": "log"}}, "multiplying age by 2.718"),
    ],
)
def test_the_note_on_interactions_gives_the_true_step(keys, step):
    tables = {s: t.assign(age=60 + 10 * t["x0"]).drop(columns="x0") for s, t in hospitals().items()}
    text = text_of(fit(tables, interactions=[["ward", "age"]], always_include=["ward:age"], **keys))
    assert f"A step is {step}." in text


def test_each_column_is_named_with_its_own_sites():
    tables = hospitals()
    tables["a"]["x4"] = tables["b"]["x5"] = 1.0
    results = fit(tables, always_include=["x4", "x5"])
    assert warned(results, "Constant").endswith(": 'x4' at 'a'; 'x5' at 'b'.")
    tables = {
        site: table.astype({"x4": object, "x5": object}) for site, table in hospitals().items()
    }
    tables["a"].loc[:5, "x4"] = tables["b"].loc[:5, "x5"] = "NA"
    assert warned(fit(tables), "read as missing").endswith("That is 'x4' at 'a'; 'x5' at 'b'.")
    assert placed({"a": "uv", "b": "uw", "c": "x"}, most=2) == (
        "'u' at 'a', 'b'; 'v' at 'a'; and 'w', 'x' each at some site"
    )


def test_a_cox_studys_methods_name_the_event_and_what_is_censored():
    tables = {
        site: table.assign(
            y=np.where(table["y"], np.where(table.index % 3, "relapse", "died"), "well")
        )
        for site, table in hospitals("cox").items()
    }
    text = text_of(fit(tables, "cox", time="days", event="relapse"))
    assert "The event was y = relapse. Follow-up that ended in any other way, including" in text


def test_poisson_on_an_outcome_of_0_and_1_gives_risk_ratios():
    binary = {s: t.assign(years=1 + t.index % 3) for s, t in hospitals("binomial").items()}
    risks = text_of(fit(binary, "poisson", method="robust"))
    assert ("Risk ratio" in risks, "rate ratio" in risks.lower()) == (True, False)
    assert "Rate ratio" in text_of(fit(binary, "poisson", exposure="years"))
    assert "Rate ratio" in text_of(fit(hospitals("poisson"), "poisson"))
