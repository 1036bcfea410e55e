"""Every view of joint selection and of secure sums."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError, load_results
from distsi_flower.centre.active_sites import warn_of_absences
from support import fit, hospitals, methods_of

SECURE = {"selection": "joint", "secure_sums": True, "policy": {"trust_secure_sums": True}}


def words(text):
    return " ".join(re.sub("<[^>]+>", " ", text).split())


def views(results, folder):
    results.save(folder)
    page = re.sub("<style.*?</style>", "", (folder / "report.html").read_text(), flags=re.S)
    return [words(each) for each in (results.summary(), page, results._repr_html_())]


def small_and_large(family):
    """Site a is too small to take part, and b needs secure sums. Five rows of c are incomplete."""
    tables = hospitals(family, rows=(6, 14, 200, 300))
    tables["c"].loc[:4, "x3"] = np.nan
    return tables


def test_joint_selection_shows_no_sites_choices_and_no_split(tmp_path):
    results = fit(hospitals("binomial"), "binomial", selection="joint")
    for view in views(results, tmp_path):
        assert "selected jointly, from 980 rows at 3 sites" in view
        assert "Uncorrected I² x0" in view.replace("─", "").replace("  ", " ")
        assert not re.search("0/0|Sites counts|Held out|Which site selected|[Ss]plit", view)
    columns = pd.read_csv(tmp_path / "coefficients.csv").columns
    assert not [name for name in columns if "splitting" in name or name == "selected_by"]
    assert list(load_results(tmp_path).baselines) == ["naive", "sandwich"]
    assert results.characteristics.loc[("(overall)", "x0", ""), "rows"] == 980
    methods = methods_of(results)
    assert "One randomised Lasso" in methods
    assert "hide 25% of the information" in methods
    assert "modified profile likelihood" in methods
    assert not re.search("masks|union|each site's choice|too few patients", methods)


def test_under_secure_sums_a_sites_rows_are_unknown_and_never_zero(tmp_path):
    (tmp_path / "site_estimates.csv").write_text("term,site,estimate,std_error,lower,upper,x\n")
    results = fit(small_and_large("gaussian"), **SECURE)
    summary, page, _ = shown = views(results, tmp_path)
    for view in shown:
        assert "from 509 rows at 3 sites" in view
        assert "Incomplete 5 Rows used at 3 sites 509" in view
        assert "the centre saw only totals" in view
    for view in (summary, page):
        assert re.search(r"In the sums Bytes sent \S* ?a no \S+ b yes \S+ c yes", view)
        assert "the rows that each site used are unknown" in view
    assert "no site has a column of its own" in page
    assert "pairwise random masks" in page
    assert "profile likelihood" not in page
    assert set(pd.read_csv(tmp_path / "site_estimates.csv")["site"]) <= set("bcd")
    stored = json.loads((tmp_path / "results.json").read_text())
    assert [site["rows"] for site in stored["sites"]] == [0, None, None, None]
    assert [stored["totals"][key] for key in ("rows", "patients", "events")] == [509, 509, None]
    np.testing.assert_equal(load_results(tmp_path).sites["rows"].to_numpy(), [0, *[np.nan] * 3])


def test_a_secure_cox_model_counts_its_patients_and_events_from_the_totals():
    tables = {site: t.assign(person=t.index // 2) for site, t in hospitals("cox").items()}
    results = fit(tables, "cox", time="days", cluster="person", **SECURE)
    events = sum(table["y"].sum() for table in tables.values())
    summary = words(results.summary())
    assert f"980 rows of 490 patients at 3 sites, with {events} events" in summary
    assert "stratified by site, with Efron's" in methods_of(results)


def test_hundreds_of_absences_make_one_warning_for_each_kind():
    reasons = {f"h{k:03}": f"its policy allows {k // 10} terms, and not 35" for k in range(30, 300)}
    reasons |= {"a": "'x1' does not vary", "b": "'x2' does not vary"}
    assert warn_of_absences(reasons) == [
        "Each of 270 sites ('h030', 'h031', 'h032', 'h033' and 266 more) takes no part: its policy "
        "allows 3 to 29 terms, and not 35.",
        "Site 'a' takes no part: 'x1' does not vary.",
        "Site 'b' takes no part: 'x2' does not vary.",
    ]


def test_small_sites_are_led_to_joint_selection_and_then_to_secure_sums(distsi, tmp_path):
    tables = hospitals(rows=(15,) * 5)
    with pytest.raises(InputError, match=r"No site can select.*`selection: joint`"):
        fit(tables, method="robust")
    file, study = tmp_path / "all.csv", tmp_path / "study.yaml"
    whole = pd.concat(tables, names=["site"]).reset_index(0).drop(columns="ward")
    whole.to_csv(file, index=False)
    assert distsi("init", file, "--outcome", "y", "--split-by", "site", "--out", study).code == 0
    draft = study.read_text()
    assert "5 of the 5 sites are too small to split" in draft
    draft = draft.replace("method: mle", "method: robust")
    study.write_text(draft.replace("# selection: joint", "selection: joint"))
    checked = words(distsi("check", study).out)
    assert "5 of the 5 sites that remain would sit out" in checked
    assert "the study needs `secure_sums: true`" in checked
    study.write_text(study.read_text().replace("# secure_sums: true", "secure_sums: true"))
    assert (
        "from 75 rows at 5 sites" in distsi("run", study, "--policy", "trust_secure_sums=true").out
    )


@pytest.mark.parametrize(
    ("is_secure", "kinds"), [("false", {"selection", "summaries"}), ("true", {"masked"})]
)
def test_a_site_can_try_a_joint_study(distsi, tmp_path, is_secure, kinds):
    hospitals("binomial")["c"].to_csv(tmp_path / "c.csv", index=False)
    (tmp_path / "study.yaml").write_text(
        "{outcome: y, family: binomial, sites: [a, b, c], selection: joint, "
        f"secure_sums: {is_secure}}}"
    )
    options = "--data", tmp_path / "c.csv", "--dir", tmp_path / "not-joined"
    code, out, _ = distsi("site", "try", tmp_path / "study.yaml", *options)
    assert code == 0
    assert set(re.findall(r'"kind": "(\w+)"', out)) == {"description", *kinds}


def test_check_lists_none_of_many_sites_that_described_nothing(distsi, tmp_path):
    table = hospitals()["c"].drop(columns="ward")
    table["site"] = ["large"] * 300 + [f"tiny{row // 5}" for row in range(100)]
    table.to_csv(tmp_path / "all.csv", index=False)
    study = tmp_path / "study.yaml"
    study.write_text("{outcome: y, family: gaussian, sites: {file: all.csv, split_by: site}}")
    listed, _, warnings = words(distsi("check", study).out).partition("Warning:")
    assert "large 300" in listed
    assert "tiny" not in listed
    assert warnings.startswith(" Each of 20 sites ('tiny0',")
