"""A pandas DataFrame as a RawTable. Formats that store types come this way too."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from distsi_flower.text import label_of

from ..patterns import is_numeral
from ..raw import RawTable
from .builder import TableBuilder
from .numerals import Notation

_POINT = Notation()


def from_frame(
    frame: pd.DataFrame, as_text: Collection[str] = (), notation: Notation = _POINT
) -> RawTable:
    names = tuple(map(label_of, frame.columns.to_numpy().tolist()))
    dtypes = frame.dtypes.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(dtypes)):
        return RawTable(names, frame.to_numpy(dtype=float))
    builder = TableBuilder(names, len(frame), notation, as_text)
    categories = set()
    for j, (_, cells) in enumerate(frame.items()):
        if cells.dtype.kind in "biuf":
            builder.numbers[:, j] = cells.to_numpy(dtype=float, na_value=np.nan)
            continue
        codes, distinct = _factorize(cells)
        texts = [_text_of(cell, notation) for cell in distinct]
        builder.add(j, 0, pa.array([*texts, ""], pa.string()).take(codes % (len(texts) + 1)))
        # Labels on only some values, such as 99 for "unknown", do not make a column categorical.
        if isinstance(cells.dtype, pd.CategoricalDtype) and all(map(is_numeral, texts)):
            categories.add(j)
    return replace(builder.table(len(frame)), categories=frozenset(categories))


def _factorize(cells: pd.Series) -> tuple[np.ndarray, list[object]]:
    try:
        codes, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # Lists and the like.
        codes, distinct = pd.factorize(cells.map(str))
    return codes, distinct.tolist()


def _text_of(cell: object, notation: Notation) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    if isinstance(cell, float):
        return label_of(cell).replace(".", notation.decimal or ".")
    return str(cell).encode(errors="replace").decode()
