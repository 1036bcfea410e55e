"""What a filter, a spline, an interaction or a missing cell could give away."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError, Study
from distsi_flower.data.sources import frame_source
from distsi_flower.data.table import StudyTable
from distsi_flower.protocol.messages import Select
from distsi_flower.results.study import record_of
from distsi_flower.settings.policy import Policy
from distsi_flower.site.cohort import cohort_of
from distsi_flower.site.site import Site
from distsi_flower.site.split import guarded_split
from support import MARKER, converse, described, fit, hospitals, warned, with_markers


def aged():
    """Site a's ages are all different, and its oldest patients are its last rows."""
    tables = hospitals()
    for table in tables.values():
        table["age"] = np.linspace(30, 90, len(table)) + np.sin(table.index) / 50
    return tables


def refusal(tables, **keys):
    with pytest.raises(InputError) as error:
        fit(tables, **keys)
    return str(error.value)


def test_a_filter_that_leaves_out_one_or_two_patients_is_refused():
    tables = {"a": aged()["a"]}
    ages = tables["a"]["age"].to_numpy()
    for left_out in (1, 2):
        assert "leaves out some" in refusal(tables, where={"age": {"max": ages[-left_out - 1]}})
    for left_out in (0, 3):
        assert fit(tables, where={"age": {"max": ages[-left_out - 1]}}).nobs == 260 - left_out


def test_rows_that_are_incomplete_or_copies_or_one_patients_do_not_make_up_the_number():
    table = aged()["a"]
    where = {"age": {"max": table["age"][254]}}
    incomplete = table.assign(x2=table["x2"].mask(table.index > 255))
    copied = pd.concat([table[:256], *[table[255:256]] * 4])
    visits = table.assign(patient=np.minimum(table.index, 255) + 1)
    assert fit({"a": table}, where=where).nobs == 255
    assert "leaves out some" in refusal({"a": incomplete}, where=where)
    assert "leaves out some" in refusal({"a": copied}, where=where)
    assert "leaves out some" in refusal({"a": visits}, where=where, cluster="patient")


def test_a_filter_gets_one_answer_whether_it_keeps_none_or_one_or_two():
    tables = {"a": aged()["a"]}
    bounds = [200, *tables["a"]["age"][-2:]]
    assert len({refusal(tables, where={"age": {"min": bound}}) for bound in bounds}) == 1


def test_a_filter_may_use_only_what_the_policy_allows_and_no_identifier():
    tables = with_markers(aged())
    policy = {"columns": ["y", "x0", "ward"]}
    assert "does not allow 'age' under `where`" in refusal(
        tables, where={"age": {"min": 50}}, policy=policy
    )
    assert "identifies patients" in refusal(
        tables, where={"patient": {"not": "a1"}}, cluster="patient"
    )


def test_no_count_of_excluded_rows_rests_on_one_or_two_patients():
    tables = aged()
    tables["a"].loc[[100, 101], "age"] = np.nan
    where = {"age": {"max": 80}, "x0": {"min": tables["a"]["x0"].nsmallest(2).iloc[1]}}
    tables |= dict.fromkeys("bc", tables["a"])
    excluded = described(tables, where=where)["excluded"]
    assert excluded["rows"] == np.sum(
        ~((tables["a"]["age"] <= 80) & (tables["a"]["x0"] >= where["x0"]["min"]))
    )
    assert excluded["unknown"] is None
    assert excluded["by_column"] == {"age": excluded["rows"], "x0": None}


def test_a_filter_cannot_ask_whether_one_patient_has_a_level():
    tables = aged()
    tables["b"].loc[:20, "ward"] = MARKER
    keys = {"where": {"ward": ["north", MARKER]}}
    nobody = described(tables, **keys)["excluded"]["unmatched"]
    tables["a"].loc[0, "ward"] = MARKER
    assert described(tables, **keys)["excluded"]["unmatched"] == nobody == {"ward": [MARKER]}


def test_quantiles_are_coarse_ignore_the_extremes_and_need_enough_patients():
    tables = hospitals(rows=(15, 14, 400))
    sent = described(tables, splines={"x0": 3})["quantiles"]["x0"]
    assert len(sent) == 3
    assert sent == [round(each, 1) for each in sent]
    for extreme in (tables["a"]["x0"].nlargest(2), tables["a"]["x0"].nsmallest(2)):
        tables["a"].loc[extreme.index, "x0"] += 3 * np.sign(extreme - tables["a"]["x0"].median())
    assert described(tables, splines={"x0": 3})["quantiles"]["x0"] == sent
    assert "quantiles" not in described(tables, "b", splines={"x0": 3})
    assert "quantiles" not in described(tables, "c")


def test_close_knots_cannot_make_a_bump_of_one_patient():
    tables = {"a": aged()["a"]}
    age = tables["a"]["age"][130]
    # Its two neighbours are inside the bump too, so nobody is singled out exactly.
    knots = [35, *(age + np.linspace(-0.3, 0.3, 5)), 85]
    keys = {"always_include": list(tables["a"].drop(columns="y")), "holdout": 1e-6}
    assert "between its knots" in refusal(tables, splines={"age": knots}, **keys)
    assert fit(tables, splines={"age": 7}, **keys).nobs == 260


