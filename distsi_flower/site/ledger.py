"""A deployed site's ledger: what it was asked, and the sets of patients behind what it has sent.

It refuses a set that differs from an earlier one by one or two patients, since the difference of
the two replies would be theirs. That is a guard and no proof: three sets can do what two cannot.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from distsi_flower.errors import InputError
from distsi_flower.phrases import listed
from distsi_flower.storage import append, prepare_folder, read_bytes, write_atomically

from .patient_sets import PatientSet

_FORMAT = 1


class Entry(BaseModel):
    """One request and its reply, each by its kind. `about` is the outcome and the family."""

    format: Literal[1] = 1
    time: datetime
    run: str
    study: str
    about: str
    request: str
    reply: str
    reason: str = ""


class Ledger:
    """`history.jsonl` in its `folder` has an `Entry` to a line, and `sets` a file for each set."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._history, self._sets = folder / "history.jsonl", folder / "sets"

    def note(self, entry: Entry) -> None:
        with writing_in(self._folder):
            # Otherwise the next entry would hide that the earlier ones are gone.
            is_emptied = self._history.exists() and not self._history.stat().st_size
            mark = "This file was found empty." if is_emptied else ""
            # A crash can leave part of a line, which must not spoil the next.
            append(self._history, f"{mark}\n{entry.model_dump_json()}", private=True)

    def history(self, warn: Callable[[str], None] = lambda text: None) -> Iterator[Entry]:
        """The entries that can be read. Any others are named in a warning."""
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
        """The files of sets that have lost their end, and so will stop a study of that size."""
        return [path for path in sorted(self._sets.glob("*.npz")) if not zipfile.is_zipfile(path)]

    def near_to(self, sets: Sequence[PatientSet], fewest: int) -> str | None:
        """The study, with its day, of a set that under `fewest` patients part from one of these."""
        for new in (each for each in sets if not self._path(each).exists()):
            for path in sorted(self._sets.glob("*.npz")):
                # The sizes are in the name, so that most sets need not be opened.
                sizes = map(int, path.name.split("-")[:2])
                if min(abs(a - b) for a, b in zip(sizes, new.size, strict=True)) < fewest:
                    earlier, origin = _load(path)
                    if earlier.is_trusted == new.is_trusted and new.nearly_equals(earlier, fewest):
                        return origin
        return None

    def remember(self, sets: Sequence[PatientSet], study: str) -> None:
        """Call before anything that rests on them is sent. A file that was cut is written anew."""
        for new in (each for each in sets if not zipfile.is_zipfile(self._path(each))):
            about = {
                "format": _FORMAT,
                "origin": origin_of(study),
                "export": new.export,
                "is_trusted": new.is_trusted,
                "columns": new.columns,
            }
            data = io.BytesIO()
            np.savez(
                data, about=json.dumps(about), rows=new.rows, patients=new.patients, cells=new.cells
            )
            with writing_in(self._folder, self._sets):
                write_atomically(self._path(new), data.getvalue(), private=True)

    def _path(self, patients: PatientSet) -> Path:
        return self._sets / f"{patients.size[0]}-{patients.size[1]}-{patients.digest}.npz"


def _load(path: Path) -> tuple[PatientSet, str]:
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        np.load(path) as file,
    ):
        about = json.loads(file["about"].item())
        if about["format"] == _FORMAT:
            arrays = file["rows"], file["patients"], tuple(about["columns"]), file["cells"]
            return PatientSet(about["export"], about["is_trusted"], *arrays), about["origin"]
    raise unreadable_record(path)


def origin_of(study: str) -> str:
    """The words by which a later refusal names a study that is answered today."""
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


def unreadable_record(path: Path) -> InputError:
    """The refusal for a damaged file in one of the ledger's subfolders."""
    return InputError(
        f"The site cannot read ledger/{path.parent.name}/{path.name} in its folder, and sends "
        "nothing that it cannot check. If a later release wrote it, upgrade distsi-flower. "
        "Otherwise restore it from a backup. Or delete it, and the ledger forgets what it recorded."
    )
