"""The options choose the engine on which a job runs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from distsi_flower.errors import InputError, site_log_advice

from .console import warn
from .federation import DEFAULT_FOLDER, open_centre
from .options import Engine

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job
    from distsi_flower.record import RunRecord

WAITING = 4
"""A run by files exits with this code when it waits for replies."""

_ENGINES_BY_OPTION = {
    "federation": (Engine.deployment, Engine.files),
    "wait": (Engine.deployment,),
    "resume": (Engine.deployment,),
    "exchange": (Engine.files,),
    "restart": (Engine.files,),
    "without": (Engine.files,),
}


@dataclass(frozen=True)
class EngineOptions:
    """EngineOptions name the engine, with the options that only some engines have."""

    engine: Engine
    federation: Path | None = None
    wait: float | None = None
    resume: Path | None = None
    exchange: Path | None = None
    restart: bool = False
    without: list[str] | None = None


def run_on(options: EngineOptions, job: "Job") -> "RunRecord":
    for option, engines in _ENGINES_BY_OPTION.items():
        if getattr(options, option) and options.engine not in engines:
            choices = " or ".join(f"`--engine {engine}`" for engine in engines)
            raise InputError(f"To use `--{option}`, you need {choices}.")
    if options.engine == Engine.local:
        from distsi_flower.engines.local import run_locally

        return run_locally(job)
    if options.engine == Engine.simulation:
        from distsi_flower.engines.simulation import run_simulation

        return run_simulation(job)
    if job.policy or job.site_logs:
        raise InputError(
            "A deployed site has its own policy and logs. Omit `--policy` and `--site-logs`."
        )
    run = _run_deployed if options.engine == Engine.deployment else _run_by_files
    with site_log_advice("The site's data manager has the detail, in its logs/site.private.log."):
        return run(options, job)


def _run_deployed(options: EngineOptions, job: "Job") -> "RunRecord":
    from distsi_flower.engines.deployment.run import run_deployed
    from distsi_flower.flower.run_config import DEFAULT_WAIT

    if math.isnan(options.wait or 0):
        raise InputError("`--wait` is not a number. Give it in seconds.")
    centre = open_centre(options.federation or DEFAULT_FOLDER)
    return run_deployed(job, centre, wait=options.wait or DEFAULT_WAIT, resume=options.resume)


def _run_by_files(options: EngineOptions, job: "Job") -> "RunRecord":
    from distsi_flower.engines.files.at_centre import run_by_files

    if options.exchange is None:
        raise InputError("`--engine files` needs a folder for the files. Add `--exchange DIR`.")
    centre, without = open_centre(options.federation or DEFAULT_FOLDER), options.without or ()
    record = run_by_files(
        job, centre, options.exchange, warn=warn, restart=options.restart, without=without
    )
    if record is None:
        raise typer.Exit(WAITING)
    return record
