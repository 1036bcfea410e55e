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
        return _Run(job, centre).submit(config, Path(home))


class _Run:
    """A Run lives in the centre's SuperLink, and outlasts the `flwr run` that submits it."""

    def __init__(self, job: Job, centre: CentreFolder) -> None:
        self._job, self._centre = job, centre
        self._id: str | None = None

    def submit(self, config: RunConfig, home: Path) -> RunRecord:
        command = prepare_run(home, control.connection(self._centre), config)
        try:
            with process_tree(private_environment(home), home) as tree:
                lines = self._noting_id(tree.lines(tree.start(command)))
                return follow(lines, self._job, self._transcript, self._remedy)
        except (KeyboardInterrupt, SystemExit):
            # It would go on asking the sites.
            if self._id:
                with suppress(DistSIError):
                    control.flwr(self._centre, "stop", self._id)
            raise

    def _noting_id(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            if not self._id and (started := search(r"Successfully started run (\d+)", line)):
                self._id = started[1]
            yield line

    def _transcript(self) -> Path | None:
        return next(self._centre.transcripts.glob(f"*-{self._id}.jsonl"), None)

    def _remedy(self) -> str:
        again = "If the federation has stopped, start it. Then give the same command again"
        if self._job.only_check or not (transcript := self._transcript()):
            return f"{again}."
        return f"{again} with `--resume {shlex.quote(str(transcript))}`, to keep finished rounds."
