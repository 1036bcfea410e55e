"""The ServerApp reports to `distsi run` in marked lines, since only its output comes back."""

import json
import sys
from contextlib import suppress

_MARK = "distsi-relay "


def send(kind: str, text: str) -> None:
    """Print a line whose `kind` is "progress", "transcript", "outcome" or an error's name."""
    # One write, so that another thread's output cannot land inside the line.
    sys.stdout.write(f"\n{_MARK}{json.dumps([kind, text])}\n")
    sys.stdout.flush()


def parse(line: str) -> tuple[str, str] | None:
    if line.startswith(_MARK):
        with suppress(ValueError):  # A crash can cut a line short.
            kind, text = json.loads(line.removeprefix(_MARK))
            return kind, text
    return None
