"""The wire grows without breaking a site that is installed, or a transcript that is stored."""

import json
import re

import pytest
import wire_schema

from distsi_flower import FederationError, Study, load_results, load_study
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import file_sink, read_transcript
from distsi_flower.data.sources import frame_source
from distsi_flower.engines.local import carry_rounds
from distsi_flower.engines.replay import replay
from distsi_flower.protocol.messages import Describe, Select, Statistics
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.protocol.versions import upgraded
from distsi_flower.results.study import Results
from distsi_flower.settings.model_keys import Penalty, Task
from distsi_flower.site.site import Site
from distsi_flower.site.sums import SITE_FEATURES
from distsi_flower.study.sources import site_sources
from support import NUMBERS, ROOT, converse, distance, hospitals, mutations, write_recorded_study

STORED = ROOT / "tests" / "stored"
RELEASED = (STORED / "protocol-2.txt").read_text().splitlines()


def test_the_schema_is_as_pinned():
    advice = "If the wire is meant to grow, run `python tests/wire_schema.py`."
    assert set(wire_schema.lines()) == set(wire_schema.PINNED.read_text().splitlines()), advice


def test_the_schema_has_only_grown_since_protocol_2():
    now = wire_schema.lines()
    # A sum's own file now declares its fields. The recorded studies pin the tags that it has.
    untagged = [line for line in RELEASED if not re.search(r"\.(extra|method) ", line)]
    assert {line.replace("WindowsRequest", "WindowsSum") for line in untagged} <= set(now)
    keys = {line.split()[1] for line in RELEASED}
    records = {key.partition(".")[0] for key in keys}
    required = [line.split()[1] for line in now if " required " in line]
    assert [key for key in required if key not in keys and key.partition(".")[0] in records] == []


@pytest.mark.parametrize("record", [Describe, Select, Statistics, Plan, Term, Task, Penalty])
def test_a_later_key_of_a_request_is_left_out_when_unused(record):
    released = {line.split()[1] for line in RELEASED if line.startswith("request")}
    always_sent = [key for key, field in record.model_fields.items() if not field.exclude_if]
    assert {f"{record.__name__}.{key}" for key in always_sent} <= released


def test_a_site_is_sent_only_what_it_needs():
    keys = {"level": 0.8, "dispersion": 2.5, "aggregation": {"rule": "vote", "at_least": 2}}
    plain, other = converse(hospitals()), converse(hospitals(), method="paper", **keys)
    for (one, _), (two, _) in zip(plain[:2], other[:2], strict=True):
        assert one.model_dump(exclude={"study"}) == two.model_dump(exclude={"study"})
    assert all(b'"sites"' not in request.encode() for request, _ in other)


class Changed:
    """A site of another release: `change` edits each of its replies."""

    cells = 0

    def __init__(self, name, table, change):
        self.name, self.change, self.site = name, change, Site(name, frame_source(table))

    def answer(self, request):
        reply = json.loads(self.site.answer(request))
        self.change(reply)
        return json.dumps(reply).encode()


def run_with(change, **keys):
    """Run a study in which site b is of another release."""
    tables = hospitals()
    sites = {name: Site(name, frame_source(table)) for name, table in tables.items()}
    sites["b"] = Changed("b", tables["b"], change)
    study = Study(outcome="y", sites=list(tables), **{"family": "gaussian"} | keys)
    return Results(carry_rounds(Coordinator(study, tuple(tables)), sites))


def lacking(feature, *, refuses=False):
    def change(reply):
        if refuses:
            reply.update(kind="refusal", error="FederationError", reason="It is malformed.")
        if "features" in reply:
            reply["features"] = [each for each in SITE_FEATURES if each != feature]

    return change