@pytest.mark.parametrize(
    "change",
    [
        {"interactions": ()},
        {"interactions": (("x0", "x1"),)},
        {"splines": {}},
        {"splines": {"age": 3}},
    ],
)
def test_a_site_builds_only_the_terms_that_its_cohort_was_chosen_for(change):
    tables = aged()
    plan = converse(tables, interactions=[["ward", "x0"]], splines={"age": 4})[1][0].plan
    altered = plan.model_copy(update={"task": plan.task.model_copy(update=change)})
    site = Site("a", frame_source(tables["a"]))
    assert b'"selection"' in site.answer(Select(plan=plan).encode())
    assert b"not among the task's" in site.answer(Select.model_construct(plan=altered).encode())


def sparse_table(rng):
    rows = rng.integers(80, 250)
    table = pd.DataFrame(
        {
            "arm": rng.choice(["drug", "placebo"], rows),
            "ward": rng.choice(["east", "west", "north"], rows, p=[0.8, 0.15, 0.05]),
            "flag": rng.binomial(1, 0.05, rows),
            "age": rng.normal(60, 10, rows),
            "crp": rng.normal(size=rows),
            "y": rng.normal(size=rows),
        }
    )
    for column in ("ward", "flag", "age", "crp"):
        table[column] = table[column].mask(rng.random(rows) < rng.choice([0.01, 0.05, 0.3, 0.97]))
    return table


def test_every_cell_of_every_part_has_enough_patients():
    rng, left_out, split = np.random.default_rng(0), 0, 0
    keys = {"interactions": [["arm", "ward"], ["flag", "age"]], "incomplete": "indicate"}
    task = Study(outcome="y", family="gaussian", sites=["a"], **keys).task
    for table in (sparse_table(rng) for _ in range(25)):
        cohort = cohort_of(StudyTable(frame_source(table)(frozenset()), task, Policy()))
        held_out = guarded_split(cohort, rng.random(len(cohort.rows)) < 0.3, "key")
        left_out, split = left_out + len(table) - len(cohort.rows), split + held_out.any()
        if cohort.masked:
            continue
        for rows in (cohort.rows[held_out], cohort.rows[~held_out]):
            part = table.iloc[rows].fillna({"ward": "?", "flag": 2})
            assert (part.value_counts(["arm", "ward"]) >= 3).all()
            assert part["crp"].isna().sum() not in (1, 2)
            assert part["crp"].count() not in (1, 2, 3)
            for flag, has_age in product((0, 1, 2), (False, True)):
                count = np.sum((part["flag"] == flag) & (part["age"].notna() == has_age))
                assert count == 0 or count >= 3 + has_age
    assert left_out > 50
    assert split > 15


def test_a_lone_missing_cell_is_neither_counted_nor_filled():
    tables = aged()
    tables["a"].loc[7, "age"] = tables["b"].loc[:30, "age"] = np.nan
    results = fit(tables, incomplete="indicate")
    assert list(results.sites["rows"]) == [259, 320, 400]
    assert "filled" not in described(tables, incomplete="indicate")
    assert described(tables, "b", incomplete="indicate")["filled"] == {"age": 31}


def with_few_ages(observed):
    rng = np.random.default_rng(0)
    return {
        site: table.assign(
            age=np.where(
                table.index < observed, 60 + 10 * table["x0"] - 10 * table["x0"].mean(), np.nan
            )
        ).drop(columns="x0")
        for site, table in hospitals(rows=[40] * 6, columns=2, seed=rng).items()
    }


FILLED = {"selection": "joint", "incomplete": "indicate", "always_include": ["age"]}


@pytest.mark.parametrize("observed", [6, 14])
def test_few_values_at_every_site_still_give_a_fill_near_the_median(observed):
    results = fit(with_few_ages(observed), **FILLED)
    assert 50 <= record_of(results).fills["age"] <= 70
    assert abs(results.tvalues["age=(missing)"]) < 3


def test_with_fewer_still_the_fill_of_zero_comes_with_a_warning():
    assert "'age'" in warned(fit(with_few_ages(4), **FILLED), "a missing cell counts as 0")


def test_a_rough_median_needs_enough_patients_and_shows_no_extreme_one():
    def sent(ages, fewest=3):
        tables = with_few_ages(len(ages))
        tables["a"].loc[: len(ages) - 1, "age"] = ages
        return described(tables, policy=Policy(min_patients=fewest), **FILLED).get("rough_medians")

    ages = [44, 51, 57, 58, 63, 66, 67, 71, 78]
    assert sent(ages) == sent([*ages[:-1], 9999]) == {"age": 60}
    assert sent([44, 51, 57, 66, 71]) == {"age": 60}
    assert sent([44, 51, 57, 66, 9999]) is sent(ages[:4]) is sent(ages[:7], fewest=8) is None
