"""This module builds the terms for numbers and missing cells, with their scale, knots and fill."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.phrases import as_yaml, listed, quoted
from distsi_flower.protocol.description import TableDescription
from distsi_flower.protocol.plan import Term
from distsi_flower.settings.term_keys import MISSING, of_column
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.bases import (
    KNOT_QUANTILES,
    TRANSFORMS,
    needs_local_terms,
    place_knots,
    weighted_quantiles,
)
from distsi_flower.study import Study

# In interquartile ranges above the median.
_LONG_TAIL = 8


class ColumnView(NamedTuple):
    """A ColumnView is one site's description of a column. `observed` and `missing` count rows.

    If the site `keeps_counts` for a mask, each count is only a weight, and any cell may be missing.
    """

    observed: int
    missing: int
    levels: Mapping[str, int] | None
    is_category: bool
    quantiles: tuple[float, ...] = ()
    codes: tuple[int, ...] = ()
    rough_median: float | None = None
    is_skewed: bool = False
    keeps_counts: bool = False


class Spline(NamedTuple):
    """A Spline has its knots, and the middle and ends of its column, on the study's scale."""

    knots: tuple[float, ...]
    low: float
    median: float
    high: float


def views(
    columns: Sequence[str], descriptions: Mapping[str, TableDescription]
) -> Iterator[dict[str, ColumnView]]:
    """Yield each column's view at each site. At a site that lacks it, every row is missing."""
    by_site = {site: _views(each) for site, each in descriptions.items()}
    absent = {s: ColumnView(0, _rows(d), None, False) for s, d in descriptions.items()}
    for key in map(fold, columns):
        yield {site: own.get(key, absent[site]) for site, own in by_site.items()}


def _rows(table: TableDescription) -> int:
    return 1 if table.keeps_counts else table.rows or 0


def _views(table: TableDescription) -> dict[str, ColumnView]:
    rows = _rows(table)
    plain = ColumnView(rows, 0, None, False, keeps_counts=table.keeps_counts)
    found = dict.fromkeys(map(fold, table.columns), plain)
    described = table.levels, table.filled, table.quantiles, table.rough_medians, table.codes
    for name in set().union(*described):
        missing, levels = table.filled.get(name, 0), table.levels.get(name)
        is_category = levels is not None and name not in table.zero_one
        found[fold(name)] = ColumnView(
            table.quantile_rows.get(name, rows - missing),
            missing,
            None if levels is None else {label: count or 1 for label, count in levels.items()},
            is_category,
            table.quantiles.get(name, ()),
            table.codes.get(name, ()),
            table.rough_medians.get(name),
            name in table.skewed_splines,
            table.keeps_counts,
        )
    return found


def number_terms(
    study: Study, column: str, at_sites: Mapping[str, ColumnView], *, may_be_local: bool
) -> tuple[list[Term], Spline | None]:
    """Return a column's terms and any spline, whose terms are local if needed and allowed."""
    if not (study.keeps_incomplete or study.transform or study.per or study.splines):
        return [Term(column=column)], None
    label = study.scale_of(column).label(column)
    may_lack = any(each.missing or each.keeps_counts for each in at_sites.values())
    fill = median_of(at_sites) if study.keeps_incomplete and may_lack else None
    term = Term(column=column, label="" if label == column else label, fill=fill or 0.0)
    if not (given := of_column(study.splines, column)):
        return [term], None
    if isinstance(given, int):
        knots = _placed(column, given, at_sites)
    else:
        knots = _checked(study, column, given, at_sites)
    pooled = _pooled_quantiles(at_sites, [0.02, 0.5, 0.98])
    low, middle, high = pooled or np.quantile(knots, [0, 0.5, 1])
    is_local = (
        may_be_local
        and (
            any(each.is_skewed for each in at_sites.values())
            # The sites judged by their own knots, which are unlike these if the sites differ.
            or needs_local_terms(np.linspace(knots[:-1], knots[1:], 15).ravel(), knots)
        )
    )
    bent = term.model_copy(update={"knots": knots, "is_local": is_local})
    bends = [bent.model_copy(update={"knot": k}) for k in range(len(knots) - 2)]
    return [term, *bends], Spline(knots, min(low, knots[0]), middle, max(high, knots[-1]))


def median_of(at_sites: Mapping[str, ColumnView]) -> float | None:
    """Return a value near the column's median, or None if no site has the patients to give one."""
    if not any(each.quantiles for each in at_sites.values()):
        at_sites = {
            site: each._replace(quantiles=(each.rough_median,))
            for site, each in at_sites.items()
            if each.rough_median is not None
        }
    return next(iter(_pooled_quantiles(at_sites, [0.5])), None)


def has_long_tail(at_sites: Mapping[str, ColumnView]) -> bool:
    """Say whether a non-negative column reaches as far as a log-normal one of log SD 1.6."""
    if not (quantiles := _pooled_quantiles(at_sites, [0, 0.25, 0.5, 0.75, 0.97])):
        return False
    least, low, median, high, top = quantiles
    return least >= 0 and high > median > 0 and top - median > _LONG_TAIL * (high - low)


