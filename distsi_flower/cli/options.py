"""The options that commands share, and running a job on the engine that they choose."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .console import say

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job
    from distsi_flower.report.record import Outcome


class Engine(StrEnum):
    local = "local"
    simulation = "simulation"


StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (YAML).")]
EngineOption = Annotated[
    Engine, typer.Option(help="Run in this process, or on Flower's Simulation Engine.")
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
        policy=validate(
            Policy, parse_assignments(policy or (), flag="--policy"), source="`--policy`"
        ),
        site_logs=site_logs.absolute() if site_logs else None,
        progress=say,
    )


def run_on(engine: Engine, job: "Job") -> "Outcome":
    if engine is Engine.simulation:
        from distsi_flower.engines.simulation import run_simulation

        return run_simulation(job)

    from distsi_flower.engines.local import run_locally

    return run_locally(job)
