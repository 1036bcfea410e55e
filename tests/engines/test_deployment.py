"""A real SuperLink, nginx and three SuperNodes. The tests share them, and leave them as found."""

import http.client
import re
import shlex
import ssl
import subprocess

import psutil
import pytest
import yaml

from distsi_flower import analyze, load_results
from distsi_flower.federation import certificates
from federation_harness import Federation, Service, distsi, ends_with, succeed, write_foreign_app
from support import (
    MARKER,
    NUMBERS,
    SURVIVAL,
    assert_same_survival_results,
    distance,
    hospitals,
    with_markers,
    with_start_stop,
    write_study,
)

pytestmark = pytest.mark.slow

TABLES = with_start_stop(with_markers(hospitals("binomial")))
for _site in TABLES:
    TABLES[_site]["note"] = [f"<{MARKER}", *range(1, len(TABLES[_site]))]
KEYS = {"outcome": "y", "exclude": ["note", "patient", "person", "start", "stop", "dose"]}
GAUSSIAN, LOGISTIC = KEYS | {"family": "gaussian"}, KEYS | {"family": "binomial"}
COX = SURVIVAL | {"outcome": "y", "exclude": ["note", "patient"]}
PROTOBUF = {"Content-Type": "application/protobuf"}
UPLOADS = "location = /v1/fleet/push-object {"


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    root = tmp_path_factory.mktemp("deployment")
    # An institution's certificate. The SuperLink's own, behind the proxy, is always ours.
    authority, authority_key = certificates.new_authority()
    certificate, key = certificates.new_server_certificate(authority, authority_key, "localhost")
    options = []
    for name, content in {"authority": authority, "certificate": certificate, "key": key}.items():
        (root / f"{name}.pem").write_bytes(content)
        options += [f"--{name}", root / f"{name}.pem"]
    federation = Federation(root, TABLES)
    try:
        federation.open(*options)
        for name, keys in {"gaussian": GAUSSIAN, "logistic": LOGISTIC, "cox": COX}.items():
            study = keys | {"sites": list(TABLES)}
            (federation.centre / f"{name}.yaml").write_text(yaml.safe_dump(study))
        yield federation
    finally:
        federation.close()


def gap_to_local(folder, sites="abc", **keys):
    local = analyze({site: TABLES[site] for site in sites}, **GAUSSIAN | keys)
    return distance(load_results(folder).table, local.table, NUMBERS)


def flwr_run(federation, app, *options):
    command, environment = federation.flwr_run(app, *options)
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)


def test_a_cox_study_with_built_terms_and_its_replay_equal_the_local_engine(federation):
    centre = federation.centre
    assert "Round 4" in ends_with(federation.run("cox.yaml", "cox"), 0)
    assert_same_survival_results(load_results(centre / "cox"), analyze(TABLES, **COX))
    assert (centre / "cox" / "report.html").exists()
    succeed(centre, "replay", "cox", "--out", "replayed", "--level", "0.8")
    expected = analyze(TABLES, level=0.8, **COX)
    assert_same_survival_results(load_results(centre / "replayed"), expected)
    assert succeed(centre, "federation", "list").stdout.count("online") == 3


def test_plain_flwr_run_of_a_logistic_model(federation):
    centre = federation.centre
    config = f"study='{centre}/logistic.yaml' out='{centre}/plain'"
    done = flwr_run(federation, centre / "federation" / "app", "--run-config", config)
    assert "Round 3" in done.stdout, done.stdout + done.stderr
    assert gap_to_local(centre / "plain", family="binomial") < 1e-9


@pytest.mark.parametrize(
    "path",
    [
        "/v1/control/list-nodes",
        "/v1/fleet/../control/list-nodes",
        "/v1/fleet/%2e%2e/control/list-nodes",
        "/v1/fleet/pull-messages/../../control/list-nodes",
        "/v1/fleet/register-node",
        "/v1/runtime/get-nodes",
    ],
)
def test_the_sites_port_reaches_only_the_fleet_api(federation, path):
    def status(port, authority, path):
        context = ssl.create_default_context(cafile=authority)
        connection = http.client.HTTPSConnection("localhost", port, context=context)
        connection.request("POST", path, b"", PROTOBUF)
        return connection.getresponse().status

    folder = federation.centre / "federation"
    control_port = yaml.safe_load((folder / "federation.yaml").read_text())["control_port"]
    assert status(control_port, folder / "authority.crt", "/v1/control/list-nodes") == 200
    authority = federation.root / "authority.pem"
    assert status(federation.port, authority, "/v1/fleet/pull-messages") == 401
    assert status(federation.port, authority, path) == 404


