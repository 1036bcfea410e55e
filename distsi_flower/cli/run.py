"""`distsi run`, and the options that other commands share with it."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .console import say, show

if TYPE_CHECKING:
    from distsi_flower.report.results import Results
    from distsi_flower.study import Study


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


def run(
    study_file: StudyArgument,
    engine: EngineOption = Engine.local,
    out: OutOption = None,
    assignments: SetOption = None,
) -> None:
    """Run a study, and print its selected terms with valid intervals."""
    from distsi_flower.study import load_study, parse_assignments

    study = load_study(study_file, **parse_assignments(assignments or (), flag="--set"))
    run_and_report(study, engine, out)


def run_and_report(study: "Study", engine: Engine, out: Path | None) -> "Results":
    from distsi_flower.report.files import prepare_folder
    from distsi_flower.report.results import record_of
    from distsi_flower.report.terminal import render

    if out:
        prepare_folder(out)
    results = _run_on(engine, study)
    # Saved first, so that a closed pipe loses nothing, and shown even if saving fails.
    try:
        written = results.save(out) if out else []
    finally:
        show("", render(record_of(results)), "")
    for path in written:
        say(f"Wrote {path}")
    return results


def _run_on(engine: Engine, study: "Study") -> "Results":
    if engine is Engine.simulation:
        from distsi_flower.engines.simulation import run_simulation

        return run_simulation(study, say)

    from distsi_flower.data.sources import site_sources
    from distsi_flower.engines.local import run_locally

    return run_locally(study, site_sources(study), say)
