"""A centre on port 443 and five sites, set up by the manual's own commands, with no root process.

One site can reach the centre only through tinyproxy, which wants a password. One is started by
hand, and the rest run as the manual's service. The tests share them, and run in this order.
"""

import base64
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import yaml

from distsi_flower import analyze, load_results
from federation_harness import compile_package, ends_with
from machines import ADMIN, SERVICE_USER, Network, blocks, commands, why_no_machines
from support import NUMBERS, distance, hospitals

pytestmark = pytest.mark.slow

SITES = ["leeds", "york", "bath", "hull", "ely"]
PROXIED, BY_HAND = "leeds", "ely"
TABLES = dict(zip(SITES, hospitals(rows=(260, 320, 400, 180, 220)).values(), strict=True))
KEYS = {"outcome": "y", "family": "gaussian", "selection": "joint", "secure_sums": True}
KEYS["always_include"] = ["ward"]
for _table in TABLES.values():
    # Too rare for any site to name, but enough in all for a term.
    _table.loc[:1, "ward"] = "annex"
STUDY = yaml.safe_dump(KEYS | {"sites": SITES})

CENTRE = "centre.example.org"
(PROXY_KEYS,) = blocks("hospital.md", "Through a proxy", "yaml")
PROXY = yaml.safe_load(PROXY_KEYS)["proxy"]
PASSWORD = "Kx83Vq51Zt"
TINYPROXY = f"""\
Listen 127.0.0.1
Port {PROXY["port"]}
ConnectPort 443
BasicAuth {PROXY["user"]} {PASSWORD}
LogLevel Connect
"""


def only(lines, words):
    (line,) = (line for line in lines if words in line)
    return line


def service_commands(page):
    """Those that prepare the service, those that start it, and those for afterwards."""
    return commands(page, "As a service")


def site_folder(network, site):
    machine = network.machines[site]
    return (machine.home if site == BY_HAND else machine.service_home) / "site"


def console(network, name):
    return network.machines[name].services[-1]


def set_up_centre(centre):
    *install, init, start = commands("centre.md", "Set up")[0]
    centre.receive("study.yaml", STUDY)
    centre.type(*install, f"{init.replace('leeds york bath', ' '.join(SITES))} --port 443")
    refused = centre.attempt(start)
    assert (refused.returncode, "may not listen on port 443" in refused.stderr) == (2, True)


def join(centre, site, machine):
    """Return the fingerprint that the site prints."""
    invitation = centre.home / "federation" / "invitations" / f"{site}.yaml"
    machine.receive(invitation.name, invitation.read_text())
    machine.receive("patients.csv", TABLES[site].to_csv(index=False))
    machine.receive("study.yaml", STUDY)
    machine.type(*commands("hospital.md", "Install and try")[0])
    printed = machine.type(commands("hospital.md", "Join and start")[0][0].replace("leeds", site))
    centre.receive(f"{site}.pub", (machine.home / "site" / f"{site}.pub").read_text())
    centre.type(only(commands("centre.md", "Set up")[1], "admit").replace("leeds", site))
    return re.search(r"SHA256:\S+", printed)[0]


def configure(site, machine, peers):
    path = machine.home / "site" / "site.yaml"
    path.write_text(path.read_text().replace("secure_sums: false", "secure_sums: true"))
    with path.open("a") as config:
        config.write(yaml.safe_dump({"peers": peers}))
        if site == PROXIED:
            config.write(PROXY_KEYS)
            machine.receive(f"site/{PROXY['password_file']}", f"{PASSWORD}\n")


def start_service(machine, page):
    prepare, start, _ = service_commands(page)
    machine.type(*prepare)
    if (config := machine.service_home / "site" / "site.yaml").exists():
        config.write_text(config.read_text().replace(f"/home/{ADMIN}/", "/var/lib/distsi/"))
    machine.save_unit(*blocks(page, "As a service", "ini"))
    machine.type(*start)


@pytest.fixture(scope="module")
def network():
    if reason := why_no_machines():
        pytest.skip(reason)
    compile_package()
    with tempfile.TemporaryDirectory(prefix="distsi-machines-") as root:
        network = Network(Path(root))
        try:
            centre, proxy = network.add("centre", [CENTRE]), network.add("proxy", [CENTRE])
            proxy.receive("tinyproxy.conf", TINYPROXY)
            proxy.start("tinyproxy -d -c tinyproxy.conf")
            set_up_centre(centre)
            sites = {
                site: network.add(site, [PROXY["host"] if site == PROXIED else CENTRE])
                for site in SITES
            }
            peers = [join(centre, site, machine) for site, machine in sites.items()]
            start_service(centre, "centre.md")
            console(network, "centre").until("federation is running")
            for site, machine in sites.items():
                configure(site, machine, peers)
                if site == BY_HAND:
                    *checks, start = commands("hospital.md", "Join and start")[1]
                    machine.type(*checks)
                    machine.start(start)
                else:
                    start_service(machine, "hospital.md")
            for site in SITES:
                console(network, site).until("is connected")
            yield network
        finally:
            network.close()


