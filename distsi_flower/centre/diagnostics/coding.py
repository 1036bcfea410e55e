"""These warnings say that sites write a column differently, or that its values are suspect."""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import TypeVar

from distsi_flower.design.agreed import Descriptions, Design
from distsi_flower.phrases import as_yaml, by_reason, listed, quoted
from distsi_flower.protocol.description import STEPS_PER_DOUBLING, Magnitude
from distsi_flower.spelling import fold, label_of
from distsi_flower.study import Study

from ..state import RunState

T = TypeVar("T")

# In the steps of a `Magnitude`. Twice the size is four steps, and rounding and chance may hide one
# of them in the centre and two in the spread.
_CENTRE_DIFFERS = 3
_SPREAD_DIFFERS = 2
_FAR_APART = 10
_BEYOND_THE_OTHERS = 4

_MAX_NAMED = 8
_WHOLE_NUMBER = re.compile(r"-?\d{1,15}")


def disagreements(
    study: Study, design: Design, descriptions: Descriptions, *, is_one_file: bool
) -> Iterator[str]:
    yield from _warn_of_outcome_codes(study, descriptions)
    yield from _warn_of_codes(design, descriptions, constant_columns(design, descriptions))
    # One file seldom has two units, so there a gap must be of twice the size beyond doubt.
    yield from _warn_of_units(descriptions, STEPS_PER_DOUBLING if is_one_file else _CENTRE_DIFFERS)


def constant_columns(design: Design, descriptions: Descriptions) -> list[str]:
    """Return the candidate columns that vary within no site."""
    each_sites = (
        {fold(name) for name, counts in each.levels.items() if len(counts) == 1}
        | set(map(fold, each.notices.get("constant", ())))
        for each in descriptions.values()
    )
    everywhere = set.intersection(*each_sites)
    return [c for c in dict.fromkeys(term.column for term in design.terms) if fold(c) in everywhere]


def warn_of_constants(state: RunState, rare: Collection[str]) -> Iterator[str]:
    """Say why some columns do not vary. Guards have removed the `rare` columns' few exceptions."""
    study, design, constant = state.study, state.design, state.constant_columns
    descriptions = {site: d for site, d in state.descriptions.items() if d.has_enough_rows}
    lost = {fold(level.column) for each in descriptions.values() for level in each.lost_levels}
    flat = [column for column, levels in design.levels.items() if len(levels) < 2]
    if emptied := [column for column in constant + flat if fold(column) in lost]:
        yield f"Dropping the incomplete rows has made {quoted(emptied)} constant."
    if guarded := [column for column in constant if column in rare and column not in emptied]:
        yield (
            f"Too few patients at any site differ from the rest in {quoted(guarded)}. The sites "
            "leave them out or mask them, so there is no effect to estimate. To keep those "
            "patients as they are, list each column under `exclude`."
        )
    # A column that describes the site may still change another's effect.
    modifiers = set(map(fold, study.built_from()["interactions"]))
    constant = [c for c in constant if c not in emptied + guarded and fold(c) not in modifiers]
    values = _values_by_site(design, descriptions) if constant else {}
    same = [c for c in constant if len(set(values.get(fold(c), {}).values())) == 1]
    same = [c for c in same if len(values[fold(c)]) == len(descriptions)]
    if same:
        is_all = all(
            each.rows_dropped == 0 and "rare_values" not in each.notices and not each.excluded
            for each in descriptions.values()
        )
        where = "everywhere" if is_all else "in the rows that the sites describe"
        yield (
            f"Constant {where}, so with no effect to estimate: {quoted(same)}. List each under "
            "`exclude`."
        )
    if by_site := [column for column in constant if column not in same]:
        yield (
            "Constant within each site, so that the sites' own intercepts carry any effect: "
            f"{quoted(by_site)}. List each under `exclude`."
        )


