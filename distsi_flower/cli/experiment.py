"""`distsi experiment` measures the methods on simulated studies."""

from pathlib import Path
from typing import Annotated

import typer

from .console import say, show
from .options import SetOption, changes_of


def experiment(
    config: Annotated[Path, typer.Argument(help="The experiment's settings (YAML).")],
    runs: Annotated[int | None, typer.Option(min=1, help="Runs for each setting.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Runs at a time.", show_default="one for each core")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write here, and resume.", show_default="results/CONFIG"),
    ] = None,
    assignments: SetOption = None,
) -> None:
    """Measure coverage, length and power over many simulated studies."""
    from distsi_flower.report.terminal import text_table, warning_lines
    from distsi_flower.simulations import load_experiment, run_experiment, summary_text

    changes = changes_of(assignments) | ({"runs": runs} if runs else {})
    folder = out or Path("results", config.stem)
    measured = run_experiment(
        load_experiment(config, changes), folder, jobs=jobs, show_progress=True
    )
    headings, rows = summary_text(measured.summary)
    show("", text_table(headings, rows, left=range(headings.index("method") + 1)), "")
    show(*warning_lines(measured.failures))
    say(f"Wrote runs.csv, summary.csv and figure.png in {folder}")
