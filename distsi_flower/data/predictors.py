"""A site's candidate predictors, and those that must be left out."""

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.stats.arrays import Floats
from distsi_flower.study import Policy, Study
from distsi_flower.text import fold

from . import patterns
from .catalogue import Catalogue
from .columns import LARGEST_NUMBER, Column, interpret
from .description import Unusable
from .raw import RawTable

_WHY_UNUSABLE: dict[Unusable, str] = {
    "date": "holds dates. Derive a number from it, such as age, or leave it out",
    "identifier": "has a different label in nearly every row, as an identifier has. Leave it out",
    "many_levels": "has more levels than the site's policy allows. Group them, or leave it out",
}


class ColumnReader:
    """Interprets columns as the study asks."""

    def __init__(self, table: RawTable, study: Study, policy: Policy) -> None:
        self.catalogue = Catalogue(table, policy)
        self._table = table
        self._markers = study.missing_markers()

    def read(self, j: int, *, as_labels: bool) -> Column:
        table, key = self._table, fold(self._table.names[j])
        if key in self.catalogue.repeated:
            return Column(np.zeros(table.rows, dtype=bool), fault="twice", evidence="it repeats")
        markers = self._markers[None] + self._markers.get(key, ())
        return interpret(table.numbers[:, j], table.texts.get(j), markers, as_labels=as_labels)

    def measurements(self) -> list[bool]:
        """For each column, whether it is plainly complete measurements and needs no closer look.

        Most columns are, and one pass over all of them is far quicker than one pass over each.
        """
        numbers = self._table.numbers
        if self._markers[None] or not len(numbers):
            return [False] * len(self._table.names)
        is_plain = np.vecdot(numbers.T, numbers.T) <= LARGEST_NUMBER**2
        is_plain[is_plain] = np.any(numbers[:8, is_plain] % 1 != 0, axis=0)
        special = self._markers.keys() | self.catalogue.repeated
        return [
            plain and fold(name) not in special
            for plain, name in zip(is_plain.tolist(), self._table.names, strict=True)
        ]


class Predictors:
    """`positions` and `left_out` go by the site's own names.

    `columns` lacks the plain measurements, which are complete and are used as they are stored.
    """

    def __init__(self, table: RawTable, reader: ColumnReader, study: Study, policy: Policy) -> None:
        self.positions: dict[str, int] = {}
        self.columns: dict[str, Column] = {}
        self.left_out: dict[str, Unusable] = {}
        categorical = set(map(fold, study.categorical))
        named = set(map(fold, (*(study.predictors or ()), *study.always_include)))
        is_measurement = reader.measurements()
        for j in _candidates(reader.catalogue, study):
            name = table.names[j]
            is_declared = fold(name) in categorical
            as_labels = is_declared or j in table.categories
            if as_labels or not is_measurement[j]:
                column = reader.read(j, as_labels=as_labels)
                if column.labels:
                    why = _why_not_a_category(column, policy, is_declared=is_declared)
                elif column.fault or fold(name) in named:
                    why = None
                else:
                    why = _why_not_a_measurement(name, table.numbers[~column.missing, j])
                if why and (is_declared or fold(name) in named):
                    raise InputError(f"Column {name!r} {_WHY_UNUSABLE[why]}.")
                if why:
                    self.left_out[name] = why
                    continue
                self.columns[name] = column
            self.positions[name] = j


def _candidates(catalogue: Catalogue, study: Study) -> list[int]:
    reserved = set(map(fold, (study.outcome, study.offset or "", *study.exclude)))
    if study.predictors is None:
        return [j for key, j in catalogue.positions.items() if key not in reserved]
    return [
        catalogue.find(name, "predictors")
        for name in study.predictors
        if fold(name) not in reserved
    ]


def _why_not_a_category(column: Column, policy: Policy, *, is_declared: bool) -> Unusable | None:
    labels = column.labels.labels if column.labels else ()
    if patterns.are_dates(labels) and not is_declared:
        return "date"
    if len(labels) > max(0.9 * np.sum(~column.missing), 9):
        return "identifier"
    return "many_levels" if len(labels) > policy.max_levels else None


def _why_not_a_measurement(name: str, values: Floats) -> Unusable | None:
    if not len(values) or np.any(values != np.rint(values)):
        return None
    if patterns.numbers_are_dates(name, values):
        return "date"
    return "identifier" if patterns.numbers_are_identifiers(name, values) else None
