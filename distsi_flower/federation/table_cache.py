"""A site's parsed table on its own disk, since each deployed message starts a new process."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from distsi_flower.data.raw import Labels, RawTable


def cached_table(folder: Path, key: str, read: Callable[[], RawTable]) -> RawTable:
    """Only the latest table is kept. A cache that cannot be read or written is done without."""
    with suppress(OSError, ValueError, KeyError, EOFError):
        return _load(folder / key)
    table = read()
    with suppress(OSError):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(0o700)
        draft = Path(tempfile.mkdtemp(dir=folder))
        _save(draft, table)
        draft.rename(folder / key)
    return table


def _save(folder: Path, table: RawTable) -> None:
    about = {
        "names": table.names,
        "labels": [[j, labels.labels] for j, labels in table.texts.items()],
        "categories": sorted(table.categories),
        "is_guessed": table.is_guessed,
    }
    arrays = {
        "numbers": table.numbers.T,
        "codes": np.array([each.codes for each in table.texts.values()]),
    }
    for name, array in arrays.items():
        with (folder / f"{name}.npy").open("wb") as file:
            np.save(file, array)
            file.flush()
            os.fsync(file.fileno())
    (folder / "about.json").write_text(json.dumps(about))


def _load(folder: Path) -> RawTable:
    about = json.loads((folder / "about.json").read_text())
    codes = np.load(folder / "codes.npy")
    return RawTable(
        tuple(about["names"]),
        np.asarray(np.load(folder / "numbers.npy", mmap_mode="r")).T,
        {
            j: Labels(row, tuple(labels))
            for row, (j, labels) in zip(codes, about["labels"], strict=True)
        },
        frozenset(about["categories"]),
        about["is_guessed"],
    )
