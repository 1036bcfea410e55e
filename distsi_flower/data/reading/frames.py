"""This module turns a pandas DataFrame into a RawTable. Formats that store types use it too."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from distsi_flower.spelling import fold, label_of

from ..patterns import is_long_code, is_numeral
from ..raw import RawTable, StorageFault, check_shape
from .builder import TableBuilder
from .long_codes import are_rounded, has_long_codes
from .numerals import Notation, doubtful_text_columns

_CELLS_TO_JUDGE_BY = 1000
_DAY = np.timedelta64(1, "D")
_CONTROL = re.compile(r"[\x00-\x1f]")
_DURATIONS = frozenset({timedelta, pd.Timedelta, np.timedelta64})

_Factors = tuple[np.ndarray, list[object]]


def from_frame(
    frame: pd.DataFrame,
    as_text: Collection[str] = (),
    decimal: str | None = None,
    *,
    in_spreadsheet: bool = False,
) -> RawTable:
    """Convert a DataFrame. `decimal` is the stated mark of numbers that are stored as text."""
    check_shape(*frame.shape)
    names = tuple(map(label_of, frame.columns.to_numpy().tolist()))
    dtypes = frame.dtypes.tolist()
    coded = {j for j, name in enumerate(names) if fold(name) in as_text} if as_text else set()
    long = {j for j in coded if dtypes[j].kind in "iu" and has_long_codes(frame.iloc[:, j])}
    is_plain = all(isinstance(each, np.dtype) and each.kind in "biuf" for each in set(dtypes))
    columns = [] if is_plain and not long else [cells for _, cells in frame.items()]
    times = {j for j, cells in enumerate(columns) if _is_of_times(cells)}
    for j, cells in enumerate(columns):
        if j not in coded and (days := _in_days(cells)) is not None:
            columns[j], dtypes[j] = days, days.dtype
            times.add(j)
    written = {
        j: _factorize(cells)
        for j, cells in enumerate(columns)
        if dtypes[j].kind not in "biuf" or j in long
    }
    faults: dict[int, StorageFault] = {
        j: "rounded"
        for j in coded
        if dtypes[j].kind in "fO"
        and (values := _numeric_codes(frame, j, written)) is not None
        and are_rounded(values, in_spreadsheet=in_spreadsheet)
    }
    if is_plain and not long:
        return RawTable(names, frame.to_numpy(dtype=float), faults=faults)

    notation = Notation(decimal or ".", has_stated=decimal is not None)
    samples = {j: cells[:_CELLS_TO_JUDGE_BY] for j, (_, cells) in written.items() if j not in coded}
    doubtful = () if decimal else doubtful_text_columns(samples)
    builder = TableBuilder(names, len(frame), notation, as_text, doubtful)
    categories = set()
    for j, cells in enumerate(columns):
        if j not in written:
            builder.numbers[:, j] = cells.to_numpy(dtype=float, na_value=np.nan)
            continue
        codes, distinct = written.pop(j)
        texts = [_text_of(cell, notation) for cell in distinct]
        # Labels on only some values, such as 99 for "unknown", do not make a column categorical.
        if isinstance(cells.dtype, pd.CategoricalDtype) and all(map(is_numeral, texts)):
            categories.add(j)
        is_text = j in categories and any(map(is_long_code, texts))
        column = pa.array([*texts, ""], pa.string()).take(codes % (len(texts) + 1))
        builder.add(j, 0, column, is_text=is_text)
    table = builder.table(len(frame))
    return replace(table, categories=frozenset(categories), faults=faults, times=frozenset(times))


def _is_of_times(cells: pd.Series) -> bool:
    """Tell whether a column's type is one of dates, times or periods. A year is only a number."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return not str(cells.dtype).startswith("period[Y")
    if isinstance(cells.dtype, pd.ArrowDtype):
        return bool(pa.types.is_temporal(cells.dtype.pyarrow_dtype))
    return cells.dtype.kind in "mM"


def _in_days(cells: pd.Series) -> pd.Series | None:
    """Return a column of durations as numbers of days, or None if it has no duration."""
    if cells.dtype.kind == "m":
        return pd.Series(pa.array(cells).to_numpy(zero_copy_only=False) / _DAY)
    if cells.dtype != object or _DURATIONS.isdisjoint(map(type, cells.to_numpy())):
        return None

    def days(cell: object) -> object:
        if isinstance(cell, time):  # So a workbook gives a duration of under a day.
            cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second)
        if isinstance(cell, np.timedelta64):
            return cell / _DAY
        return cell / timedelta(days=1) if isinstance(cell, timedelta) else cell

    return pd.Series([days(cell) for cell in cells], dtype=object)


def _numeric_codes(frame: pd.DataFrame, j: int, written: dict[int, _Factors]) -> pd.Series | None:
    """Return a column's distinct cells, or None if all are text, which is never rounded."""
    if j not in written:
        return frame.iloc[:, j].drop_duplicates()
    distinct = written[j][1]
    is_text = all(isinstance(cell, str) for cell in distinct)
    return None if is_text else pd.Series(distinct, dtype=object)


def _factorize(cells: pd.Series) -> _Factors:
    if isinstance(stored := cells.array, pd.Categorical):
        # The same as below, far quicker, which tells at hundreds of small sites.
        has_level = stored.codes >= 0
        codes, names = np.full(len(cells), -1), stored.categories.tolist()
        codes[has_level], levels = pd.factorize(stored.codes[has_level])
        return codes, [names[level] for level in levels]
    try:
        codes, distinct = pd.factorize(cells)
        return codes, distinct.tolist()  # This too can fail, on a date beyond the calendar.
    except (TypeError, ValueError, NotImplementedError, OverflowError):
        codes, distinct = pd.factorize(_spelled_out(cells))
        return codes, distinct.tolist()


def _spelled_out(cells: pd.Series) -> pd.Series:
    """Return as text or bytes the cells that pandas cannot compare or Python cannot hold.

    Those are lists and the like, dates beyond the calendar, and text that is not UTF-8.
    """
    if cells.dtype == object:
        return cells.map(str, na_action="ignore")
    stored = pa.array(cells)
    if pa.types.is_timestamp(stored.type):
        stored = stored.cast(pa.timestamp(stored.type.unit))  # Its zone may be unknown here.
    if pa.types.is_temporal(stored.type):
        return pd.Series(stored.cast(pa.string()).to_pylist(), dtype=object)
    if not pa.types.is_nested(stored.type):
        return pd.Series(stored.cast(pa.large_binary()).to_pylist(), dtype=object)
    try:
        return _spelled_out(pd.Series(stored.to_pylist(), dtype=object))
    except (ValueError, OverflowError):
        rows = (stored.slice(i, 1) for i in range(len(stored)))
        return pd.Series([None if row.null_count else str(row) for row in rows], dtype=object)


def _text_of(cell: object, notation: Notation) -> str:
    if isinstance(cell, bytes):
        # No byte is lost, or two patients' binary identifiers could become one.
        text = cell.decode(errors="backslashreplace")
        return f"0x{cell.hex()}" if _CONTROL.search(text) else text
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    if isinstance(cell, float | np.floating | Decimal):
        return label_of(cell).replace(".", notation.decimal or ".")
    return str(cell).encode(errors="replace").decode()
