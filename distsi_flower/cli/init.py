"""`distsi init` drafts a study file."""

from pathlib import Path
from typing import Annotated

import typer

from distsi_flower.errors import InputError

from .console import say, warn


def init(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="A table for each site.")],
    outcome: Annotated[str, typer.Option(metavar="COLUMN", help="The column to model.")],
    split_by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With one file: the column of site names.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")] = Path("study.yaml"),
    time: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="For a Cox model: the time to the event or censoring."),
    ] = None,
    entry: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="With --time: the time after which a row is at risk."),
    ] = None,
) -> None:
    """Write a commented study file from the data."""
    from distsi_flower.storage import prepare_folder, write_atomically
    from distsi_flower.study.draft import draft_study

    if out.exists():
        raise InputError(f"{out} exists. Move it, or choose another file with `--out`.")
    if split_by and len(files) > 1:
        raise InputError("`--split-by` is for one file that holds every site. Give one file.")
    if entry and not time:
        raise InputError("`--entry` is for a Cox model. Add `--time`, when each follow-up ends.")
    draft = draft_study(files, outcome, split_by, folder=out.parent, time=time, entry=entry)
    prepare_folder(out.parent)
    write_atomically(out, draft.text)
    for warning in draft.warnings:
        warn(warning)
    say(f"Wrote {out}. Read its comments, and then pass it to `distsi check`.")
