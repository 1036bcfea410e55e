"""This engine runs a study on Flower's Simulation Engine, with one node for each site.

`flwr run` alone would leave a SuperLink running, so we start our own and end it.
"""

from pathlib import Path

from distsi_flower.federation.centre_folder import TRANSCRIPTS_VARIABLE
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.processes.children import ProcessTree, comes_to_listen, free_port, process_tree
from distsi_flower.processes.sandbox import private_environment, private_home, require_ray
from distsi_flower.record import RunRecord
from distsi_flower.study.sources import site_sources

from .flwr_run import follow, prepare_run, stopped_early
from .job import Job


def run_simulation(job: Job) -> RunRecord:
    study = job.study
    require_ray("The simulation engine")
    # Faults that need no data are raised here, before the long start.
    sites = tuple(site_sources(study))
    study.on_sites(sites)
    nodes = len(sites)
    job.progress(f"Starting Flower's Simulation Engine with {nodes} nodes")
    with private_home() as home:
        transcripts = home / "transcripts"
        environment = private_environment(home) | {TRANSCRIPTS_VARIABLE: str(transcripts)}
        with process_tree(environment, home) as tree:
            connection = {"address": _start_superlink(tree, home), "insecure": True}
            config = RunConfig(
                study=study.model_dump_json(),
                relay=True,
                check=job.only_check,
                policy=job.policy.model_dump_json() if job.policy else "",
                logs=str(job.site_logs or ""),
            )
            federation = f"num-supernodes={nodes} client-resources-num-cpus=1"
            command = [*prepare_run(home, connection, config), "--federation-config", federation]
            lines = tree.lines(tree.start(command))
            return follow(lines, job, lambda: next(transcripts.glob("*.jsonl"), None))


def _start_superlink(tree: ProcessTree, home: Path) -> str:
    """Start a SuperLink, and return its address once it listens."""
    port, log = free_port(), home / "superlink.log"
    command = [
        *("flower-superlink", "--insecure", "--simulation"),
        "--disable-runtime-dependency-installation",
        *("--host", "127.0.0.1", "--port", str(port)),
    ]
    with log.open("w") as output:
        superlink = tree.start(command, output)
    if not comes_to_listen(superlink, port):
        lines = log.read_text(errors="replace").splitlines()
        raise stopped_early("Flower's SuperLink did not start", lines)
    tree.survey()
    return f"127.0.0.1:{port}"
