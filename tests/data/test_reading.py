"""Each way to save a site's table gives the clean result, or a message that names the cause."""

import gzip
import io
import lzma
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import yaml

from distsi_flower import InputError, Study, analyze
from distsi_flower.data import raw as limits
from distsi_flower.data.reading import delimited, read_table
from distsi_flower.settings.files import DataFile
from spreadsheets import rows_of, save_sheet
from support import distance, hospitals, mutations

TABLES = {
    site: table.round(4).replace({"west": "Süd-West"})
    for site, table in hospitals(columns=3).items()
}
TABLE = TABLES["a"]
CSV = TABLE.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
CLEAN = analyze(TABLES, outcome="y", family="gaussian", always_include=["ward"])


@pytest.fixture
def run(tmp_path):
    def run(content, **options):
        sites = {site: tmp_path / f"{site}.csv" for site in TABLES}
        for site in "bc":
            TABLES[site].to_csv(sites[site], index=False)
        if callable(content):
            content(sites["a"])
        else:
            sites["a"].write_bytes(content.encode() if isinstance(content, str) else content)
        sites["a"] = {"file": sites["a"], **options}
        return analyze(Study(outcome="y", family="gaussian", sites=sites, always_include="ward"))

    return run


def workbook(*, title=False, notes=False):
    def save(path):
        book = openpyxl.Workbook()
        book.active.title = "Data"
        rows = [list(TABLE.columns), *map(list, TABLE.itertuples(index=False))]
        for row in ([["Audit of 2024"], []] if title else []) + rows:
            book.active.append([None, *row] if title else row)
        book.create_sheet("Notes").append(["Written by the ward"] if notes else [])
        book.save(path)

    return save


def stata_with_value_labels(path):
    TABLE.astype({"ward": "category"}).to_stata(path, write_index=False, version=118)


def spss(path, **keys):
    codes = {"east": 1.0, "north": 2.0, "Süd-West": 3.0}
    labels = {"ward": {code: label for label, code in codes.items()}}
    coded = TABLE.assign(ward=TABLE["ward"].map(codes))
    pyreadstat.write_sav(coded, path, variable_value_labels=labels, **keys)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def in_a_zip(save):
    def pack(path):
        save(path)
        path.write_bytes(zipped({"export/table": path.read_bytes()}))

    return pack


def ods_without(*parts):
    def save(path):
        with zipfile.ZipFile(save_sheet(path, "ods", rows_of(TABLE))) as archive:
            kept = {name: archive.read(name) for name in archive.namelist() if name not in parts}
        path.write_bytes(zipped(kept))

    return save


def parquet_indexed_by(name, **keys):
    return TABLE.assign(id=TABLE.index * 7).set_index(name, **keys).to_parquet


FORMS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "bars": TABLE.to_csv(index=False, sep="|"),
    "declared separator": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "ctrl-z": CSV + "\x1a",
    "title": "Audit, 2024\n\n" + CSV,
    "padded title": "Audit,,,,\nExported,today,,,\n,,,,\n" + CSV,
    "empty rows": f"{HEADER}\n\n,,,,\n{BODY} \n,,\n",
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "separator after each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "row numbers": TABLE.to_csv(),
    "spaces": CSV.replace(",", " , "),
    "capitals": CSV.upper(),
    "other column order": TABLE.iloc[:, ::-1].to_csv(index=False),
    "typographic minus": CSV.replace(",-", ",\u2212"),
    "gzip": gzip.compress(CSV.encode()),
    "zip": zipped({"a.csv": CSV, "README.txt": "Hello", "__MACOSX/._a.csv": "", "docs/": ""}),
    "r's write.table": TABLE.set_axis(TABLE.index.astype(str)).to_csv(
        sep=" ", index_label=False, quoting=2
    ),
    "r's row names, unquoted": TABLE.to_csv(sep="\t", index_label=False),
    "xls": lambda path: save_sheet(path, "xls", rows_of(TABLE)),
    "ods": lambda path: save_sheet(path, "ods", [["Audit"], [], *rows_of(TABLE)]),
    "ods without its mimetype": ods_without("mimetype"),
    "ods without its manifest": ods_without("mimetype", "META-INF/manifest.xml"),
    "such an ods in a zip": in_a_zip(ods_without("mimetype")),
    "spss": spss,
    "packed spss": lambda path: spss(path, compress=True),
    "spss in a zip": in_a_zip(spss),
    "xlsx in a zip": in_a_zip(workbook()),
    "xlsx": workbook(),
    "xlsx with title": workbook(title=True),
    "parquet": TABLE.to_parquet,
    "parquet with a column as its index": parquet_indexed_by("x0"),
    "parquet whose index is also a column": parquet_indexed_by("x0", drop=False),
    "parquet with such an index of two levels": parquet_indexed_by(["id", "ward"], drop=False),
    "stata": stata_with_value_labels,
    "old stata": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "sas transport": lambda path: pyreadstat.write_xport(TABLE, path, table_name="A"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(run, form):
    results = run(FORMS[form])
    table = results.table.rename(index=str.lower)
    assert distance(table, CLEAN.table.rename(index=str.lower)) < 1e-9
    assert results.sites["rows_dropped"].sum() == 0
    assert any("Windows-1252" in each for each in results.warnings) == (form == "windows-1252")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CSV.encode("cp850"), {"encoding": "cp850"}, "code page"),
        (TABLE.to_csv(index=False, sep="~"), {"separator": "~"}, "State `separator`"),
        (workbook(notes=True), {"sheet": "data"}, "2 sheets"),
        (CSV.replace(",y\n", ",Tod\n"), {"rename": {"tod": "y"}}, "`rename`"),
        ("A,long,title,of,five\n" + CSV, {"header_row": 2}, "`header_row`"),
    ],
    ids=["encoding", "separator", "sheet", "rename", "header_row"],
)
def test_what_cannot_be_told_can_be_stated(run, content, options, cause):
    with pytest.raises(InputError, match=cause):
        run(content)
    assert distance(run(content, **options).table, CLEAN.table) < 1e-9


