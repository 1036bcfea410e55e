"""The guards on what `method: robust` adds to a site's summaries."""

import json

import numpy as np
import pandas as pd
import pytest

from distsi_flower.data.sources import frame_source
from distsi_flower.protocol.summaries import packed, unpacked
from distsi_flower.site.site import Site
from support import converse, fit, hospitals

KEYS = {"method": "robust", "always_include": ["x0", "x1", "ward"]}


def last_round(tables, **keys):
    request, replies = converse(tables, **KEYS | keys)[-1]
    return request, json.loads(replies["a"])


def answer(table, request, **changes):
    """Site a's reply, when these keys of the request's extra are changed."""
    changed = request.model_copy(update={"extra": request.extra | json.loads(json.dumps(changes))})
    return json.loads(Site("a", frame_source(table)).answer(changed.encode()))


def test_a_block_is_sent_only_for_the_terms_of_one_column():
    tables = hospitals()
    request, reply = last_round(tables)
    assert [len(block) for block in reply["extra"]["blocks"]] == [3]
    everything = tuple(range(len(request.model)))
    refusal = answer(tables["a"], request, groups=(everything,), weights=())
    assert refusal["kind"] == "refusal"
    assert "terms from different columns" in json.dumps(refusal)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_inverse_that_no_pooled_fit_could_give_is_not_used(family):
    # Alone, a site has all the information, which is the most that it can have.
    table = hospitals(family)["a"].assign(x0=lambda table: 1e6 * table["x0"])
    request, reply = last_round({"a": table}, family=family)
    inverse = unpacked(request.extra["inverse"])
    assert answer(table, request, inverse=packed(inverse)) == reply
    indefinite = inverse.copy()
    indefinite[0, 0] *= -1
    for wrong in (10 * inverse, 1e300 * inverse, indefinite):
        assert (
            "does not fit its own rows" in answer(table, request, inverse=packed(wrong))["reason"]
        )
        blocks_only = answer(table, request, inverse=packed(wrong), coefficients=(), weights=())
        assert (blocks_only["kind"], blocks_only.get("extra")) == ("summaries", None)


def sits_out_for_its_variance(results):
    return any(
        "'a'" in each and "variance would rest on too few" in each for each in results.warnings
    )


def test_no_variance_is_sent_that_rests_on_one_patients_residual():
    tables = hospitals()
    assert not sits_out_for_its_variance(fit(tables, **KEYS))
    tables["a"].loc[7, "y"] = 99
    assert sits_out_for_its_variance(fit(tables, **KEYS))


def test_a_clusters_residuals_count_as_they_add_up():
    tables = {site: table.assign(id=table.index) for site, table in hospitals().items()}
    tables["a"].loc[:24, "y"] += 1.5
    assert not sits_out_for_its_variance(fit(tables, cluster="id", **KEYS))
    tables["a"].loc[:24, "id"] = 0
    assert sits_out_for_its_variance(fit(tables, cluster="id", **KEYS))


def test_counts_of_patients_are_coarse_and_hidden_when_few():
    tables = hospitals()
    request, reply = last_round(tables)
    assert set(reply["extra"]["patients"]) <= {16, 32, 64, 128}

    def on_x1(table):
        place = [request.plan.terms[j].name for j in request.model].index("x1")
        return answer(table, request)["extra"]["patients"][place]

    far = tables["a"].copy()
    far.loc[7, ["x1", "y"]] = far.loc[7, ["x1", "y"]] + [10, 0]
    assert on_x1(far) is None


def test_copies_of_a_row_count_once_behind_a_variance():
    tables = hospitals()
    copied = {site: pd.concat([table] * 8, ignore_index=True) for site, table in tables.items()}
    keys = {"holdout_sites": ["a"], "predictors": KEYS["always_include"]}
    counts = [last_round(each, **keys)[1]["extra"]["patients"] for each in (tables, copied)]
    assert np.abs(np.log2(counts[0]) - np.log2(counts[1])).max() <= 1


def test_the_share_is_of_patients_and_each_part_has_enough_of_them():
    tables = {s: t.assign(id=np.sqrt(10 * t.index).astype(int)) for s, t in hospitals().items()}
    patients = tables["a"]["id"].nunique()
    selecting = last_round(tables, cluster="id")[1]["extra"]["share"] * patients
    assert selecting == pytest.approx(patients - round(patients / 4))
    assert last_round(tables, cluster="id", holdout=0.17)[1]["extra"]["share"] == 0
