"""The table of characteristics: each column at each site that took part, and over them all."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping

from distsi_flower.design.columns import ColumnView, views
from distsi_flower.protocol.characteristics import Moments, characterised_columns, decimals_of
from distsi_flower.record import Cell, Characteristic, Characteristics
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.stats.families import FAMILIES

from .state import RunState

Views = Mapping[str, ColumnView]


def characteristics(state: RunState) -> Characteristics:
    """Counts come from the descriptions, and means from the selections if the sites were asked."""
    descriptions = {site: state.descriptions[site] for site in state.sites.names}
    sent = {site: each.moments for site, each in state.selections.items() if each.moments}
    rows = {site: each.rows or 0 for site, each in descriptions.items()}
    guarded = {site for site, each in descriptions.items() if "rare_values" in each.notices}
    candidates = dict.fromkeys(term.column for term in state.design.terms if not term.factors)
    described = set(characterised_columns(state.plan))
    columns = [column for column in candidates if column in described]
    lines = list(_outcome(state, rows, sent))
    for column, at_sites in zip(columns, views(columns, descriptions), strict=True):
        lines += _predictor(state, column, at_sites, sent, guarded)
        if any(each.missing for each in at_sites.values()):
            missing = {
                site: _count(each.missing, rows[site], is_guarded=site in guarded)
                for site, each in at_sites.items()
            }
            lines.append(_counts(column, MISSING, missing))
    return Characteristics(
        rows=rows, lines=lines, has_means=bool(sent), columns_omitted=len(candidates) - len(columns)
    )


def _outcome(
    state: RunState, rows: Mapping[str, int], sent: Mapping[str, Moments]
) -> Iterator[Characteristic]:
    study = state.study
    if not FAMILIES[study.family].is_binary:
        if sent:
            yield _means(study.outcome, _sent_means(study.outcome, rows, sent))
    elif study.time or sent:
        tellers = {site: state.descriptions[site] for site in rows} if study.time else sent
        events = {
            site: Cell(rows=rows[site], count=each.events)
            for site, each in tellers.items()
            if each.events is not None
        }
        yield _counts(study.outcome, "1", events)


def _predictor(
    state: RunState,
    column: str,
    at_sites: Views,
    sent: Mapping[str, Moments],
    guarded: Collection[str],
) -> Iterator[Characteristic]:
    unrecorded = {site: Cell(rows=0) for site, each in at_sites.items() if not each.observed}
    key = state.study.level_key_of(column)
    counted = {site: _by_key(each.levels, key) for site, each in at_sites.items() if each.levels}

    def cells(keys: Collection[str]) -> dict[str, Cell]:
        return unrecorded | {
            site: _count(sum(n[k] for k in keys), n.total(), is_guarded=site in guarded)
            for site, n in counted.items()
        }

    if column in state.design.levels:
        for level in state.design.levels[column]:
            yield _counts(column, level.name, cells(level.spellings))
    elif all(each.levels is not None for each in at_sites.values() if each.observed):
        yield _counts(column, "1", cells([key("1")]))
    elif sent:
        # A column of numbers can hold only 0 and 1 at some sites.
        shares = {site: _zero_one(n[key("1")], n.total()) for site, n in counted.items()}
        observed = {site: each.observed for site, each in at_sites.items()}
        yield _means(column, _sent_means(column, observed, sent) | shares | unrecorded)


def _by_key(levels: Mapping[str, int], key: Callable[[str], str]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for label, rows in levels.items():
        counts[key(label)] += rows
    return counts


def _count(count: int, rows: int, *, is_guarded: bool) -> Cell:
    """A site that left out or masked a rare value describes it as it does an absent one."""
    return Cell(rows=rows, count=None if is_guarded and not count else count)


def _counts(column: str, level: str, cells: dict[str, Cell]) -> Characteristic:
    rows = sum(cell.rows for cell in cells.values())
    count = sum(cell.count or 0 for cell in cells.values())
    is_guarded = any(cell.rows and cell.count is None for cell in cells.values())
    overall = _count(count, rows, is_guarded=is_guarded) if rows else None
    return Characteristic(column=column, level=level, overall=overall, sites=cells)


def _sent_means(
    column: str, rows: Mapping[str, int], sent: Mapping[str, Moments]
) -> dict[str, Cell]:
    return {
        site: _mean(rows[site], *each.columns[column])
        for site, each in sent.items()
        if column in each.columns
    }


def _zero_one(ones: int, rows: int) -> Cell:
    return _mean(rows, ones / rows, math.sqrt(ones * (1 - ones / rows) / max(rows - 1, 1)))


def _mean(rows: int, mean: float, sd: float, decimals: int | None = None) -> Cell:
    decimals = decimals_of(mean, sd) if decimals is None else decimals
    return Cell(
        rows=rows, mean=round(mean, decimals) + 0.0, sd=round(sd, decimals), decimals=decimals
    )


def _means(column: str, cells: dict[str, Cell]) -> Characteristic:
    """The overall mean and SD get no more digits than the sites' rounding leaves them."""
    known = [(c.rows, c.mean or 0, c.sd or 0, c.decimals or 0) for c in cells.values() if c.rows]
    overall = None
    if rows := sum(n for n, *_ in known):
        mean = sum(n * own for n, own, *_ in known) / rows
        squares = sum((n - 1) * sd**2 + n * (own - mean) ** 2 for n, own, sd, _ in known)
        sd = math.sqrt(squares / max(rows - 1, 1))
        step = sum(n * 10.0**-decimals for n, *_, decimals in known) / rows
        overall = _mean(rows, mean, sd, min(decimals_of(mean, sd), round(-math.log10(step))))
    return Characteristic(column=column, level=None, overall=overall, sites=cells)
