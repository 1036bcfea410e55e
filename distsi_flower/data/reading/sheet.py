"""The reader of each workbook format gives its sheets in this one form."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..raw import StorageFault

HAS_PASSWORD = "The workbook has a password. Save a copy without one."


class Gap(NamedTuple):
    """A Gap is a block of cells that show something but store no value. Places count from 0."""

    fault: StorageFault
    rows: range
    columns: range

    @classmethod
    def uncomputed(cls, row: int, column: int) -> "Gap":
        return cls("uncomputed", range(row, row + 1), range(column, column + 1))


@dataclass(frozen=True)
class Sheet:
    """A Sheet reads its `rows`, from its first cell, and its `gaps` only when they are called."""

    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[object]]]
    gaps: Callable[[], Iterable[Gap]]
