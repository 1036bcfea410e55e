"""Analyses that ask for sums of their own, on several models and in shared rounds."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from distsi_flower import FederationError, Study
from distsi_flower.analyses.base import Analysis
from distsi_flower.centre import analysis_rounds
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.sources import frame_source
from distsi_flower.methods.answers import BySite, Totals
from distsi_flower.protocol.messages import AskedSum
from distsi_flower.results.study import record_of
from distsi_flower.settings.policy import Policy
from distsi_flower.site.site import Site
from distsi_flower.site.sums.likelihood import LikelihoodSum
from support import SECURE, converse, fit, hospitals, statsmodels_fit

FIXED = {"predictors": ["x0", "x1"], "always_include": ["x0", "x1"]}


class Crude(Analysis[list[float]]):
    """Each term's slope with no other in the model, which one round gives for a linear model."""

    key = "crude"
    title = "Crude slopes"
    numbers = list[float]
    sums = (LikelihoodSum,)
    point = 0.0

    def run(self, findings):
        query = findings.query(LikelihoodSum())
        answers = yield [replace(query, model=(j,), point=(self.point,)) for j in query.model]
        self.kinds_seen = {type(each) for each in answers}
        return [
            sum(e.score[0] for e in each.expansions)
            / sum(e.information[0, 0] for e in each.expansions)
            for each in answers
        ]

    def section(self, numbers, record):
        return None


class Twice(Crude):
    key = "twice"

    def run(self, findings):
        return (yield from super().run(findings)) + (yield from super().run(findings))


@pytest.fixture
def use(monkeypatch):
    return lambda *analyses: monkeypatch.setattr(analysis_rounds, "ANALYSES", analyses)


@pytest.mark.parametrize(("keys", "kind"), [({}, BySite), (SECURE, Totals)])
def test_analyses_and_their_models_share_rounds(use, keys, kind):
    tables, crude = hospitals(), Crude()
    alone = fit(tables, **FIXED, **keys).rounds
    use(crude, Twice())
    record = record_of(fit(tables, **FIXED, **keys))
    expected = [
        statsmodels_fit(list(tables.values()), [x], "gaussian").iloc[0, 0] for x in ("x0", "x1")
    ]
    np.testing.assert_allclose([*record.crude, *record.twice], expected * 3)
    assert (record.rounds, crude.kinds_seen) == (alone + 2, {kind})


@pytest.mark.parametrize("keys", [{}, SECURE])
def test_a_site_that_declines_costs_the_analysis_and_not_the_study(use, keys):
    tables, far_out = hospitals("poisson"), Crude()
    far_out.point, expected = 30.0, fit(tables, "poisson", **FIXED, **keys)
    use(far_out)
    results = fit(tables, "poisson", **FIXED, **keys)
    pd.testing.assert_frame_equal(results.table, expected.table)
    (warning,) = set(results.warnings) - set(expected.warnings)
    assert "lack the section “Crude slopes”" in warning
    assert "would rest on too few" in warning


def run(change):
    """Run a study in which `change` edits each reply of site b."""
    tables = hospitals()
    sites = {name: Site(name, frame_source(table)) for name, table in tables.items()}
    coordinator = Coordinator(
        Study(outcome="y", family="gaussian", sites=list(tables), **FIXED), tuple(tables)
    )
    while coordinator.request:
        replies = {s: json.loads(sites[s].answer(coordinator.request.encode())) for s in sites}
        change(replies["b"])
        coordinator.receive({site: json.dumps(reply).encode() for site, reply in replies.items()})
    return coordinator.record


def test_an_older_site_costs_the_analysis_and_not_the_study(use):
    use(Crude())
    record = run(lambda reply: "features" in reply and reply["features"].remove("compute"))
    assert (len(record.coefficients), record.model_extra) == (2, {})
    assert "at 'b' is too old for it" in " ".join(record.warnings)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda sums: sums.pop(), "another number of models"),
        (lambda sums: sums[1].clear(), "lacks the sum `likelihood`"),
        (lambda sums: sums[0].update(trend={}), "not asked for"),
        (
            lambda sums: sums[0]["likelihood"]["parts"]["held_out"].update(
                point=[0, 0], score=[0, 0], information=[1, 0, 1]
            ),
            "wrong number",
        ),
    ],
)
def test_each_model_of_a_reply_is_checked(use, change, complaint):
    use(Crude())
    with pytest.raises(FederationError, match=f"'b'.*{complaint}"):
        run(lambda reply: "sums" in reply and change(reply["sums"]))


def test_each_model_of_a_request_counts_as_a_round(use):
    use(Crude())
    tables = hospitals()
    request, _ = converse(tables, **FIXED)[-1]
    for most, kind in ((2, "computed"), (1, "refusal")):
        site = Site("a", frame_source(tables["a"]), Policy(max_rounds=most))
        assert json.loads(site.answer(request.encode()))["kind"] == kind


@pytest.mark.parametrize(
    ("keys", "name", "fault"),
    [
        ({}, "guards", "this release lacks"),
        ({}, "trend", "model of times"),
        ({}, "score_squares", "joint plan"),
        ({}, "likelihood", "repeats a term or a sum"),
        (SECURE, "moments", "cannot be masked"),
    ],
)
def test_a_site_refuses_a_sum_that_is_not_for_its_plan(use, keys, name, fault):
    use(Crude())
    tables = hospitals()
    request, _ = converse(tables, **FIXED, **keys)[-1]
    query = request.queries[0]
    query = query.model_copy(update={"sums": (*query.sums, AskedSum(name=name, arguments={}))})
    changed = request.model_copy(update={"queries": (query,)}).encode()
    assert fault in json.loads(Site("a", frame_source(tables["a"])).answer(changed))["reason"]
