"""The options that commands share, and running a job on the engine that they choose."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distsi_flower.errors import InputError

from .console import say
from .federation import DEFAULT_FOLDER, open_centre

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job
    from distsi_flower.report.record import Outcome


class Engine(StrEnum):
    local = "local"
    simulation = "simulation"
    deployment = "deployment"


@dataclass(frozen=True)
class Venue:
    """The engine, with the options that only a deployment has."""

    engine: Engine
    federation: Path | None = None
    wait: float | None = None
    resume: Path | None = None


StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (YAML).")]
EngineOption = Annotated[
    Engine,
    typer.Option(help="Run in this process, on Flower's Simulation Engine, or on a federation."),
]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the results here.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a key of the study. May be repeated."),
]
PolicyOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="For your own files: set a key of the sites' policy. May be repeated.",
    ),
]
SiteLogsOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="For your own files: log what each site sends, and the detail of faults.",
    ),
]
FederationOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Deployment: the centre's folder.  [default: federation]"),
]
WaitOption = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", min=1, help="Deployment: how long to wait for a site.  [default: 600]"
    ),
]
ResumeOption = Annotated[
    Path | None,
    typer.Option(metavar="TRANSCRIPT", help="Deployment: go on from an unfinished run's rounds."),
]


def job_of(
    study_file: Path,
    assignments: list[str] | None,
    policy: list[str] | None,
    site_logs: Path | None,
    *,
    only_check: bool = False,
) -> "Job":
    from distsi_flower.engines.job import Job
    from distsi_flower.study import Policy, load_study, parse_assignments, validate

    return Job(
        load_study(study_file, **parse_assignments(assignments or (), flag="--set")),
        only_check=only_check,
        policy=validate(Policy, parse_assignments(policy, flag="--policy"), source="`--policy`")
        if policy
        else None,
        site_logs=site_logs.absolute() if site_logs else None,
        progress=say,
    )


def run_on(venue: Venue, job: "Job") -> "Outcome":
    if venue.engine is Engine.deployment:
        return _run_deployed(venue, job)
    if venue != Venue(venue.engine):
        raise InputError("`--federation`, `--wait` and `--resume` need `--engine deployment`.")
    if venue.engine is Engine.simulation:
        from distsi_flower.engines.simulation import run_simulation

        return run_simulation(job)

    from distsi_flower.engines.local import run_locally

    return run_locally(job)


def _run_deployed(venue: Venue, job: "Job") -> "Outcome":
    from distsi_flower.engines.deployment.run import run_deployed
    from distsi_flower.run_config import DEFAULT_WAIT

    if job.policy or job.site_logs:
        raise InputError(
            "A deployed site has its own policy and logs. Omit `--policy` and `--site-logs`."
        )
    centre = open_centre(venue.federation or DEFAULT_FOLDER)
    return run_deployed(job, centre, wait=venue.wait or DEFAULT_WAIT, resume=venue.resume)
