"""The design matrix: the agreed terms on some of a site's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import FederationError
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.text import fold, level_key

from .description import Term
from .limits import check_shape
from .masking import mask_labels, nearly_constant
from .raw import Labels
from .table import StudyTable

_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Design:
    """`x` is (rows, terms). `indicators` are positions in it.

    The columns that `masked` names had a rare value, in the rows that `is_rare` marks.
    """

    x: Floats
    masked: frozenset[str]
    is_rare: Mask
    indicators: list[int]


def design_of(table: StudyTable, terms: Sequence[Term], rows: Indices) -> Design:
    """The terms on these rows, with each value that too few of them have masked."""
    check_shape(len(rows), len(terms))
    names = {fold(name): name for name in table.predictors.positions}
    if stranger := next((term for term in terms if not _can_give(table, names, term)), None):
        raise FederationError(
            f"The centre asked for {stranger.name!r}, which the site did not offer. Make sure "
            "that its data does not change during a study, and run the study again."
        )
    own_names = [names[fold(term.column)] for term in terms]
    x = _gather(table.raw.numbers, rows, [table.predictors.positions[name] for name in own_names])
    masked, indicators = set(), []
    is_rare = np.zeros(len(rows), dtype=bool)
    categories: dict[str, Labels] = {}
    for j, (term, name) in enumerate(zip(terms, own_names, strict=True)):
        if term.level is not None:
            if name not in categories:
                true = table.labels(name, rows)
                categories[name] = mask_labels(true, table.policy.min_patients)
                if categories[name] is not true:
                    is_rare |= categories[name].codes != true.codes
                    masked.add(term.column)
            labels = categories[name]
            x[:, j] = labels.where([level_key(each) in term.keys for each in labels.labels])
        if term.level is not None or name in table.zero_one:
            indicators.append(j)
    for j, usual in nearly_constant(x, table.policy.min_patients).items():
        is_rare |= x[:, j] != usual
        x[:, j] = usual
        masked.add(terms[j].column)
    return Design(x, frozenset(masked), is_rare, indicators)


def _can_give(table: StudyTable, names: Mapping[str, str], term: Term) -> bool:
    if (name := names.get(fold(term.column))) is None:
        return False
    is_category = name in table.columns and table.columns[name].labels is not None
    return name in table.zero_one or is_category == (term.level is not None)


def _gather(numbers: Floats, rows: Indices, columns: list[int]) -> Floats:
    """A copy in column order, made a few columns at a time so that there is never a second."""
    if len(rows) == len(numbers):
        return numbers.T[columns].T
    gathered = np.empty((len(columns), len(rows)))
    step = max(_CELLS_AT_ONCE // len(numbers), 1)
    for start in range(0, len(columns), step):
        block = slice(start, start + step)
        numbers.T[columns[block]].take(rows, axis=1, out=gathered[block], mode="clip")
    return gathered.T
