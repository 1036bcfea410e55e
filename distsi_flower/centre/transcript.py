"""A run's transcript has one line of JSON for the study, and then one for each message."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from distsi_flower.errors import InputError
from distsi_flower.storage import append, prepare_folder, read_bytes
from distsi_flower.study import Study

Sink = Callable[[str], None]
"""A sink takes each line as it is made."""


class Opening(BaseModel):
    entry: Literal["opening"] = "opening"
    format: Literal[1] = 1
    study: Study
    sites: tuple[str, ...]


class Asked(BaseModel):
    entry: Literal["request"] = "request"
    round: int
    message: str


class Answered(BaseModel):
    """This entry has a site's `message` as it arrived, even if it was then refused."""

    entry: Literal["reply"] = "reply"
    round: int
    site: str
    message: str


class Chose(BaseModel):
    """This entry has what a custom `aggregation` function returned. The function is not stored."""

    entry: Literal["aggregation"] = "aggregation"
    terms: list[str]


class Closed(BaseModel):
    """This entry ends a round. Any site with no reply above it had failed."""

    entry: Literal["end of round"] = "end of round"
    round: int


_Entry = Asked | Answered | Chose | Closed
_ENTRIES: TypeAdapter[_Entry] = TypeAdapter(Annotated[_Entry, Field(discriminator="entry")])


@dataclass
class Transcript:
    """A Transcript holds a stored run, with the replies by site of each of its finished `rounds`.

    `open_round` has the replies so far to a last request whose round did not finish.
    """

    study: Study
    sites: tuple[str, ...]
    rounds: list[dict[str, bytes]] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)
    choices: list[list[str]] = field(default_factory=list)
    open_round: dict[str, bytes] = field(default_factory=dict)


def read_transcript(path: Path) -> Transcript:
    path = path / "transcript.jsonl" if path.is_dir() else path
    # A crash can leave part of a line after the last line end.
    *lines, _ = read_bytes(path).split(b"\n")
    try:
        opening = Opening.model_validate_json(lines[0] if lines else b"")
        entries = [_ENTRIES.validate_json(line) for line in lines[1:] if line.strip()]
    except ValidationError:
        raise InputError(
            f"{path} is not a transcript that this release can read. If a later release wrote it, "
            "upgrade distsi-flower."
        ) from None
    transcript = Transcript(opening.study, opening.sites)
    for entry in entries:
        if isinstance(entry, Answered):
            transcript.open_round[entry.site] = entry.message.encode()
        elif isinstance(entry, Asked):
            # A run that resumes from an earlier release restates its first request.
            transcript.requests[len(transcript.rounds) :] = [entry.message]
        elif isinstance(entry, Chose):
            transcript.choices.append(entry.terms)
        else:
            transcript.rounds.append(transcript.open_round)
            transcript.open_round = {}
    return transcript


def file_sink(path: Path) -> Sink:
    """Return a sink that writes at `path`. A transcript already there gets its time in its name."""
    is_first = True

    def write(line: str) -> None:
        nonlocal is_first
        if is_first:
            prepare_folder(path.parent)
            if path.exists():
                written = datetime.fromtimestamp(path.stat().st_mtime, UTC)
                path.rename(path.with_stem(f"{path.stem}-{written:%Y%m%dT%H%M%S.%f}"))
            is_first = False
        append(path, line + "\n")

    return write
