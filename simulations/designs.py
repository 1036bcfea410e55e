"""Each design here draws a simulated consortium of hospitals."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator
from scipy.special import ndtri

from distsi_flower.settings.fields import Positive, Settings
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.families import FAMILIES, FamilyName
from distsi_flower.stats.penalty import noise_level

from .draws import Draw, autoregressive, column_names, respond, tuned_multiplier

Correlation = Annotated[float, Field(ge=0, lt=1)]
Rows = Annotated[int, Field(ge=10, le=10**7)]


class PaperDesign(Settings):
    """The design of the paper's section 6 has alike sites, one held out, and a few signals.

    The signals are ±√(2·strength·log p), on columns of unit norm over all rows. The selecting
    sites share `selecting_rows`. With a `group_size`, columns are correlated within groups alone.
    """

    kind: Literal["paper"] = "paper"
    family: FamilyName = "gaussian"
    sites: PositiveInt = 8
    selecting_rows: Rows = 8000
    held_out_rows: Rows = 1000
    columns: Annotated[int, Field(ge=2, le=10**5)] = 100
    correlation: Correlation = 0.9
    group_size: PositiveInt = 1
    signals: Annotated[int, Field(ge=0)] = 5
    strength: NonNegativeFloat = 0.1
    multiplier: Positive | Literal["tuned"] = "tuned"

    def draw(self, rng: np.random.Generator) -> Draw:
        each = self.selecting_rows // self.sites
        x = self._columns(rng, each * self.sites + self.held_out_rows)
        x /= np.sqrt(np.einsum("ij,ij->j", x, x))
        groups = np.arange(self.columns).reshape(-1, self.group_size)
        strong = groups[rng.choice(len(groups), self.signals, replace=False)]
        effects = np.zeros(self.columns)
        size = np.sqrt(2 * self.strength * np.log(self.columns))
        effects[rng.permuted(strong, axis=1)[:, 0]] = size * rng.choice([-1, 1], self.signals)
        blocks = {f"site{k + 1}": x[k * each : (k + 1) * each] for k in range(self.sites)}
        draw = respond(rng, self.family, blocks | {"centre": x[-self.held_out_rows :]}, effects, {})
        y = np.concatenate([table["y"] for table in draw.tables.values()])
        unit, multiplier = noise_level(y, self.columns), self.multiplier
        if multiplier == "tuned":
            extra = self._columns(rng, 2 * each) / np.sqrt(len(x))
            multiplier = tuned_multiplier(rng, self.family, extra, effects, unit)
        draw.keys.update(
            intercept="none", holdout_sites=["centre"], penalty={"per_row": multiplier * unit}
        )
        if self.group_size == 1:
            return draw
        names = np.array(column_names(self.columns))
        members = {f"group{g + 1}": names[group].tolist() for g, group in enumerate(groups)}
        draw.keys.update(aggregation={"rule": "groups", "groups": members})
        return replace(draw, signals=[set(names[group].tolist()) for group in strong if size])

    def _columns(self, rng: np.random.Generator, rows: int) -> Floats:
        if self.group_size == 1:
            return autoregressive(rng, rows, self.columns, self.correlation)
        groups = self.columns // self.group_size
        x = np.sqrt(1 - self.correlation) * rng.standard_normal((groups, self.group_size, rows))
        x += np.sqrt(self.correlation) * rng.standard_normal((groups, 1, rows))
        return np.asarray(x.reshape(self.columns, rows).T)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if FAMILIES[self.family].has_times:
            raise ValueError("the paper's design has no times. Use `kind: unlike`.")
        if self.columns % self.group_size or self.signals > self.columns // self.group_size:
            raise ValueError(
                "`columns` must be a multiple of `group_size`, with room for `signals`."
            )
        if self.selecting_rows < 10 * self.sites:
            raise ValueError("`selecting_rows` must give each of the `sites` ten rows or more.")
        return self


class UnlikeHospitals(Settings):
    """This design has forty columns, half binary with a prevalence of 2-40%, and six effects.

    Correlation, spread, prevalence and baseline all differ by site. There are `sites_of_each`
    hospitals of each size in `rows`.
    """

    kind: Literal["unlike"] = "unlike"
    family: FamilyName = "gaussian"
    rows: Annotated[tuple[Rows, ...], Field(min_length=1)] = (300, 500, 800, 1200)
    # Not written when 1, so that a journal from before this key still resumes.
    sites_of_each: Annotated[int, Field(ge=1, le=1000, exclude_if=lambda count: count == 1)] = 1
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        sizes = self.rows * self.sites_of_each
        blocks = {f"site{k + 1}": case_mix(rng, rows) for k, rows in enumerate(sizes)}
        effects = six_effects(rng) * effect_scale(self.family)
        baselines = {site: rng.uniform(-1.5, 0) for site in blocks}
        draw = respond(rng, self.family, blocks, effects, baselines)
        draw.keys.update(penalty={"multiplier": self.multiplier})
        return draw


class RareLevels(Settings):
    """This design has six hospitals of 250 rows, whose rare levels set off the sites' guards.

    A diagnosis has levels down to 1%, and each of the `flags` has a prevalence of 0.3-3%. Rare
    levels have the largest effects.
    """

    kind: Literal["rare"] = "rare"
    family: FamilyName = "gaussian"
    flags: Annotated[int, Field(ge=2, le=10**4)] = 5
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        shares = {"a": 0.6, "b": 0.25, "c": 0.08, "d": 0.04, "e": 0.02, "f": 0.01}
        effects = np.zeros(6 + self.flags + len(shares))
        effects[[0, 1, 6, 7]] = (0.2, -0.1, 0.6, -0.6)
        effects[-len(shares) :] = (0, 0.2, -0.3, 0.5, 0.7, -0.7)
        effects *= effect_scale(self.family)
        blocks, diagnoses = {}, {}
        for site in (f"site{k + 1}" for k in range(6)):
            diagnoses[site] = rng.choice(list(shares), 250, p=list(shares.values()))
            flags = rng.random((250, self.flags)) < rng.uniform(0.003, 0.03, self.flags)
            levels = diagnoses[site][:, None] == list(shares)
            blocks[site] = np.column_stack([rng.standard_normal((250, 6)), flags, levels])
        terms = [f"diagnosis={level}" for level in shares]
        baselines = {site: rng.uniform(-1, 0) for site in blocks}
        names = [*column_names(6 + self.flags), *terms]
        draw = respond(rng, self.family, blocks, effects, baselines, names)
        draw.keys.update(penalty={"multiplier": self.multiplier})
        tables = {
            site: table.drop(columns=terms).copy().assign(diagnosis=diagnoses[site])
            for site, table in draw.tables.items()
        }
        return replace(draw, tables=tables)


def six_effects(rng: np.random.Generator) -> Floats:
    """Draw effects for the columns of `case_mix`, three of each kind."""
    effects = np.zeros(40)
    effects[rng.choice(20, 3, replace=False)] = (0.15, -0.1, 0.05)
    effects[20 + rng.choice(20, 3, replace=False)] = (0.3, -0.2, 0.15)
    return effects


def case_mix(rng: np.random.Generator, rows: int) -> Floats:
    """Draw one site's twenty measurements and twenty binary columns, in that order."""
    x = autoregressive(rng, rows, 40, correlation=rng.uniform(0, 0.7))
    x[:, :20] *= rng.uniform(0.6, 1.6, 20)
    x[:, 20:] = x[:, 20:] < ndtri(rng.uniform(0.02, 0.4, 20))
    return x


def effect_scale(family: FamilyName) -> int:
    """Return 2 for a binary outcome, which has at most a quarter of the information, else 1."""
    return 2 if FAMILIES[family].is_binary else 1
