"""A table as it was stored, whatever the format: each cell is a number, a text or empty."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from distsi_flower.stats.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Labels:
    """`codes` index `labels`, and are -1 where a row has none."""

    codes: NDArray[np.int32]
    labels: tuple[str, ...]

    def on(self, rows: Indices | Mask) -> "Labels":
        return Labels(self.codes[rows], self.labels)

    def counts(self) -> Indices:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def where(self, is_wanted: list[bool]) -> Mask:
        """The rows whose label is wanted."""
        return np.array([*is_wanted, False])[self.codes]

    def present(self) -> "Labels":
        """Without the labels that no row has."""
        return self.only(list(self.counts() > 0))

    def only(self, is_wanted: list[bool]) -> "Labels":
        kept = np.flatnonzero(is_wanted)
        recode = np.full(len(self.labels) + 1, -1, dtype=np.int32)
        recode[kept] = np.arange(len(kept))
        return Labels(recode[self.codes], tuple(self.labels[i] for i in kept))


@dataclass(frozen=True)
class RawTable:
    """`numbers` is (rows, columns), and NaN where a cell is empty or is in `texts`.

    `categories` are the columns that the format itself marks as categorical. `is_guessed` says
    that the encoding was.
    """

    names: tuple[str, ...]
    numbers: Floats
    texts: dict[int, Labels] = field(default_factory=dict)
    categories: frozenset[int] = frozenset()
    is_guessed: bool = False

    @property
    def rows(self) -> int:
        return len(self.numbers)

    def on(self, rows: Indices) -> "RawTable":
        texts = {j: labels.on(rows).present() for j, labels in self.texts.items()}
        return replace(self, numbers=np.asfortranarray(self.numbers[rows]), texts=texts)

    def is_filled(self, column: int) -> Mask:
        filled = ~np.isnan(self.numbers[:, column])
        return filled | (self.texts[column].codes >= 0) if column in self.texts else filled
