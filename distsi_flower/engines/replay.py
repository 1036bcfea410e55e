"""A study from its transcript, with no site present."""

from pathlib import Path

from distsi_flower.errors import InputError
from distsi_flower.protocol.coordinator import Coordinator
from distsi_flower.protocol.transcript import read_transcript
from distsi_flower.report.record import Outcome
from distsi_flower.study import Study, validate


def replay(path: Path, level: float | None = None) -> Outcome:
    transcript = read_transcript(path)
    study = transcript.study
    if level is not None:
        study = validate(Study, study.model_dump() | {"level": level}, source="`--level`")
    coordinator = Coordinator(study, transcript.sites)
    coordinator.catch_up(transcript)
    if coordinator.request:
        raise InputError(
            f"The run in {path} stopped in round {coordinator.round}, so it has no result yet. "
            "If it was deployed, finish it with `distsi run --engine deployment --resume`."
        )
    return coordinator.outcome
