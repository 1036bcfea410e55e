"""The outcome column, checked against the study's family."""

import numpy as np
import pandas as pd

from distsi_flower.errors import InputError
from distsi_flower.study import Study

from .columns import Labels, Numbers, parse_column


def parse_outcome(cells: pd.Series, study: Study) -> Numbers:
    name = study.outcome
    column = parse_column(name, cells, as_labels=bool(study.event))
    if isinstance(column, Labels) and study.event:
        return Numbers(np.where(column.missing, np.nan, column.equals(*study.event)))
    values = None if isinstance(column, Labels) else column.values[~column.missing]
    if study.family == "binomial" and (values is None or not np.isin(values, (0, 1)).all()):
        raise InputError(
            f"The outcome {name!r} holds values other than 0 and 1. Name the label that counts "
            "as 1 under `event`, or choose another `family`."
        )
    if isinstance(column, Labels):
        raise InputError(
            f"The outcome {name!r} holds text, but the {study.family} family needs numbers. For "
            "labels, use `family: binomial` and name one under `event`."
        )
    if study.family == "poisson" and values is not None and np.any((values < 0) | (values % 1 > 0)):
        raise InputError(
            f"The outcome {name!r} holds negative or fractional values, but the poisson family "
            "needs counts. Use the counts, with the log of exposure as `offset`, or use "
            "`family: gaussian`."
        )
    return column
