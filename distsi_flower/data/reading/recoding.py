"""A site's `recode` and `multiply` are applied to its table once the columns have their names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distsi_flower.errors import DataError, InputError
from distsi_flower.phrases import suggestion
from distsi_flower.settings.files import DataFile
from distsi_flower.spelling import fold, label_of, level_key
from distsi_flower.stats.arrays import Floats, Indices

from ..columns import holds
from ..patterns import is_long_code, yes_no_groups
from ..raw import Labels, RawTable
from .numerals import Notation


def columns_of_long_codes(options: DataFile) -> set[str]:
    """Return the folded names of columns whose codes `recode` can tell apart only as text."""
    return {fold(name) for name, codes in options.recode.items() if any(map(is_long_code, codes))}


def recoded(table: RawTable, options: DataFile, as_text: Collection[str]) -> RawTable:
    """Apply `recode` and then `multiply`. The table's numbers may change in place."""
    if not options.recode and not options.multiply:
        return table
    table = replace(table, numbers=np.require(table.numbers, requirements="W"))
    for j, name in _positions(table, options.recode, "recode", options).items():
        table = _recode(table, j, options.recode[name], is_text=fold(name) in as_text)
    unscaled = {}
    for j, name in _positions(table, options.multiply, "multiply", options).items():
        unscaled[j] = table.numbers[:, j].copy()
        with np.errstate(over="ignore"):
            table.numbers[:, j] *= options.multiply[name]
    return replace(table, unscaled=unscaled)


def _positions(
    table: RawTable, names: Collection[str], key: str, options: DataFile
) -> dict[int, str]:
    wanted = {fold(name): name for name in names}
    keys = list(map(fold, table.names))
    if absent := sorted(wanted.keys() - keys):
        name = wanted[absent[0]]
        if new := [new for old, new in options.rename.items() if fold(old) == absent[0]]:
            raise InputError(
                f"`{key}` names {name!r}, which `rename` calls {new[0]!r}. Use the new name."
            )
        # The site's policy may hide its other columns, so only its log names them.
        raise DataError(
            f"`{key}` names {name!r}, but the file has no such column. Correct it.",
            detail=f"The columns are {list(table.names[:200])}.{suggestion(name, table.names)}",
        )
    return {j: wanted[each] for j, each in enumerate(keys) if each in wanted}


def _recode(table: RawTable, j: int, new: Mapping[str, str | None], *, is_text: bool) -> RawTable:
    numbers = table.numbers[:, j]
    texts = table.texts.get(j, Labels(np.full(table.rows, -1, dtype=np.int32), ()))
    matches = _match_cells(list(new), numbers, texts, table.codes.get(j))
    if "" in new:
        matches[~table.is_filled(j)] = list(new).index("")
    is_recoded = matches >= 0

    if j not in table.codes and not new.keys() >= set(texts.on(is_recoded).present().labels):
        table = replace(table, respelled=table.respelled | {j})

    values = [value or "" for value in new.values()]
    amounts = Notation().parse(pa.array(values, pa.string()))
    is_amount = ~np.isnan(amounts) & [not (is_text or is_long_code(value)) for value in values]
    numbers[is_recoded] = np.where(is_amount, amounts, np.nan)[matches[is_recoded]]
    words = ["" if skip else value for value, skip in zip(values, is_amount, strict=True)]
    labels = tuple(dict.fromkeys(filter(None, [*texts.labels, *words])))
    positions = {label: i for i, label in enumerate(labels)}
    codes = np.array([positions.get(word, -1) for word in words], dtype=np.int32)
    texts = Labels(np.where(is_recoded, codes[matches], texts.codes), labels).present()

    if j in table.codes:
        table = replace(table, codes=table.codes | {j: table.codes[j].without(is_recoded)})
    if _matched(matches) < len(new):
        table = replace(table, unmatched=table.unmatched | {j})
    filled = {i: each for i, each in (table.texts | {j: texts}).items() if each.labels}
    return replace(table, texts=filled)


def _match_cells(old: list[str], numbers: Floats, texts: Labels, hidden: Labels | None) -> Indices:
    """Return for each row the position in `old` of the code that it holds, or -1.

    `hidden` are the codes behind the column's value labels.
    """
    matches = _match_labels(old, texts)
    for i, code in enumerate(old):
        matches[holds(numbers, code)] = i
    if hidden:
        # A label may read like another label's code, so the reading that fits better comes first.
        by_code = np.where(hidden.codes >= 0, _match_labels(old, hidden), matches)
        first, second = sorted([matches, by_code], key=_matched, reverse=True)
        matches = np.where(first >= 0, first, second)
        matches[(first < 0) & np.isin(second, first)] = -1

    # Three numbers are enough to show whether there is any but 0 and 1.
    present = [*texts.labels, *map(label_of, np.unique(numbers[~np.isnan(numbers)])[:3].tolist())]
    keys = list(map(level_key, old))
    for group in yes_no_groups([set(map(level_key, present)), keys]):
        if listed := [i for i, key in enumerate(keys) if key in group]:
            is_synonym = texts.where([level_key(label) in group for label in texts.labels])
            for word in group:
                is_synonym |= holds(numbers, word)
            matches[is_synonym & (matches < 0)] = listed[0]
    return matches


def _match_labels(old: Sequence[str], labels: Labels) -> Indices:
    """Match each row's label to a code in `old`, preferring one that is spelled just as it is."""
    as_written = {code: i for i, code in enumerate(old)}
    by_key = {level_key(code): i for i, code in enumerate(old)}
    found = [as_written.get(label, by_key.get(level_key(label), -1)) for label in labels.labels]
    return np.array([*found, -1])[labels.codes]


def _matched(matches: Indices) -> int:
    return len(np.unique(matches[matches >= 0]))
