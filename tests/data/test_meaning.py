"""What cells mean, and how the sites' columns and levels are matched."""

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError
from support import distance, fit, hospitals


def warned(results, *words):
    return any(all(word in warning for word in words) for warning in results.warnings)


def with_flag(*spellings):
    return {
        site: table.assign(ward=np.where(table["ward"] == "west", yes, no))
        for (site, table), (yes, no) in zip(hospitals().items(), spellings, strict=True)
    }


@pytest.mark.parametrize(
    "other", [("TRUE", "FALSE"), ("Y", "N"), ("t", "f"), (1, 0), (True, False)]
)
def test_yes_is_one_level_however_it_is_spelled(other):
    results = fit(with_flag(other, ("yes", "no"), ("yes", "no")))
    assert distance(results.table, fit(with_flag(*[("yes", "no")] * 3)).table) < 1e-12
    assert warned(results, "spelled in several ways", "'ward'")


def test_f_beside_m_is_not_no():
    with pytest.raises(InputError, match="numbers at 'a' but text at 'b', 'c'"):
        fit(with_flag((1, 0), ("M", "F"), ("M", "F")))


def test_sites_that_share_no_level_are_pointed_out():
    results = fit(with_flag(("male", "female"), ("M", "F"), ("M", "F")))
    assert warned(results, "code 'ward' differently", "'female', 'male' at 'a'")


def test_the_outcomes_yes_is_matched_too():
    tables = hospitals("binomial")
    words = {s: t.assign(y=t.y.map({1: "Yes", 0: "no"})) for s, t in tables.items()}
    results = fit(words | {"a": tables["a"]}, family="binomial", event="yes")
    assert distance(results.table, fit(tables, family="binomial").table) == 0
    assert warned(results, "'a'", "matched to `event`")


def test_a_missing_outcome_is_never_counted_as_no_event():
    tables = {
        s: t.assign(y=t.y.map({1: "dead", 0: "alive"})) for s, t in hospitals("binomial").items()
    }
    keys = {"family": "binomial", "event": "dead"}
    tables["a"].loc[:9, "y"] = "NA"
    assert fit(tables, **keys).sites.loc["a", "rows_dropped"] == 10
    tables["a"].loc[:9, "y"] = "lost"
    assert warned(fit(tables, **keys), "count as no event", "'lost'")
    tables["a"].loc[:9, "y"] = "?"
    with pytest.raises(InputError, match="usually means missing"):
        fit(tables, **keys)


def with_cells(value, column="x2"):
    tables = hospitals()
    tables["a"] = tables["a"].astype({column: object})
    tables["a"].loc[:9, column] = value
    return tables


@pytest.mark.parametrize("stray", ["n/a", "<5", "None", "inf"])
def test_stray_text_does_not_make_a_category(stray):
    with pytest.raises(InputError, match=r"Site 'a'.*numbers and text in 'x2'.*`missing_values`"):
        fit(with_cells(stray))


@pytest.mark.parametrize(
    ("cell", "stated"),
    [("N/A", ["n/a"]), (-99.0, {"X2": -99}), (-99, {"*": ["-99.0"]}), ("NA", []), (".", [])],
)
def test_missing_values_drop_their_rows(cell, stated):
    assert (
        distance(fit(with_cells(cell), missing_values=stated).table, fit(with_cells(None)).table)
        == 0
    )


def test_a_missing_value_for_one_column_spares_the_others():
    assert fit(with_cells(0), missing_values={"x3": [0]}).sites["rows_dropped"].sum() == 0


@pytest.mark.parametrize("label", ["None", "NA"])
def test_none_and_na_can_be_levels(label):
    results = fit({site: table.replace({"west": label}) for site, table in hospitals().items()})
    assert results.params[f"ward={label}"] == pytest.approx(fit(hospitals()).params["ward=west"])


def test_percentages_are_not_a_category():
    with pytest.raises(InputError, match="'x2' carry a unit"):
        fit({s: t.assign(x2=[f"{v:.0f}%" for v in t.x2]) for s, t in hospitals().items()})


DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(400) % 30, "D")
SHUFFLED = np.random.default_rng(0).permutation(400)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("seen", DAYS, "dates"),
        ("seen", DAYS.strftime("%d/%m/%Y"), "dates"),
        ("seen", DAYS.strftime("%d%b%Y"), "dates"),
        ("seen", DAYS.strftime("%Y%m%d").astype(int), "dates"),
        ("admission_date", 45000 + SHUFFLED % 30, "dates"),
        ("patient", [f"P{i}" for i in SHUFFLED], "identifiers"),
        ("patient", SHUFFLED, "identifiers"),
        ("patient", 4_000_000_000 + 7919 * SHUFFLED, "identifiers"),
        ("PatientID", SHUFFLED // 2, "identifiers"),
        ("code", [f"C{i % 41}" for i in SHUFFLED], "more levels"),
    ],
)
def test_dates_and_identifiers_are_left_out_with_a_warning(name, values, kind):
    results = fit({s: t.assign(**{name: values[: len(t)]}) for s, t in hospitals().items()})
    assert distance(results.table, fit(hospitals()).table) == 0
    assert warned(results, kind, repr(name))


def test_naming_a_column_uses_its_numbers_but_never_its_dates():
    tables = {s: t.assign(order=range(len(t)), seen=DAYS[: len(t)]) for s, t in hospitals().items()}
    assert "order" in fit(tables, always_include="order").table.index
    with pytest.raises(InputError, match="'seen' holds dates"):
        fit(tables, predictors=["x0", "seen"])


def test_a_slip_in_exclude_is_caught():
    with pytest.raises(InputError, match=r"`exclude` names 'wart'.*Did you mean 'ward'"):
        fit(hospitals(), exclude="wart")
    assert warned(fit(hospitals(), exclude="surname"), "`exclude` names 'surname'")


def test_a_level_absent_at_a_site():
    tables = hospitals()
    tables["a"] = tables["a"][tables["a"]["ward"] != "west"]
    results = fit(tables)
    assert abs(results.params["ward=west"] - 0.8) < 3 * results.bse["ward=west"]
    assert warned(results, "'ward=west' at 'a'")


def test_a_column_wholly_missing_at_one_site_or_at_all():
    tables = hospitals()
    results = fit(tables | {"a": tables["a"].assign(x3=np.nan)})
    assert distance(results.table, fit({site: tables[site] for site in "bc"}).table) == 0
    assert warned(results, "Site 'a' takes no part", "'x3'")
    results = fit({site: table.assign(new=np.nan) for site, table in tables.items()})
    assert distance(results.table, fit(tables).table) == 0
    assert warned(results, "empty at every site", "'new'")


def test_a_column_copied_at_one_site():
    tables = hospitals()
    results = fit(tables | {"a": tables["a"].assign(x1=tables["a"].x0)}, holdout=0)
    assert list(results.table.loc[["x0", "x1"], "status"]) == ["ok", "ok"]


def test_other_units_at_one_site_are_pointed_out():
    tables = hospitals()
    assert warned(
        fit(tables | {"b": tables["b"].assign(x0=88 * tables["b"].x0)}), "'x0' at 'b'", "units"
    )
