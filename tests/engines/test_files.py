"""Exchange by files. Nothing but files lasts from one command to the next."""

import json
import re
import shutil
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from distsi_flower import load_results, load_study
from distsi_flower.centre.transcript import read_transcript
from distsi_flower.engines.files import at_centre, exchange_folder, stored_run
from distsi_flower.engines.files.at_centre import run_by_files
from distsi_flower.engines.files.message_file import MessageFile
from distsi_flower.engines.job import Job
from distsi_flower.federation import certificates
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.site.site import Site
from support import NUMBERS, SECURE, as_release_0_2_0, converse, distance, fit, hospitals

WAITING = 4
EXCHANGE = Path("exchange")

# As on Windows, and with no Flower and no network.
BARE = """
import signal, socket, sys
for name in ("flwr", "grpc", "ray", "fcntl", "pwd", "grp", "resource", "termios", "psutil"):
    sys.modules[name] = None
del signal.SIGHUP, signal.SIGKILL
def forbid(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.getaddrinfo", "os.symlink", "os.fork"):
        raise SystemExit(event)
sys.addaudithook(forbid)
from distsi_flower.cli import main
main()
"""


class Consortium:
    """A centre and its sites in the working folder. Each site has an inbox of its own."""

    def __init__(self, distsi, family="gaussian", sites="abc", init=(), approve=True, **keys):
        self.distsi = distsi
        self.tables = dict(zip(sites, hospitals(family, columns=3).values(), strict=False))
        self.keys = {"outcome": "y", "family": family} | keys
        self.write_study()
        assert distsi("federation", "init", *sites, *init).code == 0
        for site, table in self.tables.items():
            table.to_csv(f"{site}.csv", index=False)
            invitation = f"federation/invitations/{site}.yaml"
            assert self.at(site, "join", invitation, "--data", f"{site}.csv").code == 0
            assert distsi("federation", "admit", site, f"{site}/{site}.pub").code == 0
            if approve:
                self.approve(site)

    def write_study(self, **changes):
        self.keys |= changes
        Path("study.yaml").write_text(yaml.safe_dump(self.keys | {"sites": list(self.tables)}))

    def at(self, site, *arguments):
        return self.distsi("site", *arguments, "--dir", site)

    def approve(self, site):
        assert self.at(site, "approve", "study.yaml").code == 0

    def centre(self, *options, command="run"):
        out = ("--out", "out") if command == "run" else ()
        by_files = "--engine", "files", "--exchange", EXCHANGE
        return self.distsi(command, "study.yaml", *by_files, *out, *options)

    def request(self, site):
        return next(files(EXCHANGE, "addressee", site), None)

    def answer(self, site):
        """Carry the request to the site, and return what it did, and its file."""
        inbox = Path(f"{site}-inbox")
        inbox.mkdir(exist_ok=True)
        shutil.copy(self.request(site), inbox)
        outcome = self.at(site, "answer", inbox)
        return outcome, max(files(inbox, "sender", site), key=lambda path: path.stat().st_mtime_ns)

    def reply(self, *sites, on_the_way=lambda data: data):
        for site in sites or filter(self.request, self.tables):
            self.request(site).write_bytes(on_the_way(self.request(site).read_bytes()))
            outcome, path = self.answer(site)
            assert outcome.code == 0, outcome.err
            (EXCHANGE / path.name).write_bytes(on_the_way(path.read_bytes()))

    def finish(self, *options, **command):
        for _ in range(12):
            if (outcome := self.centre(*options, **command)).code != WAITING:
                break
            self.reply()
        assert outcome.code == 0, outcome.err
        return outcome

    def assert_as_local(self, sites=None):
        local = fit({site: self.tables[site] for site in sites or self.tables}, **self.keys)
        results = load_results("out")
        assert list(results.table.index) == list(local.table.index) != []
        assert distance(results.table, local.table, NUMBERS) < 1e-9
        return results


