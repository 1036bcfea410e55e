"""One sheet of a workbook, as each workbook format's reader gives it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..raw import StorageFault

HAS_PASSWORD = "The workbook has a password. Save a copy without one."


class Gap(NamedTuple):
    """Cells that show something but store no value. Rows and columns count from zero."""

    fault: StorageFault
    rows: range
    columns: range

    @classmethod
    def uncomputed(cls, row: int, column: int) -> "Gap":
        return cls("uncomputed", range(row, row + 1), range(column, column + 1))


@dataclass(frozen=True)
class Sheet:
    """`rows` start at the sheet's first cell. Nothing is read until it is called for."""

    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[object]]]
    gaps: Callable[[], Iterable[Gap]]
