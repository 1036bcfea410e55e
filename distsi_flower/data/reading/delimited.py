"""This module reads CSV, TSV and other delimited text."""

import io
import os
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from distsi_flower.errors import DataError
from distsi_flower.settings.files import DataFile
from distsi_flower.stats.arrays import Floats

from ..raw import MAX_LINE_BYTES, RawTable
from .builder import TableBuilder
from .header import renamed
from .layout import Layout, find_layout
from .stored import StoredTable

_BLOCK_CHARACTERS = 2**21
_CHARACTERS_AHEAD = 2**24

# Each column of a block has a fixed cost, so a wide table needs a longer block.
_CHARACTERS_PER_COLUMN = 1500


def read_delimited(stored: StoredTable, options: DataFile, as_text: Collection[str]) -> RawTable:
    layout = find_layout(stored, options)
    builder = TableBuilder(
        renamed(layout.names, options), layout.most_lines, layout.notation, as_text, layout.doubtful
    )
    rows = 0
    with io.TextIOWrapper(stored.open(), encoding=layout.encoding) as file:
        for _ in range(layout.header_lines):
            file.readline()
        for block in _parsed_ahead(_blocks(file, len(layout.names)), layout, builder):
            builder.numbers.T[block.plain, rows : rows + len(block.numbers)] = block.numbers.T
            for j, cells in block.texts.items():
                builder.add(j, rows, cells)
            rows += len(block.numbers)
    table = replace(builder.table(rows), is_guessed=layout.is_guessed)
    _refuse_swallowed_rows(table, layout.separator)
    return _without_empty_rows(table)


def _blocks(file: TextIO, columns: int) -> Iterator[bytes]:
    """Yield blocks of whole rows. A block does not end while a quotation is open."""
    size = max(_BLOCK_CHARACTERS, _CHARACTERS_PER_COLUMN * columns)
    while block := file.read(size):
        lines = [block, file.readline()]
        quotes, extra = sum(line.count('"') for line in lines if '"' in line), 0
        while quotes % 2 and extra < MAX_LINE_BYTES and (line := file.readline()):
            lines.append(line)
            quotes, extra = quotes + line.count('"'), extra + len(line)
        # DOS programs end a file with Ctrl-Z.
        yield ("".join(lines).removesuffix("\x1a") + "\n").encode(errors="replace")


class _Block(NamedTuple):
    """A block holds the `numbers` of the `plain` columns, and the other columns' cells as text."""

    plain: list[int]
    numbers: Floats
    texts: dict[int, pa.Array]


def _parsed_ahead(
    blocks: Iterator[bytes], layout: Layout, builder: TableBuilder
) -> Iterator[_Block]:
    """Yield the blocks in order, while threads parse the next few.

    The first goes alone, since the builder learns from it which columns are not plain numbers.
    """
    if (first := next(blocks, None)) is None:
        return
    yield _parse(first, layout, builder.plain_columns)
    threads = min(os.cpu_count() or 1, max(_CHARACTERS_AHEAD // len(first), 1))
    waiting: deque[Future[_Block]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            waiting.append(pool.submit(_parse, block, layout, builder.plain_columns))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)


def _parse(block: bytes, layout: Layout, plain: list[int]) -> _Block:
    """Parse a block, all as text if a cell of the `plain` columns is no ordinary number."""
    with suppress(pa.ArrowInvalid):
        if plain and (cells := _split(block, layout, plain)).num_rows:
            (batch,) = cells.select(plain).combine_chunks().to_batches()
            numbers = batch.to_tensor(null_to_nan=True, row_major=False).to_numpy()
            filled = numbers.size - sum(column.null_count for column in batch.columns)
            # Arrow reads `inf` and `nan`, which may be labels.
            if np.count_nonzero(np.isfinite(numbers)) == filled:
                return _Block(plain, numbers, _texts(cells))
    cells = _split(block, layout, [])
    return _Block([], np.empty((cells.num_rows, 0)), _texts(cells))


def _texts(cells: pa.Table) -> dict[int, pa.Array]:
    texts = (j for j, kind in enumerate(cells.schema.types) if pa.types.is_string(kind))
    return {j: cells.column(j).combine_chunks() for j in texts}


def _split(block: bytes, layout: Layout, plain: list[int]) -> pa.Table:
    uneven = []

    def skip_if_blank(row: Any) -> str:
        if not row.text.strip(f' \t"{layout.separator}'):
            return "skip"
        uneven.append(row)
        return "error"

    positions = [str(j) for j in range(len(layout.names))]
    types = dict.fromkeys(positions, pa.string()) | dict.fromkeys(map(str, plain), pa.float64())
    try:
        return csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=positions, block_size=len(block) + 1, use_threads=False),
            csv.ParseOptions(
                delimiter=layout.separator,
                newlines_in_values=True,
                invalid_row_handler=skip_if_blank,
            ),
            csv.ConvertOptions(
                column_types=types,
                decimal_point=layout.notation.decimal or ".",
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        if not uneven:
            raise
    raise DataError(
        f"The header has {len(positions)} fields, but a row has {uneven[0].actual_columns}. Remove "
        "any note below the table, quote cells that hold the separator, and check that the file "
        "is whole. If the header was misjudged, state `header_row` or `separator`.",
        detail=f"The row is {uneven[0].text[:500]!r}.",
    )


def _refuse_swallowed_rows(table: RawTable, separator: str) -> None:
    """Refuse a table in which an unclosed quotation has taken the next rows into one cell."""
    for labels in table.texts.values():
        for label in labels.labels:
            if "\n" in label and label.count(separator) >= max(len(table.names) - 1, 2):
                raise DataError(
                    "A cell seems to hold whole rows, as when a quotation mark is not closed. "
                    "Close or remove the mark.",
                    detail=f"The cell begins {label[:200]!r}.",
                )


def _without_empty_rows(table: RawTable) -> RawTable:
    filled = np.zeros(table.rows, dtype=bool)
    for j in range(len(table.names)):
        filled |= table.is_filled(j)
        if filled.all():
            return table
    # In place, since a copy would double the memory.
    rows = int(filled.sum())
    for column in table.numbers.T:
        column[:rows] = column[filled]
    texts = {j: labels.on(filled) for j, labels in table.texts.items()}
    return replace(table, numbers=table.numbers[:rows], texts=texts)