def files(folder, key, site):
    for path in sorted(folder.glob("*.json")):
        try:
            if json.loads(path.read_bytes()).get(key) == site:
                yield path
        except ValueError:
            continue


def state():
    return max(Path("federation/transcripts").iterdir())


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def begun(distsi):
    consortium = Consortium(distsi, sites="ab")
    assert consortium.centre().code == WAITING
    return consortium


@pytest.mark.parametrize(
    ("family", "keys"), [("binomial", {}), ("cox", {"time": "days"}), ("binomial", SECURE)]
)
def test_a_study_equals_the_local_engine_and_replays(distsi, family, keys):
    consortium = Consortium(distsi, family, **keys)
    consortium.finish()
    results = consortium.assert_as_local()
    assert [path.name for path in EXCHANGE.iterdir()] == ["done"]
    recorded = read_transcript(Path("out")).requests
    sent = [MessageFile.parse(path.read_bytes()) for path in EXCHANGE.glob("done/request-*")]
    assert len(sent) == 3 * len(recorded) == 3 * results.rounds
    assert all(file.body == recorded[file.round - 1].encode() for file in sent)
    assert distsi("replay", "out", "--out", "again").code == 0
    pd.testing.assert_frame_equal(load_results("again").table, results.table)


def test_trusted_sums_with_a_rare_level_equal_the_local_engine(distsi):
    consortium = Consortium(distsi, approve=False, always_include=["ward"], **SECURE)
    for site, table in consortium.tables.items():
        table.loc[:3, "ward"] = [f"annex {site}{k % 2}" for k in range(4)]
        table.to_csv(f"{site}.csv", index=False)
        config = Path(site, "site.yaml")
        config.write_text(config.read_text().replace("secure_sums: false", "secure_sums: true"))
        consortium.approve(site)
    assert "gives its counts only in a run" in consortium.finish(command="check").out
    consortium.finish()
    consortium.keys["policy"] = {"trust_secure_sums": True}
    results = consortium.assert_as_local()
    assert (results.nobs, results.rounds, "ward=(other)" in results.table.index) == (980, 4, True)


def test_a_request_that_is_too_new_for_a_site_is_followed_by_an_older_one(distsi, monkeypatch):
    consortium, answer = Consortium(distsi, **SECURE), Site.answer
    older = as_release_0_2_0(answer)
    monkeypatch.setattr(Site, "answer", lambda s, r: (older if s.name == "b" else answer)(s, r))
    consortium.centre()
    consortium.reply("a", "c")
    shutil.copy(consortium.answer("b")[1], EXCHANGE)
    consortium.finish()
    monkeypatch.setattr(Site, "answer", answer)
    assert "the release at 'b' is too old" in "".join(consortium.assert_as_local().warnings)


