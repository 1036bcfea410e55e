"""The largest table that a site will read. `docs/data.md` lists these for users."""

from distsi_flower.errors import InputError

MOST_BYTES = 16 * 2**30
MOST_WORKBOOK_BYTES = 2**30
MOST_LINE_BYTES = 16 * 2**20
MOST_COLUMNS = 200_000
MOST_CELLS = 10**9
MOST_SITES = 2000

# Real tables pack some tenfold. A small file that unpacks far beyond that is no table.
_MOST_PACKING = 500
_ALWAYS_UNPACKED = 2**26


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"The table is over the limit of {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. "
            "Export only the columns that the study needs."
        )


def check_size(unpacked: int, stored: int, most: int = MOST_BYTES) -> None:
    if unpacked > min(most, max(_ALWAYS_UNPACKED, _MOST_PACKING * stored)):
        raise InputError(
            f"Unpacked, the file is over the limit of {most >> 30} GB and {_MOST_PACKING} times "
            "its stored size. Export only the columns that the study needs, as CSV or Parquet."
        )
