"""Running a study on a federation, from the centre's machine."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from re import search

from distsi_flower.data.sources import site_names
from distsi_flower.errors import DistSIError, FederationError, InputError
from distsi_flower.federation.centre import Centre
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.report.record import Outcome

from ..flwr_run import follow, prepare_run
from ..job import Job
from ..processes import process_tree
from ..sandbox import private_environment
from . import control


def run_deployed(job: Job, centre: Centre, *, wait: float, resume: Path | None) -> Outcome:
    # Sites can read the run config, so the study goes without the analyst's paths.
    study = job.study.on_sites(site_names(job.study))
    sites, admitted = site_names(study), centre.admitted()
    if strangers := [site for site in sites if site not in admitted]:
        raise InputError(
            f"The federation has not admitted {quoted(strangers)}."
            f"{suggestion(strangers[0], admitted)} Correct `sites`, or use "
            "`distsi federation admit`."
        )
    if not control.is_running(centre):
        raise FederationError("The federation is not running. Use `distsi federation start`.")
    config = RunConfig(
        study=study.model_dump_json(),
        relay=True,
        check=job.only_check,
        wait=float(wait),
        resume=str(resume.absolute()) if resume else "",
    )
    runs: list[str] = []
    job.progress(f"Sending the study to the federation, for {quoted(sites)}")
    with tempfile.TemporaryDirectory(prefix="distsi-") as folder:
        home = Path(folder)
        try:
            with process_tree(private_environment(home), home) as tree:
                run = tree.start(prepare_run(home, control.connection(centre), config))
                return follow(_noting_run(tree.lines(run), runs), job)
        except (KeyboardInterrupt, SystemExit):
            # The run lives in the SuperLink, and would go on asking the sites.
            for run_id in runs:
                with suppress(DistSIError):
                    control.flwr(centre, "stop", run_id)
            raise


def _noting_run(lines: Iterable[str], runs: list[str]) -> Iterator[str]:
    for line in lines:
        if not runs and (started := search(r"Successfully started run (\d+)", line)):
            runs.append(started[1])
        yield line
