"""A study and a lottery share these keys: a site's task, and the model with its penalty."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from distsi_flower.spelling import LevelKey, exact_key, fold, level_key
from distsi_flower.stats.bases import Scale, TransformName
from distsi_flower.stats.families import FAMILIES, FamilyName

from .fields import Name, Names, Positive, Settings, Text, Versioned, as_list, is_unused
from .term_keys import ByColumn, Knots, Pairs, Where, of_column

_FAMILY_KEYS = dict.fromkeys(key for family in FAMILIES.values() for key in family.own_keys)
_FIXED_KEYS = ("outcome", "offset", "exposure", "time", "entry", "cluster")


class Penalty(Settings):
    """A Penalty gives the size of the Lasso's penalty, in exactly one of three ways."""

    multiplier: Positive | None = None
    per_row: Positive | None = None
    tuning_site: Name | None = None

    @model_validator(mode="after")
    def _need_exactly_one(self) -> Self:
        if [self.multiplier, self.per_row, self.tuning_site].count(None) != 2:
            raise ValueError("give exactly one of `multiplier`, `per_row` and `tuning_site`.")
        return self


def _between_colons(name: str) -> tuple[str, ...]:
    return tuple(map(fold, name.split(":")))


@lru_cache(maxsize=4)
def _pairs_by_name(pairs: tuple[tuple[str, ...], ...]) -> dict[tuple[str, ...], tuple[str, ...]]:
    return {_between_colons(":".join(pair[::step])): pair for step in (-1, 1) for pair in pairs}


Markers = Annotated[tuple[Text, ...], BeforeValidator(as_list)]
MissingValues = Annotated[
    Annotated[dict[Name, Markers], Tag("<by column>")] | Annotated[Markers, Tag("<everywhere>")],
    Discriminator(lambda given: "<by column>" if isinstance(given, dict) else "<everywhere>"),
]
Dispersion = Annotated[
    Annotated[Literal["estimate"], Tag("<estimate>")] | Annotated[Positive, Tag("<number>")],
    Discriminator(lambda given: "<estimate>" if given == "estimate" else "<number>"),
]


