"""A deployed site's ledger records what it was asked, and the patients behind what it has sent.

It refuses a set that differs from an earlier one by one or two patients, since the difference of
the two replies would be theirs. That is a guard and no proof: three sets can do what two cannot.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.phrases import listed
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Indices, Mask
from distsi_flower.storage import append, prepare_folder, read_bytes, write_atomically

Hashes = NDArray[np.uint32]

_FORMAT = 1

# A set keeps the hashes of at most so many cells, though never of fewer columns than this.
_MAX_CELLS = 10**7
_MIN_COLUMNS = 8

_MISSING = 0xFFFFFFFF
_ODD = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class PatientSet:
    """A PatientSet is some `rows` of one `export` of a site's table, by their places in the file.

    One patient's rows share a number in `patients`. `cells` has a hash of each cell, as (columns,
    rows), for the `columns` that the study used, whose names are folded. If it `is_trusted`, its
    sums left only within a mask, with the guards waived.

    A new export may add, drop or reorder rows and columns, and need have no identifier. So there a
    row is known by its hashes, which are of just the cells that a difference of sums would show.
    """

    export: str
    is_trusted: bool
    rows: Indices
    patients: Indices
    columns: tuple[str, ...]
    cells: Hashes

    @classmethod
    def of(cls, table: StudyTable, rows: Indices, export: str, *, is_trusted: bool) -> "PatientSet":
        task, places = table.task, places_of(table)
        names = [name for name in task.fixed_columns if name not in (task.outcome, task.cluster)]
        names += sorted(table.predictors.positions, key=fold)
        names = names[: max(_MAX_CELLS // table.raw.rows, _MIN_COLUMNS)]
        # As it is counted, since another `event` can change it for one patient.
        cells = [_of_numbers(table.y[rows]), *(_of_column(table, name, rows) for name in names)]
        columns = (f"{fold(task.outcome)} as the outcome", *map(fold, names))
        patients = places[table.patients.ids[rows]]
        return cls(export, is_trusted, places[rows], patients, columns, np.array(cells))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.export, self.is_trusted, self.columns)).encode())
        digest.update(self.rows.astype("<i8").tobytes() + self.cells.astype("<u4").tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def size(self) -> tuple[int, int]:
        """The size is its number of rows, and of patients."""
        return len(self.rows), len(np.unique(self.patients))

    def nearly_equals(self, other: "PatientSet", fewest: int) -> bool:
        """Say whether some patients, but under `fewest`, are in one set alone or differ in them."""
        if self.export == other.export and not np.array_equal(self.rows, other.rows):
            own, theirs = ~np.isin(self.rows, other.rows), ~np.isin(other.rows, self.rows)
            return self._count(own) + other._count(theirs) < fewest
        pairs = [
            (self.cells[j], other.cells[other.columns.index(name)])
            for j, name in enumerate(self.columns)
            if name in other.columns
        ]
        # A column that was revised throughout says nothing of who is who, but the others still do.
        steady = [pair for pair in pairs if self._unmatched(other, *pair) < fewest]
        if not steady or 2 * len(steady) < len(pairs):
            return False
        own_keys, their_keys = (_of_rows(each) for each in zip(*steady, strict=True))
        return 0 < self._unmatched(other, own_keys, their_keys) < fewest

    def _unmatched(
        self, other: "PatientSet", own: NDArray[np.generic], theirs: NDArray[np.generic]
    ) -> int:
        """Count the patients whose keys the other set lacks, in whichever set has more of them."""
        if self.export == other.export:
            return self._count(own != theirs)
        return max(self._count(_surplus(own, theirs)), other._count(_surplus(theirs, own)))

    def _count(self, rows: Mask) -> int:
        return len(np.unique(self.patients[rows]))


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


class Ledger:
    """A Ledger has an `Entry` to a line in `history.jsonl`, and a file for each set in `sets`."""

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
        """List the files of sets that have lost their end, which will stop a study of that size."""
        return [path for path in sorted(self._sets.glob("*.npz")) if not zipfile.is_zipfile(path)]

    def near_to(self, sets: Sequence[PatientSet], fewest: int) -> str | None:
        """Name a study whose set differs from one of these by under `fewest` patients, if any."""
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
        """Record these sets, before anything rests on them. A file that was cut is written anew."""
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
    with reading(path), np.load(path) as file:
        about = json.loads(file["about"].item())
        if about["format"] != _FORMAT:
            raise unreadable_record(path)
        arrays = file["rows"], file["patients"], tuple(about["columns"]), file["cells"]
        return PatientSet(about["export"], about["is_trusted"], *arrays), about["origin"]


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


def places_of(table: StudyTable) -> Indices:
    """Return the place in the file of each row that the study's `where` keeps."""
    kept = table.inclusion
    return np.flatnonzero(kept.is_kept) if kept else np.arange(table.raw.rows)


def _of_column(table: StudyTable, name: str, rows: Indices) -> Hashes:
    """Hash the cells as the file holds them, so that two studies' ways of coding them agree."""
    j = table.catalogue.position_of(name)
    hashes = _of_numbers(table.raw.numbers[rows, j])
    if texts := table.raw.texts.get(j):
        codes = texts.codes[rows]
        labels = [zlib.crc32(level_key(each).encode()) for each in texts.labels]
        hashes[codes >= 0] = np.array(labels, np.uint32)[codes[codes >= 0]]
    if name in table.indicated:
        hashes[table.indicated[name][rows]] = _MISSING
    return hashes


def _of_numbers(values: NDArray[np.float64]) -> Hashes:
    """Hash numbers in single precision, since another export may write fewer digits."""
    return (values.astype(np.float32) + np.float32(0)).view(np.uint32)


def _of_rows(columns: tuple[Hashes, ...]) -> NDArray[np.uint64]:
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        keys = (keys + column) * np.uint64(_ODD)
        keys ^= keys >> np.uint64(29)
    return keys


def _surplus(own: NDArray[np.generic], theirs: NDArray[np.generic]) -> Mask:
    """Mark those of `own` that are left when each is paired with an equal one of `theirs`."""
    order, theirs = np.argsort(own, kind="stable"), np.sort(theirs)
    keys = own[order]
    available = np.searchsorted(theirs, keys, "right") - np.searchsorted(theirs, keys, "left")
    is_left = np.empty(len(own), dtype=bool)
    is_left[order] = np.arange(len(own)) - np.searchsorted(keys, keys, "left") >= available
    return is_left
