"""A study sees a site's table as an outcome, candidate predictors and complete rows."""

import numpy as np

from distsi_flower.errors import DataError, InputError
from distsi_flower.phrases import as_yaml
from distsi_flower.protocol.description import Unusable
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.bases import TRANSFORMS, Scale

from . import patterns
from .columns import Catalogue, Column, ColumnReader, raise_faults
from .inclusion import Inclusion, too_few_included
from .outcome import follow_up_of, model_columns, offset_of, outcome_of
from .patients import Patients, cluster_column, first_rows, once_if_fixed
from .raw import Labels, RawTable
from .reading.note_rows import refuse_note_rows

_WHY_UNUSABLE: dict[Unusable, str] = {
    "date": "holds dates. Derive a number from it, such as age, or leave it out",
    "identifier": "has a different label in nearly every row, as an identifier has. Leave it out",
    "many_levels": "has more levels than the site's policy allows. Group them, or leave it out",
}


class StudyTable:
    """A StudyTable is a site's table, read and checked for one study.

    `y`, `offset` and any `follow_up` have every row of the file, and `complete` those to use.

    `columns` go by the site's own names, and `zero_one` are those that hold only 0 and 1. With
    `cluster`, `clusters` has a number for each row's. With `where`, the file is only the rows that
    its `inclusion` keeps, and `filters` are the columns that serve only to choose them.

    Under `incomplete: indicate`, a predictor's missing cells leave its row complete, and are
    `indicated`. They are the level `MISSING` of a category or of a column of 0 and 1, and `gaps`
    has those of the others.
    """

    def __init__(self, file: RawTable, task: Task, policy: Policy) -> None:
        self.task, self.policy = task, policy
        self.inclusion = Inclusion(file, task, policy) if task.where else None
        if self.inclusion is None:
            self._read(file)
            return
        kept = np.flatnonzero(self.inclusion.is_kept)
        if len(kept) < policy.min_patients:
            raise too_few_included(task, policy)
        try:
            self._read(file if len(kept) == file.rows else file.on(kept))
        except DataError as error:
            error.detail += "\nOnly the rows that `where` keeps are counted."
            raise

    def _read(self, raw: RawTable) -> None:
        self.raw, task = raw, self.task
        reader = self.reader = ColumnReader(raw, task, self.policy)
        self.catalogue = reader.catalogue
        self.columns = model_columns(reader)
        self.clusters: Indices | None = None
        if task.cluster:
            self.columns[task.cluster] = cluster_column(raw, task, self.policy, task.cluster)
            self.clusters = first_rows(self.columns[task.cluster])
        self.predictors = Predictors(reader, self.clusters)
        self.columns |= self.predictors.columns
        used = set(map(fold, (*self.columns, *self.predictors.positions)))
        self.filters = {
            name: reader.read(self.catalogue.position_of(name), as_labels=not condition.is_range)
            for name, condition in task.where.items()
            if fold(name) not in used
        }
        refuse_note_rows(raw, {fold(name) for name, each in self.columns.items() if each.fault})
        raise_faults(self.columns)

        if self.clusters is not None:
            self.patients = Patients(self.clusters, are_clusters=True)
        else:
            self.patients = Patients.of(raw, list(self.predictors.positions.values()))
        self.outcome = outcome_of(reader, self.columns[task.outcome], self.patients)
        self.y = self.outcome.values
        self.columns[task.outcome].missing = np.isnan(self.y)
        self.columns[task.outcome].notices = list(self.outcome.notices)
        self.zero_one = {name for name in self.predictors.columns if self._is_zero_one(name)}
        self.indicated: dict[str, Mask] = {}
        self.gaps: dict[str, Mask] = {}
        if task.keeps_incomplete:
            self._indicate_missing()
        is_incomplete = np.zeros(raw.rows, dtype=bool)
        for column in self.columns.values():
            is_incomplete |= column.missing
        self.complete = np.flatnonzero(~is_incomplete)
        self.offset = offset_of(reader, self.complete)
        self.follow_up = follow_up_of(reader, self.complete) if task.time else None
        self._check_transforms()
        if (scale := task.scale_of(task.outcome)).transform:
            self.y = scale.apply(self.y)

    def _indicate_missing(self) -> None:
        for name, column in self.predictors.columns.items():
            if not column.missing.any():
                continue
            self.indicated[name] = column.missing
            if name in self.zero_one:
                ones = self.raw.numbers[:, self.predictors.positions[name]] == 1
                column.labels = Labels(ones.astype(np.int32), ("0", "1"))
            if column.labels:
                labels = tuple(dict.fromkeys([*column.labels.labels, MISSING]))
                codes = np.where(column.missing, labels.index(MISSING), column.labels.codes)
                column.labels = Labels(codes, labels)
            else:
                self.gaps[name] = column.missing
            column.missing = np.zeros_like(column.missing)

    @property
    def times(self) -> Floats:
        """These are a Cox model's times, for every row of the file."""
        assert self.task.time
        return self.reader.numbers(self.task.time)

    def numbers(self, name: str, rows: Indices) -> Floats:
        """Return a predictor's numbers in these rows, with NaN where missing but indicated."""
        values: Floats = self.raw.numbers[:, self.predictors.positions[name]].take(rows)
        if name in self.gaps:
            values[self.gaps[name][rows]] = np.nan
        elif name in self.zero_one and (labels := self.columns[name].labels):
            values[labels.codes[rows] > 1] = np.nan
        return values

    def _check_transforms(self) -> None:
        columns = {fold(name): name for name in self.predictors.positions}
        for stated, transform in self.task.transform.items():
            if fold(stated) == fold(self.task.outcome):
                values = self.y[self.complete]
            elif name := columns.get(fold(stated)):
                values = self.numbers(name, self.complete)
            else:
                continue
            is_outside = ~np.isnan(values) & ~np.isfinite(Scale(transform).apply(values))
            if is_outside.any():
                raise DataError(
                    f"`transform` takes the {transform} of {stated!r}, whose values must then be "
                    f"{TRANSFORMS[transform].domain}, and some are not. If zero is a true value, "
                    f"use `transform: {{{as_yaml(stated)}: log1p}}` or sqrt. If a code stands for "
                    "missing, list it under `missing_values`.",
                    detail=f"The first is row {self.complete[is_outside.argmax()] + 1}.",
                )

    def _is_zero_one(self, name: str) -> bool:
        column = self.columns[name]
        values = self.raw.numbers[:, self.predictors.positions[name]]
        return not column.labels and bool(np.all((values == 0) | (values == 1) | column.missing))


