"""A study finds its columns, and reads each as numbers or labels, with its gaps and faults."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from distsi_flower.errors import DataError, InputError
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.protocol.description import Notice
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import LevelKey, fold, label_of, level_key
from distsi_flower.stats.arrays import Floats, Mask

from . import patterns
from .patterns import MARKERS, NO, PROGRAM_MARKERS, YES
from .raw import Labels, RawTable, StorageFault

Fault = Literal[
    "stray", "ambiguous", "units", "huge", "twice", "multiplied", "respelled", StorageFault
]

LARGEST_NUMBER = 1e100
_EXAMPLES = 5
_OUTCOME_KEYS = ("outcome", "time", "entry")


@dataclass
class Column:
    """A Column holds numbers unless it has `labels`. The `evidence` for a `fault` quotes cells."""

    missing: Mask
    labels: Labels | None = None
    notices: list[Notice] = field(default_factory=list)
    fault: Fault | None = None
    evidence: str = ""


def _interpret(numbers: Floats, texts: Labels | None, key: LevelKey, *, as_labels: bool) -> Column:
    if as_labels:
        return _labelled(numbers, texts, key)
    no_number = np.isnan(numbers)
    if np.any(huge := np.abs(numbers) > LARGEST_NUMBER):
        return Column(no_number, fault="huge", evidence=f"row {huge.argmax() + 1}")
    if texts is None or not texts.labels:
        return Column(no_number)
    words = texts.dropping(PROGRAM_MARKERS)
    if not words.labels:
        return Column(no_number, notices=["read_as_missing"])
    if fault := _why_not_labels(words, numbers=int(np.sum(~no_number))):
        return Column(no_number, fault=fault, evidence=_examples(words))
    return _labelled(numbers, texts, key)


def labels_of(
    numbers: Floats, texts: Labels | None, key: LevelKey = level_key
) -> tuple[Labels, list[Notice]]:
    """Return a label for each level, in its commonest spelling, and notices of what was merged."""
    codes = np.full(len(numbers), -1, dtype=np.int32) if texts is None else texts.codes.copy()
    spellings = list(texts.labels if texts else ())
    if (is_number := ~np.isnan(numbers)).any():
        values, positions = np.unique(numbers[is_number], return_inverse=True)
        codes[is_number] = len(spellings) + positions
        spellings += map(label_of, values.tolist())
    counts = Labels(codes, tuple(spellings)).counts().tolist()
    levels: dict[str, tuple[int, str]] = {}
    recode = np.full(len(spellings) + 1, -1, dtype=np.int32)
    merged: set[Notice] = set()
    for i in sorted(range(len(spellings)), key=lambda i: (-counts[i], spellings[i])):
        if counts[i]:
            recode[i], label = levels.setdefault(key(spellings[i]), (len(levels), spellings[i]))
            if label == spellings[i]:
                continue
            if fold(label) != fold(spellings[i]):
                merged.add("merged_numerals")
            elif _differ_in_case(label, spellings[i]):
                merged.add("merged_case")
    return Labels(recode[codes], tuple(label for _, label in levels.values())), sorted(merged)


def labels_named(table: RawTable, name: str) -> Labels:
    """Return the labels of the first column that has this name."""
    j = list(map(fold, table.names)).index(fold(name))
    return labels_of(table.numbers[:, j], table.texts.get(j))[0]


def holds(numbers: Floats, code: str) -> Mask:
    """Mark the rows whose number is this code."""
    try:
        value = float(code)
    except ValueError:
        return np.zeros(len(numbers), dtype=bool)
    # Stata and Parquet may hold -9.9 in single precision.
    single = value if value.is_integer() or abs(value) > 1e30 else float(np.float32(value))
    return np.asarray((numbers == value) | (numbers == single))


def _differ_in_case(label: str, other: str) -> bool:
    """Say whether two labels of one level differ in case, unless they are yes or no."""
    cases = ([c.isupper() for c in each if c.isalpha()] for each in (label, other))
    return next(cases) != next(cases) and fold(label) not in (*YES[:2], *NO[:2])


def _labelled(numbers: Floats, texts: Labels | None, key: LevelKey) -> Column:
    labels, notices = labels_of(numbers, texts, key)
    if any(fold(label) in MARKERS for label in labels.labels[:1000]):
        notices.append("marker_as_level")
    return Column(labels.codes < 0, labels, notices)


def _why_not_labels(words: Labels, *, numbers: int) -> Fault | None:
    if patterns.are_dates(words.labels) and numbers < np.sum(words.codes >= 0):
        return None
    if any(map(patterns.is_numeral, words.labels[:1000])) and (
        numbers or all(map(patterns.is_numeral, words.labels[:3]))
    ):
        return "ambiguous"
    if patterns.are_amounts(words.labels):
        return "units"
    # Identifiers and free text may hold a few numbers by chance.
    return "stray" if numbers and len(words.labels) < max(numbers, 10) else None


def _examples(texts: Labels) -> str:
    return ", ".join(
        f"{label[:60]!r} (row {np.argmax(texts.codes == code) + 1})"
        for code, label in enumerate(texts.labels[:_EXAMPLES])
    )


class Catalogue:
    """A Catalogue lists the columns that the policy allows. To the study, no other column exists.

    `positions` and `repeated` go by `fold`.
    """

    def __init__(self, table: RawTable, policy: Policy) -> None:
        self._names = table.names
        self._allowed = None if policy.columns is None else set(map(fold, policy.columns))
        outcomes = policy.columns if policy.outcomes is None else policy.outcomes
        self._outcomes = None if outcomes is None else set(map(fold, outcomes))
        keys = list(map(fold, table.names))
        self._all = {key: j for j, key in enumerate(keys) if key}
        self.positions = self._among(self._allowed)
        self.repeated = {key for key, count in Counter(keys).items() if count > 1}

    def find(self, name: str, key: str) -> int:
        """Return the position of a column that the study names under `key`."""
        allowed = self._outcomes if key in _OUTCOME_KEYS else self._allowed
        if allowed is not None and fold(name) not in allowed:
            raise InputError(
                f"The site's policy does not allow {name!r} under `{key}`. Change `{key}`, or ask "
                "the site's data manager."
            )
        if fold(name) not in self._all:
            near = suggestion(name, (self._names[j] for j in self._among(allowed).values()))
            remedy = "" if near else " If the file's header was misjudged, state `header_row`."
            raise DataError(
                f"There is no column {name!r}, which `{key}` names.{near} Correct `{key}`, or give "
                f"the site's own name for it under `rename`.{remedy}",
                detail=f"The columns are {list(self._names[:200])}.",
            )
        return self._all[fold(name)]

    def position_of(self, name: str) -> int:
        """Return the position of a column that `find` has accepted already."""
        return self._all[fold(name)]

    def _among(self, allowed: set[str] | None) -> dict[str, int]:
        return {key: j for key, j in self._all.items() if allowed is None or key in allowed}


class ColumnReader:
    """A ColumnReader reads the columns of a `table` for one `task`, under the site's `policy`."""

    def __init__(self, table: RawTable, task: Task, policy: Policy) -> None:
        self.table, self.task, self.policy = table, task, policy
        self.catalogue = Catalogue(table, policy)
        self._markers = task.missing_markers()

    def numbers(self, name: str) -> Floats:
        """Return the numbers of a column that the catalogue has found."""
        return self.table.numbers[:, self.catalogue.position_of(name)]

    def read(self, j: int, *, as_labels: bool) -> Column:
        table, key = self.table, fold(self.table.names[j])
        if key in self.catalogue.repeated:
            return Column(np.zeros(table.rows, dtype=bool), fault="twice", evidence="it repeats")
        if fault := table.faults.get(j):
            evidence = "see its last row" if fault == "total" else "the file lacks its values"
            return Column(~table.is_filled(j), fault=fault, evidence=evidence)
        if j in table.respelled and key in map(fold, self.task.exact_levels):
            return Column(~table.is_filled(j), fault="respelled", evidence="see its `recode`")
        markers = self._markers[None] + self._markers.get(key, ())
        # Markers stand for what the file holds: a number before `multiply`, or a label's code.
        numbers, texts = table.unscaled.get(j, table.numbers[:, j]), table.texts.get(j)
        if texts and j in table.codes:
            texts = texts.without(table.coded_as(j, markers))
        for marker in markers:
            numbers = np.where(holds(numbers, marker), np.nan, numbers)
        level = self.task.level_key_of(key)
        if texts and markers:
            missing = set(map(level, markers))
            texts = texts.only([level(label) not in missing for label in texts.labels])
        column = _interpret(numbers, texts, level, as_labels=as_labels)
        if column.labels and j in table.unscaled:
            return Column(column.missing, fault="multiplied", evidence=quoted(column.labels.labels))
        return column

    def marked(self, j: int, marker: str) -> Mask:
        """Mark the rows of a column that one of the study's `missing_values` matches."""
        table, key = self.table, self.task.level_key_of(self.table.names[j])
        numbers = table.unscaled.get(j, table.numbers[:, j])
        rows = holds(numbers, marker) | table.coded_as(j, [marker])
        if texts := table.texts.get(j):
            rows |= texts.where([key(label) == key(marker) for label in texts.labels])
        return rows

    def measurements(self) -> list[bool]:
        """Say for each column whether it is complete measurements that need no further check.

        Most columns are, and one pass over all of them is far quicker than one pass over each.
        """
        numbers = self.table.numbers
        if self._markers[None] or not len(numbers):
            return [False] * len(self.table.names)
        is_plain = np.vecdot(numbers.T, numbers.T) <= LARGEST_NUMBER**2
        is_plain[is_plain] = np.any(numbers[:8, is_plain] % 1 != 0, axis=0)
        special = self._markers.keys() | self.catalogue.repeated
        return [
            plain and fold(name) not in special
            for plain, name in zip(is_plain.tolist(), self.table.names, strict=True)
        ]


