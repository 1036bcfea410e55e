"""This module calls the SuperLink's control API, through the `flwr` command."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from distsi_flower.errors import FederationError
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.processes.children import is_listening
from distsi_flower.processes.sandbox import private_environment
from distsi_flower.storage import write_atomically

from ..flwr_run import CONNECTION, write_connection


def connection(centre: CentreFolder) -> dict[str, object]:
    return {
        "address": f"127.0.0.1:{centre.settings.control_port}",
        "root-certificates": str(centre.authority),
    }


def is_running(centre: CentreFolder) -> bool:
    return is_listening(centre.settings.control_port)


def register_admitted(centre: CentreFolder) -> None:
    """Make the SuperLink's nodes the admitted sites, and no others."""
    admitted, live = centre.admitted(), _node_states(centre)
    nodes = {
        site: node
        for site, node in _registered(centre).items()
        if node["id"] in live and admitted.get(site) == node["key"]
    }
    for stale in live.keys() - {node["id"] for node in nodes.values()}:
        flwr(centre, "supernode", "unregister", stale)
    for site in sorted(admitted.keys() - nodes.keys()):
        reply = flwr(centre, "supernode", "register", f"--name={site}", str(centre.key_file(site)))
        nodes[site] = {"id": str(reply["node-id"]), "key": admitted[site]}
        write_atomically(_register(centre), json.dumps(nodes, indent=1))


def site_states(centre: CentreFolder) -> dict[str, str]:
    """Say for each site whether it is registered, online or offline."""
    live = _node_states(centre)
    return {
        site: live[node["id"]] for site, node in _registered(centre).items() if node["id"] in live
    }


def flwr(centre: CentreFolder, *arguments: str) -> Any:
    with tempfile.TemporaryDirectory() as home:
        write_connection(Path(home), connection(centre))
        done = subprocess.run(
            ["flwr", *arguments, CONNECTION, "--format", "json"],
            env=private_environment(Path(home)),
            cwd=home,
            capture_output=True,
            encoding="utf-8",
        )
    try:
        reply = json.loads(done.stdout)
    except ValueError:
        reply = {"error-message": (done.stdout + done.stderr)[-500:]}
    if not reply.get("success"):
        raise FederationError(
            f"The SuperLink refused `flwr {' '.join(arguments[:2])}`: {reply.get('error-message')} "
            "Check that the federation that is running is the one in this folder."
        )
    return reply


def _node_states(centre: CentreFolder) -> dict[str, str]:
    nodes = flwr(centre, "supernode", "list")["nodes"]
    return {node["node-id"]: node["status"] for node in nodes if node["status"] != "unregistered"}


def _register(centre: CentreFolder) -> Path:
    """Return the file of each node's site and key, which Flower's own list does not give."""
    return centre.work / "nodes.json"


def _registered(centre: CentreFolder) -> dict[str, dict[str, str]]:
    path = _register(centre)
    return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}
