"""`distsi run` and `distsi check`."""

from pathlib import Path
from typing import TYPE_CHECKING

from distsi_flower.errors import InputError

from .console import say, show
from .options import (
    Engine,
    EngineOption,
    OutOption,
    PolicyOption,
    SetOption,
    SiteLogsOption,
    StudyArgument,
    job_of,
    run_on,
)

if TYPE_CHECKING:
    from distsi_flower.engines.job import Job
    from distsi_flower.report.results import Results


def run(
    study_file: StudyArgument,
    engine: EngineOption = Engine.local,
    out: OutOption = None,
    assignments: SetOption = None,
    policy: PolicyOption = None,
    site_logs: SiteLogsOption = None,
) -> None:
    """Run a study, and print its selected terms with valid intervals."""
    run_and_report(job_of(study_file, assignments, policy, site_logs), engine, out)


def check(
    study_file: StudyArgument,
    engine: EngineOption = Engine.local,
    assignments: SetOption = None,
    policy: PolicyOption = None,
    site_logs: SiteLogsOption = None,
) -> None:
    """Before any fitting, show the rows that each site keeps and where the sites disagree."""
    from distsi_flower.report.record import SurveyRecord
    from distsi_flower.report.survey import render_survey

    survey = run_on(engine, job_of(study_file, assignments, policy, site_logs, only_check=True))
    assert isinstance(survey, SurveyRecord)
    show("", render_survey(survey), "")
    if survey.problem:
        raise InputError(survey.problem)


def run_and_report(job: "Job", engine: Engine, out: Path | None) -> "Results":
    from distsi_flower.report.files import prepare_folder
    from distsi_flower.report.results import results_of

    if out:
        prepare_folder(out)
    results = results_of(run_on(engine, job))
    report(results, out)
    return results


def report(results: "Results", out: Path | None) -> None:
    from distsi_flower.report.results import record_of
    from distsi_flower.report.terminal import render

    # Saved first, so that a closed pipe loses nothing, and shown even if saving fails.
    try:
        written = results.save(out) if out else []
    finally:
        show("", render(record_of(results)), "")
    for path in written:
        say(f"Wrote {path}")