IF_NO_SUMMARY = (
    "If it is a patient after all, put `summary_rows: none` beside the site's `file`, or for a "
    'DataFrame add the argument `summary_rows="none"`.'
)

_CAUSES: dict[Fault, str] = {
    # The column is not named, since the word may be a patient's value.
    "total": f"The last row looks like a total, by a word in it. Remove it. {IF_NO_SUMMARY}",
    "stray": (
        "There are both numbers and text in {}. List text that stands for a missing value under "
        "`missing_values`, and replace limits such as <5 with numbers. If the values are codes, "
        "list the column under `categorical`."
    ),
    "ambiguous": (
        "The numbers in {} are ambiguous: a comma or point could mark thousands or decimals. State "
        'the decimal mark. With `{{file: data.csv, decimal: ","}}`, 1.250 is over a thousand and '
        '1,250 is one and a quarter. With `{{file: data.csv, decimal: "."}}`, 1,250 is over a '
        "thousand and 1.250 is one and a quarter. A file must use one mark throughout."
    ),
    "units": (
        "The numbers in {} carry a unit or a mark, as in 5%, 70 kg or (3). Export plain numbers, "
        "or list the column under `categorical`."
    ),
    "huge": f"There is a value in {{}} that is infinite or over {LARGEST_NUMBER:g}. Correct it.",
    "twice": (
        "More than one column is called {}, but for case or spacing. Rename one in the file, or "
        "list the name under `exclude`."
    ),
    "multiplied": (
        "`multiply` names {}, which holds text or categories, and not amounts. Remove it from "
        "`multiply`, or give each label a number under `recode`."
    ),
    "respelled": (
        "`recode` also matches another spelling of one of its codes in {}, which is under "
        "`exact_levels`. List every spelling under `recode`, even one that is to stay as it is."
    ),
    "rounded": (
        "The codes in {} are too long for the kind of number that the file stores, so their last "
        "digits are lost, and different codes may have become one. Export the column again from "
        "its source, as text."
    ),
    "uncomputed": (
        "The cells of {} hold formulas whose values were never computed. Open the workbook in a "
        "spreadsheet program, recalculate it and save it."
    ),
    "merged": (
        "There are merged cells in {}, and only the first of each holds a value. Unmerge them and "
        "fill in every row."
    ),
}


def raise_faults(columns: Mapping[str, Column]) -> None:
    faulty = {name: column for name, column in columns.items() if column.fault}
    causes = [
        cause.format(quoted(names))
        for fault, cause in _CAUSES.items()
        if (names := [name for name in faulty if faulty[name].fault == fault])
    ]
    if causes:
        details = (f"\nColumn {name!r}: {column.evidence}." for name, column in faulty.items())
        raise DataError(" ".join(causes), detail="Rows count from the header." + "".join(details))
