"""With `cluster`, every guard counts patients, and no identifier leaves a site."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError, Study, analyze, load_study
from distsi_flower.data.patients import Patients
from distsi_flower.data.sources import frame_source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.protocol.messages import Describe
from distsi_flower.settings.policy import Policy
from distsi_flower.site.cohort import cohort_of, narrowed_cohort, nearly_constant
from distsi_flower.site.disclosure import has_few_events, rests_on_few
from distsi_flower.site.isolation import isolated_patients, telling_pair_rows
from distsi_flower.site.site import Site
from distsi_flower.site.split import guarded_split
from distsi_flower.site.sums.base import FittedPart
from distsi_flower.site.sums.likelihood import decided_counts
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.sample import Sample
from support import MARKER, converse, distance, fit, hospitals, write_study

FEWEST = 3
FLAGS = ["ward", "hiv", "dialysis", "treated"]


def visits(family="gaussian", patients=(60, 70), each=4):
    """Sites whose patients P0, P1... have `each` rows in turn, which differ in every column."""
    tables = hospitals(family, rows=[each * count for count in patients], columns=3)
    return {site: t.assign(id=[f"P{i // each}" for i in t.index]) for site, t in tables.items()}


def task_of(**keys):
    keys = {"outcome": "y", "family": "gaussian", "cluster": "id", "sites": ["a"]} | keys
    return Study(**keys).task


def study_table(table, **keys):
    task = task_of(**keys)
    return StudyTable(frame_source(table)(text_columns(task)), task, Policy())


def described(table, policy=None, **keys):
    request = Describe(task=task_of(**keys), is_narrowed=False).encode()
    reply = json.loads(Site("a", frame_source(table), policy).answer(request))
    return reply.get("table", reply)


def confined_groups(x, ids):
    """The patients and pairs without whom these columns, with a constant, have a lower rank."""
    x = np.column_stack([np.ones(len(x)), x])
    grams = {each: x[ids == each].T @ x[ids == each] for each in set(ids)}
    groups = [*combinations(grams, 1), *combinations(grams, 2)]
    rest = np.array([x.T @ x - sum(grams[each] for each in group) for group in groups])
    ranks, full = (np.linalg.matrix_rank(m, 1e-8, hermitian=True) for m in (rest, x.T @ x))
    return [set(group) for group, rank in zip(groups, ranks, strict=True) if rank < full]


def test_isolated_patients_agree_with_brute_force():
    rng, seen = np.random.default_rng(0), np.zeros(3, dtype=int)
    for _ in range(120):
        ids = rng.permutation(np.repeat(np.arange(0, 28, 2), rng.integers(1, 6, 14)))
        of_patients = (rng.random((28, 3)) < 0.35)[ids]
        x = np.column_stack([of_patients, rng.random((len(ids), 3)) < 0.12]).astype(float)
        groups = confined_groups(x, ids)
        alone = set().union(*(group for group in groups if len(group) == 1))
        paired = set().union(*(group for group in groups if not group & alone))
        assert list(isolated_patients(x.copy(), ids, 2)) == [each in alone for each in ids]
        assert list(isolated_patients(x, ids, 3)) == [each in alone | paired for each in ids]
        seen += [bool(alone), bool(paired), not groups]
    assert seen.min() > 5


def test_nearly_constant_columns_and_telling_pairs_agree_with_brute_force():
    rng, seen = np.random.default_rng(1), np.zeros(2, dtype=int)
    for _ in range(200):
        count, fewest = rng.integers(4, 16), rng.integers(2, 5)
        ids = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 6, count)))
        x = 1.0 * (rng.random((len(ids), 4)) < rng.choice([0.1, 0.5, 0.9], 4))

        def is_few(rows, ids=ids, fewest=fewest):
            return 0 < len(set(ids[rows])) < fewest

        patients, rows = Patients(ids, are_clusters=True), np.arange(len(ids))
        found = nearly_constant(x, rows, range(4), fewest, patients)
        assert set(found) == {j for j in range(4) if is_few(x[:, j] == 0) or is_few(x[:, j] == 1)}
        assert all(is_few(x[:, j] != usual) for j, usual in found.items())
        telling = np.zeros(len(ids), dtype=bool)
        for i, j in combinations(range(4), 2):
            for each in filter(is_few, (x[:, i] == x[:, j], x[:, i] != x[:, j])):
                telling |= each
        assert list(telling_pair_rows(x, fewest, ids)) == list(telling)
        seen += [bool(found), telling.any()]
    assert 20 < seen.min() <= seen.max() < 180


def awkward_visits(rng, patients=40):
    """Rare levels and flags at some or all of a patient's visits, and missing cells."""
    ids = rng.permutation(np.repeat(np.arange(patients), rng.integers(1, 7, patients)))

    def of_few(most):
        theirs = np.isin(ids, rng.choice(patients, rng.integers(0, most), replace=False))
        return theirs & (rng.random(len(ids)) < rng.choice([0.6, 1]))

    table = pd.DataFrame({"id": ids, "ward": rng.choice(["east", "west"], len(ids))})
    for level in ("north", "south"):
        table.loc[of_few(8), "ward"] = level
    table["hiv"] = rng.binomial(1, 0.4, patients)[ids]
    table["dialysis"] = of_few(10).astype(int)
    table["treated"] = table["hiv"] ^ of_few(8).astype(int)
    for name in ("age", "own"):
        table[name] = np.where(of_few(4), np.nan, rng.normal(60, 10, len(ids)))
    return table.assign(y=rng.normal(size=len(ids)))