class Task(Settings):
    """A Task holds the keys by which a site reads its table: the outcome and the other columns.

    They cross the wire. So a new key must be left out when unused (`exclude_if=is_unused`), and
    only a study that uses it will then need sites that know it.
    """

    # A key's docstring is its entry in `help(Study)` and in docs/study-file.md.
    model_config = ConfigDict(use_attribute_docstrings=True)

    outcome: Name
    """The column to model. In a Cox model, it says who had the event."""
    family: FamilyName
    """The kind of model: `gaussian`, `binomial` (logistic), `poisson` or [`cox`](survival.md)."""
    event: Names = ()
    """Binomial and Cox: the label, or labels, counted as 1. Not needed for 0 and 1."""
    predictors: Annotated[Names, Field(min_length=1)] | None = None
    """The candidate columns. By default, every other column that all sites have."""
    exclude: Names = ()
    """Columns to leave out."""
    categorical: Names = ()
    """Columns whose numbers are codes. Columns of text are categories anyway."""
    exact_levels: Names = Field(default=(), exclude_if=is_unused)
    """Categories whose codes match only as written, so that `K21A` is not `K21a`, nor `0117`
    `117`."""
    reference: dict[Name, Name] = Field(default_factory=dict)
    """Each category's reference level, by default its most frequent. With `{sex: F}`, the other
    level's term is `sex=M`."""
    always_include: Names = ()
    """Columns that stay in the model whatever the Lasso does. Each is adjusted only for the others
    and for what the Lasso chose. If every candidate is listed, [nothing is
    selected](method.md#a-model-fixed-beforehand)."""
    missing_values: MissingValues = ()
    """What stands for missing, as in `["?"]`; or by column, as in `{chol: [0], "*": ["?"]}`,
    where `"*"` is every column."""
    offset: Name | None = None
    """A column added to the linear predictor as it stands."""
    exposure: Name | None = Field(default=None, exclude_if=is_unused)
    """Poisson: the column of time at risk, which must be above zero. Its log is added to the
    linear predictor."""
    time: Name | None = Field(default=None, exclude_if=is_unused)
    """Cox: the column of times to the event or to censoring. It needs `method: robust`, which then
    becomes the default."""
    entry: Name | None = Field(default=None, exclude_if=is_unused)
    """Cox: the column of times after which each row is at risk, for delayed entry or start-stop
    rows."""
    cluster: Name | None = Field(default=None, exclude_if=is_unused)
    """The column that says which rows are one patient's, where patients have several. Its values
    never leave the site. It needs `method: robust`, which then becomes the default."""
    where: ByColumn[Where] = Field(default_factory=dict, exclude_if=is_unused)
    """The [patients to include](terms.md#choosing-the-patients), as in `{age: {min: 18, max: 90},
    ward: [medical, surgical], arm: {not: [pilot]}}`."""
    transform: ByColumn[TransformName] = Field(default_factory=dict, exclude_if=is_unused)
    """By column, `log`, `log1p` or `sqrt`. With `{crp: log}`, the term is `log(crp)`."""
    per: ByColumn[Positive] = Field(default_factory=dict, exclude_if=is_unused)
    """By column, the step whose effect is reported. With `{age: 10}`, the term is `age/10`."""
    splines: ByColumn[Knots] = Field(default_factory=dict, exclude_if=is_unused)
    """By column, the knots of a [restricted cubic spline](terms.md#curves), or their number from 3
    to 7. It needs `method: robust`, which then becomes the default."""
    interactions: Pairs = Field(default=(), exclude_if=is_unused)
    """[Pairs of columns](terms.md#interactions) whose products are candidates, as in `[[arm,
    sex]]`. It needs `method: robust`, which then becomes the default."""
    incomplete: Literal["drop", "indicate"] = Field(default="drop", exclude_if="drop".__eq__)
    """What becomes of a row that lacks a predictor: `drop` it, or keep it and
    [`indicate`](terms.md#missing-cells) what it lacks. That needs `method: robust`, which then
    becomes the default."""

    @classmethod
    def is_in_use(cls, key: str, value: object) -> bool:
        """Say whether this value of an optional key asks for anything."""
        return bool(value) and value != cls.model_fields[key].default

    def uses(self, key: str) -> bool:
        return self.is_in_use(key, getattr(self, key))

    @property
    def keeps_incomplete(self) -> bool:
        return self.incomplete == "indicate"

    def built_from(self) -> dict[str, tuple[str, ...]]:
        """Return, by key, the predictors from which that key builds terms."""
        return {
            "transform": tuple(c for c in self.transform if fold(c) != fold(self.outcome)),
            "per": tuple(self.per),
            "splines": tuple(self.splines),
            "interactions": tuple(column for pair in self.interactions for column in pair),
        }

    def interactions_named(self, names: Iterable[str]) -> list[tuple[str, ...]]:
        """Return the interactions that these names stand for. `arm:sex` and `sex:arm` are one.

        A column's own name may hold a colon too.
        """
        keys = [key for key in map(_between_colons, names) if len(key) > 1]
        by_name = _pairs_by_name(self.interactions) if keys else {}
        return [by_name[key] for key in keys if key in by_name]

    @property
    def forced_columns(self) -> set[str]:
        """These are the names in `always_include`, folded, with both columns of an interaction."""
        pairs = self.interactions_named(self.always_include)
        parts = (name for pair in pairs for name in (*pair, ":".join(pair)))
        return set(map(fold, (*self.always_include, *parts)))

    def scale_of(self, column: str) -> Scale:
        return Scale(of_column(self.transform, column), of_column(self.per, column) or 1.0)

    def term_count_of(self, column: str) -> int:
        """Count the terms of a column of numbers, apart from an indicator of missing cells."""
        knots = of_column(self.splines, column) or 2
        return (knots if isinstance(knots, int) else len(knots)) - 1

    @property
    def categories(self) -> tuple[str, ...]:
        """These columns are declared to hold codes."""
        return self.categorical + self.exact_levels

    @property
    def fixed_columns(self) -> tuple[str, ...]:
        """The model uses these columns, but not as predictors."""
        return tuple(name for key in _FIXED_KEYS if (name := getattr(self, key)))

    def level_key_of(self, column: str) -> LevelKey:
        """Return the function whose value two labels of this column share if they are one level."""
        return exact_key if fold(column) in map(fold, self.exact_levels) else level_key

    def missing_markers(self) -> dict[str | None, tuple[str, ...]]:
        """Return the markers of missing values, by folded column name. None is every column."""
        if isinstance(self.missing_values, tuple):
            return {None: self.missing_values}
        markers: dict[str | None, tuple[str, ...]] = {None: ()}
        for column, values in self.missing_values.items():
            key = None if column == "*" else fold(column)
            markers[key] = markers.get(key, ()) + values
        return markers

    def optional_columns(self) -> dict[str, tuple[str, ...]]:
        """Return, by key, the columns that are named but that a site need not have."""
        by_column = self.missing_values if isinstance(self.missing_values, dict) else {}
        return {
            "exclude": self.exclude,
            "categorical": self.categorical,
            "exact_levels": self.exact_levels,
            "missing_values": tuple(column for column in by_column if column != "*"),
        }

    @model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        for key in _FAMILY_KEYS:
            if getattr(self, key) and key not in FAMILIES[self.family].own_keys:
                takers = " or ".join(f.name for f in FAMILIES.values() if key in f.own_keys)
                raise ValueError(
                    f"`{key}` is for the {takers} family. Remove it, or change `family`."
                )
        if FAMILIES[self.family].has_times and not self.time:
            raise ValueError(
                f"the {self.family} family needs `time`, the column of times to the event or to "
                "censoring, as in `time: days`. `outcome` says who had the event."
            )
        first_role: dict[str, str] = {}
        for role, columns in self._roles().items():
            for column in columns:
                if first_role.setdefault(fold(column), role) != role:
                    raise ValueError(
                        f"column {column!r} is in both `{first_role[fold(column)]}` and `{role}`. "
                        "Remove it from one."
                    )
        return self

    @model_validator(mode="after")
    def _build_only_from_predictors(self) -> Self:
        others = {fold(c): role for role, each in self._roles().items() for c in each}
        others = {key: role for key, role in others.items() if role != "predictors"}
        others |= dict.fromkeys(map(fold, self.exclude), "exclude")
        for key, columns in self.built_from().items():
            for column in columns:
                if role := others.get(fold(column)):
                    raise ValueError(
                        f"`{key}` is for predictors, and {column!r} is in `{role}`. Remove it from "
                        "one."
                    )
        if self.scale_of(self.outcome).transform and FAMILIES[self.family].counts_events:
            raise ValueError(
                f"the outcome of a {self.family} model cannot be transformed. Remove "
                f"{self.outcome!r} from `transform`."
            )
        return self

    def _roles(self) -> dict[str, tuple[str, ...]]:
        fixed = {key: (name,) for key in _FIXED_KEYS if (name := getattr(self, key))}
        return fixed | {"predictors": self.predictors or ()}


