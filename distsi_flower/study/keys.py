"""The keys of a study. `docs/study-file.md` describes them for users."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from distsi_flower.errors import InputError, quoted, suggestion
from distsi_flower.text import fold

from .aggregation import Aggregation
from .files import DataFile, Sites, SplitFile
from .values import Name, Names, Positive, Settings, Text, Versioned, as_list

_DEFAULT_HOLDOUT = 0.25


class Penalty(Settings):
    multiplier: Positive | None = None
    per_row: Positive | None = None
    tuning_site: Name | None = None

    @model_validator(mode="after")
    def _need_exactly_one(self) -> Self:
        if [self.multiplier, self.per_row, self.tuning_site].count(None) != 2:
            raise ValueError("give exactly one of `multiplier`, `per_row` and `tuning_site`.")
        return self


def _form_of_missing_values(values: object) -> str:
    return "<by column>" if isinstance(values, dict) else "<everywhere>"


def _form_of_dispersion(dispersion: object) -> str:
    return "<estimate>" if dispersion == "estimate" else "<number>"


Markers = Annotated[tuple[Text, ...], BeforeValidator(as_list)]
MissingValues = Annotated[
    Annotated[dict[Name, Markers], Tag("<by column>")] | Annotated[Markers, Tag("<everywhere>")],
    Discriminator(_form_of_missing_values),
]
Dispersion = Annotated[
    Annotated[Literal["estimate"], Tag("<estimate>")] | Annotated[Positive, Tag("<number>")],
    Discriminator(_form_of_dispersion),
]


class ModelKeys(Versioned):
    """What a study and a lottery share: the columns, the model and its penalty."""

    outcome: Name
    family: Literal["gaussian", "binomial", "poisson"]
    event: Names = ()
    predictors: Annotated[Names, Field(min_length=1)] | None = None
    exclude: Names = ()
    categorical: Names = ()
    reference: dict[Name, Name] = Field(default_factory=dict)
    always_include: Names = ()
    missing_values: MissingValues = ()
    offset: Name | None = None
    intercept: Literal["site", "none"] = "site"
    standardize: bool = True
    penalty: Penalty = Penalty(multiplier=1.0)
    dispersion: Dispersion = "estimate"
    seed: int = 0

    @property
    def fixed_dispersion(self) -> float | None:
        """None if it is to be estimated."""
        if self.dispersion != "estimate":
            return self.dispersion
        return 1.0 if self.family == "binomial" else None

    @model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        if self.event and self.family != "binomial":
            raise ValueError("`event` is for the binomial family. Remove it, or change `family`.")
        first_role: dict[str, str] = {}
        for role, columns in self._roles().items():
            for column in columns:
                if first_role.setdefault(fold(column), role) != role:
                    raise ValueError(
                        f"column {column!r} is in both `{first_role[fold(column)]}` and `{role}`. "
                        "Remove it from one."
                    )
        return self

    def _roles(self) -> dict[str, tuple[str, ...]]:
        return {
            "outcome": (self.outcome,),
            "offset": (self.offset,) if self.offset else (),
            "predictors": self.predictors or (),
        }


class Study(ModelKeys):
    """A validated study. Get one from `load_study`."""

    sites: Sites
    holdout: Annotated[float, Field(ge=0, lt=1)] | None = None
    holdout_sites: Names = ()
    aggregation: Aggregation = "union"
    method: Literal["mle", "paper", "window"] = "mle"
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    on_site_failure: Literal["stop", "continue"] = "stop"

    @property
    def holdout_share(self) -> float:
        """The share of each selecting site's rows that is held out."""
        if self.holdout is not None:
            return self.holdout
        return 0.0 if self.holdout_sites else _DEFAULT_HOLDOUT

    def missing_markers(self) -> dict[str | None, tuple[str, ...]]:
        """What stands for a missing value, by folded column name. None is every column."""
        if isinstance(self.missing_values, tuple):
            return {None: self.missing_values}
        markers: dict[str | None, tuple[str, ...]] = {None: ()}
        for column, values in self.missing_values.items():
            key = None if column == "*" else fold(column)
            markers[key] = markers.get(key, ()) + values
        return markers

    def optional_columns(self) -> dict[str, tuple[str, ...]]:
        """By key, the columns that are named but that a site need not have."""
        by_column = self.missing_values if isinstance(self.missing_values, dict) else {}
        return {
            "exclude": self.exclude,
            "categorical": self.categorical,
            "missing_values": tuple(column for column in by_column if column != "*"),
        }

    def at_one_site(self, name: str) -> "Study":
        """The nearest study that one site can run alone."""
        alone = {
            "sites": (name,),
            "holdout_sites": (),
            "holdout": self.holdout_share,
            "aggregation": "union",
            "method": "mle" if self.method == "paper" else self.method,
            "penalty": Penalty(multiplier=1.0) if self.penalty.tuning_site else self.penalty,
        }
        return self.model_copy(update=alone)

    def on_sites(self, names: tuple[str, ...]) -> "Study":
        """The study as sites receive it: names in place of paths."""
        aside = dict.fromkeys(self.holdout_sites, "holdout_sites")
        if tuner := self.penalty.tuning_site:
            if tuner in aside:
                raise InputError(
                    f"{tuner!r} is in both `tuning_site` and `holdout_sites`. Choose one."
                )
            aside[tuner] = "tuning_site"
        for name, key in aside.items():
            if name not in names:
                raise InputError(
                    f"`{key}` names {name!r}, which is not a site."
                    f"{suggestion(name, names)} The sites are {quoted(names)}."
                )
        if set(names) <= set(aside):
            raise InputError(
                "Every site is in `holdout_sites` or is the `tuning_site`, so none is left to "
                "select predictors. Free at least one."
            )
        return self.model_copy(update={"sites": tuple(sorted(names))})

    def fingerprint(self) -> str:
        """Changes when the study does, or one of its files."""
        files = self.sites.values() if isinstance(self.sites, dict) else [self.sites]
        paths = [each.file if isinstance(each, DataFile) else each for each in files]
        stats = [
            path.stat() for path in paths if isinstance(path, Path) and os.access(path, os.R_OK)
        ]
        return f"{self.model_dump_json()} {[(each.st_size, each.st_mtime_ns) for each in stats]}"

    def _roles(self) -> dict[str, tuple[str, ...]]:
        split_by = (self.sites.split_by,) if isinstance(self.sites, SplitFile) else ()
        return {"sites.split_by": split_by} | super()._roles()

    @model_validator(mode="after")
    def _require_rows(self) -> Self:
        if not self.sites:
            raise ValueError("`sites` is empty. Name at least one site.")
        if self.method == "paper" and not (self.holdout_share or self.holdout_sites):
            raise ValueError(
                "`method: paper` needs held-out rows. Set `holdout` above 0, name "
                "`holdout_sites`, or use `method: mle`."
            )
        return self
