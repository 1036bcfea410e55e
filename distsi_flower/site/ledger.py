"""A deployed site's ledger records what it was asked, and the patients behind what it has sent.

It refuses sums that differ from earlier ones by one or two patients, since the difference of the
two replies would be theirs. That is a guard and no proof: three sets can do what two cannot.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from distsi_flower.errors import InputError
from distsi_flower.phrases import listed
from distsi_flower.storage import append, prepare_folder, read_bytes, write_atomically

from .differences import Comparison, Difference, KnownRow
from .patient_sets import PatientSet, Summed

_FORMAT_OF_CELLS, _FORMAT_WITH_SUMS = 1, 2


class Entry(BaseModel):
    """An Entry has the kinds of a request and its reply. `about` is the outcome and the family."""

    format: Literal[1] = 1
    time: datetime
    run: str
    study: str
    about: str
    request: str
    reply: str
    reason: str = ""


class Decisions(BaseModel):
    """Decisions are the rows whose showing the data manager has `accepted`, in any study.

    `refused` has the differences for which each study was last refused, until they are accepted.
    """

    format: Literal[1] = 1
    accepted: list[KnownRow] = []
    refused: dict[str, list[Difference]] = {}

    def open_among(self, differences: Iterable[Difference]) -> list[Difference]:
        return [
            each
            for each in differences
            if not all(any(map(row.is_same_as, self.accepted)) for row in each.rows)
        ]


class Ledger:
    """A Ledger has an `Entry` to a line in `history.jsonl`, and a file for each set in `sets`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._history, self._sets = folder / "history.jsonl", folder / "sets"
        self._decisions = folder / "differences" / "decisions.json"

    def note(self, entry: Entry) -> None:
        with writing_in(self._folder):
            # Otherwise the next entry would hide that the earlier ones are gone.
            is_emptied = self._history.exists() and not self._history.stat().st_size
            mark = "This file was found empty." if is_emptied else ""
            # A crash can leave part of a line, which must not spoil the next.
            append(self._history, f"{mark}\n{entry.model_dump_json()}", private=True)

    def history(self, warn: Callable[[str], None] = lambda text: None) -> Iterator[Entry]:
        """Yield the entries that can be read, and name any others in a warning."""
        if not self._history.exists():
            return
        lines = read_bytes(self._history).split(b"\n")
        damaged = []
        for number, line in enumerate(lines, 1):
            try:
                yield Entry.model_validate_json(line)
            except ValidationError:
                # Each entry follows a line end, so a sound file's first line is blank.
                if line.strip() or number == len(lines):
                    damaged.append(str(number))
        if damaged:
            warn(
                f"{self._history} is cut short or damaged in line {listed(damaged, 8)}, so some "
                "requests are missing here. logs/site.sent.log has each in full. Restore the lost "
                "lines from a backup, or delete the damaged ones to end this warning."
            )

    def cut_sets(self) -> list[Path]:
        """List the files of sets that have lost their end, which will stop any new study."""
        return [path for path in sorted(self._sets.glob("*.npz")) if not zipfile.is_zipfile(path)]

    def has(self, patients: PatientSet) -> bool:
        return self._path(patients).exists()

    def differences(
        self,
        new: PatientSet,
        fewest: int,
        *,
        ignoring: PatientSet | None = None,
        planned: Sequence[tuple[PatientSet, str]] = (),
    ) -> list[Difference]:
        """Return where a set differs by under `fewest` patients from a recorded or `planned` one.

        Those that the data manager has accepted are left out, and a recorded set has none.
        """
        if self.has(new):
            return []
        every = list(range(len(new.subsets)))
        unrecorded = [k for k in every if not self.has(new.cells_alone(new.subsets[k]))]
        own = filter(None, (new.description, ignoring))
        paths = set(self._sets.glob("*.npz")).difference(map(self._path, own))
        found: list[Difference] = []
        for earlier, origin in chain(map(_load, sorted(paths)), planned):
            if subsets := every if earlier.summed else unrecorded:
                found += Comparison(new, earlier, origin, fewest).differences(subsets)
        return self.decisions().open_among(found)

    def remember(self, new: PatientSet, study: str) -> None:
        """Record a set, before anything rests on it. A file that was cut is written anew."""
        if new.summed and self.has(new.description):
            self.remember(new.description, study)
        if zipfile.is_zipfile(self._path(new)):
            return
        about = {
            "format": _FORMAT_WITH_SUMS if new.summed else _FORMAT_OF_CELLS,
            "origin": origin_of(study),
            "export": new.export,
            "is_trusted": new.is_trusted,
            "columns": new.columns,
        }
        arrays: dict[str, Any] = {"rows": new.rows, "patients": new.patients, "cells": new.cells}
        if summed := new.summed:
            about["terms"] = summed.names
            arrays |= {"values": summed.values, "parts": summed.parts}
        data = io.BytesIO()
        np.savez(data, about=json.dumps(about), **arrays)
        with writing_in(self._folder, self._sets):
            write_atomically(self._path(new), data.getvalue(), private=True)

    def decisions(self) -> Decisions:
        if not self._decisions.exists():
            return Decisions()
        with reading(self._decisions):
            return Decisions.model_validate_json(read_bytes(self._decisions))

    def refuse(self, study: str, differences: list[Difference]) -> None:
        """Keep a refusal's differences, which may rest on knots that no approval could know."""
        decisions = self.decisions()
        decisions.refused[study] = differences
        self._write(decisions)

    def accept(self, study: str, differences: Iterable[Difference]) -> None:
        decisions = self.decisions()
        for row in (row for each in differences for row in each.rows):
            decisions.accepted += [] if row in decisions.accepted else [row]
        decisions.refused.pop(study, None)
        self._write(decisions)

    def _write(self, decisions: Decisions) -> None:
        with writing_in(self._folder, self._decisions.parent):
            write_atomically(self._decisions, decisions.model_dump_json(), private=True)

    def _path(self, patients: PatientSet) -> Path:
        return self._sets / f"{patients.size[0]}-{patients.size[1]}-{patients.digest}.npz"


