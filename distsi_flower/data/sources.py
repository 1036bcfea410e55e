"""A site's table comes from a file or from a DataFrame."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from distsi_flower.errors import InputError
from distsi_flower.settings.files import DataFile
from distsi_flower.settings.model_keys import Task
from distsi_flower.spelling import fold

from .patterns import is_long_code
from .raw import RawTable
from .reading import read_table
from .reading.summary_rows import screened_for_summaries

if TYPE_CHECKING:
    import pandas as pd

Source = Callable[[frozenset[str]], RawTable]
"""A Source reads a table, given the folded names of the columns to keep as text."""


def frame_source(frame: "pd.DataFrame", summary_rows: object = None) -> Source:
    """Make a DataFrame a source. With `summary_rows="none"` it is spared the search for totals."""
    from .reading.frames import from_frame

    if summary_rows not in (None, "none"):
        raise InputError(f'`summary_rows` is {summary_rows!r}. Give "none", or leave it out.')

    def source(as_text: frozenset[str]) -> RawTable:
        table = from_frame(frame, as_text)
        return table if summary_rows else screened_for_summaries(table)

    return source


def file_source(file: Path | DataFile) -> Source:
    return partial(read_table, file if isinstance(file, DataFile) else DataFile(file=file))


def text_columns(task: Task) -> frozenset[str]:
    outcome = [task.outcome] if any(map(is_long_code, task.event)) else []
    cluster = [task.cluster] if task.cluster else []
    return frozenset(map(fold, [*task.categories, *outcome, *cluster]))