@pytest.mark.slow
def test_each_command_may_be_a_process_without_flower_linux_or_a_network():
    def distsi(*arguments):
        command = [sys.executable, "-c", BARE, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        done.code, done.err = done.returncode, done.stderr
        assert done.code in (0, WAITING), done.err
        return done

    consortium = Consortium(distsi, **SECURE)
    distsi("federation", "invite", "d")
    distsi("federation", "list")
    consortium.finish()
    consortium.assert_as_local()


@pytest.mark.slow
def test_a_check_and_then_a_run_share_a_folder(begun):
    shutil.rmtree(EXCHANGE)
    assert "Rows" in begun.finish(command="check").out
    begun.finish()
    begun.assert_as_local()


def test_a_site_sees_its_reply_and_may_write_it_elsewhere(begun):
    outcome = begun.at("a", "answer", EXCHANGE, "--out", "to read")
    (path,) = Path("to read").iterdir()
    assert json.loads(outcome.out) == json.loads(path.read_text())["message"]
    assert outcome.out.strip() in Path("a/logs/site.sent.log").read_text()
    assert "is for 'b', and this site is 'a'" in outcome.err
    assert "answered already" in begun.at("a", "answer", EXCHANGE, "--out", "to read").err
    assert list(Path("to read").iterdir()) == [path]


@pytest.mark.slow
def test_what_mail_and_editors_do_to_a_file_does_no_harm(distsi):
    consortium = Consortium(distsi, sites=["Zürich St. Anna", "b"])
    for change in [
        lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().encode("utf-16"),
        lambda data: json.dumps(json.loads(data), indent="\t").encode(),
    ]:
        assert consortium.centre().code == WAITING
        consortium.reply(on_the_way=change)
        for name in ("reply (1).json", "a.txt"):
            next(EXCHANGE.glob("reply-*")).rename(EXCHANGE / name)
        (EXCHANGE / "Thumbs.db").write_bytes(b"\xd0\xcf")
    outcome = consortium.centre()
    assert (outcome.code, "Warning: exchange" in outcome.err) == (0, False)
    consortium.assert_as_local()
    assert len(list(EXCHANGE.glob("done/*"))) == 12


def changed(**keys):
    return lambda data: json.dumps(json.loads(data) | keys).encode()


DAMAGE = [
    (lambda data: data[:-40], "is cut short"),
    (lambda data: b"", "is cut short"),
    (lambda data: b"[1]", "is no request or reply"),
    (lambda data: data.replace(b'"protocol": 2', b'"protocol": 3'), "has been edited"),
    (changed(round=2), "has been edited"),
    (changed(run=7), "has been edited"),
    (changed(signature="é"), "has been edited"),
    (changed(note="hello"), "has been edited"),
    (changed(format=2), "has the format of a later release"),
]


@pytest.mark.slow
def test_a_damaged_file_is_named_and_left_on_either_side(begun):
    request, reply = begun.request("a"), begun.answer("a")[1]
    before, bad = state().read_bytes(), Path("inbox/bad.json")
    bad.parent.mkdir()
    for damage, words in DAMAGE:
        bad.write_bytes(damage(request.read_bytes()))
        outcome = begun.at("a", "answer", "inbox")
        assert (outcome.code, list(bad.parent.iterdir())) == (2, [bad])
        assert f"{bad} {words}" in outcome.err
        (EXCHANGE / "bad.json").write_bytes(damage(reply.read_bytes()))
        outcome = begun.centre()
        assert (outcome.code, state().read_bytes()) == (WAITING, before)
        assert f"bad.json {words}" in outcome.err
    (EXCHANGE / "bad.json").write_bytes(changed(sender="b")(reply.read_bytes()))
    assert "not signed with the key admitted for 'b'" in begun.centre().err


def test_an_edited_request_is_written_again_beside_itself(begun):
    path = begun.request("a")
    path.write_bytes(edited := changed(round=5)(path.read_bytes()))
    assert f"for 'a': {path.with_stem(f'{path.stem}-2')}" in begun.centre().err
    assert path.read_bytes() == edited


@pytest.mark.slow
def test_a_repeated_or_stale_file_is_named_and_kept(begun):
    first_request = begun.request("a").read_bytes()
    first_reply = begun.answer("a")[1].read_bytes()
    for name in ("one.json", "two.json"):
        (EXCHANGE / name).write_bytes(first_reply)
    assert "two.json repeats the reply of 'a' in round 1" in begun.centre().err
    begun.reply("b")
    begun.centre()
    begun.reply()
    (EXCHANGE / "two.json").write_bytes(first_reply)
    assert "two.json repeats the reply of 'a' in round 1" in begun.centre().err
    assert (EXCHANGE / "done/two-2.json").read_bytes() == first_reply
    Path("late").mkdir()
    Path("late/old.json").write_bytes(first_request)
    assert "old.json is stale: it is for round 1" in begun.at("a", "answer", "late").err
    begun.finish()
    begun.assert_as_local()


def test_another_federations_request_is_not_answered(begun):
    shutil.move("federation", "first")
    begun.distsi("federation", "init", "a", "b")
    for site in "ab":
        begun.distsi("federation", "admit", site, f"{site}/{site}.pub")
    shutil.rmtree(EXCHANGE)
    begun.centre()
    outcome = begun.at("a", "answer", EXCHANGE)
    assert (outcome.code, outcome.out) == (2, "")
    assert "was not signed by this federation's centre" in outcome.err


def test_a_lost_folder_loses_no_reply(begun):
    begun.reply("a")
    request = json.loads(begun.request("b").read_bytes())
    begun.centre()
    shutil.rmtree(EXCHANGE)
    assert "Waiting for 'b'." in begun.centre().err
    again = json.loads(begun.request("b").read_bytes())
    assert (again["run"], again["message"]) == (request["run"], request["message"])


@pytest.mark.slow
def test_a_crash_at_any_write_loses_nothing(begun, monkeypatch):
    class Crash(BaseException):
        pass

    def after_one_write(write):
        def once(*arguments):
            write(*arguments)
            raise Crash

        return once

    crashes = 0
    for _ in range(30):
        with monkeypatch.context() as patch:
            for owner in (stored_run, exchange_folder):
                patch.setattr(owner, "write_atomically", after_one_write(owner.write_atomically))
            try:
                code = begun.centre().code
            except Crash:
                crashes += 1
                continue
        if code != WAITING:
            break
        begun.reply()
    # Six replies, the ends of three rounds, and the requests of the last two.
    assert crashes == 6 + 3 + 4
    begun.assert_as_local()


@pytest.mark.slow
def test_a_site_may_answer_after_mending_what_it_refused_for(begun):
    table = begun.tables["b"]
    table.rename(columns={"y": "outcome"}).to_csv("b.csv", index=False)
    begun.reply("a")
    outcome, refusal = begun.answer("b")
    assert outcome.code == 3
    shutil.copy(refusal, EXCHANGE)
    outcome = begun.centre()
    assert outcome.code == 2
    assert "Site 'b': " in outcome.err
    assert "The run is kept" in outcome.err
    table.to_csv("b.csv", index=False)
    assert begun.request("a") is None
    begun.reply("b")
    begun.finish()
    begun.assert_as_local()


def test_a_site_may_answer_once_it_has_approved(distsi):
    consortium = Consortium(distsi, sites="ab", approve=False)
    consortium.approve("a")
    consortium.centre()
    consortium.reply("a")
    shutil.copy(consortium.answer("b")[1], EXCHANGE)
    assert "distsi site approve" in consortium.centre().err
    consortium.approve("b")
    consortium.reply("b")
    assert "Round 2" in consortium.centre().err
    assert not list(EXCHANGE.glob("refusal-*"))


def test_a_table_that_changes_after_it_has_answered_is_refused(begun):
    begun.reply()
    begun.centre()
    begun.tables["b"][20:].to_csv("b.csv", index=False)
    for _ in range(2):
        assert "changed during the study" in begun.answer("b")[0].out


@pytest.mark.slow
def test_a_run_goes_on_without_a_site_only_when_told(distsi):
    consortium = Consortium(distsi)
    consortium.centre()
    consortium.reply()
    consortium.centre()
    consortium.reply("a")
    assert "needs `on_site_failure: continue`" in consortium.centre("--without", "c").err
    consortium.write_study(on_site_failure="continue", level=0.9)
    assert "'york', which is not in the study" in consortium.centre("--without", "york").err
    assert "Keep `--without` for 'c'" in consortium.centre("--without", "c").err
    consortium.reply("b")
    late = consortium.answer("c")[1]
    assert "Waiting for 'c'" in consortium.centre().err
    assert "Going on without 'c'" in consortium.centre("--without", "c").err
    shutil.copy(late, EXCHANGE)
    assert "is stale: round 2 is over" in consortium.centre().err
    consortium.finish()
    results = consortium.assert_as_local("ab")
    assert any("'c' takes no part" in warning for warning in results.warnings)
    assert distsi("replay", "out").code == 0
    assert "has gone on without a site" in consortium.centre("--set", "on_site_failure=stop").err


def test_a_changed_study_is_refused_until_a_restart(begun):
    begun.reply("a")
    old = begun.answer("b")[1]
    before = state().read_bytes()
    outcome = begun.centre("--set", "seed=5")
    assert (outcome.code, state().read_bytes()) == (2, before)
    assert "differs in `seed`" in outcome.err
    assert "holds new replies" in begun.centre("--restart").err
    assert "Began run" in begun.centre("--set", "seed=5", "--restart").err
    shutil.copy(old, EXCHANGE)
    outcome = begun.centre("--set", "seed=5")
    assert "belongs to run" in outcome.err
    assert "Waiting for 'a', 'b'" in outcome.err


@pytest.mark.slow
def test_a_finished_run_gives_its_results_again(begun):
    first = begun.finish()
    shutil.rmtree("out")
    again = begun.centre()
    assert (again.code, again.out) == (0, first.out)
    assert "has finished already" in again.err
    assert Path("out/transcript.jsonl").read_bytes() == state().read_bytes()
    assert begun.centre("--restart").code == WAITING


@pytest.fixture
def in_round_2(distsi):
    consortium = Consortium(distsi, sites="a")
    consortium.centre()
    consortium.reply()
    consortium.centre()
    return consortium


def cut(path, keep):
    path.write_bytes(path.read_bytes()[:keep])


def without_last_lines(count):
    return lambda data: b"".join(data.splitlines(keepends=True)[:-count])


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: b"", id="empty"),
        pytest.param(lambda data: data[:-20], id="cut"),
        *(pytest.param(without_last_lines(n), marks=pytest.mark.slow) for n in (1, 2, 4)),
    ],
)
def test_a_damaged_run_is_named_and_can_be_restored_or_begun_again(in_round_2, damage):
    in_round_2.reply()
    path, backup = state(), state().read_bytes()
    path.write_bytes(damage(backup))
    outcome = in_round_2.centre()
    assert (outcome.code, f"{path} is cut short or damaged" in outcome.err) == (2, True)
    shutil.copytree(EXCHANGE, "as it was")
    assert "Began run" in in_round_2.centre("--restart").err
    assert "Round 1" in in_round_2.centre().err
    state().unlink()
    path.write_bytes(backup)
    shutil.rmtree(EXCHANGE)
    shutil.move("as it was", EXCHANGE)
    assert "Round 3" in in_round_2.centre().err


