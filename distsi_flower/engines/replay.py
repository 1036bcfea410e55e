"""A study from its transcript, with no site present."""

from pathlib import Path

from distsi_flower.errors import InputError
from distsi_flower.protocol.coordinator import Coordinator
from distsi_flower.protocol.messages import REQUESTS, Statistics
from distsi_flower.protocol.transcript import Transcript, read_transcript
from distsi_flower.report.record import Outcome
from distsi_flower.study import Study, validate
from distsi_flower.study.aggregation import Custom


def replay(path: Path, level: float | None = None) -> Outcome:
    transcript = read_transcript(path)
    study = transcript.study
    if level is not None:
        study = validate(Study, dict(study) | {"level": level}, source="`--level`")
    if isinstance(study.aggregation, Custom):
        study = study.model_copy(update={"aggregation": _recorded_rule(transcript)})
    coordinator = Coordinator(study, transcript.sites)
    coordinator.catch_up(transcript)
    if coordinator.request:
        raise InputError(
            f"The run in {path} stopped in round {coordinator.round}, so it has no result yet. "
            "If it was deployed, finish it with `distsi run --engine deployment --resume`."
        )
    return coordinator.outcome


def _recorded_rule(transcript: Transcript) -> Custom:
    """The user's function is not stored, but the requests show each model that it chose."""
    models = (
        [request.plan.terms[j].name for j in request.model]
        for request in map(REQUESTS.validate_json, transcript.requests)
        if isinstance(request, Statistics) and request.point is None
    )
    return Custom(rule="custom", function=lambda selected: next(models, []))
