"""Which of a site's rows are kept out of selection."""

import hashlib

import numpy as np

from distsi_flower.stats.arrays import Indices, Mask
from distsi_flower.study import Study


def held_out_rows(study: Study, site: str, rows: int, fewest: int = 1) -> Mask:
    """A draw that the seed, the site's name and its number of rows fix on every machine.

    If a part would have under `fewest` rows, all go to the larger part.
    """
    count = rows if site in study.holdout_sites else round(study.holdout_share * rows)
    if min(count, rows - count) < fewest:
        return np.full(rows, count > rows / 2)
    # With the count in the key, no two shares give parts that differ by one patient.
    held_out = np.zeros(rows, dtype=bool)
    held_out[shuffled(f"{study.seed}:{count}:{site}", rows)[:count]] = True
    return held_out


def shuffled(key: str, rows: int) -> Indices:
    """By a hash, since NumPy does not promise the same random numbers in its next release."""
    stream = hashlib.shake_256(key.encode()).digest(8 * rows)
    return np.argsort(np.frombuffer(stream, dtype="<u8"), kind="stable")
