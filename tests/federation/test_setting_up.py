"""The deployment's files and commands, with no server running."""

import io
import json
import os
import re
import socket
import stat
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from distsi_flower.centre.transcript import read_transcript
from distsi_flower.engines.deployment import bundle_guard, superlink
from distsi_flower.federation import proxy
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.flower import FLOWER_RELEASE
from distsi_flower.flower.app import app_files
from distsi_flower.processes.children import free_port
from distsi_flower.protocol.messages import Describe
from distsi_flower.settings.model_keys import Task
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder, check_folder
from support import MARKER, ROOT, SURVIVAL, hospitals, with_markers, with_start_stop, write_study


@pytest.fixture
def site_folder(distsi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, with_markers(hospitals()))
    distsi("federation", "init", "a", "b", "--host", "localhost", "--control-port", free_port())
    assert distsi("site", "join", "federation/invitations/a.yaml", "--data", "a.csv").code == 0
    config = tmp_path / "site" / "site.yaml"
    config.write_text(config.read_text().replace("approval: required", "approval: none"))
    return SiteFolder(tmp_path / "site")


def describe(site_folder, *, name="a", run=1, exclude=()):
    request = Describe(task=Task(outcome="y", family="gaussian", exclude=exclude))
    return json.loads(answer_as_deployed(site_folder, name, run, request.encode()))


def test_admitting_listing_and_removing(distsi, site_folder):
    assert stat.S_IMODE(site_folder.key.stat().st_mode) == 0o600
    assert "not a site's public key" in distsi("federation", "admit", "a", site_folder.key).err
    assert "was invited" in distsi("federation", "admit", "z", "site/a.pub").err
    fingerprint = distsi("federation", "admit", "a", "site/a.pub").err.split()[-1]
    assert "has this key already" in distsi("federation", "admit", "b", "site/a.pub").err
    assert f"a offline {fingerprint} b not admitted" in " ".join(
        distsi("federation", "list").out.split()
    )
    assert distsi("federation", "remove", "a").code == 0
    assert fingerprint not in distsi("federation", "list").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["federation", "init", "c", "--host", "localhost"], "holds a federation"),
        (["federation", "init", "c", "--host", "a; b", "--dir", "new"], "no host name"),
        (["federation", "invite", "../c"], "cannot name a site"),
        (["site", "start", "--dir", "nowhere"], "distsi site join"),
        (["run", "study.yaml", "--engine", "deployment"], "has not admitted 'a', 'b', 'c'"),
        (["run", "study.yaml", "--engine", "deployment", "--policy", "min_rows=1"], "own policy"),
        (["run", "study.yaml", "--engine", "deployment", "--wait", "nan"], "not a number"),
        (["run", "study.yaml", "--wait", 5], "need `--engine deployment`"),
    ],
)
def test_a_slip_names_its_cause(distsi, site_folder, arguments, cause):
    code, _, err = distsi(*arguments)
    assert (code, cause in err) == (2, True)


@pytest.mark.parametrize(
    ("options", "has_ipv6", "addresses"),
    [
        (["--host", "centre.example.org"], True, ["0.0.0.0", "[::]"]),
        (["--host", "centre.example.org"], False, ["0.0.0.0"]),
        (["--host", "localhost", "--listen", "::"], True, ["0.0.0.0", "[::]"]),
        (["--host", "centre.example.org", "--listen", "0.0.0.0"], True, ["0.0.0.0"]),
        (["--host", "192.0.2.1"], True, ["0.0.0.0"]),
        (["--host", "localhost"], True, ["127.0.0.1"]),
    ],
)
def test_a_centre_with_a_name_listens_on_both_kinds_of_address(
    distsi, tmp_path, monkeypatch, options, has_ipv6, addresses
):
    monkeypatch.setattr(proxy, "_has_ipv6", lambda: has_ipv6)
    distsi("federation", "init", "a", *options, "--dir", tmp_path)
    config = proxy.nginx_config(CentreFolder(tmp_path).settings, 1024)
    assert re.findall(r"listen (\S+):8443 ssl;", config) == addresses


@pytest.mark.parametrize("options", [[], ["--data", "b.csv", "--dir", "not-joined"]])
def test_try_shows_every_message(distsi, site_folder, options):
    code, out, _ = distsi("site", "try", "study.yaml", *options)
    assert code == 0
    assert all(f'"kind": "{kind}"' in out for kind in ("description", "selection", "summaries"))
    assert MARKER not in out


def messages_in(text):
    return [json.loads(each) for each in re.findall(r"(?ms)^\{$.*?^\}$", text)]


