"""Secure sums: the total is exact, and nothing less than the total can be had."""

import json
import math
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from distsi_flower import FederationError, InputError, Study, load_results
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import file_sink, read_transcript
from distsi_flower.data.sources import frame_source
from distsi_flower.engines.replay import replay
from distsi_flower.federation import certificates
from distsi_flower.protocol import totals
from distsi_flower.protocol.messages import REPLIES, Select
from distsi_flower.protocol.peers import Peer, Peers
from distsi_flower.protocol.released import contents_of
from distsi_flower.protocol.sums import flattened, size_of
from distsi_flower.results.study import results_of
from distsi_flower.settings.policy import Policy
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.site import Site
from support import (
    FAMILIES,
    NUMBERS,
    ROOT,
    SECURE,
    TRUST,
    as_release_0_2_0,
    converse,
    distance,
    fit,
    hospitals,
    shapes_of,
    warned,
)

FIVE = (120, 150, 130, 140, 110)


def study_of(sites, **keys):
    return Study(**{"outcome": "y", "family": "gaussian", "sites": list(sites)} | SECURE | keys)


def run(coordinator, answer, rounds=math.inf):
    while coordinator.request and coordinator.round <= rounds:
        request = coordinator.request.encode()
        coordinator.receive({site: answer(site, request) for site in coordinator.sites})
    return coordinator


def at_first_sums(tables, policy=None):
    """The sites, and the first request that they would answer in a mask."""
    sites = {name: Site(name, frame_source(table), policy) for name, table in tables.items()}
    coordinator = Coordinator(study_of(tables), tuple(tables))
    return sites, run(coordinator, lambda site, request: sites[site].answer(request), 2)


def reason(reply):
    return json.loads(reply).get("reason", "")


@pytest.mark.parametrize("family", [*FAMILIES, "cox"])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_secure_and_plain_results_agree(family, unit):
    tables = hospitals(family)
    for table in tables.values():
        table["x0"], table["x1"] = table["x0"] * unit, table["x1"] / unit
        table["y"] *= unit if family == "gaussian" else 1
        table["patient"] = table.index // 2 + 1
    keys = {"cluster": "patient"} | ({"time": "days"} if family == "cox" else {})
    plain, secure = (
        fit(tables, family, selection="joint", **keys),
        fit(tables, family, **SECURE, **keys),
    )
    assert distance(secure.table, plain.table, NUMBERS[:4]) < 1e-6
    assert distance(secure.baselines["naive"], plain.baselines["naive"]) < 1e-6
    np.testing.assert_allclose(secure.tests, plain.tests, rtol=1e-6)
    np.testing.assert_allclose(secure.proportional_hazards, plain.proportional_hazards, rtol=1e-6)
    assert secure.nobs == plain.nobs == 980


def test_fixed_point_sums_are_exact_to_the_last_digit():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(50, 200)) * 10.0 ** rng.integers(-55, 70, 200)
    summed = sum(totals.to_integer(row) for row in numbers.tolist())
    assert totals.to_numbers(summed, 200) == [math.fsum(column) for column in numbers.T]


@pytest.mark.parametrize(
    ("unit", "cause"), [(1e40, "would overflow"), (1e-30, "differ by too little")]
)
def test_a_sum_that_does_not_fit_is_an_error(unit, cause):
    tables = {site: table.assign(x0=table["x0"] * unit) for site, table in hospitals().items()}
    with pytest.raises(InputError, match=cause):
        fit(tables, **SECURE)