@pytest.mark.parametrize(
    ("separator", "thousands", "decimal"), [(",", ",", "."), (";", ".", ","), (";", ",", ".")]
)
def test_a_mark_that_could_be_either_must_be_stated(run, separator, thousands, decimal):
    counts = TABLE.copy()
    counts[["x0", "x1", "x2", "y"]] = (1000 * counts[["x0", "x1", "x2", "y"]]).round().astype(int)
    grouped = counts.map(lambda v: v if isinstance(v, str) else f"{v:,}".replace(",", thousands))
    content = grouped.to_csv(index=False, sep=separator)
    with pytest.raises(InputError, match=r"'x0'.* ambiguous.*`\{file: data.csv, decimal"):
        run(content)
    assert run(content, decimal=decimal).table.equals(run(counts.to_csv(index=False)).table)


FAULTS = {
    "empty": ("", "empty"),
    "no header": (BODY, "not a header"),
    "cut short": (CSV[:-20], "header has 5 fields"),
    "a note below": (CSV + "260 rows selected\n", "note below"),
    "a total": (TABLE.assign(note="").to_csv(index=False) + "1,2,3,east,4,Total\n", "a total"),
    "an open quotation": (f'{HEADER}\n1,2,3,east,"4\n{BODY}', "not closed"),
    "a repeated header": (CSV + CSV, "Row 261 .* another row of column names"),
    "a repeated name": (CSV.replace("x2", "X1", 1), "More than one column"),
    "cyrillic": (CSV.replace("Süd-West", "Запад").encode("cp1251"), "code page"),
    "damaged gzip": (gzip.compress(CSV.encode())[:-200], "damaged"),
    "damaged parquet": (TABLE.to_parquet()[:-50], "damaged"),
    "damaged xls": (b"\xd0\xcf\x11\xe0" + bytes(100), "damaged"),
    "a password": (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
    "json": (TABLE.to_json(orient="records"), "is JSON"),
    "json by column": (TABLE.to_json(indent=1), "is JSON"),
    "json lines": (TABLE.to_json(orient="records", lines=True).encode("utf-16"), "is JSON"),
    "html": (TABLE.to_html(index=False), "web page"),
    "xml": (TABLE.to_xml(parser="etree"), "is XML"),
    "xz": (lzma.compress(CSV.encode()), "another method than zip"),
    "two tables in a zip": (zipped({"a.csv": CSV, "b.csv": CSV}), "2 files that could be"),
    "an empty zip": (zipped({}), "zip is empty"),
    "a text document": (
        zipped({"mimetype": "application/vnd.oasis.opendocument.text", "content.xml": ""}),
        "no workbook",
    ),
    **{
        f"an empty {kind}": (partial(save_sheet, kind=kind, rows=rows), "workbook is empty")
        for kind, rows in [("xlsx", []), ("xls", []), ("ods", [[None]])]
    },
    "a workbook of spaces": (partial(save_sheet, kind="xlsx", rows=[[" "]]), "workbook is empty"),
    "a zip in a zip": (zipped({"a.zip": zipped({"a.csv": CSV})}), "another archive"),
    "a last column with no name": (
        "Nr,x0,x1,x2,ward\n" + TABLE.to_csv(header=False),
        "header has 5 fields, but the rows have 6",
    ),
    "binary": (bytes(range(256)), "not text"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_with_the_site_and_the_cause(run, fault):
    content, cause = FAULTS[fault]
    with pytest.raises(InputError, match=f"Site 'a': .*{cause}"):
        run(content)


@pytest.mark.parametrize(
    ("state", "options", "cause"),
    [("hidden", {}, "a hidden one"), ("visible", {"sheet": "Notes"}, "nothing on its sheet")],
)
def test_an_empty_sheet_leads_to_the_one_with_the_table(run, state, options, cause):
    def save(path):
        workbook()(path)
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()))
        book["Data"].sheet_state = state
        book.save(path)

    with pytest.raises(InputError, match=cause) as refusal:
        run(save, **options)
    sheet = yaml.safe_load(str(refusal.value).split("`")[1])["sheet"]
    assert distance(run(save, sheet=sheet).table, CLEAN.table) < 1e-9


@pytest.mark.parametrize("line_end", [b"\r\n", b"\n"])
def test_a_portable_spss_file_gives_the_numbers_that_were_typed(tmp_path, line_end):
    path, table = tmp_path / "a", TABLE.assign(ward=TABLE.index % 2)
    pyreadstat.write_por(table, path)
    path.write_bytes(path.read_bytes().replace(b"\r\n", line_end))
    read = read_table(DataFile(file=path))
    assert read.names == tuple(map(str.upper, table))
    assert read.numbers.tolist() == table.to_numpy().tolist()


def test_blocks_do_not_split_a_quoted_cell(run, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 1)
    monkeypatch.setattr(delimited, "_CHARACTERS_PER_COLUMN", 20)
    notes = TABLE.assign(note=[f'seen\non "day" {i}' for i in range(len(TABLE))])
    assert distance(run(notes.to_csv(index=False)).table, CLEAN.table) < 1e-9


def test_numbers_are_read_exactly(tmp_path):
    tables = hospitals()
    pd.concat(tables, names=["site"]).reset_index(0).to_csv(tmp_path / "all.csv", index=False)
    keys = {"outcome": "y", "family": "gaussian"}
    from_file = analyze(Study(sites={"file": tmp_path / "all.csv", "split_by": "Site"}, **keys))
    assert from_file.table.equals(analyze(tables, **keys).table)


def packed_zeros(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", bytes(2**26 + 1))


@pytest.mark.parametrize(
    "content",
    [
        lambda path: path.write_text("a," * (limits.MAX_COLUMNS + 1)),
        lambda path: path.write_text("a," * 100_000 + "\n" * 20_000),
        lambda path: path.write_bytes(b"a" * (limits.MAX_LINE_BYTES + 1)),
        lambda path: path.write_bytes(gzip.compress(b"0,0\n" * (2**24 + 1))),
        packed_zeros,
        lambda path: path.write_text("a," * limits.MAX_COLUMNS + "a"),
        lambda path: path.write_text(CSV * 40 + "a" * (limits.MAX_LINE_BYTES + 1) + "\n" + BODY),
        lambda path: save_sheet(path, "ods", [["a", "b"], [1, 2]], last_row_repeats=2**20),
    ],
    ids=["columns", "cells", "line", "gzip", "zip", "one column over", "a later line", "ods"],
)
def test_a_file_past_a_limit_is_refused(run, content):
    with pytest.raises(InputError, match="over the limit"):
        run(content)


@pytest.mark.parametrize(
    ("form", "count"),
    [
        ("crlf", 120),
        ("decimal commas", 60),
        ("utf-16", 30),
        ("gzip", 15),
        ("xlsx", 15),
        ("zip", 15),
        ("xls", 15),
        ("ods", 10),
        ("packed spss", 15),
        ("parquet", 30),
        ("stata", 30),
        ("sas transport", 30),
    ],
)
def test_a_fuzzed_table_gives_results_or_an_input_error(run, tmp_path, form, count):
    run(FORMS[form])
    refused = 0
    for mutant in mutations((tmp_path / "a.csv").read_bytes(), count, seed=0):
        try:
            run(mutant)
        except InputError:
            refused += 1
    assert refused > 0


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_a_late_cell_that_is_no_plain_number_is_read_rightly(
    tmp_path, monkeypatch, separator, mark
):
    cells = np.random.default_rng(0).normal(size=(600, 8)).round(4).astype(str)
    late = [
        "NA",
        "inf",
        "nan",
        "",
        " 2.5 ",
        "\u22123.5",
        "1 234.5",
        "1,5" if mark == "." else "1:5",
    ]
    for j, cell in enumerate(late):
        cells[200 + 50 * j, j] = cell
    table = pd.DataFrame(cells, columns=list("abcdefgh")).map(
        lambda cell: cell.replace(".", mark).replace(":", ".")
    )
    table.to_csv(tmp_path / "a.csv", sep=separator, index=False)
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 1)
    monkeypatch.setattr(delimited, "_CHARACTERS_PER_COLUMN", 50)
    read = read_table(DataFile(file=tmp_path / "a.csv"))

    for j, number in enumerate(["nan", "nan", "nan", "nan", "2.5", "-3.5", "1234.5", "nan"]):
        cells[200 + 50 * j, j] = number
    np.testing.assert_array_equal(read.numbers, cells.astype(float))
    labels = {j: (each.labels, each.codes.argmax()) for j, each in read.texts.items()}
    assert labels == {j: ((table.iat[200 + 50 * j, j],), 200 + 50 * j) for j in (0, 1, 2, 7)}
