"""A journal keeps an experiment's finished runs on disk, so that it can resume."""

import json
from pathlib import Path

from distsi_flower.errors import InputError
from distsi_flower.storage import append, read_bytes, write_atomically

from .study_trial import Tally

_FORMAT = 1


class Journal:
    """A Journal holds `tallies` by setting, run and method, even of settings no longer in use."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.tallies: dict[tuple[str, int, str], Tally] = {}
        content = read_bytes(path) if path.exists() else b""
        *lines, unfinished = content.split(b"\n")
        try:
            for entry in map(json.loads, lines):
                if entry["format"] != _FORMAT:
                    raise ValueError
                self._note(entry["setting"], entry["run"], entry["tallies"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is not a journal that this release can read. Choose another `--out`."
            ) from None
        if unfinished:
            write_atomically(path, content.removesuffix(unfinished))

    def add(self, setting: str, run: int, tallies: dict[str, Tally]) -> None:
        entry = {"format": _FORMAT, "setting": setting, "run": run, "tallies": tallies}
        append(self._path, json.dumps(entry) + "\n")
        self._note(setting, run, tallies)

    def _note(self, setting: str, run: int, tallies: dict[str, Tally]) -> None:
        self.tallies.update({(setting, run, method): tally for method, tally in tallies.items()})