def _load(path: Path) -> tuple[PatientSet, str]:
    with reading(path), np.load(path) as file:
        about, summed = json.loads(file["about"].item()), None
        if about["format"] == _FORMAT_WITH_SUMS:
            summed = Summed(tuple(about["terms"]), file["values"], file["parts"])
        elif about["format"] != _FORMAT_OF_CELLS:
            raise unreadable_record(path)
        arrays = file["rows"], file["patients"], tuple(about["columns"]), file["cells"]
        return PatientSet(about["export"], about["is_trusted"], *arrays, summed), about["origin"]


def origin_of(study: str) -> str:
    """Return the words by which a later refusal names a study that is answered today."""
    return f"{study or 'unnamed'} on {datetime.now(UTC):%Y-%m-%d}"


@contextmanager
def writing_in(*folders: Path) -> Iterator[None]:
    """Make these folders of the ledger. The centre is told of a failure, so it names no path."""
    try:
        for folder in folders:
            prepare_folder(folder, private=True)
        yield
    except InputError:
        raise InputError(
            "The site cannot write its ledger, and sends nothing unrecorded. Make the folder "
            "`ledger` writable, and check that the disk has room."
        ) from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Refuse if this file of the ledger proves to be damaged."""
    try:
        yield
    except (InputError, OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise unreadable_record(path) from None


def unreadable_record(path: Path) -> InputError:
    """Return the refusal for a damaged file in one of the ledger's subfolders."""
    return InputError(
        f"The site cannot read ledger/{path.parent.name}/{path.name} in its folder, and sends "
        "nothing that it cannot check. If a later release wrote it, upgrade distsi-flower. "
        "Otherwise restore it from a backup. Or delete it, and the ledger forgets what it recorded."
    )