class Predictors:
    """Predictors are a table's candidates. `positions` and `left_out` use the site's own names.

    `columns` lacks the plain measurements, which are complete and are used as they are stored.
    """

    def __init__(self, reader: ColumnReader, clusters: Indices | None = None) -> None:
        table, task, policy = reader.table, reader.task, reader.policy
        self.positions: dict[str, int] = {}
        self.columns: dict[str, Column] = {}
        self.left_out: dict[str, Unusable] = {}
        categorical = set(map(fold, task.categories))
        named = set(map(fold, (*(task.predictors or ()), *task.always_include)))
        named.update(fold(name) for names in task.built_from().values() for name in names)
        is_measurement = reader.measurements()
        for j in _candidates(reader.catalogue, task):
            name = table.names[j]
            is_declared = fold(name) in categorical
            if j in table.times and not is_declared and fold(name) not in named:
                self.left_out[name] = "date"
                continue
            as_labels = is_declared or j in table.categories
            if as_labels or not is_measurement[j]:
                column = reader.read(j, as_labels=as_labels)
                if task.keeps_incomplete and column.missing.all() and not column.fault:
                    continue
                if column.labels:
                    why = _why_not_a_category(column, policy, is_declared=is_declared)
                elif column.fault or fold(name) in named:
                    why = None
                else:
                    values = table.numbers[~column.missing, j]
                    if clusters is not None:
                        # A second number for the patient repeats as the first does.
                        values = once_if_fixed(values, clusters[~column.missing])
                    why = _why_not_a_measurement(name, values)
                if why and (is_declared or fold(name) in named):
                    raise InputError(f"Column {name!r} {_WHY_UNUSABLE[why]}.")
                if why:
                    self.left_out[name] = why
                    continue
                self.columns[name] = column
            self.positions[name] = j


def _candidates(catalogue: Catalogue, task: Task) -> list[int]:
    reserved = set(map(fold, (*task.fixed_columns, *task.exclude)))
    if task.predictors is None:
        return [j for key, j in catalogue.positions.items() if key not in reserved]
    names = [name for name in task.predictors if fold(name) not in reserved]
    if task.keeps_incomplete:
        return [catalogue.positions[key] for key in map(fold, names) if key in catalogue.positions]
    return [catalogue.find(name, "predictors") for name in names]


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
