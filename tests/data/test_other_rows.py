"""Rows that are no patient's are refused by their place, and patients' rows never are."""

import re

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError, SelectiveLasso, analyze, load_study, lottery
from distsi_flower.data.reading import read_table
from distsi_flower.data.reading.frames import from_frame
from distsi_flower.data.reading.summary_rows import find_summary_rows
from distsi_flower.settings.files import DataFile
from support import MARKER, advised, fit, hospitals, write_study


def patients(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "patient": [f"P{i}" for i in range(rows)],
            "ward": np.sort(rng.choice(["east", "north", "west"], rows)),
            "age": rng.integers(30, 90, rows),
            "smoker": rng.integers(0, 2, rows),
            "visits": rng.poisson(1, rows),
            "crp": rng.lognormal(2, 1, rows).round(1),
            "y": rng.normal(150, 15, rows).round(),
        }
    )


TABLE = patients()
NUMBERS = TABLE.iloc[:, 2:]


def stacked(*parts):
    frames = [each if isinstance(each, pd.DataFrame) else pd.DataFrame([each]) for each in parts]
    return pd.concat(frames, ignore_index=True)


def summary(statistic, label=None, of=NUMBERS):
    return {"patient": label, **of.agg(statistic).round(2)}


def by_ward(statistic, *, above=False):
    parts = [
        (rows, summary(statistic, of=rows.iloc[:, 2:]) | {"ward": ward})[:: -1 if above else 1]
        for ward, rows in TABLE.groupby("ward")
    ]
    return stacked(*(each for pair in parts for each in pair))


SUMMARIES = {
    "a total": stacked(TABLE, summary("sum", "合計")),
    "a total of bare numbers": stacked(NUMBERS, NUMBERS.sum()),
    "a total on top": stacked(summary("sum", "Итого"), TABLE),
    "a total with rows added below": stacked(
        TABLE[:30], summary("sum", of=NUMBERS[:30]), TABLE[30:]
    ),
    "a total sorted into the middle": stacked(TABLE[:25], summary("sum"), TABLE[25:]),
    "a total of rows since changed": stacked(TABLE[2:], summary("sum", "Yhteensä")),
    "a total and a note": stacked(TABLE, summary("sum"), {"patient": "Source: PAS"}),
    "a mean": stacked(TABLE, summary("mean", "Moyenne")),
    "a mean of bare numbers": stacked(NUMBERS, NUMBERS.mean()),
    "a median": stacked(TABLE, summary("median", "Mediana")),
    "sums beside a mean": stacked(TABLE, summary("sum") | {"age": TABLE["age"].mean()}),
    "a block": stacked(TABLE, *map(summary, ["count", "mean", "std", "min", "max"])),
    "subtotals": by_ward("sum"),
    "subtotals above": by_ward("sum", above=True),
    "means by ward": by_ward("mean"),
}


@pytest.mark.parametrize("form", SUMMARIES)
def test_summaries_are_found_and_removing_them_leaves_the_patients(form):
    table = SUMMARIES[form]
    while rows := find_summary_rows(from_frame(table)):
        table = table.drop(table.index[rows])
    left = table[list(NUMBERS)].dropna().to_numpy().tolist()
    assert left == NUMBERS[2 if "changed" in form else 0 :].to_numpy().tolist()


@pytest.mark.parametrize("rows", [5, 10, 30, 300])
def test_no_patient_is_taken_for_a_summary(rows):
    for seed in range(8):
        table = patients(rows, seed)
        table = table.mask(np.random.default_rng(seed).random(table.shape) < 0.05)
        assert find_summary_rows(from_frame(table)) == []


@pytest.mark.parametrize(
    "table",
    [
        stacked(TABLE, summary("mean", "P60") | {"ward": "west", "smoker": 0}),
        stacked(NUMBERS, NUMBERS.mean().to_dict() | {"y": 131}),
        stacked(NUMBERS, dict.fromkeys(NUMBERS, 999)),
        TABLE.loc[TABLE.index.repeat(4)],
    ],
    ids=["imputed", "imputed but for the outcome", "all markers", "repeated"],
)
def test_an_odd_patient_is_not_taken_for_a_summary(table):
    assert find_summary_rows(from_frame(table)) == []