@pytest.mark.parametrize("refuses", [False, True], ids=["describes", "refuses"])
@pytest.mark.parametrize(
    ("feature", "keys"),
    [
        ("method: window", {"method": "window"}),
        ("method: robust", {"method": "robust"}),
        ("cluster", {"cluster": "x5"}),
        ("exact_levels", {"exact_levels": ["ward"]}),
        ("family: gaussian", {}),
        ("family: cox", {"family": "cox", "time": "x5"}),
        ("entry", {"family": "cox", "time": "x5", "entry": "x4"}),
        ("where", {"where": {"x0": {"min": 0}}}),
        ("transform", {"transform": {"x0": "log"}}),
        ("per", {"per": {"x0": 10}}),
        ("splines", {"splines": {"x0": 4}}),
        ("interactions", {"interactions": [["x0", "ward"]]}),
        ("incomplete", {"incomplete": "indicate"}),
    ],
)
def test_a_site_that_lacks_a_feature_is_named_with_it(feature, keys, refuses):
    with pytest.raises(FederationError, match=f"^Site 'b': .* lacks `{feature}`.*upgrade"):
        run_with(lacking(feature, refuses=refuses), **keys)


def test_a_site_may_lack_a_feature_that_the_study_does_not_use():
    older, same = run_with(lacking("method: window")), run_with(lambda reply: None)
    assert older.table.equals(same.table)


def test_no_site_is_asked_for_means_if_one_is_too_old_to_send_them():
    older, same = run_with(lacking("moments")), run_with(lambda reply: None)
    assert older.table.equals(same.table)
    assert older.characteristics.equals(same.characteristics.dropna(subset="count"))


def test_a_site_refuses_a_key_that_it_does_not_know_and_says_what_it_knows():
    request = json.loads(Describe(task=Task(outcome="y", family="gaussian")).encode())
    request["task"]["weights"] = "x0"
    site = Site("a", frame_source(hospitals()["a"]))
    reply = json.loads(site.answer(json.dumps(request).encode()))
    assert (reply["kind"], tuple(reply["features"])) == ("refusal", SITE_FEATURES)


def test_a_newer_site_takes_part_and_its_new_notice_is_not_lost():
    def newer(reply):
        reply["signature"] = "abc"
        if "table" in reply:
            reply["table"]["notices"]["leap_year"] = ["x0"]

    results, same = run_with(newer), run_with(lambda reply: None)
    assert results.table.equals(same.table)
    (warning,) = set(results.warnings) - set(same.warnings)
    assert "'b'" in warning
    assert "'leap_year'" in warning


def test_a_site_of_protocol_1_is_told_to_upgrade():
    with pytest.raises(FederationError, match=r"speaks protocol 1.*Site 'b' should upgrade"):
        run_with(lambda reply: reply.update(protocol=1))


@pytest.mark.parametrize("name", ["binomial-window", "poisson-paper", "gaussian-mle"])
def test_a_run_that_stopped_under_protocol_1_resumes_after_any_round(tmp_path, name):
    recorded = STORED / "recorded" / name
    study, expected = (
        load_study(write_recorded_study(tmp_path, *name.split("-"))),
        load_results(recorded),
    )
    sites = {site: Site(site, source) for site, source in site_sources(study).items()}
    for finished in range(1, expected.rounds):
        earlier, path = read_transcript(recorded), tmp_path / f"{finished}.jsonl"
        del earlier.rounds[finished:]
        coordinator = Coordinator(study, tuple(sites), transcript=file_sink(path))
        coordinator.catch_up(earlier)
        assert coordinator.round == finished + 1
        record = carry_rounds(coordinator, sites)
        assert distance(Results(record).table, expected.table, NUMBERS) < 1e-6
        # The new transcript holds replies of both protocols.
        assert replay(path).model_dump_json() == record.model_dump_json()


def test_a_replay_counts_the_bytes_that_were_sent_then():
    recorded = STORED / "recorded" / "gaussian-window"
    assert (
        Results(replay(recorded))
        .sites["bytes_sent"]
        .equals(load_results(recorded).sites["bytes_sent"])
    )


def test_a_damaged_message_of_protocol_1_is_left_as_it_is_or_upgraded():
    transcript = read_transcript(STORED / "recorded" / "gaussian-window")
    for message in (transcript.requests[-1].encode(), transcript.rounds[-1]["a"]):
        for damaged in mutations(message, 200, seed=0):
            result = upgraded(damaged)
            assert result == damaged or json.loads(result)["protocol"] == 2
