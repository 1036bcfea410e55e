"""Cells that a format stores in a way of its own: formulas, merges, long codes and labels."""

import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow.parquet import write_table

from distsi_flower import InputError, Study
from distsi_flower.data.reading import read_table
from distsi_flower.data.reading.typed import declared_width
from distsi_flower.data.sources import frame_source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.settings.files import DataFile
from distsi_flower.settings.policy import Policy
from distsi_flower.study.sources import site_sources
from spreadsheets import WORKBOOKS, rows_of, save_sheet
from support import hospitals

TABLE = hospitals(rows=[30], columns=2)["a"].round(2).sort_values("ward", ignore_index=True)
CODES = [555500011000001100, 555500011000001118, 22298006] * 10
GRAMS = [980, 3250, 1720, 909, 2018, 875] * 5


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.ods"  # odfpy needs the suffix, and no reader minds it.


def opened(table, options=(), **keys):
    """The file or DataFrame as a site sees it."""
    study = Study(**{"outcome": "y", "family": "gaussian", "sites": ["a"]} | keys)
    if isinstance(table, pd.DataFrame):
        raw = frame_source(table)(text_columns(study))
    else:
        raw = read_table(DataFile(file=table, **dict(options)), text_columns(study))
    return StudyTable(raw, study, Policy())


def labels(table, name):
    column = table.columns[name].labels
    return [column.labels[code] for code in column.codes]


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_formulas_without_values_stop_a_study_that_uses_them(path, kind):
    save_sheet(path, kind, rows_of(TABLE.assign(x1="=1+1")))
    with pytest.raises(InputError, match="'x1' hold formulas"):
        opened(path)
    assert len(opened(path, exclude="x1").complete) == 30


@pytest.mark.parametrize(
    ("stored", "is_computed"), [(b"<v>2</v>", True), (b"<v>0</v>", False), (b"", False)]
)
def test_a_formula_counts_once_it_is_computed(path, stored, is_computed):
    save_sheet(path, "xlsx", rows_of(TABLE.assign(x1="=1+1")))
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b"<v />", stored).replace(b"<v></v>", stored))
    assert read_table(DataFile(file=path)).faults == ({} if is_computed else {1: "uncomputed"})


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_merged_cells_stop_a_study_that_uses_them(path, kind):
    save_sheet(path, kind, rows_of(TABLE), merged=[(1, 4, 2, 2)])
    with pytest.raises(InputError, match="merged cells in 'ward'"):
        opened(path)
    sites = {"file": path, "split_by": "ward", "only": "east"}
    with pytest.raises(InputError, match="merged cells in 'ward'"):
        site_sources(Study(outcome="y", family="gaussian", sites=sites))
    assert len(opened(path, exclude="ward").complete) == 30


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_merged_headings_are_no_fault(path, kind):
    rows = [["Audit", 0, 0, 0], ["Blood", 0, "ward", "y"], *rows_of(TABLE)]
    save_sheet(path, kind, rows, merged=[(0, 0, 0, 3), (1, 1, 0, 1), (1, 2, 2, 2), (1, 2, 3, 3)])
    assert opened(path, {"header_row": 3}).y.tolist() == TABLE["y"].tolist()


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_an_error_value_is_never_a_number(path, kind):
    save_sheet(path, kind, rows_of(TABLE.assign(x1=["#DIV/0!", *TABLE["x1"][1:]])))
    table = read_table(DataFile(file=path))
    assert np.isnan(table.numbers[0, 1])
    assert table.texts[1].labels in [("#DIV/0!",), ("#N/A",)]


SAVE = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "stata": lambda table, path: table.to_stata(path, write_index=False),
    "spss": pyreadstat.write_sav,
    **{
        kind: lambda table, path, kind=kind: save_sheet(path, kind, rows_of(table))
        for kind in WORKBOOKS
    },
}


