"""A RawTable is filled from text a block of rows at a time, so that the text is never all held."""

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsi_flower.spelling import fold

from ..raw import Labels, RawTable, check_shape
from .numerals import Notation

# A column with more has new ones in most blocks, as names and dates have.
_MAX_KNOWN_LABELS = 100


class TableBuilder:
    """A TableBuilder parses blocks of text cells into a table's numbers and labels.

    Columns whose folded names are in `as_text` keep the spelling of their numbers. In the
    `doubtful` columns a mark could separate thousands, so only whole numbers are read.
    """

    def __init__(
        self,
        names: Sequence[str],
        most_rows: int,
        notation: Notation,
        as_text: Collection[str],
        doubtful: Collection[int],
    ) -> None:
        check_shape(most_rows, len(names))
        self.numbers = np.empty((most_rows, len(names)), order="F")
        self._names = tuple(names)
        self._notation = notation
        self._as_text = as_text
        self._doubtful = doubtful
        self._may_be_plain = [
            notation.decimal is not None and j not in doubtful and fold(name) not in as_text
            for j, name in enumerate(names)
        ]
        self._is_plain = np.array(self._may_be_plain, dtype=bool)
        self._codes: dict[int, NDArray[np.int32]] = {}
        self._labels: dict[int, dict[str, int]] = {}

    @property
    def plain_columns(self) -> list[int]:
        """These columns have so far held only blanks and numbers with the file's decimal mark."""
        return np.flatnonzero(self._is_plain).tolist()

    def add(self, column: int, start: int, cells: pa.Array, *, is_text: bool = False) -> None:
        rows = slice(start, start + len(cells))
        is_text = is_text or fold(self._names[column]) in self._as_text
        notation = Notation(None) if column in self._doubtful else self._notation
        if self._may_be_plain[column] and not is_text and self._add_plain(column, rows, cells):
            return
        self._is_plain[column] = False
        encoded = cells.fill_null("").dictionary_encode()
        distinct = pc.utf8_trim_whitespace(encoded.dictionary)
        positions = encoded.indices.to_numpy()
        numbers = np.full(len(distinct), np.nan) if is_text else notation.parse(distinct)
        self.numbers[rows, column] = numbers[positions]
        texts = np.flatnonzero(np.isnan(numbers) & (pc.binary_length(distinct).to_numpy() > 0))
        if len(texts):
            if column not in self._codes:
                self._codes[column] = np.full(len(self.numbers), -1, dtype=np.int32)
            known = self._labels.setdefault(column, {})
            codes = np.full(len(distinct), -1)
            codes[texts] = [
                known.setdefault(text, len(known)) for text in distinct.take(texts).to_pylist()
            ]
            self._codes[column][rows] = codes[positions]

    def table(self, rows: int) -> RawTable:
        texts = {
            j: Labels(codes[:rows], tuple(self._labels[j])) for j, codes in self._codes.items()
        }
        return RawTable(self._names, self.numbers[:rows], texts)

    def _add_plain(self, column: int, rows: slice, cells: pa.Array) -> bool:
        """Add a block quickly if it has only ordinary numbers and known labels, and say if so."""
        known = self._labels.get(column, {})
        if len(known) > _MAX_KNOWN_LABELS:
            return False
        if known:
            codes = pc.index_in(cells, _as_array(tuple(known)))
            cells = pc.if_else(codes.is_null(), cells, pa.nulls(len(cells), pa.string()))
        if self._notation.decimal == ",":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "point"), ",", ".")
        try:
            numbers = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return False
        # Arrow reads `inf` and `nan`, which may be labels.
        if np.count_nonzero(np.isfinite(numbers)) < len(cells) - cells.null_count:
            return False
        self.numbers[rows, column] = numbers
        if known:
            self._codes[column][rows] = np.fmax(codes.to_numpy(zero_copy_only=False), -1)
        return True


@lru_cache(maxsize=1000)
def _as_array(labels: tuple[str, ...]) -> pa.Array:
    """Convert labels once, since Arrow takes longer over that than to search a block for them."""
    return pa.array(labels, pa.string())
