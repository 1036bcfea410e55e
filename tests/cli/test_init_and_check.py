import numpy as np
import pandas as pd
import pytest

from distsi_flower import analyze, load_study
from support import advised, distance, fit, hospitals, with_markers, write_study


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_init_writes_a_study_that_runs(distsi, tmp_path, family):
    tables = with_markers(hospitals(family))
    tables["a"] = tables["a"].astype({"x2": object})
    tables["a"].loc[20:29, "x2"] = "?"
    odd = {s: t.rename(columns={"y": "y: #1", "patient": '[id] "x"'}) for s, t in tables.items()}
    write_study(tmp_path, odd)
    draft = tmp_path / "new" / "draft.yaml"
    assert distsi("init", *tmp_path.glob("*.csv"), "--outcome", "y: #1", "--out", draft).code == 0
    expected = analyze(tables, outcome="y", family=family, missing_values="?", method="robust")
    assert distance(analyze(load_study(draft)).table, expected.table) == 0
    assert load_study(draft).exclude == ('[id] "x"',)


def test_init_takes_the_sheet_that_has_the_outcome(distsi, tmp_path):
    table = hospitals()["a"].round(4)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"name": ["y"], "unit": ["mmHg"]}).to_excel(book, sheet_name="Codebook")
        table.describe()[1:3].to_excel(book, sheet_name="Summary")
        table.to_excel(book, sheet_name="Data, 2024", index=False)
    draft = tmp_path / "draft.yaml"
    assert distsi("init", tmp_path / "a.xlsx", "--outcome", "y", "--out", draft).code == 0
    assert distance(analyze(load_study(draft)).table, fit({"a": table}, method="robust").table) == 0
    absent = distsi("init", tmp_path / "a.xlsx", "--outcome", "z", "--out", tmp_path / "other")
    assert "Codebook" in absent.err


def test_init_excludes_a_name_that_several_columns_have(distsi, tmp_path):
    table = hospitals()["a"].assign(first="Complete", second="Complete")
    write_study(tmp_path, {"a": table.rename(columns={"first": "Done?", "second": "Done?"})})
    draft = tmp_path / "draft.yaml"
    assert distsi("init", tmp_path / "a.csv", "--outcome", "y", "--out", draft).code == 0
    assert distsi("check", draft).code == 0


def drafted(distsi, folder, tables, *options):
    write_study(folder, tables)
    files, draft = sorted(folder.glob("*.csv")), folder / "draft.yaml"
    assert distsi("init", *files, "--outcome", "y", "--out", draft, *options).code == 0
    return draft


def test_init_makes_no_the_reference_however_it_is_spelt(distsi, tmp_path):
    tables = hospitals()
    for table, words in zip(tables.values(), [(1, 0), ("Yes", "No"), ("Y", "N")], strict=True):
        table["smokes"] = np.where(table["x2"].rank() > 60, *words)
        table["fasted"] = np.where(table["x3"].rank() > 60, "TRUE", "FALSE")
        table["sex"] = np.where(table["x4"].rank() > 60, "M", "F")
        table["flag"] = 1 * (table["x5"].rank() > 60)
        table["consented"] = np.where(table.index < 2, "no", "yes")
    draft = drafted(distsi, tmp_path, tables)
    assert load_study(draft).reference == {"smokes": "No", "fasted": "FALSE"}
    results = analyze(load_study(draft, always_include=["smokes"], exclude=["fasted"]))
    assert any(term in results.table.index for term in ("smokes=Yes", "smokes=Y", "smokes=1"))


