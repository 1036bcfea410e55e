"""This module finds the rows that belong to one patient, so that guards count the patient once."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.protocol.description import Notice
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices, Mask

from . import patterns
from .columns import Column, ColumnReader
from .patterns import MARKERS, is_named_as_identifier, is_named_as_patient
from .raw import Labels, RawTable

# Equal rows are taken for copies when a row has less than this chance of a twin by coincidence.
_COINCIDENCE = 0.01
_MAX_COPIES = 10

_NO_IDENTIFIER = MARKERS | {"none", "unknown"}


class Patients:
    """Patients gives each row of the file a number in `ids`, which one patient's rows share.

    If they `are_clusters`, the study's `cluster` column gave them. A patient's rows may then differ
    in any column, and -1 marks a row with no identifier, which counts as no patient. Otherwise a
    patient's rows are copies, which agree on every predictor.
    """

    def __init__(self, ids: Indices, *, are_clusters: bool = False) -> None:
        self.ids, self.are_clusters = ids, are_clusters
        self.have_several_rows = are_clusters or bool(np.any(ids != np.arange(len(ids))))

    @classmethod
    def of(cls, table: RawTable, predictors: Sequence[int]) -> "Patients":
        """Group rows that agree on the `predictors` or, if that could be chance, on all columns.

        With a few yes/no columns and no identifier, different patients do have equal rows.
        """
        every = range(len(table.names))
        ids = first_equal_rows(table, predictors)
        distinct = np.count_nonzero(ids == np.arange(table.rows))
        # Columns that restate one another make few distinct rows, however fine each looks.
        if distinct < table.rows and not (
            distinct > table.rows / _MAX_COPIES and _is_beyond_coincidence(table, predictors)
        ):
            is_named = any(is_named_as_identifier(name) for name in table.names)
            is_telling = is_named or _is_beyond_coincidence(table, every)
            ids = first_equal_rows(table, every) if is_telling else np.arange(table.rows)
        return cls(ids)

    def positions(self, rows: Indices, values: Floats | None = None) -> Indices:
        """Return where in `rows` each patient, or each patient and value, first comes."""
        places = np.arange(len(rows))
        if not self.have_several_rows:
            return places
        ids = self.ids[rows]
        if values is not None:
            return np.sort(np.unique(_pairs(ids, values), return_index=True)[1])
        return np.flatnonzero(_first_places(ids, len(self.ids)) == places)

    def once(self, rows: Indices) -> Indices:
        """Return the first of these rows for each patient."""
        return rows[self.positions(rows)] if self.have_several_rows else rows

    def one_each(self, rows: Indices, most: int) -> Indices:
        """Return one row from each of at most `most` patients, so that none fills a quantile."""
        firsts = self.once(rows)
        firsts = firsts[:: -(-len(firsts) // most)]
        if not self.are_clusters:
            return firsts
        # The visits take turns, since first visits alone would be unlike the rest.
        rows = rows[self.rows_of(firsts)[rows]]
        rows = rows[np.argsort(self.ids[rows], kind="stable")]
        _, starts, sizes = np.unique(self.ids[rows], return_index=True, return_counts=True)
        return rows[starts + np.arange(len(starts)) % sizes]

    def without_copies(self, rows: Indices) -> Indices:
        """Return enough of these rows to show every value of a predictor that each patient has."""
        return rows if self.are_clusters else self.once(rows)

    def clusters(self, rows: Indices) -> Indices | None:
        """Return the rows' patients, or None if `without_copies` leaves one row for each."""
        return self.ids[rows] if self.are_clusters else None

    def count(self, rows: Indices | Mask) -> int:
        if not self.have_several_rows:
            return len(self.ids[rows])
        return int(np.count_nonzero(self._among(rows)))

    def at_each_level(self, column: Labels, rows: Indices | None = None) -> Indices:
        """Count the patients with each label of a column of the file, in these rows or in any."""
        among = slice(None) if rows is None else rows
        ids, codes, levels = self.ids[among], column.codes[among], len(column.labels)
        if not self.have_several_rows:
            return Labels(codes, column.labels).counts()
        pairs = np.sort((ids * levels + codes)[(ids >= 0) & (codes >= 0)])
        return np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] % max(levels, 1), minlength=levels)

    def rows_of(self, chosen: Indices | Mask) -> Mask:
        """Mark all the file's rows that belong to the patients of the `chosen` rows."""
        return self._among(chosen)[self.ids]

    def _among(self, rows: Indices | Mask) -> Mask:
        """Mark the numbers of the patients who have one of these rows. The last place is -1's."""
        is_among = np.zeros(len(self.ids) + 1, dtype=bool)
        is_among[self.ids[rows]] = True
        is_among[-1] = False
        return is_among


