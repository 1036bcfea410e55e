"""Any mix of the study's keys, on awkward data, gives a result or one of our own errors."""

import re

import pytest

from distsi_flower import DistSIError, Study, analyze
from random_studies import KEYS, random_study
from support import methods_of

SEEDS = range(100)


def test_every_key_is_drawn():
    """A new key needs a line in `random_studies.KEYS`."""
    assert {*KEYS, "outcome", "family", "sites"} == set(Study.model_fields)
    assert {key for seed in SEEDS for key in random_study(seed)[1]} >= set(KEYS)


def gives_a_result(seed):
    tables, keys, policy = random_study(seed)
    try:
        results = analyze(tables, policy=policy, **keys)
    except DistSIError as error:
        # A site turns any other exception into a refusal that says so.
        if re.search("unexpected|malformed|The reply of site", str(error)):
            pytest.fail(f"Seed {seed}: {error}")
        return False
    table = results.table
    numbers = table[table["status"].isin(["ok", "unreliable"])]
    assert (numbers["lower"] < numbers["upper"]).all(), seed
    assert numbers["p_value"].between(0, 1).all(), seed
    assert table.drop(numbers.index)["estimate"].isna().all(), seed
    shown = results.summary() + methods_of(results)
    assert not re.search(r"\b(nan|None)\b", shown), seed
    return True


@pytest.mark.parametrize(
    "seeds", [SEEDS, pytest.param(range(100, 700), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_a_random_study_gives_a_result_or_one_of_our_errors(seeds):
    assert sum(map(gives_a_result, seeds)) > 2 * len(seeds) / 3
