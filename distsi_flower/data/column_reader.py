"""A table's columns, interpreted as the study asks."""

import numpy as np

from distsi_flower.study import Policy, Study
from distsi_flower.text import fold

from .catalogue import Catalogue
from .columns import LARGEST_NUMBER, Column, interpret
from .raw import RawTable


class ColumnReader:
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
