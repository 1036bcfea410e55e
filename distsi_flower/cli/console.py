"""Results go to standard output, and everything else to standard error."""

import sys
from typing import TYPE_CHECKING

from distsi_flower.phrases import printable

if TYPE_CHECKING:
    from rich.console import RenderableType


def say(text: str) -> None:
    print(_harmless(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"Warning: {text}")


def show_lines(text: str) -> None:
    """Print text to standard output, with no line folded."""
    _spare_the_encoding()
    print(_harmless(text), flush=True)


def show(*blocks: "RenderableType") -> None:
    from rich.console import Console

    from distsi_flower.report.terminal import WIDTH_OFF_TERMINAL

    _spare_the_encoding()
    console = Console(width=None if sys.stdout.isatty() else WIDTH_OFF_TERMINAL)
    for block in blocks:
        console.print(block)


def _harmless(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def _spare_the_encoding() -> None:
    """Escape characters that the terminal's encoding lacks, so that printing cannot fail."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