def shows_a_patient(cohort, table, rows):
    x = [pd.get_dummies(cohort.labels_on(name, rows).codes) for name in FLAGS]
    return bool(confined_groups(np.hstack(x), table["id"].to_numpy()[rows]))


def test_no_cohort_or_part_shows_a_patient_or_divides_one():
    moves = left_out = 0
    for seed in range(24):
        rng = np.random.default_rng(seed)
        table = awkward_visits(rng)
        ids, cohort = table["id"].to_numpy(), cohort_of(study_table(table))
        used, is_complete = ids[cohort.rows], table.notna().all(axis=1).to_numpy()
        assert list(cohort.rows) == list(np.flatnonzero(is_complete & np.isin(ids, used)))
        assert len(set(used) & set(ids[~is_complete])) not in (1, 2)
        assert not shows_a_patient(cohort, table, cohort.rows)
        left_out += cohort.has_left_rows_out

        drawn = (rng.random(40) < 0.5)[used]
        held_out = guarded_split(cohort, drawn, key=str(seed))
        assert not set(used[held_out]) & set(used[~held_out])
        for part in filter(np.any, (held_out, ~held_out)):
            assert len(set(used[part])) >= 10
            assert not shows_a_patient(cohort, table, cohort.rows[part])
        moves += held_out.any() and any(held_out != drawn)

        fewer = narrowed_cohort(study_table(table, predictors=[*FLAGS, "age"]), cohort)
        assert len(set(ids[np.setxor1d(fewer.rows, cohort.rows)])) not in (1, 2)
        assert not shows_a_patient(fewer, table, fewer.rows)
    assert min(moves, left_out) > 6


def test_no_described_count_rests_on_one_or_two_patients():
    hidden = 0
    for seed in range(16):
        table = awkward_visits(np.random.default_rng(seed))
        description, cohort = described(table), cohort_of(study_table(table))
        used = table.iloc[cohort.rows]
        assert (description["rows"], description["patients"]) == (len(used), used["id"].nunique())
        for name in set(FLAGS) - cohort.masked:
            by_level = used.groupby(used[name].astype(str))["id"]
            assert description["levels"][name] == by_level.size().to_dict()
            assert by_level.nunique().min() >= FEWEST
        blank = table.isna().assign(any=lambda cells: cells.any(axis=1))
        counts = description["missing"] | {"any": description["rows_dropped"]}
        for name in ("age", "own", "any"):
            is_told = table["id"][blank[name]].nunique() >= FEWEST
            assert (counts.get(name) or 0) == is_told * blank[name].sum()
            hidden += not is_told and blank[name].sum() >= FEWEST
    assert hidden > 4


def test_rare_levels_are_masked_by_their_patients_and_not_their_rows():
    table = visits()["a"]
    table.loc[:79, "ward"] = MARKER + table["id"]
    description = described(table)
    assert MARKER not in json.dumps(description)
    assert sum(description["levels"]["ward"].values()) == len(table)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("patients", "is_few"), [(1, True), (2, True), (3, False)])
def test_events_are_counted_by_patient(family, patients, is_few):
    table = visits()["a"]
    table["y"] = (
        (table.index < 4 * patients) * (table.index % 4) // (2 if family == "binomial" else 1)
    )
    cohort = cohort_of(study_table(table, family=family))
    assert has_few_events(cohort, cohort.rows) == is_few


