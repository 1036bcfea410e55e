"""Which of a site's rows are kept out of selection."""

import hashlib

import numpy as np

from distsi_flower.stats.arrays import Mask
from distsi_flower.study import Study


def held_out_rows(study: Study, site: str, rows: int) -> Mask:
    """A draw that the seed, the site's name and its number of rows fix on every machine."""
    if site in study.holdout_sites:
        return np.ones(rows, dtype=bool)
    # A hash, since NumPy does not promise the same random numbers from one release to the next.
    stream = hashlib.shake_256(f"{study.seed}:{site}".encode()).digest(8 * rows)
    order = np.argsort(np.frombuffer(stream, dtype="<u8"), kind="stable")
    held_out = np.zeros(rows, dtype=bool)
    held_out[order[: round(study.holdout_share * rows)]] = True
    return held_out