def test_nothing_runs_as_root_and_nginx_has_its_files(network):
    for name, machine in network.machines.items():
        user = ADMIN if name in ("proxy", BY_HAND) else SERVICE_USER
        service, uids = console(network, name), set()
        for each in (psutil.Process(service.process.pid), *service.survey()):
            with suppress(psutil.NoSuchProcess):
                uids.update(each.uids())
        assert uids == {machine.uids[user]}
    hub = console(network, "centre")
    assert ("nginx" in hub.programs(), "[warn]" in hub.log.read_text()) == (True, False)


def test_a_study_is_refused_until_the_last_site_approves_it(network):
    centre = network.machines["centre"]
    for site in SITES:
        if site != BY_HAND:
            network.machines[site].type(*service_commands("hospital.md")[2])
    *before, run = service_commands("centre.md")[2]
    assert centre.type(*before).count("online") == len(SITES)
    refused = centre.attempt(run)
    error = refused.stderr.rpartition("Error: ")[2]
    assert (refused.returncode, "has not approved this study" in error) == (2, True), refused.stderr
    assert [site for site in SITES if repr(site) in error] == [BY_HAND]
    network.machines[BY_HAND].type(*commands("hospital.md", "Join and start")[2])


def test_five_sites_sum_securely_to_the_local_result_though_one_crashes(network):
    centre, run = network.machines["centre"], service_commands("centre.md")[2][-1]
    running = centre.start(run).until("Round 3")
    console(network, PROXIED).crash()
    network.machines[PROXIED].start_unit("distsi-site")
    assert f"No reply from {PROXIED!r}" in ends_with(running, 0)
    results = load_results(centre.service_home / "results")
    local = analyze(TABLES, policy={"trust_secure_sums": True}, **KEYS)
    assert distance(results.table, local.table, NUMBERS) < 1e-9
    assert (results.nobs, "ward=(other)" in results.table.index) == (1380, True)


def test_the_proxy_carried_only_tls_to_the_centre_and_its_password_is_nowhere_else(network):
    requests = re.findall(r"Request \(.*?\): (\S+ \S+)", console(network, "proxy").log.read_text())
    assert set(requests) == {f"CONNECT {CENTRE}:443"}
    secrets = [PASSWORD.encode(), base64.b64encode(f"{PROXY['user']}:{PASSWORD}".encode())]
    places = [path for path in network.root.rglob("*") if path.is_file()]
    node = console(network, PROXIED)
    for each in (node.process, *node.survey()):
        places += [Path(f"/proc/{each.pid}/{name}") for name in ("cmdline", "environ")]
    found = set()
    for path in places:
        with suppress(FileNotFoundError, ProcessLookupError):
            if any(secret in path.read_bytes() for secret in secrets):
                found.add(path.name)
    assert found == {"tinyproxy.conf", PROXY["password_file"]}


@pytest.mark.parametrize(
    ("file", "right", "wrong", "cause"),
    [
        (PROXY["password_file"], PASSWORD, "wrong", "refused the user name or password"),
        ("site.yaml", PROXY_KEYS, PROXY_KEYS.split("  user:")[0], "wants a password"),
        ("site.yaml", PROXY_KEYS, "", "name it under `proxy`"),
        ("invitation.yaml", "port: 443", "port: 8443", "allow CONNECT to that host and port"),
        ("site.yaml", "/var/lib/distsi/", f"/home/{ADMIN}/", "Permission denied"),
    ],
    ids=["wrong password", "no password", "no proxy", "closed port", "another's table"],
)
def test_the_doctor_names_a_real_fault(network, file, right, wrong, cause):
    path = site_folder(network, PROXIED) / file
    before = path.read_text()
    try:
        path.write_text(before.replace(right, wrong))
        doctor = only(service_commands("hospital.md")[1], "doctor")
        done = network.machines[PROXIED].attempt(doctor)
    finally:
        path.write_text(before)
    assert (done.returncode in (2, 3), cause in done.stdout) == (True, True), done.stdout


def test_the_doctor_finds_what_root_left_in_the_folder(network):
    machine = network.machines[PROXIED]
    machine.type("sudo mkdir --mode 700 /var/lib/distsi/site/left")
    done = machine.attempt(only(service_commands("hospital.md")[1], "doctor"))
    assert (done.returncode, "may not use /var/lib/distsi/site/left" in done.stdout) == (2, True)
