"""Several commands share these options, which describe a job."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .console import say

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job


class Engine(StrEnum):
    local = "local"
    simulation = "simulation"
    deployment = "deployment"
    files = "files"


StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (YAML).")]
EngineOption = Annotated[
    Engine,
    typer.Option(
        metavar="NAME", help="local (this process), simulation (Flower's), deployment or files."
    ),
]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the results here.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replace a key of the YAML file. May be repeated."
    ),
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
    typer.Option(
        metavar="DIR", help="Deployment and files: the centre's folder.", show_default="federation"
    ),
]
WaitOption = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        min=1,
        help="Deployment: how long to wait for a site.",
        show_default="600",
    ),
]
ResumeOption = Annotated[
    Path | None,
    typer.Option(metavar="TRANSCRIPT", help="Deployment: go on from an unfinished run's rounds."),
]
ExchangeOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Files: the folder of requests and replies.")
]
RestartOption = Annotated[
    bool, typer.Option("--restart", help="Files: begin a new run, in place of this study's last.")
]
WithoutOption = Annotated[
    list[str] | None,
    typer.Option(metavar="SITE", help="Files: stop waiting for this site. May be repeated."),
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
    from distsi_flower.settings.fields import validate
    from distsi_flower.settings.loading import parse_assignments
    from distsi_flower.settings.policy import Policy
    from distsi_flower.study import load_study

    return Job(
        load_study(study_file, **parse_assignments(assignments or (), flag="--set")),
        only_check=only_check,
        policy=validate(Policy, parse_assignments(policy, flag="--policy"), source="`--policy`")
        if policy
        else None,
        site_logs=site_logs.absolute() if site_logs else None,
        progress=say,
    )
