"""The deployment engine runs a study on a federation, from the centre's machine."""

import shlex
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from re import search

from distsi_flower.errors import DistSIError, FederationError
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.phrases import quoted
from distsi_flower.processes.children import process_tree
from distsi_flower.processes.sandbox import private_environment
from distsi_flower.record import RunRecord
from distsi_flower.study.sources import site_names

from ..flwr_run import follow, prepare_run
from ..job import Job
from . import control


def run_deployed(job: Job, centre: CentreFolder, *, wait: float, resume: Path | None) -> RunRecord:
    # Sites can read the run config, so the study goes without the analyst's paths.
    study = job.study.on_sites(site_names(job.study))
    sites = site_names(study)
    centre.require_admitted(sites)
    if not control.is_running(centre):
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

    command = prepare_run(home, control.connection(centre), config)
    try:
        with process_tree(private_environment(home), home) as tree:
            return follow(noting_id(tree.lines(tree.start(command))), job, transcript, remedy)
    except (KeyboardInterrupt, SystemExit):
        # It would go on asking the sites.
        if run_id:
            with suppress(DistSIError):
                control.flwr(centre, "stop", run_id)
        raise
