"""Submitting a study with `flwr run`, and following it to its end."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import tomli_w
from pydantic import TypeAdapter

from distsi_flower import relay
from distsi_flower.errors import ERRORS, FederationError
from distsi_flower.report.record import Outcome
from distsi_flower.run_config import RunConfig

_CONNECTION = "distsi"
_LINES_OF_EVIDENCE = 12


def write_app(folder: Path) -> Path:
    """A Flower App that holds no code: its components are in the installed package."""
    app = {
        "publisher": "distsi",
        "fab-include": ["/README.md"],
        "components": {
            "serverapp": "distsi_flower.strategies:app",
            "clientapp": "distsi_flower.clients:app",
        },
        "config": asdict(RunConfig()),
    }
    project = {"name": "distsi-flower", "version": version("distsi-flower")}
    _write_toml(folder / "pyproject.toml", {"project": project, "tool": {"flwr": {"app": app}}})
    (folder / "README.md").write_text("This Flower App runs the installed distsi-flower.\n")
    return folder


def prepare_run(home: Path, connection: Mapping[str, object], config: RunConfig) -> list[str]:
    """Write what `flwr run` needs into a private `home`, and return the command."""
    _write_toml(home / "flwr" / "config.toml", {"superlink": {_CONNECTION: connection}})
    _write_toml(home / "run.toml", asdict(config))
    app = write_app(home / "app")
    return [
        "flwr",
        "run",
        str(app),
        _CONNECTION,
        "--stream",
        "--run-config",
        str(home / "run.toml"),
    ]


def follow(output: Iterable[str], progress: Callable[[str], None]) -> Outcome:
    """`flwr run` exits 0 after a failed run, so only relayed results count as success."""
    evidence: deque[str] = deque(maxlen=_LINES_OF_EVIDENCE)
    for line in output:
        match relay.parse(line):
            case None:
                evidence.extend(filter(None, [line.rstrip()]))
            case ("progress", text):
                progress(text)
            case ("outcome", text):
                return TypeAdapter(Outcome).validate_json(text)
            case (error, text):
                raise ERRORS[error](text)
    raise stopped_early("Flower stopped before the study ended", evidence)


def stopped_early(what: str, output: Iterable[str]) -> FederationError:
    lines = "\n".join(deque(output, maxlen=_LINES_OF_EVIDENCE))
    return FederationError(
        f"{what}. Check that the machine has memory and disk to spare, and try again. Flower's "
        f"last output was:\n{lines}"
    )


def _write_toml(path: Path, content: Mapping[str, object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
