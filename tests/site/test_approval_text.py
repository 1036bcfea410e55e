"""What a data manager reads: it lists all that is sent, and no name can write a line of it."""

import json
import re
from pathlib import Path

import pytest
import yaml
from pydantic import BaseModel

from distsi_flower import Study
from distsi_flower.cli.site_approval import numbers_sent
from distsi_flower.federation.settings import SiteSettings
from distsi_flower.protocol.messages import REPLIES, Describe, Masked, Selection
from distsi_flower.protocol.released import contents_of
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.sums import sum_named
from support import SURVIVAL, converse, hospitals, shapes_of, with_start_stop

# For each phrase of the text, the fields of the replies that it stands for.
ALWAYS_SAID = {
    "columns' names": "TableDescription.columns TableDescription.zero_one",
    "outcome's labels": "TableDescription.non_events",
    "rows used and dropped": "TableDescription.rows TableDescription.rows_dropped "
    "TableDescription.has_enough_rows",
    "count at each level": "TableDescription.levels",
    "counts of missing cells": "TableDescription.missing TableDescription.filled",
    "under 3 patients": "TableDescription.min_patients",
    "typical value and spread": "TableDescription.magnitudes",
    "its codes": "TableDescription.codes",
    "far from the rest": "TableDescription.far_values",
    "level that is lost": "TableDescription.lost_levels",
    "match nothing": "TableDescription.unused_markers",
    "copy each other": "TableDescription.copies",
    "notices": "TableDescription.notices",
}
SAID_IF_POSSIBLE = {
    "left patients out": "Selection.masked Selection.left_out_for Selection.has_left_rows_out "
    "Description.enrolment",
    "predicts the outcome perfectly": "PartSummaryMessage.decided Masked.decided",
    "rows, patients and events": "Masked.counts",
    "Pearson statistic": "PartSummaryMessage.pearson Masked.pearson",
    "Exact sums": "PartSummaryMessage.point",
}
SAID_IF_SENT = {
    "patients behind those rows": "TableDescription.patients",
    "number of events": "TableDescription.events MomentsReply.events",
    "typical follow-up": "TableDescription.follow_up",
    "each condition leaves out": "TableDescription.excluded",
    "Coarse quantiles": "TableDescription.quantiles TableDescription.rough_medians "
    "TableDescription.skewed_splines",
    "size of the penalty": "Tuned.multiplier",
    "Public keys": "Selection.run_key Masked.next_key Enrolment.run_key",
    "Exact counts, in a mask": "Masked.flow Masked.failed Masked.missing Masked.outcome "
    "Masked.cells Masked.crossed Masked.apart Masked.withholding Masked.withheld",
    "and of its squares": "Masked.columns",
    "your own estimate": "Masked.unmasked",
    "rows in each part": "Selection.rows Selection.withheld Selection.has_moved_rows",
    "most terms": "Selection.max_terms",
    "mean and standard deviation": "MomentsReply.columns",
    "a Lasso chooses": "Selection.terms",
    "coefficients and subgradient": "PartSummaryMessage.lasso",
    "your own fit": "request.point PartSummaryMessage.mle_is_absent",
    "the number of rows, the score": "PartSummaryMessage.rows PartSummaryMessage.score "
    "Masked.rows Masked.score",
    "gain in log-likelihood": "PartSummaryMessage.loglik_ratio Masked.loglik_ratio",
    "information matrix": "PartSummaryMessage.information Masked.information",
    "a window": "WindowsReply.windows",
    "one for each term": "InfluencesReply.variances InfluencesReply.blocks",
    "patients behind its variance": "InfluencesReply.patients SandwichReply.fourths Masked.fourths",
    "two margins": "InfluencesReply.margins",
    "share of your patients": "InfluencesReply.share",
    "squared scores": "ScoreSquaresReply.squares Masked.squares",
    "each pair of the model's terms": "SandwichReply.sandwich Masked.sandwich",
    "every candidate with each": "SandwichReply.cross Masked.cross",
    "proportional hazards": "TrendReply.score TrendReply.cross TrendReply.information Masked.trend",
    "inside a mask": "Masked.numbers",
}
NO_DATA = {"protocol", "kind", "stamp", "features"}
CONTAINERS = {"table", "parts"}
SUMS = {"moments", "extra", "trend"}


def fields_in(record):
    for key, value in record:
        if key in CONTAINERS and value:
            for each in value.values() if isinstance(value, dict) else [value]:
                yield from fields_in(each)
        elif (
            key not in NO_DATA | SUMS
            and (isinstance(value, BaseModel) or value)
            and value != (0, 0)
        ):
            yield f"{type(record).__name__}.{key}"


def fields_sent(site, rounds):
    for request, replies in rounds:
        if site not in replies:
            continue
        yield from fields_in(reply := REPLIES.validate_json(replies[site]))
        sums = {"moments": reply.moments} if getattr(reply, "moments", None) else {}
        if isinstance(reply, Selection) and reply.selects:
            yield "Selection.terms"  # Even if it chose none.
        elif getattr(reply, "enrolment", None):
            yield "Enrolment.run_key"
        elif isinstance(reply, Masked):
            for name, shapes in shapes_of(request)[0].items():
                fields = shapes["parts"]["whole"] if name == "likelihood" else shapes
                yield from (f"Masked.{'trend' if name == 'trend' else key}" for key in fields)
        elif reply.kind == "summaries":
            (sums,) = contents_of(reply, request)
            yield from ["request.point"] if request.point is None else []
        for name, content in sums.items():
            yield from fields_in(sum_named(name).reply.model_validate(content))


