"""`distsi site doctor`, and the check at `start`, against stand-ins for a centre and a proxy."""

import base64
import os
import re
import select
import socket
import ssl
import threading
import time
from contextlib import ExitStack, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest
import yaml

from distsi_flower.engines.deployment import route, supernode
from distsi_flower.federation import certificates
from distsi_flower.processes.children import free_port
from distsi_flower.site.folder import SiteFolder
from support import hospitals

USER, PASSWORD = "ward-user", "pä ss:w@rd/QZ"
BASIC = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


class Centre(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.seen.append(str(self.headers))
        self.send_response_only(self.server.status)
        self.send_header("Date", formatdate(time.time() - self.server.lag, usegmt=True))
        self.end_headers()


class Proxy(BaseHTTPRequestHandler):
    def do_CONNECT(self):
        self.server.seen.append(self.path)
        if self.server.status is None:
            self.wfile.write(b"SSH-2.0\r\n")
            return
        status = self.server.status if self.headers["Proxy-Authorization"] == BASIC else 407
        self.send_response_only(status, f"for {USER}")
        self.end_headers()
        if status == 200:
            with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as far:
                other = {far: self.connection, self.connection: far}
                with suppress(OSError):
                    while data := (ready := select.select(other, [], [])[0][0]).recv(2**16):
                        other[ready].sendall(data)


@pytest.fixture
def serve():
    with ExitStack() as stack:

        def start(handler, context=None, **state):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), handler))
            vars(server).update(state, seen=[])
            if context:
                server.socket = context.wrap_socket(server.socket, server_side=True)
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start


@pytest.fixture
def join(distsi, serve, tmp_path, monkeypatch):
    """Start a centre, and make the folder of a site that it invited."""
    monkeypatch.chdir(tmp_path)

    def start(*, name="localhost", days=825, is_trusted=True, status=401, lag=0):
        authority = certificates.new_authority()
        issuer = authority if is_trusted else certificates.new_authority()
        monkeypatch.setattr(certificates, "_SERVER_DAYS", days)
        Path("centre.pem").write_bytes(b"".join(certificates.new_server_certificate(*issuer, name)))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain("centre.pem")
        centre = serve(Centre, context, status=status, lag=lag)
        invitation = {"name": "a", "host": "localhost", "port": centre.server_port}
        Path("a.yaml").write_text(yaml.safe_dump(invitation | {"authority": authority[0].decode()}))
        hospitals(rows=[30])["a"].to_csv("a.csv", index=False)
        assert distsi("site", "join", "a.yaml", "--data", "a.csv").code == 0
        return centre

    return start


def name_proxy(port, password=PASSWORD):
    keys = {"host": "127.0.0.1", "port": port}
    if password:
        Path("site/password").write_text(f"{password}\r\n", encoding="utf-8")
        keys |= {"user": USER, "password_file": "password"}
    configure(yaml.safe_dump({"proxy": keys}))


def configure(text):
    with Path("site/site.yaml").open("a", encoding="utf-8") as config:
        config.write(text)


def verdicts(out):
    return {line[:13].strip(): line[13:].split()[0] for line in out.splitlines()}


def is_secret(outcome):
    # The fingerprint of the site's random key holds "QZ" about once in a hundred runs.
    shown = re.sub(r"SHA256:[A-Za-z0-9+/]{43}", "", outcome.out + outcome.err)
    return not any(each in shown for each in (USER, "QZ", BASIC[6:]))


def test_a_sound_site_passes_and_ignores_the_environments_proxy(distsi, join, serve, monkeypatch):
    centre, proxy = join(), serve(Proxy, status=403)
    for name in ("https_proxy", "HTTPS_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.server_port}")
    code, out, _ = distsi("site", "doctor")
    subjects = ["Folder", "Key", "Table", "Policy", "Route", "Certificate", "Clock"]
    assert (code, verdicts(out)) == (0, dict.fromkeys(subjects, "ok"))
    assert (len(centre.seen), proxy.seen) == (1, [])


def test_the_password_goes_to_the_proxy_alone(distsi, join, serve, monkeypatch):
    centre, proxy = join(), serve(Proxy, status=200)
    before = SiteFolder(Path("site")).settings().model_dump_json()
    name_proxy(proxy.server_port)
    monkeypatch.setenv("NO_PROXY", "*")
    outcome = distsi("site", "doctor")
    assert (outcome.code, is_secret(outcome)) == (0, True)
    assert proxy.seen == [f"localhost:{centre.server_port}"]
    assert "authorization" not in centre.seen[0].lower()
    assert SiteFolder(Path("site")).settings().model_dump_json() == before


def test_a_proxy_is_given_an_ipv6_centres_address_in_brackets(distsi, join, serve):
    # The stand-in for the proxy goes to the port on 127.0.0.1, whatever host it is asked for.
    centre, proxy = join(name="::1"), serve(Proxy, status=200)
    invitation = Path("site/invitation.yaml")
    invitation.write_text(invitation.read_text().replace("localhost", "'::1'"))
    name_proxy(proxy.server_port)
    assert distsi("site", "doctor").code == 0
    assert proxy.seen == [f"[::1]:{centre.server_port}"]


