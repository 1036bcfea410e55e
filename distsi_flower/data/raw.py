"""A file of any format is read into a RawTable, whose every cell is a number, a text or empty."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from distsi_flower.errors import InputError
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Floats, Indices, Mask

StorageFault = Literal["rounded", "uncomputed", "merged", "total"]
"""A StorageFault says why a column lacks some values, or may hold one that is no patient's."""

MAX_BYTES = 16 * 2**30
MAX_WORKBOOK_BYTES = 2**30
MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 200_000
MAX_CELLS = 10**9
MAX_SITES = 2000

# Real tables pack some tenfold. A small file that unpacks far beyond that is no table.
_MAX_PACKING = 500
_ALWAYS_UNPACKED = 2**26


@dataclass(frozen=True)
class Labels:
    """Labels are a column of text. Its `codes` index `labels`, and are -1 where a row has none."""

    codes: NDArray[np.int32]
    labels: tuple[str, ...]

    def on(self, rows: Indices | Mask) -> "Labels":
        return Labels(self.codes[rows], self.labels)

    def counts(self) -> Indices:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def where(self, is_wanted: list[bool]) -> Mask:
        """Mark the rows whose label is wanted."""
        return np.array([*is_wanted, False])[self.codes]

    def without(self, rows: Mask) -> "Labels":
        """Return the column with no label in these rows."""
        return Labels(np.where(rows, -1, self.codes), self.labels).present()

    def present(self) -> "Labels":
        """Return the column without the labels that no row has."""
        return self.only((self.counts() > 0).tolist())

    def dropping(self, markers: Collection[str]) -> "Labels":
        """Return these labels without those whose folded form is one of the `markers`."""
        return self.only([fold(label) not in markers for label in self.labels])

    def only(self, is_wanted: list[bool]) -> "Labels":
        if all(is_wanted):
            return Labels(self.codes.astype(np.int32), self.labels)
        kept = np.flatnonzero(is_wanted)
        recode = np.full(len(self.labels) + 1, -1, dtype=np.int32)
        recode[kept] = np.arange(len(kept))
        return Labels(recode[self.codes], tuple(self.labels[i] for i in kept))


@dataclass(frozen=True)
class RawTable:
    """A RawTable is a table as stored. `numbers` is (rows, columns), and NaN for text or blanks.

    `categories` are the columns that the format itself marks as categorical. `is_guessed` says
    that the encoding was. `codes` are what the file stores where `texts` has a value label, and
    `unscaled` are a column's numbers before `multiply`. In the `unmatched` columns, `recode` lists
    a code that no cell holds, and in the `respelled` ones it matched a label that is spelled
    otherwise than the code. One of the `faults` stops only a study that uses its column.

    `times` are the columns that the format marks as dates, periods or durations. A duration is a
    number of days.
    """

    names: tuple[str, ...]
    numbers: Floats
    texts: dict[int, Labels] = field(default_factory=dict)
    categories: frozenset[int] = frozenset()
    is_guessed: bool = False
    codes: dict[int, Labels] = field(default_factory=dict)
    unscaled: dict[int, Floats] = field(default_factory=dict)
    unmatched: frozenset[int] = frozenset()
    respelled: frozenset[int] = frozenset()
    faults: dict[int, StorageFault] = field(default_factory=dict)
    times: frozenset[int] = frozenset()

    @property
    def rows(self) -> int:
        return len(self.numbers)

    def on(self, rows: Indices) -> "RawTable":
        return replace(
            self,
            numbers=np.asfortranarray(self.numbers[rows]),
            texts={j: labels.on(rows).present() for j, labels in self.texts.items()},
            codes={j: codes.on(rows).present() for j, codes in self.codes.items()},
            unscaled={j: numbers[rows] for j, numbers in self.unscaled.items()},
        )

    def coded_as(self, column: int, values: Iterable[str]) -> Mask:
        """Mark the rows whose value label stands for one of these codes.

        A value that is itself a label in the column means that label, and no code.
        """
        if column not in self.codes or column not in self.texts:
            return np.zeros(self.rows, dtype=bool)
        keys = set(map(level_key, values)).difference(map(level_key, self.texts[column].labels))
        codes = self.codes[column]
        return codes.where([level_key(code) in keys for code in codes.labels])

    def value_labels(self, column: int, codes: Iterable[str]) -> tuple[str, ...]:
        """Return the labels that stand for these codes."""
        rows = self.coded_as(column, codes)
        return self.texts[column].on(rows).present().labels if rows.any() else ()

    def is_filled(self, column: int) -> Mask:
        filled = ~np.isnan(self.numbers[:, column])
        return filled | (self.texts[column].codes >= 0) if column in self.texts else filled


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table is over the limit of {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. "
            "Export only the columns that the study needs."
        )


def check_size(unpacked: int, stored: int, most: int = MAX_BYTES) -> None:
    if unpacked > min(most, max(_ALWAYS_UNPACKED, _MAX_PACKING * stored)):
        raise InputError(
            f"Unpacked, the file is over the limit of {most >> 30} GB and {_MAX_PACKING} times "
            "its stored size. Export only the columns that the study needs, as CSV or Parquet."
        )
