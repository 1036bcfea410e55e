"""Several commands share these options."""

from pathlib import Path
from typing import Annotated

import typer

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (YAML).")]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the results here.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replace a key of the YAML file. May be repeated."
    ),
]
SiteLogsOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="For your own files: log what each site sends, and the detail of faults.",
    ),
]


def changes_of(assignments: list[str] | None) -> dict[str, object]:
    """Return the keys that `--set` replaces."""
    from distsi_flower.settings.loading import parse_assignments

    return parse_assignments(assignments or (), flag="--set")
