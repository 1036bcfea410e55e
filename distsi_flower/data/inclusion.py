"""A study's `where` chooses which rows of a site's file take part."""

from dataclasses import dataclass

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.settings.term_keys import Condition
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Mask

from .columns import ColumnReader, raise_faults
from .patterns import PROGRAM_MARKERS, yes_no_groups
from .raw import RawTable


@dataclass(frozen=True)
class Verdicts:
    """Verdicts say which rows meet one condition. `matches` has the rows at each listed level."""

    is_met: Mask
    is_unknown: Mask
    matches: dict[str, Mask]


class Inclusion:
    """An Inclusion marks in `is_kept` the rows of the `file` that meet all the `conditions`.

    A row fails a condition whose column it lacks.
    """

    def __init__(self, file: RawTable, task: Task, policy: Policy) -> None:
        self.file, self.reader = file, ColumnReader(file, task, policy)
        self.conditions = {name: self._test(name, each) for name, each in task.where.items()}
        self.is_kept: Mask = np.all([each.is_met for each in self.conditions.values()], axis=0)

    def _test(self, name: str, condition: Condition) -> Verdicts:
        if fold(name) == fold(self.reader.task.cluster or ""):
            raise InputError(
                f"`where` names {name!r}, which identifies patients. Use another column."
            )
        j = self.reader.catalogue.find(name, "where")
        is_met, is_unknown = np.ones(self.file.rows, bool), np.zeros(self.file.rows, bool)
        matches: dict[str, Mask] = {}
        if condition.is_range:
            is_met, is_unknown = self._in_range(name, j, condition)
        if condition.only or condition.without:
            matches, is_blank = self._at_levels(name, j, condition.only + condition.without)
            is_unknown |= is_blank
            if condition.only:
                is_met &= np.any([matches[level] for level in condition.only], axis=0)
            for level in condition.without:
                is_met &= ~matches[level]
        return Verdicts(is_met & ~is_unknown, is_unknown, matches)

    def _in_range(self, name: str, j: int, condition: Condition) -> tuple[Mask, Mask]:
        column = self.reader.read(j, as_labels=False)
        raise_faults({name: column})
        if column.labels:
            raise InputError(
                f"`where` gives `min` or `max` for {name!r}, which holds text or dates. List its "
                "levels, or use a column of numbers."
            )
        low = -np.inf if condition.min is None else condition.min
        high = np.inf if condition.max is None else condition.max
        # So that a bound of 0.3 holds 0.3 as single precision, or `multiply`, has rounded it.
        if not low.is_integer() or j in self.file.unscaled:
            low -= 1e-7 * abs(low)
        if not high.is_integer() or j in self.file.unscaled:
            high += 1e-7 * abs(high)
        values = self.file.numbers[:, j]
        return (low <= values) & (values <= high), column.missing.copy()

    def _at_levels(
        self, name: str, j: int, levels: tuple[str, ...]
    ) -> tuple[dict[str, Mask], Mask]:
        """Mark the rows at each level, in any spelling of yes and no, and those with no level."""
        column = self.reader.read(j, as_labels=True)
        raise_faults({name: column})
        assert column.labels
        key = self.reader.task.level_key_of(name)
        known = column.labels.dropping(PROGRAM_MARKERS - set(map(fold, levels)))
        keys = list(map(key, known.labels))
        synonyms = yes_no_groups([keys, list(map(key, levels))])
        matches = {}
        for level in levels:
            wanted = next((words for words in synonyms if key(level) in words), (key(level),))
            matches[level] = known.where([each in wanted for each in keys])
            if not matches[level].any():
                matches[level] = self.file.coded_as(j, [level])
        return matches, known.codes < 0


def too_few_included(task: Task, policy: Policy) -> InputError:
    """Return one error for no rows kept and for a few, so that a study cannot learn which."""
    return InputError(
        f"`where` keeps none of its patients, or under {policy.min_patients}. Check how the site "
        f"writes {quoted(task.where)}, and in what units. If it has no such patients, take it out "
        "of `sites`."
    )
