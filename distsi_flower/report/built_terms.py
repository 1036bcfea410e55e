"""These words explain a study's criteria, transforms, splines, interactions and filling."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from distsi_flower.phrases import joined
from distsi_flower.record import Coefficient, ResultsRecord
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.term_keys import MISSING, of_column
from distsi_flower.spelling import fold


def number_text(value: float) -> str:
    """Write a knot, or another value of a column."""
    return np.format_float_positional(value, 6, fractional=False, trim="-")


def knots_text(knots: Sequence[float]) -> str:
    return joined(list(map(number_text, knots)))


def outcome_label(task: Task) -> str:
    return task.scale_of(task.outcome).label(task.outcome)


def pair_of(task: Task, column: str) -> tuple[str, ...]:
    """Return the two columns that the interaction of this name multiplies, if it names one."""
    return next(iter(task.interactions_named([column])), ())


def is_part_of_a_curve(record: ResultsRecord, row: Coefficient) -> bool:
    """Say whether the term is a spline's, or a product with one, and so means little alone."""
    column = row.column or row.term
    columns = pair_of(record.study, column) or (column,)
    is_curved = any(of_column(record.knots, each) for each in columns)
    return is_curved and row.term != f"{column}={MISSING}"


def held_at(record: ResultsRecord, column: str) -> str:
    """Name the patients for whom a main effect holds, as in "sex = F", if it has an interaction."""
    others = [
        other
        for pair in _pairs_in_model(record)
        for own, other in (pair, pair[::-1])
        if fold(own) == fold(column)
    ]
    return joined([_at_zero(record, other) for other in others])


def _at_zero(record: ResultsRecord, column: str) -> str:
    if (reference := of_column(record.references, column)) is not None:
        return f"{column} = {reference}"
    scale, knots = record.study.scale_of(column), of_column(record.knots, column)
    is_local = fold(column) in map(fold, record.local_splines)
    if knots and not is_local and scale.apply(np.array(knots[0])) < 0:
        return f"each term of {column} = 0"
    return f"{column} = {number_text(scale.undo(np.array(0.0)).item())}"


def _columns_in_model(record: ResultsRecord) -> list[str]:
    return list(dict.fromkeys(row.column or row.term for row in record.coefficients))


def _pairs_in_model(record: ResultsRecord) -> list[tuple[str, ...]]:
    return [pair for c in _columns_in_model(record) if (pair := pair_of(record.study, c))]


def notes(record: ResultsRecord) -> Iterator[str]:
    """Say how to read the built terms that are in the table."""
    study, columns = record.study, _columns_in_model(record)
    if steps := [
        f"The term {label} is the effect of {_step(study, column)}."
        for column in columns
        if column not in record.knots and (label := study.scale_of(column).label(column)) != column
    ]:
        yield " ".join(steps)
    if any(column in record.knots for column in columns):
        yield (
            "A spline's single coefficients mean little: read its curve, in the report. Its "
            "overall p-value tests for any effect, and not for a bend."
        )
    if undrawn := [c for c in columns if c in record.knots and c not in record.curves]:
        yield f"No curve is drawn for {joined(undrawn)}, since terms of it have no estimate."
    if pairs := _pairs_in_model(record):
        yield _on_interactions(record, list(dict.fromkeys(chain(*pairs))))
    if study.keeps_incomplete:
        yield (
            "Rows that lack a predictor were kept. A column's effect is that among the patients "
            "who have it. The other effects are adjusted for it in those patients, and only for "
            "its being missing in the rest. This is no cure for confounding by the missing values: "
            "the intervals hold for this model, and not for the one that complete data would give."
        )


def _on_interactions(record: ResultsRecord, columns: list[str]) -> str:
    curved = [c for c in columns if of_column(record.knots, c)]
    numbers = [c for c in columns if c not in curved and of_column(record.references, c) is None]
    change = f"multiply its {record.ratio} by" if record.ratio else "add to its effect"
    note = 'A column in an interaction has its effect shown for the patients named after "at".'
    if len(curved) < len(columns):
        moves = {"another level": len(curved + numbers) < len(columns), "each step": bool(numbers)}
        note += (
            f" For {' or '.join(filter(moves.get, moves))} of the other column, {change} that of "
            "the term that joins the two with a colon."
        )
    if numbers:
        note += f" A step is {', or '.join(_step(record.study, c) for c in numbers)}."
    if curved:
        note += f" The change along {joined(curved)} is a curve, which no single term gives."
    return note


def _step(task: Task, column: str) -> str:
    """Say what one unit of a column's term stands for."""
    scale = task.scale_of(column)
    if scale.transform in ("log", "log1p") and scale.per < math.log(1e6):
        multiplied = column if scale.transform == "log" else f"{column} + 1"
        return f"multiplying {multiplied} by {math.exp(scale.per):.4g}"
    return f"{number_text(scale.per)} more in {scale._replace(per=1).label(column)}"


def criteria_sentences(task: Task) -> list[str]:
    if not task.where:
        return []
    criteria = "; ".join(each.in_words(column) for column, each in task.where.items())
    these = "these criteria" if len(task.where) > 1 else "this criterion"
    return [f"Records were eligible if they were known to meet {these}: {criteria}."]


def scale_sentences(task: Task) -> list[str]:
    built = task.built_from()
    columns = {fold(column): column for column in (*built["transform"], *built["per"])}
    labels = [f"{c} as {task.scale_of(c).label(c)}" for c in columns.values()]
    return [f"We entered {joined(labels)}."] if labels else []


def term_sentences(record: ResultsRecord) -> Iterator[str]:
    """Say how the candidate terms were built, for the methods paragraph."""
    study = record.study
    yield from scale_sentences(study)
    for column, knots in record.knots.items():
        is_placed = isinstance(of_column(study.splines, column), int)
        yield (
            f"The effect of {column} was a restricted cubic spline with knots at "
            + knots_text(knots)
            + (", placed from the sites' coarse quantiles." if is_placed else ".")
        )
    if record.local_splines:
        yield (
            f"The terms for {joined(record.local_splines)} each bent over three knots alone, which "
            "gives the same curves as the usual terms, and suits a skewed column."
        )
    lost = study.interactions_named(each.column for each in record.rare_terms)
    if pairs := [" with ".join(pair) for pair in study.interactions if pair not in lost]:
        yield (
            f"The candidates included the interaction of {' and that of '.join(pairs)}. An "
            "interaction entered only with both its main effects."
        )
    if study.keeps_incomplete:
        fills = [f"{column} {number_text(value)}" for column, value in record.fills.items()]
        yield (
            "Missing predictors were handled by the missing-indicator method: a missing category "
            "was a level of its own, and a missing number took one fixed value"
            + (f" ({', '.join(fills)})" if fills else "")
            + " with an indicator. This does not remove confounding by the missing values."
        )