def test_no_strict_subset_of_the_masked_replies_adds_up_to_its_true_sum():
    tables = hospitals(rows=FIVE)
    plain, masked = converse(tables, selection="joint"), converse(tables, **SECURE)
    for (asked, truths), (request, replies) in zip(plain[2:], masked[2:], strict=True):
        contents = {s: contents_of(REPLIES.validate_json(truths[s]), asked) for s in tables}
        true = {s: flattened(contents[s], shapes_of(asked)) for s in tables}
        count = size_of(shapes_of(request)) + 1
        sent = {s: totals.from_text(json.loads(replies[s])["numbers"], count) for s in tables}
        # The plain replies leave the count of patients out, and it is the one number that differs.
        for size in range(1, 6):
            for subset in combinations(tables, size):
                summed = totals.to_numbers(sum(sent[site] for site in subset), count)
                expected = np.sum([true[site] for site in subset], axis=0)
                misses = ~np.isclose(summed[: len(expected)], expected)
                assert misses.sum() <= 1 if size == 5 else np.abs(summed).min() > 1e60


def test_after_the_describe_round_a_site_sends_no_number_outside_a_mask():
    def numbers(value):
        if isinstance(value, dict | list):
            return [
                n
                for each in (value.values() if isinstance(value, dict) else value)
                for n in numbers(each)
            ]
        return [value] if type(value) in (int, float) else []

    for _, replies in converse(hospitals("cox"), family="cox", time="days", **SECURE)[1:]:
        assert numbers(json.loads(replies["a"]) | {"protocol": None}) == []


def test_a_secure_selection_cannot_be_made_to_carry_a_sum():
    tables = hospitals()
    select = Select(plan=converse(tables, **SECURE)[1][0].plan, asks_for_moments=True)
    reply = json.loads(Site("a", frame_source(tables["a"])).answer(select.encode()))
    assert (reply["kind"], "cannot be masked" in reply["reason"]) == ("refusal", True)


def test_keys_are_fresh_for_each_run_and_masks_for_each_request():
    tables = hospitals()
    (sites, first), (_, second) = at_first_sums(tables), at_first_sums(tables)
    assert first.request.peers.sites["a"].key != second.request.peers.sites["a"].key
    request = first.request
    other = request.model_copy(update={"plan": request.plan.model_copy(update={"seed": 1})})
    count = size_of(shapes_of(request)) + 1
    once, again, another = (
        totals.from_text(json.loads(sites["a"].answer(each.encode()))["numbers"], count)
        for each in (request, request, other)
    )
    assert once == again
    assert np.abs(totals.to_numbers(once - another, count)).min() > 1e60


@pytest.mark.parametrize("sites", [3, 17, 18, 100, 600])
def test_masks_are_shared_both_ways_and_join_every_site(sites):
    peers = Peers(sites={str(k): Peer(key=f"{k:064x}") for k in range(sites)})
    graph = {site: peers.neighbours(site) for site in peers.sites}
    assert all(site in graph[other] for site in graph for other in graph[site])
    assert {len(each) for each in graph.values()} == {min(sites - 1, 20 if sites > 512 else 16)}
    reached = ["0"]
    for site in reached:
        reached += set(graph[site]).difference(reached)
    assert len(reached) == sites


def test_a_site_answers_under_one_set_of_peers_alone():
    sites, coordinator = at_first_sums(hospitals(rows=FIVE))
    request = coordinator.request
    fewer = Peers(sites={site: request.peers.sites[site] for site in "abcd"})
    assert b'"masked"' in sites["a"].answer(request.encode())
    again = sites["a"].answer(request.model_copy(update={"peers": fewer}).encode())
    assert "among other sites before" in reason(again)


def test_a_site_refuses_too_few_peers_and_a_secure_plan_with_none():
    with pytest.raises(InputError, match="asks for 3 sites in a secure sum, and 2 take part"):
        fit(hospitals(rows=(100, 100)), **SECURE)
    with pytest.raises(InputError, match="asks for 4 sites"):
        fit(hospitals(), **SECURE, policy={"min_sites": 4})
    sites, coordinator = at_first_sums(hospitals(), Policy(**TRUST))
    bare = coordinator.request.model_copy(update={"peers": None})
    assert "a secure plan needs peers" in reason(sites["a"].answer(bare.encode()))
    plan = bare.plan.model_copy(update={"is_joint": False})
    assert "only a joint plan" in reason(
        sites["a"].answer(Select.model_construct(plan=plan).encode())
    )