@pytest.mark.parametrize("kind", SAVE)
def test_long_codes_are_read_as_written_or_refused(path, kind):
    SAVE[kind](TABLE.assign(drug=list(map(float, CODES))), path)
    with pytest.raises(InputError, match=r"'drug' are too long.* as text"):
        opened(path, categorical="drug")
    SAVE[kind](TABLE.assign(drug=list(map(str, CODES))), path)
    assert labels(opened(path, categorical="drug"), "drug") == list(map(str, CODES))


@pytest.mark.parametrize("dtype", ["int64", "UInt64", "category", "object"])
def test_long_whole_numbers_keep_their_digits(dtype):
    table = TABLE[["y"]].assign(drug=pd.Series(CODES, dtype=dtype))
    declared = [] if dtype == "category" else ["drug"]
    assert labels(opened(table, categorical=declared), "drug") == list(map(str, CODES))


def test_long_codes_with_a_gap_keep_their_digits_in_parquet(path):
    write_table(pa.table({"y": TABLE["y"], "drug": [*CODES[:-1], None]}), path)
    assert labels(opened(path, categorical="drug"), "drug")[:-1] == list(map(str, CODES[:-1]))


def test_the_event_may_be_a_long_code():
    table = opened(TABLE.assign(y=CODES), family="binomial", event=CODES[0])
    assert table.y.tolist() == [1, 0, 0] * 10


@pytest.mark.parametrize(
    ("kind", "codes"),
    [("xlsx", [1234567890123450, 7]), ("stata", np.float32([123456789, 7]))],
)
def test_shorter_codes_are_refused_where_the_format_keeps_fewer_digits(path, kind, codes):
    SAVE[kind](TABLE.assign(drug=np.tile(codes, 15)), path)
    with pytest.raises(InputError, match="'drug' are too long"):
        opened(path, categorical="drug")


@pytest.mark.parametrize("kind", SAVE)
def test_text_with_a_point_for_thousands_must_have_its_mark_stated(path, kind):
    grams = [f"{each:,}".replace(",", ".") for each in GRAMS]
    table = pd.DataFrame({"y": range(100, 190, 3), "grams": grams})
    SAVE[kind](table, path)
    with pytest.raises(InputError, match=r"'grams' .*decimal"):
        opened(path)
    assert opened(path, {"decimal": ","}).raw.numbers[:, 1].tolist() == GRAMS


def test_text_that_shows_its_decimal_point_is_read(path):
    table = TABLE.assign(x0=["1.250", "0.875", "2.125"] * 10, x1=["1.250", "3.875"] * 15)
    read = opened(save_sheet(path, "xlsx", rows_of(table))).raw
    assert read.numbers[:, :2].tolist() == table[["x0", "x1"]].astype(float).to_numpy().tolist()


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_the_declared_width_is_the_number_of_columns(path, kind):
    table = TABLE.assign(note="a text that takes several of the records of SPSS")
    if kind == "sav":
        labels = {"x0": "An odd length"}
        pyreadstat.write_sav(table, path, column_labels=labels, missing_ranges={"x1": [9, 99]})
    else:
        table.to_stata(path, write_index=False, version=119)
    with path.open("rb") as file:
        assert declared_width(file, kind) == 5


def test_what_spss_declares_missing_is_missing(path):
    table = TABLE.assign(smoker=[1, 2, 9] * 10)
    table.loc[0, "x0"], table.loc[1, "ward"] = 997, "XX"
    pyreadstat.write_sav(
        table,
        path,
        variable_value_labels={"smoker": {1: "no", 2: "yes", 9: "refused"}, "ward": {"east": "E"}},
        missing_ranges={"smoker": [9], "x0": [{"lo": 990, "hi": 999}], "ward": ["XX"]},
    )
    read = opened(path, missing_values={"ward": "east"})
    assert set(read.columns["smoker"].labels.labels) == {"no", "yes"}
    kept = table.query("smoker != 9 and ward not in ['east', 'XX']")
    assert read.complete.tolist() == kept.index.tolist()
    assert opened(path).complete.tolist() == [i for i in range(2, 30) if i % 3 < 2]
