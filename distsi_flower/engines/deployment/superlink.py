"""The centre's service runs the SuperLink on the loopback address, and nginx in front of it."""

import os
import resource
import shutil
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from ipaddress import IPv4Address, IPv6Address
from typing import NoReturn

from distsi_flower.errors import FederationError, InputError
from distsi_flower.federation import proxy
from distsi_flower.federation.centre_folder import TRANSCRIPTS_VARIABLE, CentreFolder
from distsi_flower.federation.certificates import as_flower_sends
from distsi_flower.federation.settings import address
from distsi_flower.processes.children import ProcessTree, comes_to_listen, listener, process_tree
from distsi_flower.processes.sandbox import private_environment
from distsi_flower.storage import prepare_folder, read_bytes, write_atomically

from ..flwr_run import write_app, write_connection
from . import control
from .lock import start_lock

_OPEN_FILES = 8192


def serve_centre(centre: CentreFolder, say: Callable[[str], None]) -> NoReturn:
    """Run until stopped by a signal, or until either server ends."""
    nginx, settings = _find_nginx(), centre.settings
    prepare_folder(centre.work)
    with start_lock(centre.work, "This federation") as lock:
        if control.is_running(centre):
            raise InputError(
                f"Port {settings.control_port} is in use by {listener(settings.control_port)}. "
                "Stop that, or change `control_port` in federation.yaml."
            )
        # This user must be able to listen and read the certificate, and nginx would give no remedy.
        for each in proxy.listening_addresses(settings):
            _check_port(each, settings.port)
        if tls := settings.tls:
            read_bytes(tls.certificate)
            read_bytes(tls.key)
        # For those who use plain `flwr run`.
        write_connection(centre.folder, control.connection(centre))
        write_app(centre.folder / "app")
        environment = private_environment(centre.work) | {
            TRANSCRIPTS_VARIABLE: str(centre.transcripts),
            proxy.ACCESS_LOG_VARIABLE: str(centre.access_log),
        }
        with process_tree(environment, centre.work, grace=10, lock=lock) as tree:
            _serve(centre, nginx, tree, say)


def _serve(
    centre: CentreFolder, nginx: str, tree: ProcessTree, say: Callable[[str], None]
) -> NoReturn:
    settings, log = centre.settings, proxy.AccessLog(centre.access_log)
    superlink = tree.start(_superlink_command(centre), None)
    if not comes_to_listen(superlink, settings.control_port):
        raise FederationError("Flower's SuperLink did not start. Its output is above.")
    # Before any site can connect, so that one removed meanwhile is never let in.
    control.register_admitted(centre)
    _start_proxy(centre, nginx, tree)
    say(f"The federation is running. Sites connect to {address(settings.host, settings.port)}.")
    while tree.all_are_running():
        time.sleep(1)
        for call in log.new_calls():
            if call.name == "activate-node":
                say(_warn_of_signing_on(centre, call))
    raise FederationError("The SuperLink or nginx stopped. Its output is above.")


def _warn_of_signing_on(centre: CentreFolder, call: proxy.Call) -> str:
    sites = {}
    with suppress(InputError):  # A damaged key file must not stop a running federation.
        sites = {as_flower_sends(key): site for site, key in centre.admitted().items()}
    if call.key not in sites:
        return f"A node at {call.address} was refused: its key is not admitted."
    if call.status != HTTPStatus.OK:
        return f"A node at {call.address} was refused as site {sites[call.key]!r}."
    return f"Site {sites[call.key]!r} connected from {call.address}."


def _check_port(host: IPv4Address | IPv6Address, port: int) -> None:
    family = socket.AF_INET6 if host.version == 6 else socket.AF_INET
    try:
        socket.create_server((str(host), port), family=family).close()
    except PermissionError:
        raise InputError(
            f"This user may not listen on port {port}. Run the centre as a service with "
            "`AmbientCapabilities=CAP_NET_BIND_SERVICE`, as the manual's unit does, or set a "
            "`port` above 1023 in federation.yaml and invite the sites again."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot listen on {address(host, port)}: "
            f"{os.strerror(error.errno or 0)}. Stop whatever has that port, or correct `listen` "
            "and `port` in federation.yaml."
        ) from None


def _open_files() -> int:
    """Return how many open files nginx needs, or the most that it may have if that is fewer."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    return _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)


def _find_nginx() -> str:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/usr/local/sbin"])
    if nginx := shutil.which("nginx", path=path):
        return nginx
    raise InputError("The centre needs nginx. Install it, as with `apt install nginx-light`.")


def _superlink_command(centre: CentreFolder) -> list[str]:
    # nginx can check only a name, and Flower's own helpers dial the address.
    certificate, key = centre.issue("superlink", proxy.INTERNAL_HOST, "127.0.0.1")
    return [
        "flower-superlink",
        *("--host", "127.0.0.1", "--port", str(centre.settings.control_port)),
        *("--ssl-ca-certfile", str(centre.authority)),
        *("--ssl-certfile", str(certificate), "--ssl-keyfile", str(key)),
        "--enable-supernode-auth",
        "--disable-runtime-dependency-installation",
        *("--database", "state.db"),
    ]


def _start_proxy(centre: CentreFolder, nginx: str, tree: ProcessTree) -> None:
    settings, work = centre.settings, centre.work
    if tls := settings.tls:
        for link, target in ((work / "proxy.crt", tls.certificate), (work / "proxy.key", tls.key)):
            link.unlink(missing_ok=True)
            link.symlink_to(target)
    else:
        centre.issue("proxy", settings.host)
    write_atomically(work / "nginx.conf", proxy.nginx_config(settings, _open_files()))
    (work / "nginx.pid").unlink(missing_ok=True)
    server = tree.start([nginx, "-e", "stderr", "-p", f"{work}/", "-c", "nginx.conf"], None)
    # nginx writes this file once it has its port. Something else might be listening there.
    while not (work / "nginx.pid").exists():
        if server.poll() is not None:
            raise FederationError(
                "nginx did not start, and its output is above. Check that the certificate fits "
                "its key."
            )
        time.sleep(0.1)
