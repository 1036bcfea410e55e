"""The table of characteristics: against pandas on the pooled rows, and the guards on its means."""

import json

import numpy as np
import pandas as pd
import pytest

from distsi_flower import load_results
from distsi_flower.analyses.characteristics import TableOfCharacteristics
from distsi_flower.data.sources import frame_source
from distsi_flower.protocol.messages import Select
from distsi_flower.report.page import report_html
from distsi_flower.results.study import record_of
from distsi_flower.site.site import Site
from support import converse, fit, hospitals


def clinics(family="gaussian"):
    rng = np.random.default_rng(1)
    return {
        site: table.assign(
            age=rng.normal(60 + 5 * i, 11, len(table)),
            crp=rng.gamma(4, 300, len(table)),
            smokes=rng.binomial(1, 0.3, len(table)),
        )
        for i, (site, table) in enumerate(hospitals(family, columns=2).items())
    }


def printed(results):
    """The report's first table as text, by label and heading, and its notes."""
    section = TableOfCharacteristics().section_of(record_of(results))
    cells = {label: cells for label, *cells in section.tables[0].rows}
    return pd.DataFrame(cells, index=section.tables[0].headings[1:]).T, " ".join(section.notes)


def sent(tables, policy=None, **keys):
    """The moments in each site's selection."""
    rounds = converse(tables, policy, **keys)
    replies = next(replies for request, replies in rounds if request.kind == "select")
    return {site: json.loads(reply).get("moments") for site, reply in replies.items()}


def assert_describes(found, rows, columns):
    for column in columns:
        cell, values = found.loc[column].loc[""], rows[column].dropna()
        assert cell["rows"] == len(values)
        # The last digit is at most a twentieth of an SD, and pooling rounds a second time.
        expected = pytest.approx([values.mean(), values.std()], abs=values.std() / 20)
        assert [cell["mean"], cell["sd"]] == expected


@pytest.mark.parametrize("method", ["mle", "window", "paper", "robust"])
def test_the_table_agrees_with_pandas_at_each_site_and_overall(method, tmp_path):
    tables = {site: table.assign(y=np.exp(table["y"] / 4)) for site, table in clinics().items()}
    scales = {"transform": {"crp": "log", "y": "log"}, "per": {"age": 10}}
    results = fit(tables, method=method, **scales)
    for site, rows in ({"(overall)": pd.concat(tables.values())} | tables).items():
        found = results.characteristics.loc[site]
        assert_describes(found, rows, ["y", "x0", "x1", "age", "crp"])
        assert found.loc["ward", "count"].to_dict() == rows["ward"].value_counts().to_dict()
        assert found.loc["smokes", "percent"].item() == pytest.approx(100 * rows["smokes"].mean())
    (tmp_path / "results.json").write_text(record_of(results).model_dump_json())
    assert load_results(tmp_path).characteristics.equals(results.characteristics)


def test_the_printed_table_reads_as_in_a_paper():
    tables = clinics("binomial")
    table, _ = printed(fit(tables, "binomial"))
    a, events = tables["a"], sum(each["y"].sum() for each in tables.values())
    assert table.loc["Patients"].tolist() == ["980", "260", "320", "400"]
    assert table.loc["y, events (%)", "Overall"] == f"{events} ({events / 9.8:.1f})"
    assert table.loc["age, mean (SD)", "a"] == f"{a['age'].mean():.1f} ({a['age'].std():.1f})"
    assert table.loc["smokes = 1, n (%)", "a"].startswith(f"{a['smokes'].sum()} (")
    assert table.loc["ward, n (%)":"west"].index.tolist()[1:] == ["east", "north", "west"]


def test_missing_cells_are_counted_and_left_out_of_the_means():
    tables = clinics()
    tables["a"].loc[:39, "age"] = np.nan
    tables["a"].loc[30:59, ["ward", "smokes"]] = np.nan
    del tables["b"]["crp"]
    results, rows = fit(tables, incomplete="indicate"), pd.concat(tables.values())
    found = results.characteristics.loc["(overall)"]
    assert_describes(found, rows, ["age", "crp"])
    missing = found.xs("(missing)", level="level")["count"].to_dict()
    assert missing == {"age": 40, "ward": 30, "smokes": 30, "crp": 320}
    assert found.loc["smokes", "percent"]["1"] == pytest.approx(100 * rows["smokes"].mean())
    assert printed(results)[0].loc["crp, mean (SD)", "b"] == "not recorded"


def test_sites_that_code_a_column_differently_are_pooled():
    tables = clinics()
    for site, table in tables.items():
        table["stents"] = np.arange(len(table)) % (2 if site == "a" else 7)
    rows = pd.concat(tables.values())
    tables["b"]["smokes"] = tables["b"]["smokes"].map({0: "no", 1: "yes"})
    found = fit(tables).characteristics.loc["(overall)"]
    assert_describes(found, rows, ["stents"])
    assert sorted(found.loc["smokes", "count"]) == sorted(rows["smokes"].value_counts())