@pytest.mark.slow
def test_a_finished_run_that_lost_its_end_is_not_taken_for_an_earlier_one(in_round_2):
    in_round_2.finish()
    whole = state().read_bytes()
    state().write_bytes(without_last_lines(3)(whole))
    assert "is cut short or damaged" in in_round_2.centre().err
    state().write_bytes(without_last_lines(2)(whole))
    lost = re.search(r"Warning: (\S+) was read before", in_round_2.centre().err)[1]
    shutil.move(lost, EXCHANGE)
    assert (in_round_2.centre().code, state().read_bytes()) == (0, whole)


def test_another_studys_damaged_run_stops_no_run_under_way(in_round_2):
    other = state().with_name("files-run-0002-123456789012.jsonl")
    other.touch()
    outcome = in_round_2.centre()
    assert (outcome.code, f"{other} cannot be read" in outcome.err) == (WAITING, True)


@pytest.mark.parametrize("keep", [0, pytest.param(-20, marks=pytest.mark.slow)])
def test_a_sites_damaged_files_are_named_with_remedies_that_work(in_round_2, keep):
    paths = {kind: next(Path("a").rglob(f"*.{kind}")) for kind in ("round", "stamp", "answered")}
    approval, patients = next(Path("a/approvals").iterdir()), next(Path("a/ledger/sets").iterdir())
    history, log = Path("a/ledger/history.jsonl"), Path("a/logs/site.sent.log")
    for path in (*paths.values(), approval, patients, history, log):
        cut(path, keep)
    warnings = in_round_2.at("a", "studies").err
    assert [path for path in (approval, patients, history) if path.name not in warnings] == []
    assert f"{paths['round']} is damaged" in in_round_2.answer("a")[0].err
    for kind in ("stamp", "answered"):
        named = re.search(r"in (work/\S+) in its folder.*delete", in_round_2.answer("a")[0].err)[1]
        assert Path("a", named) == paths[kind]
        paths[kind].unlink()
    assert f"cannot read approvals/{approval.name}" in in_round_2.answer("a")[0].err
    in_round_2.approve("a")
    in_round_2.finish()
    in_round_2.assert_as_local()
    assert "found cut short" in log.read_text()
    (warning,) = in_round_2.at("a", "studies").err.splitlines()
    lines = history.read_text().split("\n")
    del lines[int(re.search(r"damaged in line (\d+),", warning)[1]) - 1]
    history.write_text("\n".join(lines))
    assert in_round_2.at("a", "studies").err == ""