def test_everything_listens_on_loopback(federation):
    pids = {each.pid for service in federation.services for each in service.survey()}
    listening = [each for each in psutil.net_connections() if each.pid in pids and not each.raddr]
    assert {each.laddr.ip for each in listening} == {"127.0.0.1"}


FOREIGN_SERVER = """
from flwr.app import Message, RecordDict
from flwr.serverapp import ServerApp
app = ServerApp()
@app.main()
def main(grid, context):
    messages = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
    for reply in grid.send_and_receive(messages, timeout=60):
        print("REPLY", reply.has_error() and reply.error.reason)
"""


def test_a_foreign_bundle_is_refused(federation):
    marker = federation.root / "foreign-code-ran"
    client = f"open({str(marker)!r}, 'w').close()\napp = None\n"
    app = write_foreign_app(federation.root / "foreign", FOREIGN_SERVER, client)
    done = flwr_run(federation, app)
    assert done.stdout.count("REPLY The FAB could not be verified") == 3, done.stdout + done.stderr
    assert not marker.exists()
    assert [path for site in TABLES for path in (federation.root / site).rglob("client.py")] == []


def test_an_unregistered_key_and_a_wrong_authority_are_refused(federation):
    root, invitations = federation.root, federation.centre / "federation" / "invitations"
    federation.join("stranger", TABLES["a"], invitations / "a.yaml")
    done = distsi(root / "stranger", "site", "start")
    assert (done.returncode, "refused this site's key" in done.stderr) == (3, True)
    federation.hub.until("A node at 127.0.0.1 was refused: its key is not admitted", 10)
    succeed(root, "federation", "init", "a", "--host", "localhost", "--port", federation.port)
    succeed(root / "stranger", "site", "join", root / "federation" / "invitations" / "a.yaml")
    done = distsi(root / "stranger", "site", "start")
    assert (done.returncode, "not one that the invitation vouches for" in done.stderr) == (3, True)


def test_a_second_start_is_refused_and_names_the_first(federation):
    for folder, command, first in [
        (federation.root / "a", "site", federation.nodes["a"]),
        (federation.centre, "federation", federation.hub),
    ]:
        done = distsi(folder, command, "start")
        assert (done.returncode, f"as process {first.process.pid}." in done.stderr) == (2, True)


def test_a_tuned_study_of_windows_outlasts_a_killed_site_whose_children_end(federation):
    options = ("--set", "penalty.tuning_site=c", "--set", "method=window")
    run = federation.run("gaussian.yaml", "killed", *options).until("Round 3")
    killed = federation.nodes["b"]
    assert any(name.startswith("flower-superexe") for name in killed.programs())
    killed.kill()
    assert killed.survivors(after=10) == []
    federation.start_sites("b")
    # It signed off as it ended, so Flower had no cause to keep it out.
    assert "Trying again" not in federation.nodes["b"].log.read_text()
    assert "tuning site" in ends_with(run, 0)
    keys = {"penalty": {"tuning_site": "c"}, "method": "window"}
    assert gap_to_local(federation.centre / "killed", **keys) < 1e-9


def test_a_killed_simulation_takes_ray_with_it(tmp_path):
    study = write_study(tmp_path, hospitals("binomial"), family="binomial")
    run = Service(tmp_path, "run", study, "--engine", "simulation").until("Round 2")
    assert "raylet" in run.programs()
    run.kill()
    assert run.survivors(after=10) == []


def test_the_centre_logs_who_connects_and_from_where(federation):
    federation.hub.until("Site 'a' connected from 127.0.0.1.", 10)
    context = ssl.create_default_context(cafile=federation.root / "authority.pem")
    connection = http.client.HTTPSConnection(
        "localhost", federation.port, context=context, source_address=("127.0.0.7", 0)
    )
    connection.request("POST", "/v1/fleet/activate-node", b"", PROTOBUF)
    assert connection.getresponse().status == 401
    federation.hub.until("A node at 127.0.0.7 was refused", 10)
    assert re.search(
        r"127.0.0.7:\d+ - .POST /v1/fleet/activate-node", federation.hub.log.read_text()
    )


def test_an_oversized_reply_is_called_so_without_a_wait(federation):
    with federation.proxy_with("client_max_body_size 100;", after=UPLOADS):
        told = ends_with(federation.run("gaussian.yaml", "oversized", "--set", "sites=[b]"), 3)
    assert "The reply of site 'b' is oversized" in told
    assert "Asking once more" not in told