@pytest.mark.parametrize(("name", "cluster"), [("patient_id", "patient_id"), ("stay_id", None)])
def test_init_suggests_cluster_where_an_identifier_repeats(distsi, tmp_path, name, cluster):
    tables = {site: t.assign(**{name: t.index // 2}) for site, t in hospitals().items()}
    draft = drafted(distsi, tmp_path, tables)
    assert f"cluster: {name}" in draft.read_text()
    assert load_study(draft).cluster == cluster
    assert ("patients at 3 sites" in analyze(load_study(draft)).summary()) == bool(cluster)


def test_patients_numbered_afresh_at_each_site_are_no_clusters(distsi, tmp_path):
    table = pd.concat(t.assign(site=site, patient_id=t.index) for site, t in hospitals().items())
    draft = drafted(distsi, tmp_path, {"all": table}, "--split-by", "site")
    assert "cluster" not in draft.read_text()


@pytest.mark.parametrize(
    ("rows", "method", "holdout"), [(60, "robust", 0.25), (30, "robust", 0.5), (18, "mle", 0.25)]
)
def test_init_writes_a_study_that_small_files_can_run(distsi, tmp_path, rows, method, holdout):
    tables = {s: t.drop(columns="ward") for s, t in hospitals(rows=(rows, rows), columns=3).items()}
    study = load_study(drafted(distsi, tmp_path, tables))
    assert (study.method, study.holdout) == (method, holdout)
    assert analyze(study).nobs == 2 * rows


def in_one_file(tables):
    return pd.concat((t.assign(site=site) for site, t in tables.items()), ignore_index=True)


@pytest.mark.parametrize(
    ("names", "blank"), [(["a", "b, c"], None), (["01", "no"], " "), (["1", "2"], "NA")]
)
def test_init_says_that_rows_have_no_site_and_leaves_them_out(distsi, tmp_path, names, blank):
    table = in_one_file(dict(zip(names, hospitals(rows=(60, 70), columns=2).values(), strict=True)))
    table.loc[[7, 90], "site"] = blank
    write_study(tmp_path, {"all": table})
    draft, options = tmp_path / "draft.yaml", ("--outcome", "y", "--split-by", "site")
    said = distsi("init", tmp_path / "all.csv", *options, "--out", draft).err
    assert "no site in 'site' for 2 of 130 rows (counting from the header: 8, 91)" in said
    assert "CHECK: There is no site" in draft.read_text()
    assert analyze(load_study(draft)).sites["rows"].to_dict() == {names[0]: 59, names[1]: 69}


def test_a_study_counts_the_rows_that_have_no_site_and_its_advice_works(distsi, tmp_path):
    table = in_one_file(hospitals(rows=(60, 70), columns=2))
    table.loc[7, "site"] = None
    sites = {"file": "all.csv", "split_by": "site"}
    refusal = distsi("check", write_study(tmp_path, {"all": table}, sites=sites)).err
    assert "for 1 of 130 rows" in refusal
    study = write_study(tmp_path, {}, sites=sites | advised(refusal))
    assert analyze(load_study(study)).nobs == 129


def test_init_excludes_the_columns_whose_gaps_would_stop_the_study(distsi, tmp_path):
    tables = hospitals("binomial", rows=(150, 150))
    for table in tables.values():
        table.loc[table.index % 20 > 0, "x2"] = np.nan
        table.loc[table.index % 2 == 0, "x3"] = np.nan
        table.loc[::30, "x4"] = np.nan
    draft = drafted(distsi, tmp_path, tables)
    assert "  - x2  # 95% missing\n  - x3  # 50% missing\n\n" in draft.read_text()
    assert analyze(load_study(draft)).nobs == 290


def test_init_excludes_a_column_that_only_the_dead_have(distsi, tmp_path):
    tables = hospitals("cox", columns=2)
    tables = {s: t.assign(cause=t["ward"].where(t["y"] == 1)) for s, t in tables.items()}
    study = load_study(drafted(distsi, tmp_path, tables, "--time", "days"))
    assert (study.exclude, analyze(study).nobs) == (("cause",), 980)


def test_init_drafts_a_cox_study_that_runs_where_no_site_can_be_split(distsi, tmp_path):
    tables = {
        s: t.drop(columns="ward") for s, t in hospitals("cox", rows=[18] * 2, columns=2).items()
    }
    assert analyze(load_study(drafted(distsi, tmp_path, tables, "--time", "days"))).nobs == 36


def test_init_says_that_it_takes_a_last_row_with_the_word_total_for_a_patient(distsi, tmp_path):
    table = hospitals(rows=[60], columns=2)["a"].assign(hip=["partial"] * 59 + ["total"])
    draft = drafted(distsi, tmp_path, {"a": table})
    assert "CHECK: The last row" in draft.read_text()
    assert distsi("check", draft).code == 0


def test_init_keeps_an_existing_file(distsi, tmp_path):
    study = write_study(tmp_path, hospitals())
    before = study.read_text()
    assert distsi("init", tmp_path / "a.csv", "--outcome", "y", "--out", study).code == 2
    assert study.read_text() == before


def test_check_shows_rows_costly_columns_and_disagreements(distsi, tmp_path):
    tables = hospitals()
    tables["a"].loc[:199, "x3"] = np.nan
    tables["b"] = tables["b"].replace({"west": "east"}).assign(extra=0.5)
    code, out, err = distsi("check", write_study(tmp_path, tables))
    shown = " ".join(out.split())
    assert code == 0
    assert "select" not in err
    for words in (
        "a 60 200 x3 200",
        "ward=west b",
        "not offered by 'a', 'c': 'extra'",
        'exclude: ["x3"]',
    ):
        assert words in shown


def test_check_still_shows_the_counts_when_the_study_cannot_run(distsi, tmp_path):
    tables = {s: t.assign(**{f"x{i}": np.nan}) for i, (s, t) in enumerate(hospitals().items())}
    code, out, err = distsi("check", write_study(tmp_path, tables))
    assert code == 2
    assert 'exclude: ["x0", "x1", "x2"]' in out
    assert "No site can take part" in err


@pytest.mark.parametrize("codes", [(0, 1), (1, 2), ("No", "Yes"), ("alive", "dead")])
def test_init_drafts_a_cox_study_however_the_event_is_coded(distsi, tmp_path, codes):
    tables = {
        site: t.assign(y=t["y"] * (t.index % 2), start=t.index % 9, days=t["days"] + 9)
        for site, t in hospitals("cox", columns=2).items()
    }
    coded = {site: t.assign(y=np.take(codes, t["y"])) for site, t in tables.items()}
    draft = drafted(distsi, tmp_path, coded, "--time", "days", "--entry", "start")
    study, events = load_study(draft), tables["b"]["y"].sum()
    assert (study.family, study.time, study.entry) == ("cox", "days", "start")
    assert f"b {events} of 320" in draft.read_text()
    assert f"b 320 {events} 0" in " ".join(distsi("check", draft).out.split())


@pytest.mark.parametrize(
    ("name", "is_asked"), [("days", True), ("futime", True), ("age_years", False)]
)
def test_init_asks_whether_a_column_is_the_follow_up(distsi, tmp_path, name, is_asked):
    tables = {site: t.rename(columns={"days": name}) for site, t in hospitals("cox").items()}
    draft = drafted(distsi, tmp_path, tables)
    assert ("`--time`" in draft.read_text()) == is_asked
    assert load_study(draft).family == "binomial"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--outcome y --entry days", "Add `--time`"),
        ("--outcome y --time dys", "dys"),
        ("--outcome y --time Y", "two roles"),
        ("--outcome days --time y", "too many values"),
    ],
)
def test_init_refuses_times_that_make_no_study(distsi, tmp_path, options, words):
    write_study(tmp_path, hospitals("cox", rows=(200,)))
    code, _, err = distsi("init", tmp_path / "a.csv", *options.split(), "--out", tmp_path / "new")
    assert code == 2
    assert words in " ".join(err.split())


@pytest.mark.parametrize(
    ("column", "every", "is_suggested"), [("x1", 3, True), ("x1", 10, False), ("y", 3, False)]
)
def test_indicating_is_suggested_where_it_would_keep_many_rows(
    distsi, tmp_path, column, every, is_suggested
):
    tables = hospitals(columns=2)
    for table in tables.values():
        table.loc[::every, column] = np.nan
    draft = drafted(distsi, tmp_path, tables)
    assert ("\n# incomplete: indicate\n" in draft.read_text()) == is_suggested
    assert ("\nincomplete: indicate\n" in distsi("check", draft).out) == is_suggested


def test_check_shows_what_each_key_does_to_a_sites_rows(distsi, tmp_path):
    tables = {site: t.assign(age=20.0 + t.index % 60) for site, t in hospitals(columns=2).items()}
    tables["a"].loc[:3, "age"] = np.nan
    tables["b"].loc[10:29, "x1"] = np.nan
    keys = {"where": {"age": {"min": 30}}, "splines": {"age": [40, 50, 70], "x0": 3}}
    code, out, _ = distsi("check", write_study(tmp_path, tables, incomplete="indicate", **keys))
    assert code == 0
    for words in (
        "a 210 50 0",
        "Failed “age at least 30” For want of a value",
        "a 50 4",
        "b x1 20",
        "age 40, 50 and 70",
    ):
        assert words in " ".join(out.split())


def test_a_column_with_two_names_leads_to_rename_and_to_where_it_goes(distsi, tmp_path):
    tables = hospitals()
    tables["b"] = tables["b"].rename(columns={"x1": "Kreatinin"})
    assert "put `rename` beside a site's file" in distsi("check", write_study(tmp_path, tables)).out
    misplaced = write_study(tmp_path, tables, rename={"Kreatinin": "x1"})
    assert "so it goes beside that file" in distsi("check", misplaced).err
