"""This module reads the formats that store each column's type: Parquet, Stata, SPSS and SAS."""

import re
import struct
import warnings
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distsi_flower.settings.files import DataFile
from distsi_flower.spelling import label_of

from ..raw import MAX_CELLS, MAX_COLUMNS, Labels, check_shape, check_size
from .long_codes import has_long_codes
from .stored import StoredTable

# A portable file writes numbers in base 30, and 0.1 comes back with an error in its last digit.
_PORTABLE_DIGITS = 14

_SPSS_HEADER_BYTES = 176
_SPSS_VARIABLE = 2
_SPSS_CONTINUATION = -1

_DAY = 86_400
_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")
_LONGEST = (_LAST_DAY - _FIRST_DAY) / np.timedelta64(1, "s")


class _Program(NamedTuple):
    """A program has an origin, units in seconds, and patterns for the names of its formats.

    A column with one of the `other_dates`, such as a month, keeps the numbers that the file stores.
    """

    origin: str
    date_unit: float
    time_unit: float
    dates: str
    datetimes: str
    times: str
    durations: str | None
    other_dates: str


_STATA = _Program(
    origin="1960-01-01",
    date_unit=_DAY,
    time_unit=0.001,
    dates="%td|%d|%tdD_m_Y|%tdCCYY-NN-DD",
    datetimes="%t[cC]",
    times="%tcHH:MM(:SS)?",
    durations=None,
    other_dates="%-?(t[cCdwmqhb]|d).*",
)
_SPSS = _Program(
    origin="1582-10-14",
    date_unit=1,
    time_unit=1,
    dates="[AEJS]?DATE",
    datetimes="DATETIME|YMDHMS",
    times="TIME",
    durations="DTIME",
    other_dates="[QM]O?YR|WKYR",
)
_SAS = _Program(
    origin="1960-01-01",
    date_unit=_DAY,
    time_unit=1,
    dates="(DT)?DATE|WEEKDAT[EX]|(MMDDYY|DDMMYY)[BCDNPS]?|YYMMDD[BDNPS]?|(IS|E|B)8601DA",
    datetimes="DATETIME|(DATE|MDY)AMPM|(IS|E|B)8601DT|B8601DN",
    times="TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM",
    durations=None,
    other_dates=r"(DT)?(MONYY|MMYY|YYM|YYQ|WKDAT)\w*|WORDDAT[EX]|JULIAN|NLDAT\w+|(IS|E|B)8601\w+",
)
_PROGRAMS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def read_parquet(stored: StoredTable) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    with stored.open() as source, ParquetFile(source) as file:
        about = file.metadata
        check_shape(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), stored.size)
        table = file.read()
    for j, cells in enumerate(table.columns):
        try:
            cells.validate(full=cells.type in (pa.string(), pa.large_string()))
        except pa.ArrowInvalid:  # Some programs write text in another encoding than UTF-8.
            as_bytes = cells.cast(pa.large_binary())
            table = table.set_column(j, table.column_names[j], as_bytes)
    frame = _with_index_as_columns(table.to_pandas(types_mapper=_unconverted))
    for name, cells in zip(table.column_names, table.columns, strict=True):
        # pandas would make floats of whole numbers that have a gap among them.
        is_whole = cells.null_count and pa.types.is_integer(cells.type)
        if is_whole and has_long_codes(exact := cells.to_pandas(types_mapper=pd.ArrowDtype)):
            for j in np.flatnonzero(frame.columns == name)[:1].tolist():
                frame.isetitem(j, exact.array)
    return frame


