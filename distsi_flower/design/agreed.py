"""This module chooses the columns, levels and terms that all sites will use."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import TypeVar, get_args

from distsi_flower.data.patterns import NO, YES, yes_no_groups
from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.protocol.description import TableDescription, Unusable
from distsi_flower.protocol.plan import Term
from distsi_flower.record import RareTerm
from distsi_flower.settings.term_keys import MISSING, of_column
from distsi_flower.spelling import LevelKey, exact_key, first_spellings, fold, level_key
from distsi_flower.study import Study

from .columns import ColumnView, Spline, missing_terms, number_terms, views

T = TypeVar("T")
Descriptions = Mapping[str, TableDescription]


@dataclass(frozen=True)
class Level:
    name: str
    spellings: dict[str, str]
    """Spellings go by level key. There are several where sites write yes or no differently."""

    rows: int
    sites: tuple[str, ...]


@dataclass
class Design:
    """A Design lists the `terms` of all sites: the columns' in order, then the interactions'.

    Where the counts came first, `rare` has what they merged or left out. `rows_at` then has each
    column's rows at each level, at 1 if it holds 0 and 1, and with a missing cell.
    """

    terms: list[Term] = field(default_factory=list)
    levels: dict[str, list[Level]] = field(default_factory=dict)
    references: dict[str, str] = field(default_factory=dict)
    splines: dict[str, Spline] = field(default_factory=dict)
    rare: list[RareTerm] = field(default_factory=list)
    rows_at: dict[str, dict[str, int]] = field(default_factory=dict)

    def add_terms(
        self, study: Study, by_column: Mapping[str, list[Term]], pairs: Iterable[tuple[str, ...]]
    ) -> None:
        """Add the terms of these columns, and the products for these of the study's `pairs`."""
        forced, own = study.forced_columns, {}
        for column, terms in by_column.items():
            is_forced = fold(column) in forced
            own[fold(column)] = [
                term.model_copy(update={"forced": True}) if is_forced else term for term in terms
            ]
            self.terms += own[fold(column)]
        forced_pairs = set(study.interactions_named(study.always_include))
        for pair in pairs:
            factors = product(*(own[fold(column)] for column in pair))
            self.terms += [Term.product(*each, forced=pair in forced_pairs) for each in factors]

    def filled_columns(self) -> list[str]:
        """Return the columns of numbers that have an indicator of missing cells."""
        return [t.column for t in self.terms if t.level == MISSING and t.column not in self.levels]

    def in_order(self, by_column: Mapping[str, T]) -> list[T]:
        """List these values in the order of their columns."""
        columns = dict.fromkeys(term.column for term in self.terms)
        return [by_column[column] for column in columns if column in by_column]

    def reference_keys(self) -> dict[str, tuple[str, ...]]:
        return {
            column: tuple(level.spellings)
            for column, reference in self.references.items()
            for level in self.levels[column]
            if level.name == reference
        }


def candidate_columns(study: Study, descriptions: Descriptions) -> tuple[str, ...]:
    """Return the columns that every site has and some site fills, in the first site's spelling.

    Under `incomplete: indicate` it is enough that one site has it, and none finds it unusable.
    """
    offered = [set(map(fold, each.columns)) for each in descriptions.values()]
    notices = [each.notices for each in descriptions.values()]
    if study.keeps_incomplete:
        unusable = [name for n in notices for why in get_args(Unusable) for name in n.get(why, ())]
        usable = set.union(*offered).difference(map(fold, unusable))
    else:
        empty = set.intersection(*(set(map(fold, each.get("empty", ()))) for each in notices))
        usable = set.intersection(*offered) - empty
    spellings = first_spellings(name for each in descriptions.values() for name in each.columns)
    shared = tuple(name for key, name in spellings.items() if key in usable)
    if not shared:
        raise InputError(
            "The sites share no predictor column. Give the columns the same names at every site, "
            "if need be with `rename`, and check `exclude`."
        )
    return shared


def agree_on_design(
    study: Study, columns: tuple[str, ...], descriptions: Descriptions, *, may_be_local: bool
) -> Design:
    """Build the terms of these columns and interactions. A spline's terms `may_be_local`."""
    design = Design()
    _check_built_from(study, columns)
    by_column = {}
    for column, at_sites in zip(columns, views(columns, descriptions), strict=True):
        observed = {site: each for site, each in at_sites.items() if each.observed}
        if any(each.is_category for each in observed.values()):
            terms = _level_terms(study, design, column, observed, descriptions)
        else:
            terms, spline = number_terms(study, column, at_sites, may_be_local=may_be_local)
            if spline:
                design.splines[column] = spline
        by_column[column] = terms + missing_terms(study, column, at_sites)
    design.add_terms(study, by_column, study.interactions)
    _check_names(study, columns, design)
    return design