@pytest.mark.parametrize(("patients", "is_few"), [(2, True), (4, False)])
def test_weights_and_decided_rows_are_counted_by_patient(patients, is_few):
    table = visits("binomial")["a"]
    theirs = table.index < 4 * patients
    cohort = cohort_of(study_table(table, family="binomial"))

    def part(y):
        x, offset = 1.0 * theirs[:, None], np.zeros(len(y))
        return Sample.of(FAMILIES["binomial"], x, 1.0 * y, offset, has_intercept=True)

    point = np.array([30.0])
    only_theirs = part(theirs & (table.index % 2 == 0))
    assert rests_on_few(cohort, cohort.rows, only_theirs, only_theirs.predict(point)) == is_few
    separated = part(theirs | (table.index % 3 == 0))
    counts = decided_counts(
        cohort,
        FittedPart(cohort.rows, separated, separated, point, separated.predict(point), False),
    )
    assert counts == (None if is_few else (0, 4 * patients))


def test_measurements_that_differ_in_one_patients_rows_single_that_patient_out():
    tables = visits()
    table = tables["a"]
    table["x2"] = table["x1"] + (table["id"] == "P7") * table.index
    results = fit(tables, cluster="id", always_include=["x1", "x2"])
    assert any("'a'" in each and "single out a patient" in each for each in results.warnings)


def test_the_limits_on_rows_and_terms_count_patients():
    tables = visits(patients=(11, 70), each=12)
    keys = {"cluster": "id", "always_include": ["x0", "x1", "ward"]}
    assert any("allows 3 terms" in each for each in fit(tables, **keys).warnings)
    results = fit(tables, policy={"min_rows": 12}, **keys)
    assert any("names fewer than the 12 patients" in each for each in results.warnings)


def test_codes_and_far_values_need_patients_and_see_every_visit():
    table = visits()["a"]
    later = table.index % 4 > 0
    table["visit"] = table.index % 4 + 1
    table["grade"] = np.where(later & (table.index < 8), 5, table.index % 2 + 1)
    table["age"] = np.where(later & (table.index < 8), 999, 40 + table.index % 37)
    table["sbp"] = np.where(later & (table.index < 12), 999, 110 + table.index % 41)
    description = described(table)
    assert description["codes"] == {"visit": [1, 2, 3, 4], "grade": [1, 2]}
    assert description["far_values"] == {"age": [], "sbp": [999]}
    assert "constant" not in description["notices"]


def test_a_patient_with_many_rows_does_not_set_a_magnitude():
    table = visits(patients=[200], each=1)["a"].assign(x0=lambda t: 50 + t.index % 21 + 0.5)
    table.loc[:79, ["id", "x0"]] = ["P0", 70.5]
    other = table.assign(x0=table["x0"].mask(table["id"] == "P0", 5000.5))
    assert described(table)["magnitudes"]["x0"] == described(other)["magnitudes"]["x0"]


def test_rows_with_no_identifier_are_incomplete_and_vouch_for_no_label():
    table = visits("binomial")["a"].astype({"y": str})
    table.loc[:19, "id"] = [None, "NA", "?", "Unknown"] * 5
    table.loc[:27, ["ward", "y"]] = MARKER
    description = described(table, family="binomial", event="1")
    assert (description["rows_dropped"], description["missing"]) == (20, {"id": 20})
    assert description["notices"]["read_as_missing"] == ["id"]
    assert MARKER not in json.dumps(description)


@pytest.mark.parametrize(
    "keys",
    [
        {"categorical": ["id"], "missing_values": {"id": [0]}, "penalty": {"tuning_site": "b"}},
        {"always_include": ["id"]},
        {"reference": {"id": "x"}},
    ],
)
def test_no_identifier_leaves_a_site(distsi, tmp_path, keys):
    tables = {s: t.assign(id=MARKER + t["id"], copy=MARKER + t["id"]) for s, t in visits().items()}
    # A patient with enough rows to be named as a lost level, and a site with few to a level.
    tables["a"].loc[:39, ["id", "x1"]] = [MARKER, np.nan]
    tables["b"] = tables["b"][:140]
    study = write_study(tmp_path, tables, cluster="id", **keys)
    outcome = distsi("run", study, "--site-logs", tmp_path / "logs", "--out", tmp_path / "out")
    assert outcome.code == (2 if keys.keys() & {"always_include", "reference"} else 0)
    files = [*tmp_path.glob("logs/*.sent.log"), *tmp_path.glob("out/*.*")]
    sent = b"".join([(outcome.out + outcome.err).encode(), *(file.read_bytes() for file in files)])
    assert outcome.code or len(files) > 3
    assert MARKER.lower().encode() not in sent.lower()