def test_a_lost_site_or_a_damaged_reply_ends_the_run():
    tables = hospitals(rows=FIVE)
    for spoil, message in (
        (lambda replies: replies.pop("c"), "No reply came from 'c' in round 3. .*again.$"),
        (lambda replies: replies.update(c=replies["a"]), "masks do not cancel"),
        (
            lambda replies: replies.update(
                c=replies["c"].replace(b'"numbers":"', b'"numbers":"AAAA')
            ),
            "masks do not cancel",
        ),
    ):
        sites, coordinator = at_first_sums(tables)
        replies = {name: site.answer(coordinator.request.encode()) for name, site in sites.items()}
        spoil(replies)
        with pytest.raises(FederationError, match=message):
            coordinator.receive(replies)


def awkward():
    """Site a is small, with one event and a rare level. Site b has a level that nobody else has."""
    tables = hospitals("binomial", rows=(12, 300, 320, 400))
    tables["a"] = tables["a"].assign(y=[1] + [0] * 11, ward=["east"] + ["north"] * 11)
    tables["b"].loc[0, "ward"] = "annex"
    return tables


def test_only_a_site_that_trusts_the_sum_waives_its_guards_and_only_within_it():
    tables, open_policy = awkward(), {"min_patients": 1, "rows_per_term": 0}
    assert fit(tables, "binomial", **SECURE).nobs == 1019
    assert fit(tables, "binomial", selection="joint", policy=TRUST).nobs == 1019
    trusting = fit(tables, "binomial", **SECURE, policy=TRUST)
    assert trusting.nobs == 1032
    tables["b"].loc[0, "ward"] = "north"
    unguarded = fit(tables, "binomial", selection="joint", policy=open_policy)
    assert distance(trusting.table, unguarded.table, NUMBERS) < 1e-6


def test_beside_an_older_site_the_rounds_and_numbers_are_the_old_ones_with_a_notice():
    tables = awkward()
    sites = {name: Site(name, frame_source(t), Policy(**TRUST)) for name, t in tables.items()}
    kinds = []

    def answer(site, request):
        kinds.extend([json.loads(request)["kind"]] * (site == "a"))
        return sites[site].answer(request)

    def mixed(site, request):
        return (as_release_0_2_0(answer) if site == "c" else answer)(site, request)

    results = results_of(
        run(Coordinator(study_of(tables, family="binomial"), tuple(tables)), mixed).record
    )
    assert kinds[:4] == ["describe", "describe", "select", "statistics"]
    assert "the release at 'c' is too old" in warned(results, "did not count")
    assert "a rare value of 'ward'" in "".join(results.warnings)
    tables["b"] = tables["b"][1:]
    unguarded = fit(
        tables, "binomial", selection="joint", policy={"min_patients": 1, "rows_per_term": 0}
    )
    assert (results.nobs, distance(results.table, unguarded.table, NUMBERS) < 1e-6) == (1031, True)


def test_a_guard_that_fires_after_the_first_sums_ends_the_run():
    tables = hospitals("binomial")
    tables["a"]["y"] = 1 * (tables["a"].index < 4)
    with pytest.raises(InputError, match=r"cannot go on without 'a'.*rarer outcome"):
        fit(tables, "binomial", **SECURE, always_include=["x0", "x1", "ward"])


@pytest.fixture
def folders(distsi, tmp_path, monkeypatch):
    """Four deployed sites' folders, each of which lists the first three as its peers."""
    monkeypatch.chdir(tmp_path)
    distsi("federation", "init", *"abcd", "--host", "localhost")
    found = {}
    for site, table in hospitals(rows=FIVE[:4]).items():
        table.to_csv(f"{site}.csv", index=False)
        found[site] = SiteFolder(tmp_path / site)
        found[site].join(tmp_path / f"federation/invitations/{site}.yaml", tmp_path / f"{site}.csv")
    keys = [(tmp_path / site / f"{site}.pub").read_text() for site in "abc"]
    for folder in found.values():
        listed = json.dumps(list(map(certificates.key_fingerprint, keys)))
        folder.approvals().approve(study_of("abc").scope)
        folder.config.write_text(f"{folder.config.read_text()}peers: {listed}\n")
    return found


