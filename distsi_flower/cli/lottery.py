"""`distsi lottery` runs the p-value lottery."""

from pathlib import Path
from typing import Annotated

import typer

from .console import say, show_lines
from .options import OutOption, SetOption, SiteLogsOption, changes_of


def lottery(
    config: Annotated[Path, typer.Argument(help="The lottery's settings (YAML).")],
    out: OutOption = None,
    assignments: SetOption = None,
    site_logs: SiteLogsOption = None,
) -> None:
    """Give each term of one table a p-value that allows for selection, also with p > n."""
    from distsi_flower.api.lottery import lottery
    from distsi_flower.storage import prepare_folder

    if out:
        prepare_folder(out)
    results = lottery(config, site_logs=site_logs, **changes_of(assignments))
    try:
        written = results.save(out) if out else []
    finally:
        show_lines(f"\n{results.summary()}\n")
    for path in written:
        say(f"Wrote {path}")
