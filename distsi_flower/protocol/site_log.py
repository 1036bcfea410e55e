"""A site's own logs: every message that it sent, and the detail of faults, which it did not."""

import json
import traceback
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from distsi_flower.errors import DataError, DistSIError, FederationError, InputError, error_name
from distsi_flower.storage import append, prepare_folder

from .messages import Refusal


class SiteLog:
    """With no `folder`, nothing is kept."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self._folder = folder
        self._name = quote(name, safe=" ")

    def sent(self, reply: bytes) -> None:
        if self._folder:
            self._append(self._folder, "sent", readable(reply))

    def private(self, detail: str) -> None:
        if self._folder:
            self._append(self._folder, "private", detail)

    def refuse(self, error: Exception, told: Exception | None = None) -> bytes:
        """Log a fault's detail, and return the refusal that says `told`, by default its cause."""
        reply = _refusal(told or error).encode()
        with suppress(InputError):
            self.private(_detail(error))
            self.sent(reply)
        return reply

    def _append(self, folder: Path, kind: str, text: str) -> None:
        entry = f"# {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC\n{text}\n\n"
        try:
            prepare_folder(folder)
            append(folder / f"{self._name}.{kind}.log", entry, private=True)
        except InputError:
            raise InputError(
                "The site cannot write its log, and sends no summary unlogged. Make the log's "
                "folder writable."
            ) from None


def readable(message: bytes) -> str:
    """The message as JSON, with a line for each entry."""
    return _lines(json.loads(message), indent="")


def _lines(value: object, indent: str) -> str:
    if not isinstance(value, dict) or not value:
        return json.dumps(value, ensure_ascii=False)
    inner = indent + "  "
    entries = [f"{inner}{_lines(key, inner)}: {_lines(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


def _refusal(error: Exception) -> Refusal:
    """Our own messages are written to be shared. A library's may quote a cell."""
    if not isinstance(error, DistSIError):
        place = traceback.extract_tb(error.__traceback__)[-1]
        error = FederationError(
            f"It met an unexpected {type(error).__name__} in {Path(place.filename).name}, line "
            f"{place.lineno}. Please report this as a bug in distsi-flower."
        )
    return Refusal.model_validate({"error": error_name(error), "reason": str(error)})


def _detail(error: Exception) -> str:
    if isinstance(error, DataError):
        return f"{error}\n{error.detail}"
    return (
        str(error) if isinstance(error, DistSIError) else "".join(traceback.format_exception(error))
    )