class ModelKeys(Task, Versioned):
    """ModelKeys add to a task the keys that say how its model is selected and fitted."""

    intercept: Literal["site", "none"] = "site"
    """The model's intercepts: `site` for one at each site, or `none`."""
    standardize: bool = True
    """Whether each column's penalty scales with its standard deviation."""
    penalty: Penalty = Penalty(multiplier=1.0)
    """The size of the Lasso's [penalty](method.md#selection): `{multiplier: 1.0}`, `{per_row:
    0.02}` or `{tuning_site: bath}`. Lower selects more."""
    dispersion: Dispersion = "estimate"
    """The model's dispersion: `estimate`, or a number. Unless you give one, it is 1 for a
    binomial model, and for [times to an event](method.md#the-summaries)."""
    seed: int = 0
    """The seed that fixes which rows are held out, and the draws of `groups`."""

    @model_validator(mode="after")
    def _refuse_what_times_rule_out(self) -> Self:
        if FAMILIES[self.family].has_times and self.intercept == "none":
            raise ValueError("each site has its own baseline hazard. Remove `intercept`.")
        if FAMILIES[self.family].has_times and self.dispersion not in ("estimate", 1):
            raise ValueError(f"the {self.family} family has no dispersion. Remove `dispersion`.")
        return self

    @property
    def task(self) -> Task:
        """The task has only those keys that a site needs in order to read its table."""
        return Task.model_construct(**{key: getattr(self, key) for key in Task.model_fields})

    @property
    def fixed_dispersion(self) -> float | None:
        """The study or its family fixes this dispersion. It is None if it is to be estimated."""
        if self.dispersion != "estimate":
            return self.dispersion
        return FAMILIES[self.family].default_dispersion
