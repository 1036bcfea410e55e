"""Results go to standard output, and everything else to standard error."""

import sys
from typing import TYPE_CHECKING

from distsi_flower.errors import printable

if TYPE_CHECKING:
    from rich.console import RenderableType


def say(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


def show(*blocks: "RenderableType") -> None:
    from rich.console import Console

    from distsi_flower.report.terminal import WIDTH_OFF_TERMINAL

    if hasattr(sys.stdout, "reconfigure"):
        # A name that the terminal's encoding lacks must not cost the user a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    console = Console(width=None if sys.stdout.isatty() else WIDTH_OFF_TERMINAL)
    for block in blocks:
        console.print(block)
