"""This package reads a site's file as a RawTable. The first bytes tell its format, not its name."""

from collections.abc import Collection
from dataclasses import replace

from distsi_flower.errors import DataError, DistSIError, InputError
from distsi_flower.settings.files import DataFile

from ..raw import Labels, RawTable, StorageFault
from .long_codes import with_shortened_codes_marked
from .stored import StoredTable, stored_table
from .summary_rows import screened_for_summaries

_WORKBOOKS = ("xlsx", "xls", "ods")


def read_table(options: DataFile, as_text: Collection[str] = ()) -> RawTable:
    """Read a file. Columns whose folded names are in `as_text` keep their numbers' spelling."""
    from .recoding import columns_of_long_codes, recoded

    path = options.file
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path.name} is not a file. Name the file that holds the table.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(
            f"Cannot read {path.name}: {error.strerror}. Check the path, which starts from the "
            "folder of the file that gives it."
        ) from None
    codes = {*as_text, *columns_of_long_codes(options)}
    kind = "packed"
    try:
        stored = stored_table(path)
        kind = stored.kind
        table = _read(stored, options, codes)
    except DistSIError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs the package {error.name}. Run `pip install {error.name}`, "
            "or save the table as CSV."
        ) from None
    except MemoryError:
        raise InputError(
            f"{path.name} does not fit in memory. Export only the columns that the study needs."
        ) from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise DataError(
            f"{path.name} starts as a {kind} file does, but cannot be read as one. It may be "
            "damaged or cut short. Export it again.",
            detail=repr(error),
        ) from None
    if options.summary_rows != "none":
        table = screened_for_summaries(table)
    return recoded(with_shortened_codes_marked(table, codes), options, as_text)


def _read(stored: StoredTable, options: DataFile, as_text: Collection[str]) -> RawTable:
    if stored.kind == "text":
        from .delimited import read_delimited

        return read_delimited(stored, options, as_text)

    from .frames import from_frame
    from .header import renamed
    from .typed import read_parquet, read_statistical
    from .workbook import read_workbook

    codes: dict[int, Labels] = {}
    faults: dict[int, StorageFault] = {}
    times: set[int] = set()
    if stored.kind in _WORKBOOKS:
        frame, faults = read_workbook(stored, options)
    elif stored.kind == "parquet":
        frame = read_parquet(stored)
    else:
        frame, codes, times = read_statistical(stored, options)
    frame = frame.set_axis(renamed(frame.columns, options), axis=1)
    table = from_frame(frame, as_text, options.decimal, in_spreadsheet=stored.kind in _WORKBOOKS)
    return replace(table, codes=codes, faults=faults | table.faults, times=table.times | times)
