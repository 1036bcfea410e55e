"""This module guards a study's `where`, and counts the rows that it leaves out."""

import numpy as np

from distsi_flower.data.inclusion import Inclusion, too_few_included
from distsi_flower.data.patients import Patients, cluster_column, first_rows
from distsi_flower.data.raw import RawTable
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted
from distsi_flower.protocol.description import Exclusions
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.stats.arrays import Mask

from .cohort import shareable_count
from .disclosure import SiteWithdraws


def check_inclusion(table: StudyTable) -> None:
    """Refuse a `where` that keeps too few patients, or leaves out some but too few.

    The same study without it would differ by those patients. Only their complete rows would be in
    its sums, so those are counted as well.
    """
    if (inclusion := table.inclusion) is None:
        return
    patients, policy = patients_of_the_file(table, inclusion), table.policy
    if patients.count(inclusion.is_kept) < policy.min_patients:
        raise too_few_included(table.task, policy)
    is_out = ~inclusion.is_kept
    counts = patients.count(is_out), patients.count(is_out & _is_complete(table, inclusion))
    if None in map(policy.shareable, counts):
        raise InputError(
            f"`where` leaves out some of its patients, but under {policy.min_patients} with "
            "complete rows. The same study without `where` would show them, so its policy refuses. "
            f"Change the conditions on {quoted(table.task.where)}, or ask its data manager to take "
            "the patients who do not meet them out of the file. A site that trusts masked sums "
            "has no need to refuse."
        )


def check_size(file: RawTable, task: Task, policy: Policy) -> None:
    """Withdraw if `where` keeps too few rows, without saying whether it keeps any."""
    if task.where and np.count_nonzero(Inclusion(file, task, policy).is_kept) < policy.fewest_rows:
        raise SiteWithdraws(
            f"`where` keeps fewer than the {policy.fewest_rows} rows that its policy asks for. If "
            f"it should keep more, check how it writes {quoted(task.where)}, and in what units"
        )


def exclusions(table: StudyTable) -> Exclusions | None:
    if (inclusion := table.inclusion) is None:
        return None
    patients, policy = patients_of_the_file(table, inclusion), table.policy
    left_out = np.flatnonzero(~inclusion.is_kept)

    def count(rows: Mask) -> int | None:
        return shareable_count(policy, patients.count, left_out, rows[left_out])

    conditions = inclusion.conditions
    unmatched = {
        name: tuple(
            level
            for level, rows in list(each.matches.items())[: policy.max_levels]
            if patients.count(rows) < policy.min_patients
        )
        for name, each in conditions.items()
    }
    return Exclusions(
        rows=len(left_out),
        unknown=count(np.any([each.is_unknown for each in conditions.values()], axis=0)),
        by_column={name: count(~each.is_met) for name, each in conditions.items()},
        unmatched={name: levels for name, levels in unmatched.items() if levels},
    )


def patients_of_the_file(table: StudyTable, inclusion: Inclusion) -> Patients:
    """Return the patients of every row, whether or not `where` keeps it."""
    file, task = inclusion.file, table.task
    if task.cluster:
        clusters = first_rows(cluster_column(file, task, table.policy, task.cluster))
        if clusters is not None:
            return Patients(clusters, are_clusters=True)
    return Patients.of(file, list(table.predictors.positions.values()))


def _is_complete(table: StudyTable, inclusion: Inclusion) -> Mask:
    """Mark the rows of the whole file that have a value in each column that a row needs."""
    task, reader = table.task, inclusion.reader
    needed = [*table.columns, *table.predictors.positions]
    is_complete = np.ones(inclusion.file.rows, dtype=bool)
    for name in task.fixed_columns if task.keeps_incomplete else dict.fromkeys(needed):
        j = reader.catalogue.position_of(name)
        column = table.columns.get(name)
        is_complete &= ~reader.read(j, as_labels=bool(column and column.labels)).missing
    return is_complete