@pytest.mark.slow
def test_a_damaged_invitation_or_admitted_key_is_got_again_as_advised(in_round_2):
    cut(Path("a/invitation.yaml"), -40)
    assert "run `distsi site join` again" in in_round_2.at("a", "answer", EXCHANGE).err
    in_round_2.at("a", "join", "federation/invitations/a.yaml")
    cut(key := Path("federation/sites/a.pub"), -20)
    assert "delete it and `distsi federation admit` that site again" in in_round_2.centre().err
    key.unlink()
    Path("federation/removed-keys.txt").touch()
    admit = "federation", "admit", "a", "a/a.pub"
    assert "removed-keys.txt is damaged" in in_round_2.distsi(*admit).err
    Path("federation/removed-keys.txt").unlink()
    assert in_round_2.distsi(*admit).code == 0
    in_round_2.finish()


@pytest.mark.slow
def test_a_damaged_key_of_a_secure_sum_is_mended_by_the_restart_that_it_advises(distsi):
    consortium = Consortium(distsi, **SECURE)
    for _ in range(2):
        consortium.centre()
        consortium.reply()
    consortium.centre()
    cut(key := next(Path("a").rglob("secure-sums/*.key")), -20)
    outcome, refusal = consortium.answer("a")
    assert re.search(f"cannot read ledger/secure-sums/{key.name}.*add `--restart`", outcome.err)
    shutil.copy(refusal, EXCHANGE)
    consortium.reply("b", "c")
    assert "Began run" in consortium.centre("--restart").err
    for site in "abc":
        shutil.rmtree(f"{site}-inbox")
    consortium.finish()
    consortium.assert_as_local()


