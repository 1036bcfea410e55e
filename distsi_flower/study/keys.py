"""The keys of a study. `docs/study-file.md` describes them for users."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from distsi_flower.errors import InputError, quoted, suggestion

from .values import DataPath, Name, Names, Positive, Settings

STUDY_FORMAT = 1
_DEFAULT_HOLDOUT = 0.25


class SplitFile(Settings):
    """One file whose `split_by` column says which site each row belongs to."""

    file: DataPath
    split_by: Name
    only: Names = ()


class Penalty(Settings):
    multiplier: Positive | None = None
    per_row: Positive | None = None

    @model_validator(mode="after")
    def _need_exactly_one(self) -> Self:
        if (self.multiplier is None) == (self.per_row is None):
            raise ValueError("give exactly one of `multiplier` and `per_row`.")
        return self


def _form_of_sites(sites: object) -> str:
    if isinstance(sites, list | tuple):
        return "<names>"
    is_split = isinstance(sites, dict) and not {"file", "split_by", "only"}.isdisjoint(sites)
    return "<split>" if is_split or isinstance(sites, SplitFile) else "<files>"


def _form_of_dispersion(dispersion: object) -> str:
    return "<estimate>" if dispersion == "estimate" else "<number>"


Sites = Annotated[
    Annotated[dict[Name, DataPath], Tag("<files>")]
    | Annotated[SplitFile, Tag("<split>")]
    | Annotated[Names, Tag("<names>")],
    Discriminator(_form_of_sites),
]
Dispersion = Annotated[
    Annotated[Literal["estimate"], Tag("<estimate>")] | Annotated[Positive, Tag("<number>")],
    Discriminator(_form_of_dispersion),
]


class Study(Settings):
    """A validated study. Get one from `load_study`."""

    format: int = STUDY_FORMAT
    outcome: Name
    family: Literal["gaussian", "binomial", "poisson"]
    event: Names = ()
    sites: Sites
    predictors: Annotated[Names, Field(min_length=1)] | None = None
    exclude: Names = ()
    categorical: Names = ()
    reference: dict[Name, Name] = Field(default_factory=dict)
    always_include: Names = ()
    offset: Name | None = None
    intercept: Literal["site", "none"] = "site"
    standardize: bool = True
    penalty: Penalty = Penalty(multiplier=1.0)
    holdout: Annotated[float, Field(ge=0, lt=1)] | None = None
    holdout_sites: Names = ()
    aggregation: Literal["union"] = "union"
    method: Literal["mle", "paper"] = "mle"
    dispersion: Dispersion = "estimate"
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    seed: int = 0
    on_site_failure: Literal["stop"] = "stop"

    @property
    def holdout_share(self) -> float:
        """The share of each selecting site's rows that is held out."""
        if self.holdout is not None:
            return self.holdout
        return 0.0 if self.holdout_sites else _DEFAULT_HOLDOUT

    def on_sites(self, names: tuple[str, ...]) -> "Study":
        """The study as sites receive it: names in place of paths."""
        for name in self.holdout_sites:
            if name not in names:
                raise InputError(
                    f"`holdout_sites` names {name!r}, which is not a site."
                    f"{suggestion(name, names)} The sites are {quoted(names)}."
                )
        if set(names) <= set(self.holdout_sites):
            raise InputError(
                "Every site is in `holdout_sites`, so none is left to select predictors. "
                "Take at least one off that list."
            )
        return self.model_copy(update={"sites": tuple(sorted(names))})

    @field_validator("format")
    @classmethod
    def _refuse_other_formats(cls, given: int) -> int:
        if given != STUDY_FORMAT:
            raise ValueError(f"this release reads format {STUDY_FORMAT}. Upgrade distsi-flower.")
        return given

    @model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        if not self.sites:
            raise ValueError("`sites` is empty. Name at least one site.")
        if self.event and self.family != "binomial":
            raise ValueError("`event` is for the binomial family. Remove it, or change `family`.")
        if self.method == "paper" and not (self.holdout_share or self.holdout_sites):
            raise ValueError(
                "`method: paper` needs held-out rows. Set `holdout` above 0, name "
                "`holdout_sites`, or use `method: mle`."
            )
        roles = {
            "outcome": [self.outcome],
            "offset": [self.offset] if self.offset else [],
            "sites.split_by": [self.sites.split_by] if isinstance(self.sites, SplitFile) else [],
            "predictors": self.predictors or (),
        }
        first_role: dict[str, str] = {}
        for role, columns in roles.items():
            for column in columns:
                if first_role.setdefault(column, role) != role:
                    raise ValueError(
                        f"column {column!r} is in both `{first_role[column]}` and `{role}`. "
                        "Remove it from one."
                    )
        return self
