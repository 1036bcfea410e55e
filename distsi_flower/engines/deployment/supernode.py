"""A site's service runs a SuperNode, which only dials out."""

import sys
import time
from collections.abc import Callable
from enum import Enum
from typing import NoReturn

import psutil
import tomli_w

from distsi_flower.errors import FederationError
from distsi_flower.federation.settings import Invitation, address
from distsi_flower.processes.children import free_port, process_tree, unstyled
from distsi_flower.processes.sandbox import private_environment
from distsi_flower.site.folder import NODE_CONFIG_KEY, SiteFolder, check_folder
from distsi_flower.storage import prepare_folder, write_atomically

from . import node
from .lock import already_running, start_lock
from .route import Route, Unreachable

_CONNECTED = "SuperNode ID"
_LOCKOUT_SECONDS = 75
# This file marks a site that has connected before, which a refusal may only be locking out for now.
_ONLINE = "online"
# Flower's helper looks for a message once a second. Each look costs CPU, and it looks all day.
_TASK_POLLING = {"FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.25"}


class _Ending(Enum):
    """An Ending is why a node ended. Its value is the words in Flower's output that show it."""

    # Flower gives the same answer to an unknown key as to a node that it still counts as online,
    # which it does for a minute after a crash.
    REFUSED = "Failed to activate SuperNode"
    # Flower retries no fault that mentions TLS, though a connection that was merely cut may.
    HANDSHAKE_FAILED = "SSL/TLS handshake error detected"
    GAVE_UP = node.GAVE_UP
    # A node that the centre no longer accepts sends itself a signal.
    SIGNALLED = "SuperNode terminated gracefully"


def serve_site(
    site_folder: SiteFolder, say: Callable[[str], None], warn: Callable[[str], None]
) -> NoReturn:
    """Run until stopped by a signal, or until the centre refuses the site."""
    invitation = site_folder.invitation()
    prepare_folder(site_folder.work, private=True)
    with start_lock(site_folder.work, "This site") as lock:
        _refuse_beside_a_stray_node(site_folder)
        for warning in check_folder(site_folder):
            warn(warning)
        write_atomically(site_folder.work / "authority.crt", invitation.authority)
        config = tomli_w.dumps({NODE_CONFIG_KEY: str(site_folder.folder)})
        write_atomically(site_folder.work / node.CONFIG_FILE, config)
        cut_off = (_Ending.HANDSHAKE_FAILED, _Ending.GAVE_UP)
        while (ending := _connect(site_folder, invitation, lock, say)) in cut_off:
            say("The connection to the centre was cut. Trying again.")
            time.sleep(5)
    if ending is _Ending.SIGNALLED:
        raise FederationError(
            "The SuperNode stopped, and its output is above. The centre may have removed this "
            "site, or this machine's clock may be over 5 seconds ahead of the centre's."
        )
    raise FederationError(
        "The SuperNode failed or was killed, and its output is above. Check that this machine has "
        "memory and disk to spare, and start the site again."
    )


def _refuse_beside_a_stray_node(site_folder: SiteFolder) -> None:
    """Refuse to start beside a node with no watchdog, which holds no lock but still answers."""
    work = str(site_folder.work.resolve())
    for each in psutil.process_iter(["cmdline", "cwd"]):
        # By the package, since an earlier release's node runs a module of another name in it.
        is_node = any(word.startswith(f"{__package__}.") for word in each.info["cmdline"] or ())
        if is_node and each.info["cwd"] == work:
            raise already_running("This site's node", each.pid)


def _connect(
    site_folder: SiteFolder, invitation: Invitation, lock: int, say: Callable[[str], None]
) -> _Ending | None:
    """Run a node once the centre lets it in, and return why it ended."""
    _await_centre(site_folder, say)
    online = site_folder.work / _ONLINE
    deadline = time.monotonic() + (_LOCKOUT_SECONDS if online.exists() else 0)
    while (ending := _run_node(site_folder, invitation, lock, say)) is _Ending.REFUSED:
        if time.monotonic() > deadline:
            online.unlink(missing_ok=True)
            raise FederationError(
                f"The centre refused this site's key. Ask it to admit {invitation.name}.pub, and "
                "check that no other copy of this site is running."
            )
        say("The centre may not yet know that this site stopped. Trying again.")
        time.sleep(5)
    return ending


def _await_centre(site_folder: SiteFolder, say: Callable[[str], None]) -> None:
    """Wait for the centre, and name any fault of route, certificate or clock, as Flower won't."""
    said = None
    while True:
        # Read afresh, so that a corrected proxy needs no restart.
        route = Route(site_folder.invitation(), site_folder.settings().proxy)
        try:
            return route.contact().check_clock()
        except Unreachable as error:
            if str(error) != said:
                say(f"Waiting for the centre. {error}")
            said = str(error)
            time.sleep(3)


def _run_node(
    site_folder: SiteFolder, invitation: Invitation, lock: int, say: Callable[[str], None]
) -> _Ending | None:
    command = [
        *(sys.executable, "-P", "-m", node.__name__),
        *("--superlink", address(invitation.host, invitation.port)),
        *("--root-certificates", "authority.crt"),
        *("--auth-supernode-private-key", str(site_folder.key)),
        *("--host", "127.0.0.1", "--port", str(free_port())),
        *("--node-config", node.CONFIG_FILE),
    ]
    ending = None
    environment = private_environment(site_folder.work) | _TASK_POLLING
    with process_tree(environment, site_folder.work, grace=10, lock=lock) as tree:
        for line in tree.lines(tree.start(command)):
            ending = next((each for each in _Ending if each.value in line), ending)
            say(unstyled(line))
            if _CONNECTED in line:
                (site_folder.work / _ONLINE).touch()
                say(f"Site {invitation.name!r} is connected, and waits for studies.")
    return ending
