"""The design that all sites share, agreed at the centre from their descriptions."""

from collections import Counter
from collections.abc import Mapping

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from distsi_flower.errors import InputError, quoted, suggestion
from distsi_flower.study import Study


class Record(BaseModel):
    """Data that travels in a message."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class TableDescription(Record):
    """`columns` maps each candidate predictor to its levels' counts, or to None for numbers."""

    rows: NonNegativeInt
    rows_dropped: NonNegativeInt
    columns: dict[str, dict[str, NonNegativeInt] | None]


class Term(Record):
    """A column of the design: a column of numbers, or the indicator of one level."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


def shared_columns(descriptions: Mapping[str, TableDescription]) -> tuple[str, ...]:
    first, *others = descriptions.values()
    shared = tuple(name for name in first.columns if all(name in each.columns for each in others))
    if not shared:
        raise InputError(
            "The sites share no predictor column. Give the columns the same names at every site, "
            "and check `exclude`."
        )
    return shared


def agree_on_terms(
    study: Study, descriptions: Mapping[str, TableDescription]
) -> tuple[list[Term], dict[str, str]]:
    """Return the terms in the order of the columns, and each category's reference level."""
    terms: list[Term] = []
    references: dict[str, str] = {}
    columns = shared_columns(descriptions)
    for column in columns:
        levels = _pooled_levels(column, descriptions)
        if levels is None:
            terms.append(Term(column=column))
            continue
        reference = study.reference.get(column) or max(sorted(levels), key=levels.__getitem__)
        if reference not in levels:
            raise InputError(
                f"`reference` gives {reference!r} for {column!r}, but no site has that level. "
                f"Choose from {quoted(sorted(levels))}."
            )
        references[column] = reference
        terms += [Term(column=column, level=each) for each in sorted(levels) if each != reference]
    for column in study.reference:
        if column not in references:
            raise InputError(
                f"`reference` names {column!r}, which is not a categorical predictor. Correct "
                f"it, or list it under `categorical`.{suggestion(column, references)}"
            )
    for column in study.always_include:
        if column not in columns:
            raise InputError(
                f"`always_include` names {column!r}, which is not a predictor at every site. "
                f"Correct it, or add it to `predictors`.{suggestion(column, columns)}"
            )
    if twice := [name for name, n in Counter(term.name for term in terms).items() if n > 1]:
        raise InputError(f"Two terms would be called {twice[0]!r}. Rename that column.")
    return terms, references


def _pooled_levels(
    column: str, descriptions: Mapping[str, TableDescription]
) -> Counter[str] | None:
    by_site = {site: each.columns[column] for site, each in descriptions.items() if each.rows}
    numeric = [site for site, levels in by_site.items() if levels is None]
    if len(numeric) == len(by_site):
        return None
    if numeric:
        raise InputError(
            f"Column {column!r} holds numbers at {quoted(numeric)} but text at "
            f"{quoted(site for site in by_site if site not in numeric)}. Code it alike at every "
            "site, or list it under `exclude`."
        )
    return sum((Counter(levels) for levels in by_site.values()), Counter())
