"""A real federation on the loopback address, run through the `distsi` command alone."""

import compileall
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil

from distsi_flower.flower.app import app_files
from distsi_flower.processes.children import free_port
from distsi_flower.processes.sandbox import private_environment
from support import DISTSI, ROOT, still_running


def distsi(folder, *arguments):
    command = [*DISTSI, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400)


def succeed(folder, *arguments):
    done = distsi(folder, *arguments)
    assert done.returncode == 0, done.stderr
    return done


def ends_with(service, code):
    assert service.process.wait(400) == code, service.log.read_text()
    return service.log.read_text()


def compile_package():
    """As pip would. Each message starts a process, which may be unable to keep its bytecode."""
    for folder in ("distsi_flower", "clients", "strategies"):
        compileall.compile_dir(ROOT / folder, quiet=2)


def write_foreign_app(folder, server, client):
    """An app that carries this code, as ours never does."""
    project = app_files()["pyproject.toml"].replace("/README.md", "*.py")
    project = project.replace("distsi_flower.strategies", "server")
    folder.mkdir()
    (folder / "pyproject.toml").write_text(project.replace("distsi_flower.clients", "client"))
    (folder / "server.py").write_text(server)
    (folder / "client.py").write_text(client)
    return folder


class Service:
    """A long-running command, with its output in a file in its own folder."""

    def __init__(self, folder, *arguments, program=DISTSI):
        self.log = folder / f"console-{time.monotonic_ns()}.log"
        self.descendants = set()
        with self.log.open("w") as output:
            self.process = subprocess.Popen(
                [*program, *map(str, arguments)], cwd=folder, stdout=output, stderr=output
            )

    def until(self, words, seconds=180, since=""):
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self.process.poll() is not None
            text = self.log.read_text()
            if since in text and words in text[text.index(since) :]:
                return self
            assert not has_ended, self.log.read_text()
            assert time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.1)

    def survey(self):
        with suppress(psutil.Error):
            if self.process.poll() is None:
                self.descendants.update(psutil.Process(self.process.pid).children(recursive=True))
        return self.descendants

    def programs(self):
        """The names of its descendants, which the system cuts to 15 characters."""
        names = []
        for each in self.survey():
            with suppress(psutil.Error):
                names.append(each.name())
        return names

    def stop(self):
        self.survey()
        self.process.terminate()
        self.process.wait(60)

    def crash(self):
        victims = self.survey()
        self.process.kill()
        for each in victims:
            with suppress(psutil.Error):
                each.kill()
        self.process.wait()

    def survivors(self, after=0):
        return still_running(self.descendants, after)

    def kill(self):
        """As `kill -9` does, with no signal to any child."""
        self.survey()
        self.process.kill()
        self.process.wait()


def stop_all(services):
    """All at once, since each takes seconds. None may leave a process behind."""
    for service in services:
        service.survey()
        service.process.terminate()
    for service in services:
        service.process.wait(60)
    assert [each for service in services for each in service.survivors()] == []


class Federation:
    """The centre and each site have a folder, and a site's holds only its own file."""

    def __init__(self, root, tables):
        self.root, self.tables = root, tables
        self.centre = root / "centre"
        self.port = free_port()
        self.services, self.nodes = [], {}

    def open(self, *options):
        compile_package()
        self.centre.mkdir()
        ports = ("--port", self.port, "--control-port", free_port())
        succeed(
            self.centre, "federation", "init", *self.tables, "--host", "localhost", *ports, *options
        )
        for site, table in self.tables.items():
            self.join(site, table)
            self.admit(site)
        self.start_centre()
        self.start_sites(*self.tables)

    def join(self, site, table, invitation=None):
        (self.root / site).mkdir()
        table.to_csv(self.root / site / "patients.csv", index=False)
        invitation = invitation or self.centre / "federation" / "invitations" / f"{site}.yaml"
        succeed(self.root / site, "site", "join", invitation, "--data", "patients.csv")
        config = self.root / site / "site" / "site.yaml"
        config.write_text(config.read_text().replace("approval: required", "approval: none"))

    def admit(self, site):
        succeed(self.centre, "federation", "admit", site, self.root / site / "site" / f"{site}.pub")

    def start(self, folder, *arguments):
        self.services.append(Service(folder, *arguments))
        return self.services[-1]

    def start_centre(self):
        self.hub = self.start(self.centre, "federation", "start").until("federation is running")

    def start_sites(self, *sites):
        self.nodes |= {site: self.start(self.root / site, "site", "start") for site in sites}
        for site in sites:
            self.nodes[site].until("is connected")

    def run(self, study, out, *options):
        return self.start(
            self.centre, "run", study, "--engine", "deployment", "--out", out, *options
        )

    def flwr_run(self, app, *options):
        """The command and the environment for plain `flwr run` at the centre."""
        home = {"FLWR_HOME": str(self.centre / "federation" / "flwr")}
        command = ["flwr", "run", str(app), "distsi", "--stream", *options]
        return command, private_environment(self.root) | home

    @contextmanager
    def proxy_with(self, line, after):
        """For a while, nginx runs with this line added to its config."""
        config = self.centre / "federation" / "work" / "nginx.conf"
        before = config.read_text()
        assert after in before
        try:
            self._reload_proxy(config, before.replace(after, f"{after}\n{line}"))
            yield
        finally:
            self._reload_proxy(config, before)

    def _reload_proxy(self, config, text):
        master = psutil.Process(int(config.with_name("nginx.pid").read_text()))
        workers = master.children()
        config.write_text(text)
        master.send_signal(signal.SIGHUP)
        assert still_running(workers, after=30) == []

    def close(self):
        stop_all(self.services)