def test_an_upload_that_is_cut_off_holds_up_no_other_and_is_asked_for_again(federation):
    key = (federation.root / "b" / "site" / "b.pub").read_text()
    fault = f'if ($http_flwr_public_key = "{certificates.as_flower_sends(key)}") {{ return 500; }}'
    options = ("--set", "seed=1", "--wait", 30)
    with federation.proxy_with(fault, after=UPLOADS):
        run = federation.run("gaussian.yaml", "cut", *options).until("Round 1")
        # Flower alone would wait 180 seconds for the rest of the upload.
        run.until("No reply from 'b'. Asking once more", 90)
    ends_with(run, 0)
    assert gap_to_local(federation.centre / "cut", seed=1) < 1e-9


def test_a_site_outlasts_a_broken_handshake(federation):
    with federation.proxy_with("ssl_reject_handshake on;", after="ssl_certificate proxy.crt;"):
        for node in federation.nodes.values():
            node.until("The connection to the centre was cut", 60)
    for node in federation.nodes.values():
        node.until("is connected", since="The connection to the centre was cut")


def test_a_changed_data_file_is_refused(federation):
    file = federation.root / "b" / "patients.csv"
    before = file.read_text()
    run = federation.run("gaussian.yaml", "changed").until("Round 2")
    try:
        file.write_text(before + before.splitlines()[2] + "\n")
        assert "Site 'b': Its data or its config changed" in ends_with(run, 3)
    finally:
        file.write_text(before)


def test_a_crash_at_the_centre_loses_no_finished_round(federation):
    run = federation.run("gaussian.yaml", "crashed").until("Round 3")
    killed = federation.hub
    assert killed.programs().count("nginx") > 1
    killed.kill()
    # At once, so that it has to wait for the old ports.
    federation.hub = federation.start(federation.centre, "federation", "start")
    assert killed.survivors(after=10) == []
    told = ends_with(run, 3)
    assert "Recommended property" not in told
    federation.hub.until("federation is running")
    advice = shlex.split(re.search(r"`(--resume .*?)`", told)[1])
    told = ends_with(federation.run("gaussian.yaml", "crashed", *advice), 0)
    assert ("Round 2" in told, "Round 3" in told) == (False, True)
    assert gap_to_local(federation.centre / "crashed") < 1e-9


def test_a_site_that_stays_dead(federation):
    centre, options = federation.centre, ("--wait", 25, "--set", "on_site_failure=continue")
    run = federation.run("gaussian.yaml", "without", *options).until("Round 3")
    federation.nodes["c"].stop()
    assert "Site 'c' takes no part: it did not answer" in ends_with(run, 0)
    assert gap_to_local(centre / "without", sites="ab") < 1e-9
    # Alone, since on a busy machine the others could miss so short a wait too.
    told = ends_with(
        federation.run("gaussian.yaml", "stopped", "--wait", 8, "--set", "sites=[c]"), 3
    )
    assert "Waiting up to 8 seconds for 'c'" in told
    assert "No reply came from 'c'" in told
    federation.start_sites("c")


def test_a_removed_site_is_refused_until_it_is_admitted_with_a_new_key(federation):
    succeed(federation.centre, "federation", "remove", "c")
    assert "may have removed this site" in ends_with(federation.nodes["c"], 3)
    federation.start(federation.root / "c", "site", "start").until("refused this site's key")
    folder = federation.root / "c" / "site"
    done = distsi(federation.centre, "federation", "admit", "c", folder / "c.pub")
    assert "was removed" in done.stderr
    (folder / "private.key").unlink()
    succeed(folder.parent, "site", "join", folder / "invitation.yaml")
    federation.admit("c")
    federation.start_sites("c")


def test_no_planted_marker_is_anywhere_at_the_centre(federation):
    run = federation.run("gaussian.yaml", "faulty", "--set", "exclude=[]")
    told = ends_with(run, 2)
    assert ("numbers and text in 'note'" in told, "--site-logs" in told) == (True, False)
    console = federation.nodes["a"].until("This site refused the request", 10).log.read_text()
    assert MARKER not in console
    assert MARKER in (federation.root / "a" / "site" / "logs" / "site.private.log").read_text()
    files = [path for path in federation.centre.rglob("*") if path.is_file()]
    assert any(b"information" in path.read_bytes() for path in files)
    assert [path for path in files if MARKER.lower().encode() in path.read_bytes().lower()] == []
