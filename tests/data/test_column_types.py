"""Each type that a format or pandas gives a column is read for what it is, and spoils no other."""

from datetime import timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pyarrow.parquet import write_table

from distsi_flower import InputError, Study
from distsi_flower.data.sources import file_source, frame_source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.settings.files import DataFile
from distsi_flower.settings.policy import Policy
from distsi_flower.site.deployed import cached_table
from spreadsheets import rows_of, save_sheet
from support import hospitals

TABLE = hospitals("binomial", rows=[30], columns=2)["a"][["x0", "y"]].round(2)
STEPS = np.arange(30) * 7 % 30
DAYS = 0.25 + 1.5 * STEPS


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.ods"  # odfpy needs the suffix, and no reader minds it.


def opened(source, **keys):
    study = Study(**{"outcome": "y", "family": "binomial", "sites": ["a"]} | keys)
    return StudyTable(source(text_columns(study)), study, Policy())


def displayed(kind, display, numbers):
    def save(path):
        write = getattr(pyreadstat, f"write_{kind}")
        write(TABLE.assign(V=np.asarray(numbers, float)), path, variable_format={"V": display})
        return file_source(path)

    return save


def in_parquet(cells):
    def save(path):
        write_table(pa.Table.from_pandas(TABLE).append_column("V", cells), path)
        return file_source(path)

    return save


def in_frame(cells):
    is_arrow = isinstance(cells, pa.Array)
    cells = pd.arrays.ArrowExtensionArray(cells) if is_arrow else cells
    return lambda path: frame_source(TABLE.assign(V=cells))


def with_one(value):
    return [value, *STEPS[1:].tolist()]


def indexed_by_months(path):
    TABLE.set_index(pd.PeriodIndex.from_ordinals(STEPS % 5, freq="M", name="V")).to_parquet(path)
    return file_source(path)


ARROW_DATES = {
    "date": pa.array(with_one(2**30), pa.date32()),
    "moment": pa.array(with_one(2**62), pa.timestamp("us", "Europe/London")),
    "unknown zone": pa.array(STEPS, pa.timestamp("us", "Europe/Leeds")),
    "time": pa.array(with_one(10**8), pa.time32("ms")),
    "nanoseconds": pa.array(STEPS, pa.time64("ns")),
}
DISPLAYS = {
    "dta": ["%td", "%tc", "%tcHH:MM", "%tdnn/dd/CCYY", "%tm"],
    "sav": ["DATE11", "DATETIME20", "TIME8", "MOYR8", "QYR8"],
    "por": ["DATE11"],
    "xport": ["DATE9.", "DATETIME20.", "TIME8.", "MONYY7.", "WORDDATE18."],
}
DATES = {
    **{
        f"{kind} {display}": displayed(kind, display, with_one(-1e17))
        for kind, displays in DISPLAYS.items()
        for display in displays
    },
    "all beyond the calendar": displayed("dta", "%td", 1e12 + STEPS),
    **{f"parquet {name}": in_parquet(cells) for name, cells in ARROW_DATES.items()},
    **{f"arrow {name}": in_frame(cells) for name, cells in ARROW_DATES.items()},
    "quarters": in_frame(pd.PeriodIndex.from_ordinals(STEPS, freq="Q")),
    "an index of months": indexed_by_months,
    "far years": in_frame(np.array(STEPS % 3 * 10**12, "datetime64[s]")),
}


@pytest.mark.parametrize("form", DATES)
def test_dates_are_left_out_whatever_their_values(path, form):
    source = DATES[form](path)
    assert opened(source).predictors.left_out == {"V": "date"}
    assert opened(source, exclude="V").y.tolist() == TABLE["y"].tolist()


@pytest.mark.parametrize(
    ("kind", "display", "number", "text"),
    [
        ("dta", "%td", 21916, "2020-01-02"),
        ("dta", "%tc", 1893553200500, "2020-01-02 03:00:00.500000"),
        ("sav", "ADATE10", 13797302400, "2020-01-02"),
        ("sav", "TIME8", 3660, "01:01:00"),
        ("xport", "DATETIME20.", 1893553200, "2020-01-02 03:00:00"),
    ],
)
def test_a_date_is_spelled_as_a_study_would_name_it(path, kind, display, number, text):
    table = displayed(kind, display, [np.nan, *[number] * 29])(path)(frozenset())
    assert (table.texts[2].labels, table.is_filled(2).sum()) == ((text,), 29)


