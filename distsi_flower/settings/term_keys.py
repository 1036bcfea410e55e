"""These types check the keys that choose a study's patients and build its terms."""

from itertools import pairwise
from numbers import Real
from typing import Annotated, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    FiniteFloat,
    Tag,
    model_validator,
)

from distsi_flower.spelling import fold, label_of
from distsi_flower.stats.bases import KNOT_QUANTILES

from .fields import Name, Settings, as_list, is_absent, is_unused

T = TypeVar("T")

MISSING = "(missing)"
"""A missing cell has this level, under `incomplete: indicate`."""

OTHER = "(other)"
"""A category's rare levels have this one, once they are merged."""

_Levels = Annotated[tuple[Name, ...], BeforeValidator(as_list)]


class Condition(Settings):
    """A Condition is what `where` asks of one column. A bare list of levels stands for `only`."""

    model_config = ConfigDict(serialize_by_alias=True)

    min: FiniteFloat | None = Field(default=None, exclude_if=is_absent)
    max: FiniteFloat | None = Field(default=None, exclude_if=is_absent)
    only: _Levels = Field(default=(), exclude_if=is_unused)
    without: _Levels = Field(default=(), alias="not", exclude_if=is_unused)

    @property
    def is_range(self) -> bool:
        return self.min is not None or self.max is not None

    def in_words(self, column: str) -> str:
        low, high = (None if each is None else label_of(each) for each in (self.min, self.max))
        phrases = [
            f"from {low} to {high}" if low and high else low and f"at least {low}",
            not low and high and f"at most {high}",
            " or ".join(self.only),
            self.without and f"not {' or '.join(self.without)}",
        ]
        return f"{column} {' and '.join(str(phrase) for phrase in phrases if phrase)}"

    @model_validator(mode="after")
    def _ask_something_possible(self) -> Self:
        if not (self.is_range or self.only or self.without):
            raise ValueError("give a list of levels, `{not: [...]}`, or `min` and `max`.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is above `max`. Swap them.")
        return self


def _as_condition(given: object) -> object:
    return given if isinstance(given, dict | Condition) else {"only": given}


def _check_knots(given: int | tuple[float, ...]) -> int | tuple[float, ...]:
    if (given if isinstance(given, int) else len(given)) not in KNOT_QUANTILES:
        raise ValueError(
            f"a spline has {min(KNOT_QUANTILES)} to {max(KNOT_QUANTILES)} knots. Give their "
            "number, as in `{age: 4}`, or their places, as in `{age: [40, 55, 70, 85]}`."
        )
    if isinstance(given, tuple) and any(low >= high for low, high in pairwise(given)):
        raise ValueError("the knots must rise, with none repeated. Put them in order.")
    return given


def _as_pairs(given: object) -> object:
    if not isinstance(pairs := as_list(given), list | tuple):
        return pairs
    return [each.split(":") if isinstance(each, str) else each for each in pairs]


def _check_pairs(pairs: tuple[tuple[str, ...], ...]) -> tuple[tuple[str, ...], ...]:
    distinct: dict[frozenset[str], tuple[str, ...]] = {}
    for pair in pairs:
        if not len(pair) == len(key := frozenset(map(fold, pair))) == 2:
            raise ValueError(
                "each interaction is a list of two different columns, as in `[[arm, sex]]`. For a "
                "curve in one column, use `splines`."
            )
        distinct.setdefault(key, pair)
    return tuple(distinct.values())


def _each_column_once(by_column: dict[str, T]) -> dict[str, T]:
    if len(set(map(fold, by_column))) < len(by_column):
        raise ValueError("a column is named twice, but for case or spacing. Keep one.")
    return by_column


def of_column(by_column: dict[str, T], column: str) -> T | None:
    """Return the entry for a column, however it is spelled."""
    return next((each for name, each in by_column.items() if fold(name) == fold(column)), None)


ByColumn = Annotated[dict[Name, T], AfterValidator(_each_column_once)]
Where = Annotated[Condition, BeforeValidator(_as_condition)]
Knots = Annotated[
    Annotated[int, Tag("<count>")]
    | Annotated[tuple[FiniteFloat, ...], BeforeValidator(as_list), Tag("<places>")],
    Discriminator(lambda given: "<count>" if isinstance(given, Real | str) else "<places>"),
    AfterValidator(_check_knots),
]
Pairs = Annotated[
    tuple[tuple[Name, ...], ...], BeforeValidator(_as_pairs), AfterValidator(_check_pairs)
]