def test_two_first_commands_at_once_begin_one_run(distsi, monkeypatch):
    Consortium(distsi, sites="a")
    both_looked, stored_runs = threading.Barrier(2), stored_run.stored_runs

    def look_and_wait_for_the_other(*arguments, **keys):
        runs = stored_runs(*arguments, **keys)
        with suppress(threading.BrokenBarrierError):
            both_looked.wait(0.5)
        return runs

    def command(_):
        job = Job(load_study("study.yaml"))
        return run_by_files(job, CentreFolder(Path("federation")), EXCHANGE, warn=pytest.fail)

    monkeypatch.setattr(stored_run, "stored_runs", look_and_wait_for_the_other)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(command, range(2))) == [None, None]
    assert (len(list(state().parent.iterdir())), len(list(EXCHANGE.iterdir()))) == (1, 1)


@pytest.mark.parametrize(
    ("start", "words"),
    [(b'{"rows": [', "is no request or reply"), (b'["distsi-flower reply", ', "is too large")],
)
def test_a_large_stray_file_is_named_without_being_parsed(start, words):
    Path("stray.json").write_bytes(start + b"[1]," * 2**21)
    warnings = []
    tracemalloc.start()
    try:
        assert exchange_folder.ExchangeFolder(Path(), warnings.append).read(pytest.fail) == {}
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
    assert words in warnings[0]