def outline(message):
    """The model in a summary depends on the other sites, but its parts and their rows do not."""
    if message["kind"] != "summaries":
        return message
    return {role: part["rows"] for role, part in message["parts"].items()}


@pytest.mark.parametrize(
    "keys",
    [
        {"holdout_sites": ["a"]},
        {"holdout_sites": ["a"], "method": "paper", "holdout": 0.2},
        {"holdout_sites": ["a"], "penalty": {"tuning_site": "b"}},
        {"holdout_sites": ["b"]},
        {"holdout_sites": ["a"], "method": "robust", "always_include": ["ward"]},
        {"method": "robust", "always_include": ["ward"]},
        {"penalty": {"tuning_site": "a"}},
        {"holdout_sites": ["b"], "penalty": {"tuning_site": "a"}, "method": "paper"},
    ],
)
def test_try_shows_what_a_site_really_sends_in_its_role(distsi, site_folder, tmp_path, keys):
    write_study(tmp_path, hospitals(), **keys)
    assert distsi("run", "study.yaml", "--site-logs", "logs").code == 0
    sent = messages_in((tmp_path / "logs" / "a.sent.log").read_text())
    code, out, _ = distsi("site", "try", "study.yaml")
    assert (code, len(sent) > 1) == (0, True)
    assert list(map(outline, messages_in(out))) == list(map(outline, sent))


def test_try_shows_each_role_to_a_site_that_has_no_name_yet(distsi, site_folder, tmp_path):
    write_study(tmp_path, hospitals(), holdout_sites=["a"], penalty={"tuning_site": "b"})
    out = distsi("site", "try", "study.yaml", "--data", "a.csv", "--dir", "not-joined").out
    held_out, tuning, other = (messages_in(text)[-1] for text in out.split("# If this site")[1:])
    assert (list(held_out["parts"]), list(other["parts"])) == (["held_out"], ["selecting"])
    assert tuning["kind"] == "tuned"


def test_try_advises_no_option_that_it_lacks(distsi, site_folder, tmp_path):
    write_study(tmp_path, with_markers(hospitals(), unreadable=True))
    code, out, err = distsi("site", "try", "study.yaml", "--data", "b.csv")
    assert (code, MARKER in out, err.endswith("The detail is above.\n")) == (2, True, True)


def set_policy(site_folder, line):
    site_folder.config.write_text(
        site_folder.config.read_text().replace("policy:", f"policy:\n  {line}")
    )


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (
            "columns: [y, X0, wrad]",
            "`columns` names 'wrad', which is not in this site's table. Did",
        ),
        ("outcomes: [yy]", "`outcomes` names 'yy', which is not in this site's table. Did"),
    ],
)
def test_a_misspelt_name_in_the_policy_is_pointed_out(distsi, site_folder, line, warning):
    assert check_folder(site_folder) == []
    set_policy(site_folder, line)
    (at_start,) = check_folder(site_folder)
    assert warning in at_start
    assert f"Warning: {at_start}" in distsi("site", "try", "study.yaml").err


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("a.csv", None, "Cannot read a.csv"),
        ("a.csv", f"PAR1\0{MARKER}", "site.private.log has the detail"),
        ("site/private.key", "cut short", "private.key is damaged"),
        ("site/logs", "a file", "Cannot write to"),
    ],
)
def test_a_site_that_could_answer_no_study_does_not_start(
    distsi, site_folder, file, content, cause
):
    Path(file).write_text(content) if content else Path(file).unlink()
    code, _, err = distsi("site", "start")
    assert (code, cause in err) == (2, True)
    assert MARKER not in err
    assert site_folder.private_log.exists() == ("private.log" in cause)


def test_a_node_that_holds_no_lock_is_named(distsi, site_folder):
    site_folder.work.mkdir()
    command = [sys.executable, "-c", "input()", bundle_guard.__name__]
    with subprocess.Popen(command, cwd=site_folder.work, stdin=subprocess.PIPE) as stray:
        code, _, err = distsi("site", "start")
        stray.kill()
    assert (code, f"`kill {stray.pid}`" in err) == (2, True)


def test_whoever_has_the_centres_port_is_named(distsi, site_folder, monkeypatch):
    monkeypatch.setattr(superlink, "_find_nginx", lambda: "nginx")
    port = CentreFolder(Path("federation")).settings.control_port
    with socket.create_server(("127.0.0.1", port)):
        code, _, err = distsi("federation", "start")
    assert (code, f"in use by process {os.getpid()} " in err) == (2, True)


