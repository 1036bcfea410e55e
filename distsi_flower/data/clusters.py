"""The column that `cluster` names says which patient each row belongs to."""

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.protocol.description import Notice
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices

from .columns import Column, ColumnReader
from .patterns import MARKERS, is_usual_missing_code
from .raw import RawTable

_NO_IDENTIFIER = MARKERS | {"none", "unknown"}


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
    firsts = np.full(len(column.labels.labels) + 1, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    firsts[-1] = -1
    return firsts[codes]


def once_if_fixed(values: Floats, clusters: Indices) -> Floats:
    """Return one value per patient if the `values` are constant within patients, else all."""
    own = np.zeros(clusters.max(initial=0) + 2)
    own[clusters] = values
    is_fixed = np.all((own[clusters] == values) | (clusters < 0))
    return own[np.flatnonzero(np.bincount(clusters + 1)[1:])] if is_fixed else values


def _stands_for_nobody(marker: str) -> bool:
    try:
        return float(marker) == 0 or is_usual_missing_code(float(marker)) or fold(marker) in MARKERS
    except ValueError:
        return fold(marker) in _NO_IDENTIFIER
