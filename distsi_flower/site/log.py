"""A site logs every message that it sends, and the detail of faults, which it does not send."""

import json
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from distsi_flower import errors
from distsi_flower.phrases import printable
from distsi_flower.protocol.messages import Refusal
from distsi_flower.storage import append, prepare_folder

from .sums import SITE_FEATURES

_MAX_DETAILS = 4
_CUT_SHORT = "\n# This log was found cut short here, so some of it is lost.\n\n"


class SiteLog:
    """A SiteLog is two files in `folder`: what the site sent, and the private detail of faults.

    With no folder, nothing is kept but the `detail` of the last fault in the table.
    """

    def __init__(self, folder: Path | None, name: str) -> None:
        self._folder = folder
        self._name = quote(name, safe=" ")
        self.detail = ""

    def sent(self, reply: bytes) -> None:
        if self._folder:
            self.write("sent", readable(reply))

    def private(self, detail: str) -> None:
        self.write("private", "\n".join(map(printable, detail.split("\n"))))

    def refuse(self, error: Exception, told: Exception | None = None) -> bytes:
        """Log a fault's detail, and return the refusal that says `told`, by default its cause."""
        reply = _refusal(told or error).encode()
        unlogged = None if self._folder else error
        self.detail = unlogged.detail if isinstance(unlogged, errors.DataError) else ""
        with suppress(errors.InputError):
            self.private(_detail(error))
            self.sent(reply)
        return reply

    def write(self, kind: Literal["sent", "private"], text: str) -> None:
        if not (folder := self._folder):
            return
        entry = f"# {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC\n{text}\n\n"
        path = folder / f"{self._name}.{kind}.log"
        try:
            prepare_folder(folder)
            append(path, f"{_CUT_SHORT}{entry}" if _is_cut_short(path) else entry, private=True)
        except errors.InputError:
            raise errors.InputError(
                "The site cannot write its log, and sends no summary unlogged. Make the log's "
                "folder writable."
            ) from None


def _is_cut_short(log: Path) -> bool:
    """Say whether the log is there, but lacks the blank line that ends each entry."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2, 0))
        return file.read() != b"\n\n"
    return False


@contextmanager
def showing_detail(logs: Mapping[str, SiteLog]) -> Iterator[None]:
    """Add notes to an error that quote the cells which no log has kept, for a user's own files.

    Its message stays free of them, since programs store messages and people forward them.
    """
    try:
        yield
    except errors.InputError as error:
        for site in [site for site in logs if logs[site].detail][:_MAX_DETAILS]:
            error.add_note(f"At {site!r}: {logs[site].detail}")
        raise


def readable(message: bytes) -> str:
    """Return the message as JSON, with a line for each entry."""
    return _lines(json.loads(message), indent="")


def _lines(value: object, indent: str) -> str:
    if not isinstance(value, dict) or not value:
        text = json.dumps(value, ensure_ascii=False)
        # JSON lets pass some characters that a terminal obeys, such as those that reverse text.
        return text if text.isprintable() else json.dumps(value)
    inner = indent + "  "
    entries = [f"{inner}{_lines(key, inner)}: {_lines(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


def _refusal(error: Exception) -> Refusal:
    """Make the refusal for an error, without a library's message, which may quote a cell."""
    if not isinstance(error, errors.DistSIError):
        place = traceback.extract_tb(error.__traceback__)[-1]
        error = errors.FederationError(
            f"It met an unexpected {type(error).__name__} in {Path(place.filename).name}, line "
            f"{place.lineno}. Please report this as a bug in distsi-flower."
        )
    if_not_all = error.if_not_all if isinstance(error, errors.OutcomeCodingError) else ""
    words = {"reason": printable(str(error)), "if_not_all": printable(if_not_all)}
    kind = errors.error_name(error)
    return Refusal.model_validate({"features": SITE_FEATURES, "error": kind, **words})


def _detail(error: Exception) -> str:
    if isinstance(error, errors.DataError):
        return f"{printable(str(error))}\n{error.detail}"
    if isinstance(error, errors.DistSIError):
        return printable(str(error))
    return "".join(traceback.format_exception(error))