def test_the_cache_gives_the_same_answer_and_follows_the_file(site_folder, tmp_path):
    first = describe(site_folder)
    assert list((site_folder.work / "cache").iterdir())
    assert describe(site_folder) == first
    hospitals()["b"].to_csv(tmp_path / "a.csv", index=False)
    assert "changed during the study" in describe(site_folder)["reason"]
    assert describe(site_folder, run=2)["table"]["rows"] == 320


def test_a_cox_study_with_built_terms_gets_the_same_from_the_cache_and_from_try(
    distsi, site_folder, tmp_path
):
    write_study(tmp_path, with_start_stop(hospitals("binomial")), **SURVIVAL)
    assert distsi("run", "study.yaml", "--site-logs", "logs", "--out", "out").code == 0
    transcript = read_transcript(tmp_path / "out")
    for request, replies in zip(transcript.requests, transcript.rounds, strict=True):
        reply = json.loads(answer_as_deployed(site_folder, "a", 1, request.encode()))
        assert reply | {"stamp": ""} == json.loads(replies["a"])
        assert list((site_folder.work / "cache").iterdir())

    code, out, _ = distsi("site", "try", "study.yaml")
    assert (code, MARKER in out) == (0, False)
    shown, sent = messages_in(out), messages_in((tmp_path / "logs" / "a.sent.log").read_text())
    assert (shown[0], shown[1]["moments"]) == (sent[0], sent[1]["moments"])
    assert (outline(shown[-1]), shown[-1].keys()) == (outline(sent[-1]), sent[-1].keys())


def test_a_site_recodes_as_its_config_says(site_folder):
    before = describe(site_folder)["table"]["levels"]["ward"]
    hint = "# recode: {sex: {1: M, 2: F}}"
    site_folder.config.write_text(
        site_folder.config.read_text().replace(hint, "recode: {ward: {east: E}}")
    )
    for _ in ("read", "cached"):
        assert describe(site_folder, run=2)["table"]["levels"]["ward"]["E"] == before["east"]


def test_describing_a_cached_table_needs_no_slow_import(site_folder):
    expected = describe(site_folder)
    request = Describe(task=Task(outcome="y", family="gaussian")).encode()
    script = (
        "import sys; sys.modules.update({'pandas': None, 'scipy.linalg': None})\n"
        "from pathlib import Path\n"
        "from distsi_flower.clients.client_app import SiteFolder, answer_as_deployed\n"
        f"print(answer_as_deployed(SiteFolder(Path('site')), 'a', 1, {request!r}).decode())"
    )
    assert json.loads(subprocess.check_output([sys.executable, "-c", script])) == expected


def test_the_limit_on_rounds_outlasts_a_restart(site_folder):
    site_folder.config.write_text(
        site_folder.config.read_text().replace("max_rounds: 50", "max_rounds: 2")
    )
    kinds = [describe(site_folder, exclude=each)["kind"] for each in ("x0", "x1", "x0", "x2")]
    assert kinds == ["description"] * 3 + ["refusal"]


def test_the_centre_learns_no_path_and_cannot_rename_the_site(site_folder, tmp_path, capsys):
    assert "joined as 'a'" in describe(site_folder, name="b")["reason"]
    (tmp_path / "a.csv").unlink()
    assert "a.csv" not in describe(site_folder)["reason"]
    assert "a.csv" in (site_folder.logs / "site.private.log").read_text()
    assert f"its data. {site_folder.private_log} has the detail" in capsys.readouterr().err


def bundle(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def test_the_bundle_guard_knows_our_bundle_alone():
    ours = app_files()
    assert bundle_guard.is_ours(bundle(ours))
    assert not bundle_guard.is_ours(bundle(ours | {"distsi_flower/clients.py": ""}))
    assert not bundle_guard.is_ours(
        bundle({"pyproject.toml": ours["pyproject.toml"].replace(".clients", ".cli")})
    )
    assert not bundle_guard.is_ours(b"no archive")


@pytest.mark.parametrize("release", ["1.42.1", "1.43.0"])
def test_the_bundle_guard_fails_closed_on_another_flower(monkeypatch, release):
    monkeypatch.setattr(bundle_guard, "version", lambda package: release)
    with pytest.raises(SystemExit, match="needs Flower"):
        bundle_guard.install()


def test_pip_installs_only_the_flower_that_the_gate_accepts():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = project["dependencies"] + project["optional-dependencies"]["simulation"]
    assert [each for each in needs if each.startswith("flwr")] == [
        f"flwr=={FLOWER_RELEASE}",
        f"flwr[simulation]=={FLOWER_RELEASE}",
    ]