NAMES = {name: f"{MARKER} {name}" for name in TABLE}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (stacked(TABLE, summary("sum", MARKER)), "The last row looks like a total"),
        (stacked(NUMBERS, {"age": f"* {MARKER}"}), "The last row looks like a note"),
        (stacked({"patient": MARKER, "y": "%"}, TABLE), "The first row .* looks like a note"),
        (stacked(NAMES, TABLE), "The first row under the header looks like a note"),
        (
            stacked(TABLE[:30], {"crp": f"{MARKER}/L"}, TABLE[30:], {"age": "a"}, {"age": "b"}),
            "Row 31 under the header, row 2 from the end, the last row each look like a note",
        ),
    ],
    ids=["total", "footnote", "units", "second header", "several"],
)
def test_the_centre_is_told_the_place_and_the_site_the_cells(tmp_path, table, message):
    study = load_study(write_study(tmp_path, {"a": table}))
    with pytest.raises(InputError, match=message) as error:
        analyze(study, site_logs=tmp_path)
    assert "Row" in (log := (tmp_path / "a.private.log").read_text())
    assert MARKER in log
    assert MARKER not in (tmp_path / "a.sent.log").read_text()
    assert "Remove every such row" in str(error.value)


def test_a_total_is_refused_in_a_dataframe_too():
    with pytest.raises(InputError, match="The last row looks like a total"):
        fit({"a": SUMMARIES["a total"]})


OPERATED = NUMBERS.assign(operation=["partial"] * 59 + ["total"])
CALLS = {
    "analyze": lambda table, **keys: fit({"a": table}, **keys).nobs,
    "lottery": lambda table, **keys: (
        lottery(table, outcome="y", family="gaussian", repeats=2, **keys)._record.rows
    ),
    "SelectiveLasso": lambda table, **keys: (
        SelectiveLasso("gaussian", **keys).fit(table.drop(columns="y"), table["y"]).results_.nobs
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "table", [OPERATED, stacked(NUMBERS[1:], NUMBERS[1:].sum())], ids=["a word", "its values"]
)
def test_a_dataframe_can_overrule_an_alarm_about_totals(call, table):
    with pytest.raises(InputError, match="The last row looks like a total") as refusal:
        CALLS[call](table)
    assert "operation" not in str(refusal.value)
    key, value = re.search(r'`(\w+)="(\w+)"`', str(refusal.value)).groups()
    # The policy leaves out the one patient with that operation.
    assert CALLS[call](table, **{key: value}) >= 59


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("call", CALLS)
def test_a_word_in_an_excluded_column_raises_no_alarm(call):
    assert CALLS[call](OPERATED, exclude=["operation"]) == 60


def test_nor_does_it_in_a_file(tmp_path):
    assert analyze(load_study(write_study(tmp_path, {"a": OPERATED}, predictors="age"))).nobs == 60


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_a_summary_of_one_column_is_refused_though_its_label_is_excluded(statistic):
    table = stacked(TABLE[["patient", "y"]], summary(statistic, statistic, of=TABLE[["y"]]))
    with pytest.raises(InputError, match="The last row looks like a total or another"):
        fit({"a": table}, exclude="patient")


def test_a_patient_with_words_for_a_number_is_no_note():
    table = TABLE[["ward", "y"]].astype(object)
    table.loc[59, "y"] = "refused"
    with pytest.raises(InputError, match="both numbers and text"):
        fit({"a": table})


def test_a_patient_who_looks_like_a_total_can_be_kept(tmp_path):
    rows = hospitals()["a"].drop(columns="ward").round(2)
    pd.concat([rows, rows.sum().to_frame().T]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="looks like a total") as refusal:
        read_table(DataFile(file=tmp_path / "a.csv"))
    options = DataFile(file=tmp_path / "a.csv", **advised(str(refusal.value)))
    assert read_table(options).rows == len(rows) + 1