def test_a_level_is_not_shown_as_zero_where_patients_were_left_out():
    tables = clinics()
    tables["a"].loc[:19, "ward"] = "south"
    tables["b"].loc[:1, "ward"] = "south"
    table, notes = printed(fit(tables))
    assert table.loc["south"].tolist() == ["20 (2.0)", "20 (7.7)", "\N{EN DASH}", "0 (0.0)"]
    assert "the site may have some" in notes


def test_overall_is_of_the_sites_that_took_part_and_says_who_withheld():
    tables = clinics()
    tables["b"].loc[0, "age"] = 700
    results = fit(tables | {"d": tables["a"][:5]})
    table, notes = printed(results)
    assert table.columns.tolist() == ["Overall", "a", "b", "c"]
    assert table.loc["age, mean (SD)", "b"] == "withheld"
    assert table.index[table["Overall"].str.endswith("\N{DAGGER}")].tolist() == ["age, mean (SD)"]
    assert "withheld at 'b'" in notes
    others = pd.concat([tables["a"], tables["c"]])
    assert_describes(results.characteristics.loc["(overall)"], others, ["age"])


def test_many_sites_fold_away_and_their_names_stay_text():
    rows = pd.concat(clinics().values())
    results = fit({f"<b>{i:02}": rows[i::12] for i in range(12)})
    section = TableOfCharacteristics().section_of(record_of(results))
    page = report_html(record_of(results), [section])
    assert section.tables[0].headings == ["", "Overall"]
    assert [len(table.headings) - 1 for table in section.more[1]] == [5, 5, 2]
    assert page.count('<table class="characteristics">') == 4
    assert "<b>" not in page


def test_moments_leave_once_and_only_on_request():
    tables = clinics()
    rounds = converse(tables)
    (select,) = [request for request, replies in rounds if b'"moments":' in replies["a"]]
    assert select.kind == "select"
    reply = Site("a", frame_source(tables["a"])).answer(Select(plan=select.plan).encode())
    assert b'"selection"' in reply
    assert b"moments" not in reply


def test_a_wide_table_describes_only_what_is_always_included():
    tables = hospitals(columns=50)
    assert sent(tables, always_include=["x7"])["a"]["columns"].keys() == {"y", "x7"}
    assert "omits 50 columns" in printed(fit(tables, always_include=["x7"]))[1]


def test_a_cox_model_has_its_events_and_no_time():
    tables = {site: table.assign(start=-table["x0"] % 1) for site, table in clinics("cox").items()}
    for table in tables.values():
        table["days"] += 1
    keys = {"family": "cox", "time": "days", "entry": "start"}
    assert sent(tables, **keys)["a"]["columns"].keys() == {"x0", "x1", "age", "crp"}
    assert fit(tables, **keys).characteristics.loc["a"].loc["y", "count"].item() == sum(
        tables["a"]["y"]
    )


def test_a_mean_is_rounded_and_needs_enough_patients():
    tables = clinics()
    tables["a"].loc[19:, "crp"] = np.nan
    tables["b"].loc[20:, "crp"] = np.nan
    tables["b"].loc[:19, "crp"] = 1003.7 + 50 * np.arange(20)
    found = sent(tables, incomplete="indicate")
    assert "crp" not in found["a"]["columns"]
    assert found["b"]["columns"]["crp"] == [1480, 300]

    # Sixty rows, but of fifteen patients.
    visits = {
        site: table.assign(id=np.arange(len(table)) // 4) for site, table in clinics().items()
    }
    visits["a"] = visits["a"][:60]
    found = sent(visits, cluster="id", method="robust")
    assert found["a"]["columns"] == {}
    assert "age" in found["b"]["columns"]
    table, notes = printed(fit(visits, cluster="id", method="robust"))
    assert table.loc[["Rows", "Patients"], "b"].tolist() == ["320", "80"]
    assert "once for each of their rows" in notes


@pytest.mark.parametrize(
    ("far", "keys", "is_sent"),
    [
        (1, {}, False),
        (2, {}, False),
        (8, {}, True),
        (8, {"cluster": "id", "method": "robust"}, False),
    ],
)
def test_no_sd_is_mostly_that_of_one_or_two_patients(far, keys, is_sent):
    tables = {
        site: table.assign(id=np.arange(len(table)) // 4) for site, table in clinics().items()
    }
    tables["a"].loc[: far - 1, "age"] += 400
    predictors = ["x0", "x1", "age"]
    assert ("age" in sent(tables, predictors=predictors, **keys)["a"]["columns"]) == is_sent


@pytest.mark.parametrize(("patients", "is_sent"), [(1, False), (2, False), (3, True)])
def test_a_mean_and_sd_cannot_count_a_rare_value(patients, is_sent):
    tables = {
        s: table.assign(grade=1 + np.arange(len(table)) % 2) for s, table in clinics().items()
    }
    tables["a"].loc[100 : 99 + patients, "grade"] = 3
    assert ("grade" in sent(tables)["a"]["columns"]) == is_sent


@pytest.mark.parametrize("events", [1, 2, 258, 259])
def test_one_or_two_events_are_never_counted(events):
    tables = clinics("binomial")
    tables["a"]["y"] = 1 * (np.arange(260) < events)
    found = sent(tables, family="binomial")
    assert found["a"] is None
    assert found["b"]["events"] == tables["b"]["y"].sum()
