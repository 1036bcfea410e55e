"""No two counts or sums of a site differ by one or two patients, whatever the seed and share."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

from distsi_flower import InputError
from distsi_flower.protocol.messages import REPLIES
from distsi_flower.site.split import held_out_rows
from support import converse, fit, hospitals

FEWEST = 3


def sums(rounds, site="a"):
    """The model's terms, and by part the X'X and X'y that a Gaussian reply implies."""
    request, replies = rounds[-1]
    parts = REPLIES.validate_json(replies[site]).parts
    names = [request.plan.terms[j].name for j in request.model + request.others]
    return names, {
        role: (part.information_matrix, part.information_matrix @ part.point + part.score)
        for role, part in parts.items()
    }


def test_neither_the_counts_nor_a_second_seed_show_a_dialysis_patient():
    rng = np.random.default_rng(0)
    tables = {
        site: pd.DataFrame(
            {
                "age": rng.integers(30, 90, 60),
                "hiv": rng.binomial(1, 0.4, 60),
                "dialysis": [1] * 6 + [0] * 54,
                "y": rng.integers(100, 170, 60),
            }
        )
        for site in "ab"
    }
    a = tables["a"]
    for keys in [{"seed": seed} for seed in range(41)] + [{"holdout": 0}, {"holdout": 0.6}]:
        rounds = converse(tables, intercept="none", always_include=list(a)[:3], **keys)
        names, parts = sums(rounds)
        gram, moments = map(sum, zip(*parts.values(), strict=True))
        counts = json.loads(rounds[0][1]["a"])["table"]["levels"]
        assert gram[2, 2] == counts["hiv"]["1"]
        assert gram == pytest.approx((a[names].T @ a[names]).to_numpy())
        assert moments == pytest.approx((a[names].T @ a["y"]).to_numpy())
        assert all(each[1, 1] in (0, 3, 6) for each, _ in parts.values())


def awkward_table(rng, rows):
    """Rare levels, a rare flag, two flags that nearly copy each other, and missing cells."""
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, rows),
            "ward": rng.choice(["east", "west"], rows),
            "hiv": rng.binomial(1, 0.4, rows),
            "dialysis": np.arange(rows) < rng.integers(1, 9),
        }
    ).astype({"dialysis": int})
    for level in ("north", "south"):
        table.loc[rng.choice(rows, rng.integers(0, 7), replace=False), "ward"] = level
    table["treated"] = table["hiv"] ^ (rng.permutation(rows) < rng.integers(1, 7)).astype(int)
    table["own"] = np.where(rng.permutation(rows) < rng.integers(0, 4), np.nan, table["age"] % 1)
    table.loc[rng.choice(rows, rng.integers(0, 3), replace=False), "age"] = np.nan
    # The binary digits of a sum of these say exactly who is in it.
    return table.assign(one=1.0, y=2.0 ** np.arange(rows))


def members(total, rows):
    return frozenset(i for i in range(rows) if round(total) >> i & 1)


def shows_a_patient(table, who):
    """Whether some combination of the indicators is confined to one or two of these patients."""
    x = pd.get_dummies(table.loc[sorted(who), ["ward", "hiv", "dialysis", "treated"]], dtype=int)
    each = np.einsum("ij,ik->ijk", x, x)
    first, second = np.triu_indices(len(x), 1)
    rank = partial(np.linalg.matrix_rank, hermitian=True)
    return bool(np.any(rank(each.sum(0) - each[first] - each[second]) < rank(each.sum(0))))


@pytest.mark.parametrize("seed", range(25))
def test_every_sum_is_of_one_cohort_or_of_a_part_that_shows_no_patient(seed):
    rng, rows = np.random.default_rng(seed), 40
    table = awkward_table(rng, rows)
    other = awkward_table(np.random.default_rng(0), rows).drop(columns="own")
    keys = {"intercept": "none", "always_include": "one", "penalty": {"multiplier": 1e3}}
    cohorts = set()
    for draw, holdout in enumerate([0, 0.25, 0.25, 0.4, 0.5, 0.5, 0.7]):
        rounds = converse({"a": table, "b": other}, seed=draw, holdout=holdout, **keys)
        parts = [members(moments[0], rows) for _, moments in sums(rounds)[1].values()]
        cohorts.add(cohort := frozenset().union(*parts))
        assert sum(map(len, parts)) == len(cohort)
        assert not any(shows_a_patient(table, part) for part in parts)

    assert len(cohorts) == 1
    first, second = (json.loads(replies["a"])["table"] for _, replies in rounds[:2])
    used = table.loc[sorted(cohort)]
    assert second["rows"] == len(cohort)
    for column, counts in second["levels"].items():
        if column != "one":
            assert counts == used[column].astype(str).value_counts().to_dict()
    if abs(first["rows"] - second["rows"]) < FEWEST:
        assert second["levels"] == first["levels"]


def test_a_part_with_one_or_two_events_is_not_withheld_but_joined():
    table = hospitals("binomial")["a"].assign(y=lambda table: table.index < 6)
    events = set()
    for seed in range(20):
        rounds = converse({"a": table}, family="binomial", always_include="x0", seed=seed)
        plan, selection = rounds[1][0].plan, json.loads(rounds[1][1]["a"])
        events.add(held := held_out_rows(plan, "a", 260)[:6].sum())
        expected = {0: {"selecting": 195}, 3: {"selecting": 195, "held_out": 65}}
        assert selection["rows"] == expected.get(held, {"selecting": 260})
    assert events >= {0, 1, 2, 3}


def test_only_the_patients_at_a_rare_level_move_and_the_methods_say_so(tmp_path):
    tables = hospitals()
    tables["a"].loc[:4, "ward"] = "annex"
    moves = set()
    for seed in range(25):
        rounds = converse(tables, seed=seed)
        held = held_out_rows(rounds[1][0].plan, "a", 260)[:5].sum()
        selection = json.loads(rounds[1][1]["a"])
        assert selection["rows"]["held_out"] == 65 - (held if held < 5 else 0)
        assert selection.get("has_moved_rows", False) == (0 < held < 5)
        moves.add(held)
    assert moves >= {0, 1, 2}
    fit(tables, seed=seed, holdout=0.5).save(tmp_path)
    assert "were then moved between the two parts" in (tmp_path / "report.html").read_text()


def test_copies_of_a_row_count_as_one_patient():
    tables = hospitals("binomial")
    tables["a"].loc[0, ["ward", "y"]] = ["isolation", 1]
    copied = tables | {"a": pd.concat([tables["a"][:1]] * 3 + [tables["a"]], ignore_index=True)}
    rounds = converse(copied, family="binomial", always_include="ward")
    assert not any(b"isolation" in replies["a"] for _, replies in rounds)
    assert json.loads(rounds[0][1]["a"])["table"]["rows"] == 259

    one_event = copied["a"].assign(y=copied["a"].index < 4, ward="east")
    with pytest.raises(InputError, match="varies in too few patients"):
        converse({"a": one_event}, family="binomial")


def test_different_patients_with_equal_coarse_rows_are_not_copies():
    table = pd.DataFrame({"sex": [0, 1] * 30, "ward": ["annex"] * 8 + ["east"] * 52})
    table["y"] = np.arange(60) % 4 == 0
    described = json.loads(converse({"a": table}, family="binomial")[0][1]["a"])["table"]
    assert described["levels"]["ward"] == {"annex": 8, "east": 52}