def test_nothing_that_is_sent_depends_on_what_the_identifiers_are():
    tables = visits("binomial")
    numbered = {s: t.assign(id=7391 - t.index // 4) for s, t in tables.items()}
    keys = {"family": "binomial", "cluster": "id", "missing_values": [7391, 9999, "P7"]}
    assert converse(tables, **keys) == converse(numbered, **keys)


def test_a_second_number_for_the_patient_is_no_predictor():
    table = visits()["a"].assign(chart=lambda t: 500 + t.index // 4, age=lambda t: t.index // 8)
    description = described(table)
    assert description["notices"] == {"identifier": ["chart"]}
    assert "age" in description["columns"]


def test_a_study_cannot_drop_a_patient_by_identifier():
    table = visits()["a"]
    for marker in ("P7", "P7000", 17):
        with pytest.raises(InputError, match="only the usual codes"):
            fit({"a": table}, cluster="id", missing_values={"id": [marker]})
    table["id"] = table.index // 4 - 3
    assert described(table, missing_values=[0])["patients"] == 60
    assert described(table, missing_values={"id": [0]})["patients"] == 59


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_long_identifiers_keep_every_digit(tmp_path, suffix):
    tables = {s: t.assign(id=10**18 + t.index // 4) for s, t in visits().items()}
    for site, table in tables.items():
        getattr(table, f"to_{suffix}")(tmp_path / f"{site}.{suffix}", index=False)
    sites = {site: f"{site}.{suffix}" for site in tables}
    results = analyze(load_study(write_study(tmp_path, {}, sites=sites, cluster="id")))
    assert distance(results.table, fit(visits(), cluster="id").table) < 1e-9
    with pytest.raises(InputError, match="their last digits are lost"):
        fit({"a": tables["a"].astype({"id": float})}, cluster="id")


@pytest.mark.parametrize(
    ("spellings", "notice"), [(["0117", "117"], "merged_numerals"), (["a1", "A1"], "merged_case")]
)
def test_two_spellings_are_one_patient_unless_they_are_exact(spellings, notice):
    table = visits()["a"]
    table.loc[:7, "id"] = spellings * 4
    merged, exact = described(table), described(table, exact_levels=["id"])
    assert (merged["patients"], merged["notices"][notice]) == (59, ["id"])
    assert (exact["patients"], exact["notices"]) == (60, {})


@pytest.mark.parametrize(
    ("ids", "policy", "cause"),
    [
        (lambda t: "st mary", {}, "not a ward or a hospital"),
        (lambda t: t.index % 5, {}, "not a ward or a hospital"),
        (lambda t: np.nan, {}, "names fewer than the 10 patients"),
        (lambda t: np.maximum(t.index - 200, 0), {}, "stands for an unknown patient"),
        (None, {}, "no column 'id', which `cluster` names"),
        (lambda t: t["id"], {"columns": ["x0", "y"]}, "does not allow 'id' under `cluster`"),
    ],
)
def test_a_column_that_cannot_be_the_patients_is_refused_with_the_cause(ids, policy, cause):
    table = visits()["a"]
    with pytest.raises(InputError, match=cause):
        fit(
            {"a": table.assign(id=ids) if ids else table.drop(columns="id")},
            cluster="id",
            policy=policy,
        )


@pytest.mark.parametrize(
    ("patients", "each", "warning"),
    [
        ((12, 70), 25, "At 'a', `cluster` gives under 40 patients"),
        ((15, 20), 4, "`cluster` gives only 35 patients in all"),
        ((60, 70), 1, "`cluster` gives each row that is used a patient of its own"),
    ],
)
def test_a_doubtful_cluster_column_gets_a_warning(patients, each, warning):
    warnings = fit(visits(patients=patients, each=each), cluster="id", holdout=0.5).warnings
    assert sum(each.startswith(warning) for each in warnings) == 1


def test_the_warnings_of_repeats_point_to_cluster_which_silences_them():
    copied = {site: table.loc[table.index // 4 * 4] for site, table in visits().items()}
    assert sum("under `cluster`" in each for each in fit(copied).warnings) == 2
    assert not any("`cluster`" in each for each in fit(copied, cluster="id").warnings)