def _unconverted(kind: pa.DataType) -> object:
    """Keep in Arrow's form the types that may hold a value which Python's cannot."""
    if getattr(kind, "extension_name", "").startswith("pandas."):
        return kind.to_pandas_dtype()  # Or an index of periods would come as bare numbers.
    tests = pa.types.is_temporal, pa.types.is_nested, pa.types.is_large_binary
    return pd.ArrowDtype(kind) if any(is_so(kind) for is_so in tests) else None


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make columns of a named index, apart from any level that a column repeats."""
    if not any(frame.index.names):
        return frame
    levels = frame.index.nlevels
    frame = frame.reset_index(allow_duplicates=True)
    copies = {
        i
        for i in range(levels)
        for j in np.flatnonzero(frame.columns == frame.columns[i]).tolist()
        if j >= levels and frame.iloc[:, i].astype(str).equals(frame.iloc[:, j].astype(str))
    }
    return frame.iloc[:, [j for j in range(frame.shape[1]) if j not in copies]]


def read_statistical(
    stored: StoredTable, options: DataFile
) -> tuple[pd.DataFrame, dict[int, Labels], set[int]]:
    """Return the table with value labels for their codes, those codes, and the columns of times.

    What SPSS or Stata declares to be missing is missing, whatever its label.
    """
    # pyreadstat takes minutes over the dictionary of a file that is past the limit on columns.
    with stored.open() as file:
        check_shape(0, declared_width(file, stored.kind))
    _, about = _read(stored, options, metadataonly=True)
    rows, columns = max(about.number_rows or 0, 0), about.number_columns
    check_shape(rows, columns)
    # A cell takes a byte at the least, however it is packed.
    check_size(rows * columns, stored.size)
    # Not every file says how many rows it has.
    limit = {} if rows else {"row_limit": min(MAX_CELLS // max(columns, 1) + 1, 2**31 - 1)}
    frame, about = _read(stored, options, **limit)
    check_shape(*frame.shape)
    codes, times = {}, set()
    for j, name in enumerate(frame.columns):
        if about.readstat_variable_types[name] != "string":
            display = about.original_variable_types[name] or ""
            if (shown := _as_displayed(frame[name], display, stored.kind)) is not None:
                frame[name] = shown
                times.add(j)
        labels = about.variable_value_labels.get(name)
        if labels and (j not in times or frame[name].dtype.kind in "if"):
            cells = frame[name].astype(object)
            is_labelled = cells.isin(list(labels))
            positions, distinct = pd.factorize(cells.where(is_labelled))
            codes[j] = Labels(positions.astype(np.int32), tuple(map(label_of, distinct)))
            frame[name] = cells.mask(is_labelled, cells.map(labels))
        elif about.readstat_variable_types[name] == "float" and frame[name].dtype.kind == "f":
            frame[name] = frame[name].astype(np.float32)
        elif stored.kind == "por" and frame[name].dtype.kind == "f":
            frame[name] = frame[name].map(_as_typed)
    return frame, codes, times


def _as_displayed(numbers: pd.Series, display: str, kind: str) -> pd.Series | None:
    """Return the dates, times or durations that a column's format shows, or None if it shows none.

    pyreadstat can convert them, but it gives up the whole file for one date beyond the year 9999,
    and it drops the whole days of a duration. Here a date beyond the calendar becomes its first or
    last day. No study computes with a date.
    """
    program = _PROGRAMS[kind]

    def is_among(formats: str | None) -> bool:
        return bool(formats and re.fullmatch(rf"({formats})\d*\.?\d*", display))

    def spans(unit: float) -> pd.Series:
        seconds = np.clip(unit * numbers.to_numpy(dtype=float), -_LONGEST, _LONGEST)
        return pd.Series(np.rint(1e6 * seconds).astype("timedelta64[us]"), index=numbers.index)

    def moments(unit: float) -> pd.Series:
        since = np.datetime64(program.origin) + spans(unit).to_numpy()
        return pd.Series(np.clip(since, _FIRST_DAY, _LAST_DAY), index=numbers.index)

    if is_among(program.dates):
        return pd.Series(moments(program.date_unit).dt.date)
    if is_among(program.datetimes):
        return moments(program.time_unit)
    if is_among(program.durations):
        return spans(program.time_unit)
    if is_among(program.times):
        # These formats serve for lengths of time too, and then run past midnight.
        is_clock = (program.time_unit * numbers.dropna().astype(float)).between(0, _DAY, "left")
        if is_clock.all():
            return pd.Series(moments(program.time_unit).dt.time)
        return spans(program.time_unit)
    return numbers if is_among(program.other_dates) else None


def _as_typed(number: float) -> float:
    return number if number.is_integer() else float(f"{number:.{_PORTABLE_DIGITS}g}")


def _read(stored: StoredTable, options: DataFile, **keys: object) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{stored.kind}")
    if stored.kind != "por":  # A portable file spells out its own character set.
        keys["encoding"] = options.encoding
    with stored.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # It is much quicker at a file that it opens itself.
        frame, about = read(getattr(file, "name", file), disable_datetime_conversion=True, **keys)
    return frame, about


def declared_width(file: IO[bytes], kind: str) -> int:
    """Count the columns that an SPSS or Stata file declares, or return 0 if it cannot be wide."""
    header = file.read(_SPSS_HEADER_BYTES)
    if kind == "sav":
        return _spss_variables(file, "<" if header[64] else ">")
    if wide := re.search(rb"<byteorder>([LM])SF</byteorder><K>(.{4})</K>", header, re.DOTALL):
        return int.from_bytes(wide[2], "little" if wide[1] == b"L" else "big")
    return 0


def _spss_variables(file: IO[bytes], order: str) -> int:
    record = struct.Struct(f"{order}4i16x")
    count = 0
    while count <= MAX_COLUMNS:
        tag, width, has_label, missing_values = record.unpack(file.read(record.size))
        if tag != _SPSS_VARIABLE:
            break
        count += width != _SPSS_CONTINUATION
        if has_label:
            (length,) = struct.unpack(f"{order}I", file.read(4))
            file.seek(length + -length % 4, 1)
        file.seek(8 * abs(missing_values), 1)
    return count