def warn_of_copies(descriptions: Descriptions) -> Iterator[str]:
    """Warn of columns that are equal at every site. At one small site, that may be chance."""
    first, *others = (each.copies for each in descriptions.values())
    sets = [set(map(fold, names)) for names in first]
    for own in others:
        sets = [both for s in sets for names in own if len(both := s & set(map(fold, names))) > 1]
    spellings = {fold(name): name for names in first for name in names}
    if sets:
        named = [" and ".join(repr(n) for key, n in spellings.items() if key in s) for s in sets]
        yield (
            f"These columns copy each other exactly: {listed(named, _MAX_NAMED)}. Their effects "
            "cannot be told apart, so keep one of each and list the others under `exclude`."
        )


def warn_of_far_values(descriptions: Descriptions) -> Iterator[str]:
    found = _by_column({site: each.far_values for site, each in descriptions.items()})
    for column, by_site in list(found.items())[:_MAX_NAMED]:
        values = [label_of(each) for each in sorted(set().union(*by_site.values()))]
        example = f"{{{as_yaml(column)}: [{', '.join(values)}]}}"
        yield (
            f"At {quoted(by_site)}, {column!r} has "
            + (f"the value {' and '.join(values)} repeated" if values else "a value")
            + " far from the rest, which is taken for a real one. If it stands for missing, "
            + (f"add `missing_values: {example}`." if values else "list it under `missing_values`.")
        )


def _warn_of_outcome_codes(study: Study, descriptions: Descriptions) -> Iterator[str]:
    by_site = {site: each.non_events for site, each in descriptions.items() if each.non_events}
    groups = by_reason({site: frozenset(map(fold, labels)) for site, labels in by_site.items()})
    are_codes = all(label.isdecimal() for labels in groups for label in labels)
    if are_codes and any(one.isdisjoint(other) for one, other in combinations(groups, 2)):
        yield (
            f"The sites code the outcome {study.outcome!r} differently. No event is "
            f"{_in_words(groups)}. One `event` holds for every site, so it may reverse the outcome "
            "at some. Make the codes alike with `recode`."
        )


def _warn_of_codes(
    design: Design, descriptions: Descriptions, constant: list[str]
) -> Iterator[str]:
    values = _values_by_site(design, descriptions)
    for column in dict.fromkeys(term.column for term in design.terms):
        groups = by_reason(values.get(fold(column), {}))
        if column not in constant and _are_other_codes(list(groups), column in design.levels):
            yield (
                f"The sites code {column!r} differently: {_in_words(groups)}. The codes are fitted "
                "as they stand. If they mean the same, ask the sites what each means, and make "
                f"them alike with a site's `recode`, as in `recode: {{{column}: {{OLD: NEW}}}}`."
            )


def _are_other_codes(groups: list[frozenset[str]], is_category: bool) -> bool:
    """Say whether the sites' values differ by more than levels that some happen to lack."""
    if len(groups) < 2 or frozenset().union(*groups) in groups:
        return False
    linked = set(groups[0])
    for _ in groups:
        linked.update(*(group for group in groups if linked & group))
    if is_category and any(linked.isdisjoint(group) for group in groups):
        return True
    # Where some site has only the value that all share, the others' second values are rare ones.
    if max(map(len, groups)) == 2 and frozenset.intersection(*groups) not in groups:
        return sum(len(group) == 2 for group in groups) > 1
    numbers = [sorted(map(int, g)) for g in groups if all(map(_WHOLE_NUMBER.fullmatch, g))]
    widest = [each for each in numbers if len(each) == max(map(len, groups))]
    return any(
        len({a - b for a, b in zip(one, other, strict=True)}) == 1
        for one, other in combinations(widest, 2)
    )


