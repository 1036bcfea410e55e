"""One column, as numbers or as labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from distsi_flower.errors import InputError
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.study.values import label_of


@dataclass(frozen=True)
class Numbers:
    """NaN is missing."""

    values: Floats

    @property
    def missing(self) -> Mask:
        return np.isnan(self.values)

    def on(self, rows: Mask) -> "Numbers":
        return Numbers(self.values[rows])


@dataclass(frozen=True)
class Labels:
    """`codes` index `labels`, and -1 is missing."""

    codes: Indices
    labels: tuple[str, ...]

    @property
    def missing(self) -> Mask:
        return self.codes < 0

    def on(self, rows: Mask) -> "Labels":
        return Labels(self.codes[rows], self.labels)

    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.codes[~self.missing], minlength=len(self.labels))
        return {label: int(n) for label, n in sorted(zip(self.labels, counts, strict=True)) if n}

    def equals(self, *labels: str) -> Mask:
        return np.isin(self.codes, [i for i, label in enumerate(self.labels) if label in labels])


Column = Numbers | Labels


def parse_column(name: str, cells: pd.Series, *, as_labels: bool = False) -> Column:
    if is_numeric_dtype(cells.dtype) and not as_labels:
        return _numbers(name, cells.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = pd.factorize(cells)
    recode, labels = pd.factorize(np.array([label_of(cell) or None for cell in distinct] + [None]))
    column = Labels(recode[codes], tuple(labels))
    if as_labels or isinstance(cells.dtype, pd.CategoricalDtype):
        return column
    values = pd.to_numeric(labels, errors="coerce").astype(float)
    if not np.isnan(values).any():
        return _numbers(name, np.append(values, np.nan)[column.codes])
    if not np.isnan(values).all():
        raise InputError(
            f"Column {name!r} holds both numbers and text. Empty the cells that stand for a "
            "missing value, or list the column under `categorical`."
        )
    return column


def _numbers(name: str, values: Floats) -> Numbers:
    if np.isinf(values).any():
        raise InputError(f"Column {name!r} holds an infinite value. Correct or empty that cell.")
    return Numbers(values)