@pytest.mark.parametrize(
    ("status", "password", "cause", "waits"),
    [
        (200, None, "wants a password", False),
        (200, "wrong QZ", "refused the user name or password", False),
        (403, PASSWORD, "allow CONNECT to that host and port", False),
        (503, PASSWORD, "cannot reach the centre at localhost", True),
        (None, PASSWORD, "did not answer as an HTTP proxy does", True),
        ("down", PASSWORD, "Cannot reach the proxy at 127.0.0.1", True),
    ],
)
def test_a_proxys_fault_is_named(distsi, join, serve, monkeypatch, status, password, cause, waits):
    centre = join()
    port = free_port() if status == "down" else serve(Proxy, status=status).server_port
    name_proxy(port, password)
    doctor = distsi("site", "doctor")
    assert (doctor.code, verdicts(doctor.out)["Route"], cause in doctor.out) == (3, "FAULT", True)

    def give_up(seconds):
        raise SystemExit("waiting")

    monkeypatch.setattr(supernode.time, "sleep", give_up)
    start = distsi("site", "start")
    assert (start.code, cause in start.err) == ("waiting" if waits else 3, True)
    assert (is_secret(doctor), is_secret(start), centre.seen) == (True, True, [])


def test_flower_retries_when_the_proxy_cannot_reach_the_centre(join, serve):
    from flwr.supercore.retry import make_simple_http_retry_invoker

    centre, proxy = join(), serve(Proxy, status=503)
    name_proxy(proxy.server_port)
    site_folder, invoker = SiteFolder(Path("site")), make_simple_http_retry_invoker()
    invoker.wait_function = lambda seconds: setattr(proxy, "status", 200)
    with route.Route(site_folder.invitation(), site_folder.settings().proxy).client() as client:
        reply = invoker.invoke(client.post, f"https://localhost:{centre.server_port}")
    assert (reply.status_code, len(proxy.seen)) == (httpx.codes.UNAUTHORIZED, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"proxy: http://{USER}:QZ@localhost:3128", "no URL"),
        (f"proxy: {{host: '{USER}:QZ@localhost', port: 1}}", "no URL"),
        (f"proxy: {{host: localhost, port: 1, user: {USER}, password: QZ}}", "put it in a file"),
        (f"proxy: {{host: localhost, port: 1, user: [{USER}], password_file: x}}", "no URL"),
        (f"proxy: {{host: localhost, port: 1, user: {USER}}}", "together"),
        (f"proxy: {{host: localhost, port: 1, user: {USER}, password_file: QZ}}", "No such file"),
        ("proxy: {host: localhost}", "`proxy.port` is missing"),
    ],
)
def test_a_slip_in_the_proxys_settings_quotes_no_credential(distsi, join, text, cause):
    join()
    configure(text)
    outcome = distsi("site", "doctor")
    assert (outcome.code, cause in outcome.out + outcome.err) == (2, True)
    assert is_secret(outcome)


@pytest.mark.parametrize("is_proxied", [False, True])
@pytest.mark.parametrize(
    ("centre", "subject", "verdict", "cause"),
    [
        ({"is_trusted": False}, "Certificate", "FAULT", "not one that the invitation vouches"),
        ({"name": "other.invalid"}, "Certificate", "FAULT", "another name than localhost"),
        ({"days": -0.5}, "Certificate", "FAULT", "has expired"),
        ({"days": 10}, "Certificate", "warning", "Ask the centre to renew it"),
        ({"lag": 60}, "Clock", "FAULT", "seconds ahead of the centre's"),
        ({"lag": -400}, "Clock", "FAULT", "seconds behind the centre's"),
        ({"lag": -200}, "Clock", "warning", "seconds behind the centre's"),
        ({"status": 404}, "Route", "FAULT", "not as a running federation"),
        ({"status": 502}, "Route", "FAULT", "not as a running federation"),
    ],
)
def test_a_fault_at_the_far_end(distsi, join, serve, is_proxied, centre, subject, verdict, cause):
    join(**centre)
    if is_proxied:
        name_proxy(serve(Proxy, status=200).server_port)
    code, out, _ = distsi("site", "doctor")
    assert (code, verdicts(out)[subject], cause in out) == (3 * (verdict == "FAULT"), verdict, True)
    if verdict == "FAULT" and subject != "Route":
        code, _, err = distsi("site", "start")
        assert (code, cause in err) == (3, True)


def test_a_fault_in_the_folder_hides_none_in_the_route(distsi, join):
    centre = join()
    centre.shutdown()
    centre.server_close()
    Path("site/private.key").chmod(0o644)
    Path("a.csv").unlink()
    code, out, _ = distsi("site", "doctor")
    found = [verdicts(out)[each] for each in ("Key", "Table", "Route", "Clock")]
    assert (code, found) == (2, ["warning", "FAULT", "FAULT", "not"])
    assert ("name it under `proxy`" in out, "able to reach and read" in out) == (True, True)


def test_a_misspelt_column_is_a_warning_and_a_damaged_key_a_fault(distsi, join):
    join()
    config = Path("site/site.yaml")
    config.write_text(config.read_text().replace("\npolicy:", "\npolicy:\n  columns: [y, wrad]"))
    code, out, _ = distsi("site", "doctor")
    assert (code, verdicts(out)["Policy"], "Did you mean 'ward'" in out) == (0, "warning", True)
    Path("site/private.key").write_text("cut short")
    code, out, _ = distsi("site", "doctor")
    assert (code, verdicts(out)["Key"], verdicts(out)["Route"]) == (2, "FAULT", "ok")


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a folder away.")
def test_root_is_not_let_vouch_for_another_user(distsi, join):
    join()
    os.chown("site", 12345, 12345)
    code, _, err = distsi("site", "doctor")
    assert (code, "as the folder's owner" in err, Path("site/logs").exists()) == (2, True, False)


def test_the_limits_on_the_clock_are_flowers():
    from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_TOLERANCE

    assert route.MAX_SECONDS_AHEAD == SYSTEM_TIME_TOLERANCE
    assert route.MAX_SECONDS_BEHIND == TIMESTAMP_TOLERANCE