def cluster_column(raw: RawTable, task: Task, policy: Policy, name: str) -> Column:
    """Read the identifiers as labels, which match as levels do. A row that has none is missing.

    The `missing_values` of every column do not apply, since 99 is an identifier like any other.
    """
    markers = task.missing_markers().get(fold(name), ())
    if not all(map(_stands_for_nobody, markers)):
        # Or a study could drop one patient by name, and subtract its sums from another's.
        raise InputError(
            f"For {name!r}, which `cluster` names, `missing_values` may list only the usual codes, "
            "such as 0, -1 or 999. A site can blank any other with `recode`, as in "
            "`recode: {id: {X000: null}}`."
        )
    reader = ColumnReader(raw, task.model_copy(update={"missing_values": {name: markers}}), policy)
    column = reader.read(reader.catalogue.find(name, "cluster"), as_labels=True)
    if not column.labels:
        return column
    known = column.labels.only(
        [label.casefold() not in _NO_IDENTIFIER for label in column.labels.labels]
    )
    notices: list[Notice] = [each for each in column.notices if each != "marker_as_level"]
    if len(known.labels) < len(column.labels.labels):
        notices.append("read_as_missing")
    return Column(known.codes < 0, known, notices)


def first_rows(column: Column) -> Indices | None:
    """Return for each row the first that has its identifier, or -1, and keep no identifier."""
    if not column.labels:
        return None
    codes = column.labels.codes
    return np.where(codes < 0, -1, _first_places(codes, len(column.labels.labels)))


def once_if_fixed(values: Floats, clusters: Indices) -> Floats:
    """Return one value per patient if the `values` are constant within patients, else all."""
    own = np.zeros(clusters.max(initial=0) + 2)
    own[clusters] = values
    is_fixed = np.all((own[clusters] == values) | (clusters < 0))
    return own[np.flatnonzero(np.bincount(clusters + 1)[1:])] if is_fixed else values


def _stands_for_nobody(marker: str) -> bool:
    try:
        number = float(marker)
    except ValueError:
        return fold(marker) in _NO_IDENTIFIER
    return number == 0 or patterns.is_usual_missing_code(number) or fold(marker) in MARKERS


def first_equal_rows(table: RawTable, columns: Sequence[int]) -> Indices:
    """Return for each row the first row that equals it on these columns."""
    rows, groups = np.arange(table.rows), np.zeros(table.rows, dtype=np.intp)
    for j in columns:
        # A few columns tell most rows apart, and the rest then cost nothing.
        if j not in table.texts and np.all(np.diff(np.sort(table.numbers[rows, j])) > 0):
            return np.arange(table.rows)
        # What they leave is mostly true copies, which no other column needs to sort.
        leaders = np.empty(table.rows, dtype=np.intp)
        leaders[groups] = np.arange(len(rows))
        cells = [values for values in _cells(table, j, rows) if _splits(values, leaders[groups])]
        if not cells:
            continue
        for values in cells:
            groups = _pairs(groups, values)
        _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        rows, groups = rows[sizes[groups] > 1], groups[sizes[groups] > 1]
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    ids = np.arange(table.rows)
    ids[rows] = rows[firsts[groups]]
    return ids


def repeated_identifiers(table: RawTable, among: Indices, columns: Iterable[int]) -> list[str]:
    """Return the columns that seem to number the patients, and that repeat in these rows."""
    found = []
    for j in columns:
        name, texts = table.names[j], table.texts.get(j)
        is_code = is_named_as_identifier(name) or (
            texts and patterns.are_serial_codes(texts.labels)
        )
        if is_code or is_named_as_patient(name):
            rows = among[table.is_filled(j)[among]]
            distinct = len(np.unique(first_equal_rows(table, [j])[rows]))
            # A ward's or a doctor's number repeats too, but far more often.
            fewest = len(rows) / (100 if is_named_as_patient(name) else 5)
            if max(fewest, 9) < distinct < len(rows):
                found.append(name)
    return found


def _is_beyond_coincidence(table: RawTable, columns: Sequence[int]) -> bool:
    """Say whether two patients would hardly agree on all these columns, were they independent."""
    twins, rows = float(table.rows), np.arange(table.rows)
    for j in columns:
        for values in _cells(table, j, rows):
            shares = np.unique(values, return_counts=True)[1] / table.rows
            twins *= float(shares @ shares)
        if twins < _COINCIDENCE:
            return True
    return False


def _cells(table: RawTable, column: int, rows: Indices) -> Iterator[Floats]:
    yield table.numbers[rows, column]
    if column in table.texts:
        yield table.texts[column].codes[rows].astype(float)


def _first_places(ids: np.ndarray, count: int) -> Indices:
    """Return where each of the `ids`, which run from -1 to under `count`, first comes."""
    firsts = np.full(count + 1, len(ids))
    np.minimum.at(firsts, ids, np.arange(len(ids)))
    return firsts.take(ids)


def _splits(values: Floats, leaders: Indices) -> bool:
    others = values[leaders]
    return bool(((values != others) & ~(np.isnan(values) & np.isnan(others))).any())


def _pairs(groups: Indices, values: Floats) -> Indices:
    """Return a whole number for each pair of a group and a value. Empty cells are one value."""
    distinct, codes = np.unique(values, return_inverse=True)
    return groups * len(distinct) + codes