def in_xlsx(path):
    book = openpyxl.Workbook()
    for row in rows_of(TABLE.assign(V=pd.to_timedelta(DAYS, "D"))):
        book.active.append(row)
    book.save(path)
    return file_source(path)


def in_xls(path):
    book, elapsed = xlwt.Workbook(), xlwt.easyxf(num_format_str="[h]:mm")
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows_of(TABLE.assign(V=DAYS))):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[elapsed] * (j == 2))
    book.save(path)
    return file_source(path)


def in_ods(path):
    spans = pd.Series([timedelta(days) for days in DAYS], dtype=object)
    return file_source(save_sheet(path, "ods", rows_of(TABLE.assign(V=spans))))


DURATIONS = {
    "pandas": in_frame(pd.to_timedelta(DAYS, "D")),
    "python": in_frame(pd.Series([timedelta(days) for days in DAYS], dtype=object)),
    "parquet": in_parquet(pa.array((86400 * DAYS).astype(int), pa.duration("s"))),
    "spss": displayed("sav", "DTIME11", 86400 * DAYS),
    "spss hours": displayed("sav", "TIME8", 86400 * DAYS),
    "sas": displayed("xport", "TIME8.", 86400 * DAYS),
    "xlsx": in_xlsx,
    "xls": in_xls,
    "ods": in_ods,
}


@pytest.mark.parametrize("form", DURATIONS)
def test_a_duration_counts_in_days_where_the_study_names_it(path, form):
    source = DURATIONS[form](path)
    assert opened(source).predictors.left_out == {"V": "date"}
    table = opened(source, predictors=["V"])
    assert table.numbers("V", table.complete).tolist() == DAYS.tolist()
    assert opened(source, family="cox", time="V").follow_up[:, 1].tolist() == STEPS.tolist()


def test_a_deployed_sites_cache_knows_a_duration(tmp_path):
    def read():
        return DURATIONS["pandas"](None)(frozenset())

    assert cached_table(tmp_path / "cache", "key", read).times == {2}
    assert cached_table(tmp_path / "cache", "key", pytest.fail).times == {2}


def test_dates_are_no_times_to_an_event(path):
    with pytest.raises(InputError, match="'V' holds dates"):
        opened(DATES["dta %td"](path), family="cox", time="V")


def test_a_decimal_keeps_its_value_whatever_mark_is_stated(path):
    in_parquet(pa.array([Decimal(f"{step + 1}.125") for step in STEPS]))(path)
    table = opened(file_source(DataFile(file=path, decimal=",")))
    assert table.raw.numbers[:, 2].tolist() == (STEPS + 1.125).tolist()


@pytest.mark.parametrize("stored", [in_frame, in_parquet])
@pytest.mark.parametrize("first", [0, 65, 200])
def test_binary_identifiers_stay_apart(path, stored, first):
    cells = pa.array([bytes([0, first + 32 * (step % 2), step // 4]) for step in STEPS])
    table = opened(stored(cells)(path), cluster="V")
    assert len(set(table.clusters)) == len(set(cells.to_pylist())) == 16


@pytest.mark.parametrize(
    "stored",
    [
        in_frame([None, *([step % 2] for step in STEPS[1:])]),
        in_parquet(pa.array([None, *({"a": step % 2} for step in STEPS[1:])])),
        in_parquet(pa.array([None, *([2**30 + s % 2] for s in STEPS[1:])], pa.list_(pa.date32()))),
        in_parquet(pa.array([None, *(bytes([200 + s % 2]) for s in STEPS[1:])]).view(pa.string())),
    ],
    ids=["lists", "records", "lists of far dates", "text in another encoding"],
)
def test_other_cells_are_labels_and_an_empty_one_is_missing(path, stored):
    table = opened(stored(path))
    assert len(table.columns["V"].labels.labels) == 2
    assert table.complete.tolist() == list(range(1, 30))


def test_an_index_that_differs_from_the_column_of_its_name_is_not_guessed_at(path):
    TABLE.set_index(TABLE["x0"] + 1).to_parquet(path)
    with pytest.raises(InputError, match=r"More than one column is called 'x0'.*`exclude`"):
        opened(file_source(path))
    assert len(opened(file_source(path), exclude="x0").complete) == 30
