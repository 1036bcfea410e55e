"""A p-value lottery has these keys. `docs/lottery.md` describes them for users."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from distsi_flower.settings.files import SiteFile
from distsi_flower.settings.model_keys import ModelKeys

from .study import Study

SITE = "data"


class Lottery(ModelKeys):
    data: SiteFile | None = None
    repeats: Annotated[int, Field(ge=1, le=100_000)] = 50
    subsamples: Annotated[int, Field(ge=1, le=100)] = 1
    share: Annotated[float, Field(gt=0, lt=1)] = 0.7
    gamma_min: Annotated[float, Field(gt=0, lt=1)] = 0.05
    familywise: bool = False
    level: Annotated[float, Field(gt=0, lt=1)] = 0.05

    def as_study(self) -> Study:
        """Return a study of the one table, by which the table is read."""
        return Study(sites=(SITE,), **{key: getattr(self, key) for key in ModelKeys.model_fields})

    @model_validator(mode="after")
    def _refuse_what_only_a_study_has(self) -> Self:
        if self.penalty.tuning_site:
            raise ValueError("a lottery has no sites. Give `penalty` a `multiplier` or `per_row`.")
        if self.time:
            raise ValueError(
                "a lottery cannot fit a Cox model. Run a study, which may have a single site."
            )
        if self.cluster:
            raise ValueError(
                "a lottery takes each row for another patient, so it has no `cluster`. Keep one "
                "row for each patient, or run a study with `method: robust`."
            )
        for key in filter(self.uses, ("splines", "interactions", "incomplete")):
            raise ValueError(
                f"a lottery selects single terms, so it has no `{key}`. Remove it, or run a study, "
                "which may have a single site."
            )
        if self.level > 0.5:
            raise ValueError("a lottery's `level` is that of significance. Use 0.05, not 0.95.")
        return self