def test_a_large_message_is_read_in_any_order_of_its_keys():
    message = {"numbers": [0.5] * 2**18}
    keys = {"kind": "distsi-flower reply", "run": 1, "round": 1, "sender": "a", "addressee": "b"}
    Path("large.json").write_text(json.dumps({"message": message} | keys), encoding="utf-16")
    (file,) = exchange_folder.ExchangeFolder(Path(), pytest.fail).read(lambda file: None).values()
    assert file.message == message


def institution(host, days):
    """Write an authority, and an RSA key with its certificate. Return `init`'s options."""
    authority, authority_key = certificates.new_authority()
    issuer = x509.load_pem_x509_certificate(authority)
    signer = serialization.load_pem_private_key(authority_key, None)
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer.subject,
        x509.Name.from_rfc4514_string(f"CN={host}"),
        key.public_key(),
        1,
        now - timedelta(days=9),
        now + timedelta(days=days),
    )
    for extension in (
        x509.SubjectAlternativeName([x509.DNSName(host)]),
        x509.ExtendedKeyUsage([x509.OID_SERVER_AUTH]),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    ):
        builder = builder.add_extension(extension, critical=False)
    pem = serialization.Encoding.PEM
    contents = {
        "authority": authority,
        "certificate": builder.sign(signer, hashes.SHA256()).public_bytes(pem),
        "key": key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
    }
    for name, content in contents.items():
        Path(f"{name}.pem").write_bytes(content)
    return ["--host", host, *(f"--{name}={Path.cwd() / name}.pem" for name in contents)]


def test_an_institutions_certificate_signs_for_its_own_host_alone(distsi):
    consortium = Consortium(distsi, sites="ab", init=institution("centre.example.org", 30))
    assert consortium.centre().code == WAITING
    consortium.reply("a")
    invitation = Path("b/invitation.yaml")
    invitation.write_text(invitation.read_text().replace("centre.example", "other.example"))
    assert "not valid today for other.example.org" in consortium.at("b", "answer", EXCHANGE).err


def test_the_centre_is_told_at_once_of_an_expired_certificate(distsi):
    outcome = Consortium(distsi, sites="a", init=institution("centre.example.org", -1)).centre()
    assert (outcome.code, EXCHANGE.exists()) == (2, False)
    assert "Renew the certificate" in outcome.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--engine", "files"], "Add `--exchange DIR`"),
        (["--exchange", "x"], "need `--engine files`"),
        (["--engine", "files", "--wait", 5], "need `--engine deployment`"),
        (["--engine", "files", "--policy", "min_rows=5"], "its own policy"),
    ],
)
def test_options_of_another_engine_are_refused(distsi, options, words):
    Path("study.yaml").write_text("{outcome: y, family: gaussian, sites: [a]}")
    outcome = distsi("run", "study.yaml", *options)
    assert (outcome.code, words in outcome.err) == (2, True)


@pytest.mark.parametrize(
    "keys",
    [
        {"family": "gaussian"},
        {"family": "binomial", "penalty": {"tuning_site": "a"}},
        {"family": "poisson", "method": "robust"},
        {"family": "cox", "time": "days"},
        {"family": "binomial", "selection": "joint"},
    ],
)
def test_a_study_takes_the_rounds_that_are_called_usual(keys):
    tables = hospitals(keys["family"], seed=99)
    for words, only_check in (
        (at_centre.USUAL_FOR_A_RUN, False),
        (at_centre.USUAL_FOR_A_CHECK, True),
    ):
        fewest, most = (int(word) for word in words.split() if word.isdigit())
        assert fewest <= len(converse(tables, only_check=only_check, **keys)) <= most
