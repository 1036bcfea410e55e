"""`distsi run`, `distsi check` and `distsi replay` run a study, check it and recompute it."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distsi_flower.errors import InputError, site_log_advice

from .console import say, show, warn
from .federation import DEFAULT_FOLDER, open_centre
from .options import OutOption, SetOption, SiteLogsOption, StudyArgument, changes_of

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job
    from distsi_flower.record import RunRecord


class Engine(StrEnum):
    local = "local"
    simulation = "simulation"
    deployment = "deployment"
    files = "files"


EngineOption = Annotated[
    Engine,
    typer.Option(
        metavar="NAME", help="local (this process), simulation (Flower's), deployment or files."
    ),
]
PolicyOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="For your own files: set a key of the sites' policy. May be repeated.",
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


def run(
    study_file: StudyArgument,
    engine: EngineOption = Engine.local,
    out: OutOption = None,
    assignments: SetOption = None,
    policy: PolicyOption = None,
    site_logs: SiteLogsOption = None,
    federation: FederationOption = None,
    wait: WaitOption = None,
    resume: ResumeOption = None,
    exchange: ExchangeOption = None,
    restart: RestartOption = False,
    without: WithoutOption = None,
) -> None:
    """Run a study, and print its selected terms with valid intervals."""
    job = _job_of(study_file, assignments, policy, site_logs)
    options = EngineOptions(engine, federation, wait, resume, exchange, restart, without)
    run_and_report(job, options, out)


def check(
    study_file: StudyArgument,
    engine: EngineOption = Engine.local,
    assignments: SetOption = None,
    policy: PolicyOption = None,
    site_logs: SiteLogsOption = None,
    federation: FederationOption = None,
    wait: WaitOption = None,
    exchange: ExchangeOption = None,
    restart: RestartOption = False,
    without: WithoutOption = None,
) -> None:
    """Before any fitting, show the rows that each site keeps and where the sites disagree."""
    from distsi_flower.record import CheckReport
    from distsi_flower.report.check import render_check

    job = replace(_job_of(study_file, assignments, policy, site_logs), only_check=True)
    options = EngineOptions(engine, federation, wait, None, exchange, restart, without)
    findings = _run_on(options, job)
    assert isinstance(findings, CheckReport)
    show("", render_check(findings), "")
    if findings.problem:
        raise InputError(findings.problem)


def replay(
    transcript: Annotated[Path, typer.Argument(help="A transcript, or a run's `--out` folder.")],
    level: Annotated[float | None, typer.Option(help="Another confidence level.")] = None,
    out: OutOption = None,
) -> None:
    """Recompute a run's result from its transcript, with no site present."""
    from distsi_flower.engines.replay import replay

    _report(replay(transcript, level), out)


def _job_of(
    study_file: Path, assignments: list[str] | None, policy: list[str] | None, logs: Path | None
) -> "Job":
    from distsi_flower.engines.job import Job
    from distsi_flower.settings.fields import validate
    from distsi_flower.settings.loading import parse_assignments
    from distsi_flower.settings.policy import Policy
    from distsi_flower.study import load_study

    study, rules = load_study(study_file, **changes_of(assignments)), None
    if policy:
        rules = validate(Policy, parse_assignments(policy, flag="--policy"), source="`--policy`")
    return Job(study, policy=rules, site_logs=logs.absolute() if logs else None, progress=say)


def run_and_report(job: "Job", engine: EngineOptions, out: Path | None) -> "RunRecord":
    from distsi_flower.centre.transcript import file_sink
    from distsi_flower.storage import prepare_folder

    if out:
        prepare_folder(out)
        job = replace(job, transcript=file_sink(out / "transcript.jsonl"))
    record = _run_on(engine, job)
    _report(record, out)
    return record


def _report(record: "RunRecord", out: Path | None) -> None:
    from distsi_flower.analyses import sections_of
    from distsi_flower.record import ResultsRecord
    from distsi_flower.report.terminal import render

    assert isinstance(record, ResultsRecord), "a check has no results"
    written = []
    # Saved first, so that a closed pipe loses nothing, and shown even if saving fails.
    try:
        if out:
            from distsi_flower.results.tables import write_result_files

            written = write_result_files(record, out)
    finally:
        show("", render(record, sections_of(record)), "")
    for path in written:
        say(f"Wrote {path}")


def _run_on(options: EngineOptions, job: "Job") -> "RunRecord":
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
    from distsi_flower.engines.deployment.control import run_deployed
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