def deployed(folders, run_id=1):
    """Each message finds a new Site, as after a restart."""
    return lambda site, request: answer_as_deployed(folders[site], site, run_id, request)


def test_sites_that_restart_and_a_run_that_resumes_give_the_right_total(folders, tmp_path):
    study, sink = study_of("abc"), file_sink(tmp_path / "transcript.jsonl")
    run(Coordinator(study, tuple("abc"), transcript=sink), deployed(folders), rounds=3)
    resumed = Coordinator(study, tuple("abc"))
    resumed.catch_up(read_transcript(tmp_path))
    assert resumed.round == 4
    results = results_of(run(resumed, deployed(folders, run_id=2)).record)
    assert distance(results.table, fit(hospitals(rows=FIVE[:3]), selection="joint").table) < 1e-6


def test_a_site_that_lists_its_peers_refuses_a_stranger_and_a_swapped_key(folders):
    with pytest.raises(FederationError, match="keys of 'd' are not signed by any of the `peers`"):
        run(Coordinator(study_of("abcd"), tuple("abcd")), deployed(folders))
    request = run(Coordinator(study_of("abc"), tuple("abc")), deployed(folders), rounds=2).request
    sites = request.peers.sites
    for forged in (
        sites | {"b": sites["b"].model_copy(update={"key": "ab" * 32})},
        {"a": sites["a"], "b": sites["c"], "c": sites["b"]},
    ):
        altered = request.model_copy(update={"peers": Peers(sites=forged)})
        assert "are not signed" in reason(deployed(folders)("a", altered.encode()))
    twice = Peers.model_construct(sites={"a": sites["a"], "b": sites["b"], "c": sites["b"]})
    altered = request.model_copy(update={"peers": twice})
    assert "two sites have one key" in reason(deployed(folders)("a", altered.encode()))


def test_one_peer_under_many_names_counts_once(folders):
    request = run(Coordinator(study_of("abc"), tuple("abc")), deployed(folders), rounds=2).request
    a, b = (request.peers.sites[site] for site in "ab")
    for twin, original in ((b, "b"), (a, "a")):
        # OpenSSH ignores what follows a key, and so does the key's fingerprint.
        copy = twin.model_copy(update={"key": "ab" * 32, "node_key": f"{twin.node_key} note"})
        altered = request.model_copy(update={"peers": Peers(sites={"a": a, "b": b, "c": copy})})
        assert f"{original!r} and 'c' have one key" in reason(
            deployed(folders)("a", altered.encode())
        )


def test_a_key_that_was_signed_for_another_run_or_round_is_refused(folders):
    def after(rounds, run_id):
        coordinator = Coordinator(study_of("abc"), tuple("abc"))
        return run(coordinator, deployed(folders, run_id), rounds).request

    first, later, now = after(2, run_id=1), after(3, run_id=2), after(2, run_id=3)
    for earlier in (first, later):
        peers = Peers(sites=now.peers.sites | {"b": earlier.peers.sites["b"]})
        reply = deployed(folders, 3)("a", now.model_copy(update={"peers": peers}).encode())
        assert "keys of 'b' are not signed" in reason(reply)
    assert b'"masked"' in deployed(folders, 3)("a", now.encode())


