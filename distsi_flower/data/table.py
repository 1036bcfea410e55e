"""A site's complete rows, on the columns that a study uses."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import FederationError, InputError
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.study import Policy, Study
from distsi_flower.text import fold, level_key

from .columns import labels_of
from .description import Notice, TableDescription, Term
from .faults import raise_faults
from .limits import check_shape
from .masking import mask_labels, nearly_constant
from .outcome import outcome_of
from .predictors import ColumnReader, Predictors
from .raw import Labels, RawTable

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


class StudyTable:
    """`y` and `offset` have every row of the file, and `complete` says which to use."""

    def __init__(self, raw: RawTable, study: Study, policy: Policy) -> None:
        self._raw, self._study, self._policy = raw, study, policy
        reader = ColumnReader(raw, study, policy)
        self._catalogue = reader.catalogue
        y = reader.catalogue.find(study.outcome, "outcome")
        self._columns = {study.outcome: reader.read(y, as_labels=bool(study.event))}
        self.offset = np.zeros(raw.rows)
        if study.offset:
            offset = reader.catalogue.find(study.offset, "offset")
            self._columns[study.offset] = reader.read(offset, as_labels=False)
            self.offset = raw.numbers[:, offset]
            if self._columns[study.offset].labels:
                raise InputError(
                    f"The offset {study.offset!r} holds text. Name a column of numbers."
                )
        self._predictors = Predictors(raw, reader, study, policy)
        self._columns |= self._predictors.columns
        raise_faults(self._columns)

        self._outcome = outcome_of(self._columns[study.outcome], raw.numbers[:, y], study, policy)
        self.y = self._outcome.values
        self._columns[study.outcome].missing = np.isnan(self.y)
        self._columns[study.outcome].notices = list(self._outcome.notices)
        is_incomplete = np.zeros(raw.rows, dtype=bool)
        for column in self._columns.values():
            is_incomplete |= column.missing
        self.complete = np.flatnonzero(~is_incomplete)
        self._zero_one = {name for name in self._predictors.columns if self._is_zero_one(name)}

    def describe(self) -> TableDescription:
        policy, total, rows = self._policy, self._raw.rows, len(self.complete)
        has_enough_rows = rows >= policy.fewest_rows
        levels = {
            name: self._level_counts(name) if has_enough_rows else {}
            for name, column in self._predictors.columns.items()
            if column.labels or name in self._zero_one
        }

        def with_small_remainder(count: int) -> int:
            """A count and the total would give a small remainder away."""
            return total if policy.shareable(total - count) is None else count

        missing = {
            name: with_small_remainder(count)
            for name, column in self._columns.items()
            if (count := int(column.missing.sum())) >= policy.min_patients
        }
        return TableDescription(
            rows=policy.shareable(rows),
            rows_dropped=policy.shareable(with_small_remainder(total - rows)),
            min_patients=policy.min_patients,
            has_enough_rows=has_enough_rows,
            columns=tuple(self._predictors.positions),
            levels=levels,
            zero_one=tuple(name for name in levels if name in self._zero_one),
            missing=missing,
            non_events=self._outcome.non_events,
            notices=self._notices(empty=[name for name in missing if missing[name] == total]),
        )

    def design(self, terms: Sequence[Term], rows: Indices) -> Design:
        """The terms on these rows, with each value that too few of them have masked."""
        check_shape(len(rows), len(terms))
        names = {fold(name): name for name in self._predictors.positions}
        if stranger := next((term for term in terms if not self._can_give(names, term)), None):
            raise FederationError(
                f"The centre asked for {stranger.name!r}, which the site did not offer. Make sure "
                "that its data does not change during a study, and run the study again."
            )
        own_names = [names[fold(term.column)] for term in terms]
        x = _gather(
            self._raw.numbers, rows, [self._predictors.positions[name] for name in own_names]
        )
        masked, indicators = set(), []
        is_rare = np.zeros(len(rows), dtype=bool)
        categories: dict[str, Labels] = {}
        for j, (term, name) in enumerate(zip(terms, own_names, strict=True)):
            if term.level is not None:
                if name not in categories:
                    true = self._labels(name, rows)
                    categories[name] = mask_labels(true, self._policy.min_patients)
                    if categories[name] is not true:
                        is_rare |= categories[name].codes != true.codes
                        masked.add(term.column)
                labels = categories[name]
                x[:, j] = labels.where([level_key(each) in term.keys for each in labels.labels])
            if term.level is not None or name in self._zero_one:
                indicators.append(j)
        for j, usual in nearly_constant(x, self._policy.min_patients).items():
            is_rare |= x[:, j] != usual
            x[:, j] = usual
            masked.add(terms[j].column)
        return Design(x, frozenset(masked), is_rare, indicators)

    def _can_give(self, names: Mapping[str, str], term: Term) -> bool:
        if (name := names.get(fold(term.column))) is None:
            return False
        is_category = name in self._columns and self._columns[name].labels is not None
        return name in self._zero_one or is_category == (term.level is not None)

    def _is_zero_one(self, name: str) -> bool:
        column = self._columns[name]
        values = self._raw.numbers[:, self._predictors.positions[name]]
        return not column.labels and bool(np.all((values == 0) | (values == 1) | column.missing))

    def _labels(self, name: str, rows: Indices) -> Labels:
        if labels := self._columns[name].labels:
            return labels.on(rows)
        return labels_of(self._raw.numbers[rows, self._predictors.positions[name]], None)[0]

    def _level_counts(self, name: str) -> dict[str, int]:
        """Counted after masking, so that the counts add up and leave no telling remainder."""
        fewest = self._policy.min_patients
        labels = self._labels(name, self.complete)
        if labels.counts().max() < fewest:
            return {}
        counts = mask_labels(labels, fewest).counts().tolist()
        return {label: n for label, n in sorted(zip(labels.labels, counts, strict=True)) if n}

    def _notices(self, *, empty: list[str]) -> dict[Notice, tuple[str, ...]]:
        notices: defaultdict[Notice, list[str]] = defaultdict(list)
        for name, column in self._columns.items():
            for notice in column.notices:
                notices[notice].append(name)
        for name, why in self._predictors.left_out.items():
            notices[why].append(name)
        notices["empty"] = empty
        notices["absent"] = [
            name
            for names in self._study.optional_columns().values()
            for name in names
            if fold(name) not in self._catalogue.positions
            and fold(name) != fold(self._study.outcome)
        ]
        shown = {notice: tuple(names) for notice, names in notices.items() if names}
        return shown | ({"guessed_encoding": ()} if self._raw.is_guessed else {})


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