def _warn_of_units(descriptions: Descriptions, least: int) -> Iterator[str]:
    found = _by_column({site: each.magnitudes for site, each in descriptions.items()})
    reports = []
    for column, by_site in found.items():
        spreads = [spread for _, spread in by_site.values()]
        if max(spreads) - min(spreads) < _SPREAD_DIFFERS:
            continue
        # Each site is compared with the median one, so that many sites raise no more false alarms.
        usual = sorted(by_site, key=lambda site: _size(by_site[site]))[len(by_site) // 2]
        steps = {site: _steps_apart(by_site[site], by_site[usual], least) for site in by_site}
        # A column that differs much among the other sites too may differ more at one.
        usual_ones = [by_site[site] for site in steps if not steps[site]]
        if odd := [
            s for s in steps if abs(steps[s]) > _BEYOND_THE_OTHERS * _range(usual_ones, by_site[s])
        ]:
            ratios = [f"{2 ** (steps[s] / STEPS_PER_DOUBLING):.2g} times at {s!r}" for s in odd]
            reports.append(f"{column!r}, about {listed(ratios, 4)} what it is at {usual!r}")
    if reports:
        more = len(reports) - _MAX_NAMED
        yield (
            f"The sites may use different units for {'; '.join(reports[:_MAX_NAMED])}"
            f"{f'; and {more} more' if more > 0 else ''}. If so, convert them with a site's "
            "`multiply`, as in `multiply: {glucose: 0.0555}`."
        )


def _size(magnitude: Magnitude) -> int:
    centre, spread = magnitude
    return spread if centre is None else centre


def _range(magnitudes: list[Magnitude], like: Magnitude) -> int:
    """Return how far apart these sites lie, in a measure of size that they share with `like`.

    Of many sites, only the middle half count. One step may be rounding, and does not.
    """
    has_centres = all(centre is not None for centre, _ in (*magnitudes, like))
    sizes = sorted(_size(each) if has_centres else each[1] for each in magnitudes)
    return max(sizes[-1 - len(sizes) // 4] - sizes[len(sizes) // 4] - 1, 0)


def _steps_apart(one: Magnitude, other: Magnitude, least: int) -> int:
    """Return how far apart two sites' values are, or 0 if under `least` or within case mix.

    Other units change the centre and the spread by one factor. Case mix moves the centre too, but
    seldom by so much that the middle halves of the sites hardly overlap.
    """
    spread = one[1] - other[1]
    if one[0] is None or other[0] is None:
        return spread if abs(spread) >= _FAR_APART else 0
    centre = one[0] - other[0]
    if abs(centre) < least or spread * centre < _SPREAD_DIFFERS * abs(centre):
        return 0
    if abs(centre) - abs(spread) > _SPREAD_DIFFERS + abs(centre) / 4:
        return 0
    low, high, *spreads = (
        2 ** (s / STEPS_PER_DOUBLING) for s in (one[0], other[0], one[1], other[1])
    )
    return centre if abs(high - low) > sum(spreads) / 2 or abs(centre) >= _FAR_APART else 0


def _values_by_site(
    design: Design, descriptions: Descriptions
) -> dict[str, dict[str, frozenset[str]]]:
    """Return the levels or codes by folded column and by site, with one name for each level."""
    values: dict[str, dict[str, frozenset[str]]] = {}
    for site, each in descriptions.items():
        for name, codes in (*each.codes.items(), *each.levels.items()):
            if codes:
                values.setdefault(fold(name), {})[site] = frozenset(map(str, codes))
    for column, levels in design.levels.items():
        for site in values.get(fold(column), ()):
            names = (level.name for level in levels if site in level.sites)
            values[fold(column)][site] = frozenset(names)
    return values


def _by_column(by_site: Mapping[str, Mapping[str, T]]) -> dict[str, dict[str, T]]:
    spellings: dict[str, str] = {}
    found: dict[str, dict[str, T]] = {}
    for site, entries in by_site.items():
        for name, entry in entries.items():
            found.setdefault(spellings.setdefault(fold(name), name), {})[site] = entry
    return found


def _in_words(groups: Mapping[frozenset[str], list[str]]) -> str:
    phrases = [f"{quoted(sorted(values))} at {quoted(sites)}" for values, sites in groups.items()]
    return "; ".join(phrases[:4]) + ("; and otherwise elsewhere" if len(phrases) > 4 else "")
