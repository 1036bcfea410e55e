"""`distsi run`, `distsi check` and `distsi replay` run a study, check it and recompute it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distsi_flower.errors import InputError

from .console import say, show
from .engines import EngineOptions, run_on
from .options import (
    Engine,
    EngineOption,
    ExchangeOption,
    FederationOption,
    OutOption,
    PolicyOption,
    RestartOption,
    ResumeOption,
    SetOption,
    SiteLogsOption,
    StudyArgument,
    WaitOption,
    WithoutOption,
    job_of,
)

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job
    from distsi_flower.record import RunRecord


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
    job = job_of(study_file, assignments, policy, site_logs)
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

    job = job_of(study_file, assignments, policy, site_logs, only_check=True)
    options = EngineOptions(engine, federation, wait, None, exchange, restart, without)
    findings = run_on(options, job)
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

    report(replay(transcript, level), out)


def run_and_report(job: "Job", engine: EngineOptions, out: Path | None) -> "RunRecord":
    from distsi_flower.centre.transcript import file_sink
    from distsi_flower.storage import prepare_folder

    if out:
        prepare_folder(out)
        job = replace(job, transcript=file_sink(out / "transcript.jsonl"))
    record = run_on(engine, job)
    report(record, out)
    return record


def report(record: "RunRecord", out: Path | None) -> None:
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
