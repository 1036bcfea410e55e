"""A site's own logs: every message that it sent, and the detail of faults, which it did not."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from distsi_flower.errors import InputError


class SiteLog:
    def __init__(self, folder: Path, site: str) -> None:
        name = quote(site, safe=" ")
        self._sent = folder / f"{name}.sent.log"
        self._private = folder / f"{name}.private.log"

    def sent(self, reply: bytes) -> None:
        _append(self._sent, readable(reply))

    def private(self, detail: str) -> None:
        _append(self._private, detail)


def readable(message: bytes) -> str:
    """The message as JSON, with a line for each entry."""
    return _lines(json.loads(message), indent="")


def _lines(value: object, indent: str) -> str:
    if not isinstance(value, dict) or not value:
        return json.dumps(value, ensure_ascii=False)
    inner = indent + "  "
    entries = [f"{inner}{_lines(key, inner)}: {_lines(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


def _append(path: Path, text: str) -> None:
    entry = f"# {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC\n{text}\n\n"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(entry.encode(errors="backslashreplace"))
    except OSError as error:
        raise InputError(
            f"The site cannot write its log ({error.strerror}), and sends nothing unlogged. Make "
            "the log's folder writable."
        ) from None
