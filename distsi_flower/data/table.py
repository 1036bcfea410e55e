"""A site's complete rows, on the columns that a study uses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distsi_flower.errors import InputError, suggestion
from distsi_flower.stats.arrays import Floats
from distsi_flower.study import Study
from distsi_flower.study.values import label_of

from .columns import Labels, Numbers, parse_column
from .outcome import parse_outcome
from .schema import TableDescription, Term

MOST_LEVELS = 40


class StudyTable:
    def __init__(self, frame: pd.DataFrame, study: Study) -> None:
        frame = frame.rename(columns=label_of)
        outcome = parse_outcome(_cells(frame, study.outcome, "outcome"), study)
        offset = _offset(frame, study)
        reserved = {study.outcome, study.offset, *study.exclude}
        columns = {
            name: parse_column(
                name, _cells(frame, name, "predictors"), as_labels=name in study.categorical
            )
            for name in study.predictors or frame.columns
            if name not in reserved
        }
        complete = ~np.any([each.missing for each in (outcome, offset, *columns.values())], axis=0)
        self.y = outcome.values[complete]
        self.offset = offset.values[complete]
        self._columns = {name: column.on(complete) for name, column in columns.items()}
        self._rows_dropped = len(frame) - len(self.y)

    def describe(self) -> TableDescription:
        columns = {
            name: column.counts() if isinstance(column, Labels) else None
            for name, column in self._columns.items()
        }
        for name, levels in columns.items():
            if levels and len(levels) > MOST_LEVELS:
                raise InputError(
                    f"Column {name!r} has more than {MOST_LEVELS} labels, as an identifier or a "
                    "date would. List it under `exclude`, or group its labels."
                )
        return TableDescription(rows=len(self.y), rows_dropped=self._rows_dropped, columns=columns)

    def design(self, terms: Sequence[Term]) -> Floats:
        """(rows, terms)"""
        x = np.empty((len(self.y), len(terms)), order="F")
        for j, term in enumerate(terms):
            column = self._columns[term.column]
            x[:, j] = (
                column.values if isinstance(column, Numbers) else column.equals(term.level or "")
            )
        return x


def _cells(frame: pd.DataFrame, name: str, key: str) -> pd.Series:
    if name not in frame:
        raise InputError(
            f"There is no column {name!r}, which `{key}` names.{suggestion(name, frame.columns)} "
            f"Correct `{key}`, or rename the column."
        )
    return frame[name]


def _offset(frame: pd.DataFrame, study: Study) -> Numbers:
    if study.offset is None:
        return Numbers(np.zeros(len(frame)))
    column = parse_column(study.offset, _cells(frame, study.offset, "offset"))
    if isinstance(column, Labels):
        raise InputError(f"The offset {study.offset!r} holds text. Name a column of numbers.")
    return column
