"""This module says what the sites must count for a design, and restates it after the verdict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distsi_flower.protocol.cells import CountedColumn, CountsReply, Source
from distsi_flower.protocol.plan import Term
from distsi_flower.record import RareTerm
from distsi_flower.settings.term_keys import MISSING, OTHER, of_column
from distsi_flower.spelling import fold
from distsi_flower.study import Study

from .agreed import Descriptions, Design, Level
from .columns import missing_indicator, views
from .rare import Verdict

_ZERO_ONE = ("0",), ("1",)
_MUCH_OF_A_REFERENCE = 0.05


def columns_to_count(
    study: Study, design: Design, descriptions: Descriptions
) -> list[CountedColumn]:
    """Return each column of the design, and each category that has just one named level."""
    numbers = {t.column: t for t in design.terms if t.level is None and not (t.knots or t.factors)}
    offered = (name for each in descriptions.values() for name in each.columns)
    order = {key: k for k, key in enumerate(dict.fromkeys(map(fold, offered)))}
    names = sorted([*numbers, *design.references], key=lambda name: order.get(fold(name), 0))
    columns = []
    for name, at_sites in zip(names, views(names, descriptions), strict=True):
        spline = design.splines.get(name)
        if name in design.references:
            levels = tuple(tuple(level.spellings) for level in design.levels[name])
            columns.append(CountedColumn(name=name, levels=levels))
        elif not spline and all(e.levels is not None for e in at_sites.values() if e.observed):
            columns.append(CountedColumn(name=name, levels=_ZERO_ONE, is_zero_one=True))
        else:
            knots = spline.knots if spline else ()
            columns.append(CountedColumn(name=name, fill=numbers[name].fill, knots=knots))
    return columns


def preferred_references(
    study: Study, design: Design, columns: list[CountedColumn], totals: CountsReply | None
) -> dict[int, int]:
    """Return each category's reference: the design's, or by these `totals` the commonest level."""
    has_levels = [j for j, c in enumerate(columns) if c.levels or study.keeps_incomplete]
    rows = dict(zip(has_levels, totals.rows, strict=True)) if totals else {}
    found = {}
    for j, name in enumerate(column.name for column in columns):
        if name in design.references:
            names = [level.name for level in design.levels[name]]
            found[j] = names.index(design.references[name])
            if totals and of_column(study.reference, name) is None:
                found[j] = max(range(len(names)), key=rows[j].__getitem__)
    return found


def guarded_design(study: Study, described: Design, verdict: Verdict) -> Design:
    """Return the design that may be summed, from the one that the sites `described`."""
    layout, design, by_column = verdict.layout, Design(), {}
    for j, name in enumerate(column.name for column in layout.columns):
        if verdict.is_lost(source := Source("column", (j,))):
            design.rare.append(_lost(verdict, source))
        elif name in described.references:
            by_column[name] = _levels(study, described, design, verdict, j)
        else:
            by_column[name] = _numbers(study, described, design, verdict, j)
    pairs = []
    for source in dict.fromkeys(s for s in layout.tables.values() if s.kind == "interaction"):
        if verdict.is_lost(source):
            design.rare.append(_lost(verdict, source))
        else:
            pairs += study.interactions_named([_name(verdict, source)])
    design.add_terms(study, by_column, pairs)
    return design


def _levels(
    study: Study, described: Design, design: Design, verdict: Verdict, j: int
) -> list[Term]:
    name, merging, rows = verdict.layout.columns[j].name, verdict.mergings[j], verdict.rows[j]
    named, reference = described.levels[name], merging.reference[0]
    design.references[name] = named[reference].name
    missing = len(named) + 1

    def recorded(group: list[int]) -> int:
        return sum(rows[k] for k in group if k != missing)

    levels = [
        replace(level, rows=recorded(merging.reference if k == reference else [k]))
        for k, level in enumerate(named)
        if k == reference or k in merging.kept
    ]
    terms = [
        Term(column=name, level=named[k].name, keys=tuple(named[k].spellings))
        for k in sorted(merging.kept)
        if k < len(named)
    ]
    if merging.other:
        # A table may have a level of that very name.
        label = OTHER if all(fold(each.name) != OTHER for each in levels) else "(rare levels)"
        keys = [
            key for k, each in enumerate(named) if k not in merging.other for key in each.spellings
        ]
        if study.keeps_incomplete and missing not in merging.other:
            keys.append(study.level_key_of(name)(MISSING))
        terms.append(Term(column=name, level=label, keys=tuple(keys), is_the_rest=True))
        levels.append(Level(label, {}, recorded(merging.other), ()))
    design.levels[name] = levels
    design.rows_at[name] = {level.name: level.rows for level in levels}
    if any(rows[missing:]):
        design.rows_at[name][MISSING] = rows[missing]
    if missing in merging.kept:
        terms += missing_indicator(study, name, varies=bool(verdict.minority(j)[missing]))
    design.rare += _changes_to_levels(study, described, verdict, j, other=levels[-1].name)
    return terms


def _changes_to_levels(
    study: Study, described: Design, verdict: Verdict, j: int, other: str
) -> Iterator[RareTerm]:
    column, merging = verdict.layout.columns[j].name, verdict.mergings[j]
    names = dict(enumerate(level.name for level in described.levels[column]))
    unnamed, (reference, *with_reference) = len(names), merging.reference
    names[unnamed + 1] = MISSING
    stated = described.references[column]
    if of_column(study.reference, column) is not None and stated != names[reference]:
        yield RareTerm(column=column, what="reference", levels=[stated], joined=names[reference])
    # Those who are alone at their site say nothing of the reference.
    moved = int(verdict.minority(j)[with_reference].sum())
    share = round(moved / (moved + verdict.rows[j][reference]), 2)
    for merged, joined in ((merging.other, other), (with_reference, names[reference])):
        if merged:
            is_much = merged is with_reference and share >= _MUCH_OF_A_REFERENCE
            yield RareTerm(
                column=column,
                what="levels",
                levels=[names[k] for k in sorted(merged) if k in names],
                unnamed=unnamed in merged,
                joined=joined,
                share=share if is_much and moved >= verdict.min_total else 0,
                among=_names(verdict, merging.among),
            )


def _numbers(
    study: Study, described: Design, design: Design, verdict: Verdict, j: int
) -> list[Term]:
    column = verdict.layout.columns[j]
    name, rows = column.name, verdict.rows.get(j, ())
    terms = [term for term in described.terms if term.column == name and term.level is None]
    if verdict.is_lost(curve := Source("curve", (j,))):
        design.rare.append(_lost(verdict, curve))
        terms = terms[:1]
    elif column.knots:
        design.splines[name] = described.splines[name]
    design.rows_at[name] = {"1": rows[1]} if column.levels else {}
    if not (study.keeps_incomplete and rows[-1]):
        return [term.model_copy(update={"fill": 0.0}) for term in terms]
    design.rows_at[name][MISSING], merging = rows[-1], verdict.mergings[j]
    if len(merging.reference) == 1:
        return terms + missing_indicator(study, name, varies=bool(verdict.minority(j)[-1]))
    among = _names(verdict, merging.among)
    design.rare.append(RareTerm(column=name, what="missing", among=among))
    if not column.levels:
        return terms
    fill = study.scale_of(name).apply(np.array(float(merging.reference[0]))).item()
    return [term.model_copy(update={"fill": fill}) for term in terms]


def _lost(verdict: Verdict, source: Source) -> RareTerm:
    among = _names(verdict, verdict.lost.get(source, []))
    return RareTerm(column=_name(verdict, source), what=source.kind, among=among)


def _names(verdict: Verdict, sources: list[Source]) -> list[str]:
    return list(dict.fromkeys(_name(verdict, source) for source in sources))


def _name(verdict: Verdict, source: Source) -> str:
    return ":".join(verdict.layout.columns[j].name for j in source.columns)
