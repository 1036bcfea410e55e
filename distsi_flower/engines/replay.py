"""A replay recomputes a study from its transcript, with no site present."""

from collections.abc import Callable
from pathlib import Path

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import Transcript, read_transcript
from distsi_flower.errors import InputError
from distsi_flower.protocol.messages import REQUESTS, Statistics
from distsi_flower.protocol.versions import upgraded
from distsi_flower.record import RunRecord
from distsi_flower.settings.fields import validate
from distsi_flower.study import Study
from distsi_flower.study.aggregation import Custom


def replay(path: Path, level: float | None = None) -> RunRecord:
    transcript = read_transcript(path)
    study = transcript.study
    if level is not None:
        study = validate(Study, dict(study) | {"level": level}, source="`--level`")
    if isinstance(study.aggregation, Custom):
        rule = _recorded_rule(transcript, lambda: coordinator.round)
        study = study.model_copy(update={"aggregation": rule})
    coordinator = Coordinator(study, transcript.sites)
    coordinator.catch_up(transcript)
    if coordinator.request:
        raise InputError(
            f"The run in {path} stopped in round {coordinator.round}, so it has no result yet. "
            "If it was deployed, finish it with `distsi run --engine deployment --resume`. "
            "If it goes by files, give its command again."
        )
    return coordinator.record


def _recorded_rule(transcript: Transcript, round_ended: Callable[[], int]) -> Custom:
    """Return a rule that repeats what the user's function returned, as it is not stored itself."""
    choices = iter(transcript.choices)

    def next_model() -> list[str]:
        """Read the choice that stood from the next request, as an older transcript has none."""
        for recorded in transcript.requests[round_ended() :][:1]:
            request = REQUESTS.validate_json(upgraded(recorded.encode()))
            if isinstance(request, Statistics):
                return [request.plan.terms[j].name for j in request.model]
        return []

    return Custom(
        rule="custom", function=lambda _: next(choices, []) if transcript.choices else next_model()
    )