def missing_terms(study: Study, column: str, at_sites: Mapping[str, ColumnView]) -> list[Term]:
    """Return the indicator of missing cells, unless the sites' intercepts absorb them all."""
    lacking = [each for each in at_sites.values() if each.missing]
    varies = any(each.observed for each in lacking)
    return missing_indicator(study, column, varies=varies) if lacking else []


def missing_indicator(study: Study, column: str, *, varies: bool) -> list[Term]:
    """Return the term for a column's missing cells, if it is needed. It `varies` within a site."""
    is_factor = fold(column) in map(fold, study.built_from()["interactions"])
    is_needed = varies or study.intercept == "none" or is_factor
    return [Term(column=column, level=MISSING)] if is_needed else []


def _pooled_points(at_sites: Mapping[str, ColumnView]) -> tuple[Floats, Floats]:
    """Return all the sites' rounded quantiles, and the rows that each stands for."""
    pairs = [(q, e.observed / len(e.quantiles)) for e in at_sites.values() for q in e.quantiles]
    points, weights = np.array(pairs).reshape(-1, 2).T
    return points, weights


def _pooled_quantiles(
    at_sites: Mapping[str, ColumnView], shares: Sequence[float]
) -> tuple[float, ...]:
    """Return pooled quantiles, each one of the sites' own, or none if no site sent any."""
    points, weights = _pooled_points(at_sites)
    return weighted_quantiles(points, weights, shares) if len(points) else ()


def _placed(column: str, count: int, at_sites: Mapping[str, ColumnView]) -> tuple[float, ...]:
    points, weights = _pooled_points(at_sites)
    if len(set(points)) < 2:
        is_zero_one = any(each.levels for each in at_sites.values())
        raise InputError(
            f"`splines` asks for {count} knots in {column!r}, but at {quoted(at_sites)} it has too "
            f"few {'distinct values' if len(points) or is_zero_one else 'patients'} to place them. "
            + ("Remove" if is_zero_one else "Give the knots themselves, or remove")
            + " it from `splines`."
        )
    codes = [each.codes for each in at_sites.values() if each.observed]
    has_heap = len(set(_pooled_quantiles(at_sites, KNOT_QUANTILES[count]))) < count
    if has_heap and all(codes) and (values := len(set().union(*codes))) < count:
        fewer = f"Ask for {values}, or remove" if values in KNOT_QUANTILES else "Remove"
        raise InputError(
            f"`splines` asks for {count} knots in {column!r}, but it has too few distinct values "
            f"for so many: {values}. {fewer} it from `splines`."
        )
    return place_knots(points, weights, count)


def _checked(
    study: Study, column: str, given: tuple[float, ...], at_sites: Mapping[str, ColumnView]
) -> tuple[float, ...]:
    """Return the given knots on the study's scale, and refuse any outside every site's values."""
    scale = study.scale_of(column)
    knots = scale.apply(np.array(given))
    if scale.transform and not np.isfinite(knots).all():
        raise InputError(
            f"The knots of {column!r} under `splines` are in the column's own units, so for its "
            f"{scale.transform} they must be {TRANSFORMS[scale.transform].domain}. Correct them."
        )
    sent = {site: each.quantiles for site, each in at_sites.items() if len(each.quantiles) > 1}
    # Quantiles that all lie in one heap say nothing of how far the other values reach.
    if any(len(set(each)) > 1 for each in sent.values()):
        ranges = np.array(list(map(_likely_range, sent.values())))
        is_outside = (knots < ranges[:, 0].min()) | (knots > ranges[:, 1].max())
        if is_outside.any():
            ends = np.array([min(map(min, sent.values())), max(map(max, sent.values()))])
            low, high = scale.undo(ends)
            raise InputError(
                f"`splines` puts knots of {column!r} outside the data, at "
                f"{listed([f'{knot:g}' for knot in np.array(given)[is_outside]], 7)}. At "
                f"{quoted(sent)}, nearly all values lie from about {low:.3g} to {high:.3g}. Check "
                "the units, or let the data place the knots, with "
                f"`splines: {as_yaml({column: len(given)})}`."
            )
    return tuple(knots.tolist())


def _likely_range(quantiles: tuple[float, ...]) -> Floats:
    """Extend the outer quantiles by twice the gap to the next, or twice the mean gap if more."""
    if len(values := sorted(set(quantiles))) < 2:
        return np.array(values * 2)
    gaps = np.diff(values)
    below, above = 2 * np.maximum(gaps[[0, -1]], gaps.mean())
    # A skewed column's gaps grow by ratios, and not by steps.
    before, last = values[-2:]
    by_ratio = last * (last / before) ** 2 if before > 0 else last
    return np.array([quantiles[0] - below, max(last + above, by_ratio)])