def kept_keys(folder):
    """The public half of each private key in the site's ledger."""
    texts = [path.read_text() for path in (folder.ledger / "secure-sums").iterdir()]
    privates = [each for text in texts for each in re.findall("[0-9a-f]{64}", text)]
    keys = [X25519PrivateKey.from_private_bytes(bytes.fromhex(each)) for each in privates]
    return {key.public_key().public_bytes_raw().hex() for key in keys}


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_key_is_erased_once_used_and_its_request_can_still_be_repeated(
    folders, distsi, tmp_path, family
):
    tables, study = hospitals(family, rows=FIVE[:3]), study_of("abc", family=family)
    for site, table in tables.items():
        table.to_csv(tmp_path / f"{site}.csv", index=False)
        folders[site].approvals().approve(study.scope)

    def answer(site, request):
        if site != "a" or not (peers := json.loads(request).get("peers")):
            return deployed(folders)(site, request)
        key = peers["sites"]["a"]["key"]
        assert key in kept_keys(folders["a"])
        reply = deployed(folders)("a", request)
        assert key not in kept_keys(folders["a"])
        assert deployed(folders)("a", request) == reply
        return reply

    results = results_of(run(Coordinator(study, tuple("abc")), answer).record)
    assert distance(results.table, fit(tables, family, selection="joint").table) < 1e-6
    keys = folders["a"].ledger / "secure-sums"
    # A logistic model might have needed another round, whose key has masked nothing.
    assert len(list(keys.glob("*.key"))) == (family == "binomial")
    assert distsi("site", "withdraw", study.scope.fingerprint, "--dir", "a").code == 0
    assert not list(keys.iterdir())


def test_beside_a_site_that_cannot_renew_keys_each_signs_one_key_as_it_expects(folders):
    def answer(site, request):
        assert b"renews_keys" not in request
        reply = json.loads(deployed(folders)(site, request))
        assert "next_key" not in reply
        if key := reply.get("run_key"):
            statement = f"distsi-flower secure sums 1:{key['key']}:{site}".encode()
            assert certificates.is_signed(statement, key["signature"], key["node_key"])
        if site == "b" and "features" in reply:
            reply["features"].remove("key renewal")
        return json.dumps(reply).encode()

    results = results_of(run(Coordinator(study_of("abc"), tuple("abc")), answer).record)
    assert distance(results.table, fit(hospitals(rows=FIVE[:3]), selection="joint").table) < 1e-6
    # The key for the counts, which never came, has masked nothing.
    assert len(list(folders["a"].ledger.rglob("*.key"))) == 1


def test_a_mask_is_never_used_again_on_other_data(folders, tmp_path):
    request = run(Coordinator(study_of("abc"), tuple("abc")), deployed(folders), rounds=2).request
    assert b'"masked"' in deployed(folders)("a", request.encode())
    file = tmp_path / "a.csv"
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:-60]))
    folders["a"].approvals().approve(study_of("abc").scope)
    assert "no key for this run" in reason(deployed(folders, run_id=2)("a", request.encode()))


def test_a_run_from_an_earlier_release_resumes_into_a_transcript_that_replays(tmp_path):
    stored = ROOT / "tests" / "stored" / "studies-1" / "secure-logistic"
    earlier = read_transcript(stored)
    sink = file_sink(tmp_path / "transcript.jsonl")
    Coordinator(earlier.study, earlier.sites, transcript=sink).catch_up(earlier)
    results = results_of(replay(tmp_path))
    assert distance(results.table, load_results(stored).table, NUMBERS) < 1e-6
    assert "began under an earlier release" in warned(results, "did not count")


def test_a_study_at_which_a_site_sits_out_of_the_counts_can_be_run_again(folders, tmp_path):
    for site, folder in folders.items():
        folder.config.write_text(re.sub("(?m)^peers: .*", "", folder.config.read_text()))
        if site == "d":
            table = pd.read_csv(tmp_path / "d.csv")
            table.assign(x1=table["x0"] + (table.index == 0)).to_csv(
                tmp_path / "d.csv", index=False
            )
    # Site d sits out at the counts, so the others count again, and then sum, without it.
    for run_id in (1, 2):
        record = run(Coordinator(study_of("abcd"), tuple("abcd")), deployed(folders, run_id)).record
        assert [site.takes_part for site in record.sites] == [True, True, True, False]