def _level_terms(
    study: Study,
    design: Design,
    column: str,
    at_sites: Mapping[str, ColumnView],
    descriptions: Descriptions,
) -> list[Term]:
    counts = {site: each.levels for site, each in at_sites.items() if each.levels is not None}
    levels = design.levels[column] = _pool(counts, study.level_key_of(column))
    numeric = [site for site, each in at_sites.items() if not each.is_category]
    as_text = [site for site, each in at_sites.items() if each.is_category]
    if numeric and (len(counts) < len(at_sites) or not _is_yes_no(counts, numeric)):
        raise InputError(
            f"Column {column!r} holds numbers at {quoted(numeric)} but text at {quoted(as_text)}. "
            "If the text stands for a missing value, list it under `missing_values`. Otherwise "
            "code the column alike at every site, with a site's `recode`, or list it under "
            "`exclude`."
        )
    for key, names in study.built_from().items():
        if key != "interactions" and fold(column) in map(fold, names):
            raise InputError(
                f"`{key}` is for columns of numbers, and {column!r} is a category at "
                f"{quoted(as_text)}. Remove it from there."
            )
    if not levels:
        return []
    reference = _reference(study, column, levels, of_column(study.reference, column), descriptions)
    design.references[column] = reference.name
    return [
        Term(column=column, level=each.name, keys=tuple(each.spellings))
        for each in levels
        if each is not reference
    ]


def _pool(counts: Mapping[str, Mapping[str, int]], level_key: LevelKey) -> list[Level]:
    keys = [set(map(level_key, labels)) for labels in counts.values()]
    groups = [] if level_key is exact_key else yes_no_groups(keys)
    leaders = {key: group[0] for group in groups for key in group}
    pooled: dict[str, Counter[str]] = {}
    sites: dict[str, dict[str, None]] = {}
    for site, labels in counts.items():
        for label, rows in labels.items():
            leader = leaders.get(level_key(label), level_key(label))
            pooled.setdefault(leader, Counter())[label] += rows
            sites.setdefault(leader, {})[site] = None
    levels = []
    for leader, by_label in sorted(pooled.items()):
        ranked = sorted(by_label, key=lambda label: (by_label[label], label))
        spellings = {level_key(label): label for label in ranked}
        levels.append(Level(spellings[leader], spellings, by_label.total(), tuple(sites[leader])))
    return levels


def _is_yes_no(counts: Mapping[str, Mapping[str, int]], numeric: list[str]) -> bool:
    """Say whether the sites with text write yes and no where the `numeric` ones write 1 and 0."""
    keys = {site: set(map(level_key, labels)) for site, labels in counts.items()}
    words = {word for group in yes_no_groups(list(keys.values())) for word in group}
    return all(site in numeric or keys[site] & words for site in keys)


def _reference(
    study: Study, column: str, levels: list[Level], stated: str | None, descriptions: Descriptions
) -> Level:
    if stated is None:
        return max(levels, key=lambda level: level.rows)
    key = study.level_key_of(column)(stated)
    synonyms = next((words for words in (YES, NO) if key in words), ())
    for wanted in ({key}, set(synonyms) - {"t", "f", "1", "0"}):
        for level in levels:
            if not wanted.isdisjoint(level.spellings):
                return level
    notices = (each.notices.get("reference_label", ()) for each in descriptions.values())
    terms = {fold(term) for names in notices for term in names}

    def is_coded(label: str) -> bool:
        return fold(Term(column=column, level=label).name) in terms

    coded = [level for level in levels if any(map(is_coded, level.spellings.values()))]
    # Sites may give one code different labels.
    if len(coded) == 1:
        return coded[0]
    raise InputError(
        f"`reference` gives {stated!r} for {column!r}, but no site has enough patients at that "
        f"level. Choose from {quoted(level.name for level in levels)}."
    )


def _check_built_from(study: Study, columns: tuple[str, ...]) -> None:
    keys = set(map(fold, columns))
    for key, names in study.built_from().items():
        for name in names:
            if fold(name) not in keys:
                raise InputError(
                    f"`{key}` names {name!r}, which is not a predictor at every site."
                    f"{suggestion(name, columns)} Correct it, or add it to `predictors`."
                )


def _check_names(study: Study, columns: tuple[str, ...], design: Design) -> None:
    for column in study.reference:
        if fold(column) not in map(fold, (*design.levels, *study.exclude)):
            raise InputError(
                f"`reference` names {column!r}, which is not a categorical predictor. Correct "
                f"it, or list it under `categorical`.{suggestion(column, design.levels)}"
            )
    keys = set(map(fold, columns))
    for column in study.always_include:
        if fold(column) not in keys and not study.interactions_named([column]):
            raise InputError(
                f"`always_include` names {column!r}, which is not a predictor at every site. "
                f"Correct it, or add it to `predictors`.{suggestion(column, columns)}"
            )
    if twice := [name for name, n in Counter(term.name for term in design.terms).items() if n > 1]:
        raise InputError(f"Two terms would be called {twice[0]!r}. Rename that column.")
    if not design.terms:
        raise InputError(
            f"No predictor varies: {quoted(columns)} have one common level each. Add predictors."
        )
