"""This module submits a study with `flwr run`, and follows it to its end."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path

import tomli_w
from pydantic import TypeAdapter

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import read_transcript
from distsi_flower.errors import ERRORS, FederationError
from distsi_flower.flower import relay
from distsi_flower.flower.app import app_files
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.processes.children import unstyled
from distsi_flower.record import RunRecord
from distsi_flower.storage import prepare_folder, read_bytes, write_atomically

from .job import Job

CONNECTION = "distsi"
_LINES_OF_EVIDENCE = 12
_TRY_AGAIN = "Check that this machine has memory and disk to spare, and try again."


def write_app(folder: Path) -> Path:
    prepare_folder(folder)
    for name, text in app_files().items():
        write_atomically(folder / name, text)
    return folder


def write_connection(home: Path, connection: Mapping[str, object]) -> None:
    _write_toml(home / "flwr" / "config.toml", {"superlink": {CONNECTION: connection}})


def prepare_run(home: Path, connection: Mapping[str, object], config: RunConfig) -> list[str]:
    """Write what `flwr run` needs into a private `home`, and return the command."""
    write_connection(home, connection)
    _write_toml(run := home / "run.toml", asdict(config))
    app = write_app(home / "app")
    return ["flwr", "run", str(app), CONNECTION, "--stream", "--run-config", str(run)]


def follow(
    output: Iterable[str],
    job: Job,
    kept: Callable[[], Path | None] = lambda: None,
    remedy: Callable[[], str] = lambda: _TRY_AGAIN,
) -> RunRecord:
    """Return the run's outcome. `flwr run` exits 0 after a failed run, so that is no guide.

    Flower can drop the end of a run's output. The outcome then comes from the transcript that the
    ServerApp `kept`.
    """
    evidence: deque[str] = deque(maxlen=_LINES_OF_EVIDENCE)
    record, recorded = job.transcript or (lambda line: None), 0
    for line in output:
        match relay.parse(line):
            case None:
                evidence.extend(filter(None, [unstyled(line)]))
            case ("progress", text):
                job.progress(text)
            case ("transcript", text):
                record(text)
                recorded += 1
            case ("outcome", text):
                return TypeAdapter(RunRecord).validate_json(text)
            case (error, text):
                raise ERRORS[error](text)
    if (path := kept()) and (entries := read_bytes(path).split(b"\n")[:-1]):
        for entry in entries[recorded:]:
            record(entry.decode())
        transcript = read_transcript(path)
        coordinator = Coordinator(transcript.study, transcript.sites, only_check=job.only_check)
        coordinator.catch_up(transcript)
        if coordinator.request is None:
            return coordinator.record
    raise stopped_early("Flower stopped before the study ended", evidence, remedy())


def stopped_early(what: str, output: Iterable[str], remedy: str = _TRY_AGAIN) -> FederationError:
    lines = "\n".join(deque(output, maxlen=_LINES_OF_EVIDENCE))
    return FederationError(f"{what}. {remedy} Flower's last output was:\n{lines}")


def _write_toml(path: Path, content: Mapping[str, object]) -> None:
    prepare_folder(path.parent)
    write_atomically(path, tomli_w.dumps(content))
