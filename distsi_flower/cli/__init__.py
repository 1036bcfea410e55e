"""This is the `distsi` command. Each subcommand imports what it needs, so that help is quick."""

import atexit
import gc
import sys

import typer

from distsi_flower.errors import DistSIError

from . import demo, experiment, federation, init, lottery, run, site
from .console import say

app = typer.Typer(
    help="Selective inference with distributed data: intervals and p-values that stay valid "
    "after hospitals choose their predictors with the Lasso.",
    no_args_is_help=True,
    add_completion=False,
    # A traceback with local variables would print patients' values.
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(init.init)
app.command()(run.check)
app.command()(run.run)
app.command()(run.replay)
app.command()(lottery.lottery)
app.command()(experiment.experiment)
app.add_typer(federation.app, name="federation")
app.add_typer(site.app, name="site")


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        _collect_garbage_less()
    try:
        app(arguments, prog_name="distsi")
    except DistSIError as error:
        for note in getattr(error, "__notes__", ()):
            say(note)
        say(f"Error: {error}")
        sys.exit(error.exit_code)


def _collect_garbage_less() -> None:
    """Collect garbage seldom, since the libraries' objects last as long as the command."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