ROLES = {"holdout_sites": ["b"], "penalty": {"tuning_site": "c"}}
JOINT, SECURE = {"selection": "joint"}, {"selection": "joint", "secure_sums": True}


@pytest.mark.parametrize(
    "keys",
    [
        {"family": "gaussian", "method": "mle", **ROLES},
        {"family": "poisson", "method": "paper"},
        {"family": "binomial", "method": "window", **ROLES},
        {"family": "binomial", "method": "robust", **ROLES},
        {"family": "gaussian", **JOINT},
        {"family": "binomial", **SECURE},
        {"family": "binomial", **SECURE, "policy": {"trust_secure_sums": True}},
        SURVIVAL,
        {"family": "cox", "time": "stop", "exclude": ["start", "dose"], **SECURE},
    ],
)
def test_the_text_lists_every_number_that_a_run_sends_and_no_other(keys):
    keys, always = dict(keys), ALWAYS_SAID
    policy = Policy(**keys.pop("policy", {}))
    if policy.trust_secure_sums:
        always = {
            phrase: own for phrase, own in always.items() if not re.search("count|rows", phrase)
        }
        always["name of each level"] = "TableDescription.levels TableDescription.has_enough_rows"
        always["No count"] = "TableDescription.keeps_counts"
    is_cox = keys["family"] == "cox"
    tables = with_start_stop(hospitals("binomial")) if is_cox else hospitals(keys["family"])
    rounds, study = converse(tables, policy, **keys), Study(outcome="y", sites=list(tables), **keys)
    phrases = always | SAID_IF_POSSIBLE | SAID_IF_SENT
    phrase_of = {field: phrase for phrase in phrases for field in phrases[phrase].split()}
    for site in tables:
        text = " ".join(
            numbers_sent(study, site, SiteSettings(data=Path("table.csv"), policy=policy))
        )
        sent = set(fields_sent(site, rounds))
        assert sent <= phrase_of.keys(), "Word the new field for the data manager, and above."
        due = {phrase_of[field] for field in sent}
        assert {phrase for phrase in due | always.keys() if phrase not in text} == set(), site
        assert {phrase for phrase in SAID_IF_SENT if phrase in text} <= due, site


FORGED = "x\n- Forged\r\x1b[2J\x9b\u202e\u2028[bold]" + " " * 90 + "z"


def assert_harmless(*texts):
    lines = "\n".join(texts).split("\n")
    assert any("Forged" in line for line in lines)
    assert [line for line in lines if line.startswith("- Forged") or not line.isprintable()] == []


@pytest.fixture
def joined(distsi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = hospitals("binomial", rows=[200], columns=2)["a"]
    table = table.assign(ward=table["ward"].replace("west", FORGED)).rename(columns={"x1": FORGED})
    table.to_csv("a.csv", index=False, quoting=1)
    distsi("federation", "init", "a")
    distsi("site", "join", "federation/invitations/a.yaml", "--data", "a.csv")


@pytest.mark.usefixtures("joined")
@pytest.mark.parametrize(
    "keys",
    [
        {"outcome": FORGED, "event": [FORGED], "missing_values": {FORGED: [FORGED]}},
        {"where": {"ward": [FORGED]}, "splines": {FORGED: 3}, "interactions": [[FORGED, "x0"]]},
        {"where": {f"{FORGED}?": {"min": 0}}},
    ],
)
def test_no_name_can_start_a_line_or_steer_the_terminal(distsi, keys):
    study = {"outcome": "y", "family": "binomial", "sites": ["a"]} | keys
    Path("study.yaml").write_text(yaml.safe_dump(study))
    approval = distsi("site", "approve", "study.yaml")
    assert (approval.code, "[bold]  z" in approval.out) == (0, True)
    assert_harmless(*approval[1:])
    distsi("federation", "admit", "a", "site/a.pub")
    distsi("run", "study.yaml", "--engine", "files", "--exchange", "ex")
    Path("ex", "\n- Forged.json").touch()
    commands = [("try", "study.yaml"), ("answer", "ex"), ("studies",)]
    assert_harmless(*(text for each in commands for text in distsi("site", *each)[1:]))
    assert_harmless(*(log.read_text() for log in Path("site/logs").iterdir()))


@pytest.mark.usefixtures("joined")
def test_nor_can_a_request_that_the_site_cannot_read(distsi, capsys):
    request = json.loads(Describe(task=Task(outcome="y", family="binomial")).encode())
    answer_as_deployed(SiteFolder(Path("site")), "a", 1, json.dumps(request | {FORGED: 1}).encode())
    assert_harmless(capsys.readouterr().err)
    assert_harmless(distsi("site", "studies").out)
    assert_harmless(Path("site/logs/site.private.log").read_text())
