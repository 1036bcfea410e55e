"""The centre runs studies and registers sites through the SuperLink's control API, by `flwr`."""

import json
import shlex
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from re import search
from typing import Any

from distsi_flower.errors import DistSIError, FederationError
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.phrases import quoted
from distsi_flower.processes.children import is_listening, process_tree
from distsi_flower.processes.sandbox import private_environment
from distsi_flower.record import RunRecord
from distsi_flower.storage import write_atomically
from distsi_flower.study.sources import site_names

from ..flwr_run import CONNECTION, follow, prepare_run, write_connection
from ..job import Job


def connection(centre: CentreFolder) -> dict[str, object]:
    return {
        "address": f"127.0.0.1:{centre.settings.control_port}",
        "root-certificates": str(centre.authority),
    }


def is_running(centre: CentreFolder) -> bool:
    return is_listening(centre.settings.control_port)


def run_deployed(job: Job, centre: CentreFolder, *, wait: float, resume: Path | None) -> RunRecord:
    # Sites can read the run config, so the study goes without the analyst's paths.
    study = job.study.on_sites(site_names(job.study))
    sites = site_names(study)
    centre.require_admitted(sites)
    if not is_running(centre):
        raise FederationError("The federation is not running. Use `distsi federation start`.")
    config = RunConfig(
        study=study.model_dump_json(),
        relay=True,
        check=job.only_check,
        wait=float(wait),
        resume=str(resume.absolute()) if resume else "",
    )
    job.progress(f"Sending the study to the federation, for {quoted(sites)}")
    with tempfile.TemporaryDirectory(prefix="distsi-") as home:
        return _submit(job, centre, config, Path(home))


def _submit(job: Job, centre: CentreFolder, config: RunConfig, home: Path) -> RunRecord:
    """Follow a run, which lives in the SuperLink and outlasts the `flwr run` that submits it."""
    run_id = None

    def noting_id(lines: Iterable[str]) -> Iterator[str]:
        nonlocal run_id
        for line in lines:
            if not run_id and (started := search(r"Successfully started run (\d+)", line)):
                run_id = started[1]
            yield line

    def transcript() -> Path | None:
        return next(centre.transcripts.glob(f"*-{run_id}.jsonl"), None)

    def remedy() -> str:
        again = "If the federation has stopped, start it. Then give the same command again"
        if job.only_check or not (kept := transcript()):
            return f"{again}."
        return f"{again} with `--resume {shlex.quote(str(kept))}`, to keep finished rounds."

    command = prepare_run(home, connection(centre), config)
    try:
        with process_tree(private_environment(home), home) as tree:
            return follow(noting_id(tree.lines(tree.start(command))), job, transcript, remedy)
    except (KeyboardInterrupt, SystemExit):
        # It would go on asking the sites.
        if run_id:
            with suppress(DistSIError):
                flwr(centre, "stop", run_id)
        raise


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
