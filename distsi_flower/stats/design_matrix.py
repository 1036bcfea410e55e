"""A sample's design matrix builds its columns only when they are needed.

A site holds its table already, and a second copy of a long one would double its memory. The Lasso
needs only a few columns at a time, and the products of all of them with a vector.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .arrays import Floats, Indices

# Up to this size, a pass over all the columns keeps them, since that makes later passes quicker.
_MAX_CELLS_KEPT = 2**25
_CELLS_AT_ONCE = 2**21


class DesignMatrix:
    """A DesignMatrix calls `build` for the columns at some positions, as a new (rows, columns)."""

    def __init__(self, rows: int, columns: int, build: Callable[[Indices], Floats]) -> None:
        self.columns, self.size = columns, rows * columns
        self._rows, self._build = rows, build
        self._values: Floats | None = None

    @classmethod
    def of(cls, values: Floats) -> "DesignMatrix":
        matrix = cls(len(values), values.shape[1], lambda columns: values[:, columns])
        matrix._values = values
        return matrix

    @property
    def values(self) -> Floats:
        """The whole matrix is built on first use, and then kept."""
        if self._values is None:
            self._values = self._build(np.arange(self.columns))
        return self._values

    def on(self, columns: Indices) -> Floats:
        return self._build(columns) if self._values is None else self._values[:, columns]

    def by_column(self, compute: Callable[[Floats], Floats]) -> Floats:
        """Apply a function that gives one number, or one row, for each column that it is given."""
        # In a wide table, each column has too few rows to repay the cost of building it again.
        if self._values is not None or self.size <= _MAX_CELLS_KEPT or self.columns > self._rows:
            return compute(self.values)
        width, positions = max(_CELLS_AT_ONCE // self._rows, 1), np.arange(self.columns)
        blocks = np.split(positions, positions[width::width])
        return np.concatenate([compute(self._build(block)) for block in blocks])

    def transpose_times(self, other: Floats) -> Floats:
        """Return X'v, for a vector or a matrix of (rows, k)."""
        return self.by_column(lambda x: x.T @ other)

    @cached_property
    def norms(self) -> Floats:
        return self.by_column(lambda x: np.sqrt(np.vecdot(x.T, x.T)))
