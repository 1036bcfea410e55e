"""Coefficients as DataFrames."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distsi_flower.stats import wald
from distsi_flower.stats.window_law import WindowLaw, Windows

from .record import Coefficient, ResultsRecord

NUMBERS = ["estimate", "std_error", "lower", "upper", "p_value"]


def coefficient_table(coefficients: Sequence[Coefficient]) -> pd.DataFrame:
    numbers = [(row.estimate, row.std_error, *row.limits, row.p_value) for row in coefficients]
    columns = dict(
        zip(NUMBERS, np.array(numbers, dtype=float).reshape(-1, len(NUMBERS)).T, strict=True)
    )
    words = {
        "selected_by": [row.selected_by for row in coefficients],
        "status": [row.status for row in coefficients],
    }
    return pd.DataFrame(
        {**columns, **words}, pd.Index([row.term for row in coefficients], name="term")
    )


def limits_at(record: ResultsRecord, level: float) -> pd.DataFrame:
    """The corrected intervals at any level, by term."""
    table = coefficient_table(record.coefficients)
    limits = wald.interval(table["estimate"].to_numpy(), table["std_error"].to_numpy(), level)
    frame = pd.DataFrame(np.column_stack(limits), index=table.index)
    if windows := {term: parts for term, parts in record.windows.items() if parts}:
        numbers = np.full((4, len(windows), max(map(len, windows.values()))), np.nan)
        for j, parts in enumerate(windows.values()):
            for k, part in enumerate(parts):
                room = (np.inf if end is None else end for end in (part.below, part.above))
                numbers[:, j, k] = part.estimate, part.sd, *room
        frame.loc[list(windows)] = np.column_stack(WindowLaw(Windows(*numbers)).interval(level))
    return frame
