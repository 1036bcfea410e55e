"""A value that few patients have would single them out, so they take the commonest value."""

import numpy as np

from distsi_flower.stats.arrays import Floats

from .raw import Labels


def mask_labels(column: Labels, fewest: int) -> Labels:
    """The column with no level of under `fewest` rows: the same object, if it had none."""
    counts = column.counts()
    is_rare = (counts > 0) & (counts < fewest)
    if not is_rare.any():
        return column
    recode = np.where(is_rare, counts.argmax(), np.arange(len(counts))).astype(np.int32)
    return Labels(recode[column.codes], column.labels)


def nearly_constant(x: Floats, fewest: int) -> dict[int, float]:
    """The columns in which some rows, but under `fewest`, differ from one value; and that value."""
    if not len(x):
        return {}
    # Such a value fills most of the first rows, so it is their median.
    start = np.sort(x[: 4 * fewest], axis=0)
    usual = start[len(start) // 2]
    suspects = np.flatnonzero(np.sum(start != usual, axis=0) < fewest).tolist()
    return {j: usual[j] for j in suspects if 0 < np.count_nonzero(x[:, j] != usual[j]) < fewest}
