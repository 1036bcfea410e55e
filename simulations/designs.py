"""Each design here draws a simulated consortium of hospitals."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator
from scipy.special import expit, ndtri

from distsi_flower.settings.fields import Positive, Settings, is_unused
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.families import FAMILIES, FamilyName
from distsi_flower.stats.penalty import noise_level

from .draws import (
    CLUSTER,
    POPULATION,
    Draw,
    autoregressive,
    column_names,
    respond,
    tuned_multiplier,
)
from .outcomes import site_law, true_means

Correlation = Annotated[float, Field(ge=0, lt=1)]
Rows = Annotated[int, Field(ge=10, le=10**7)]
Sizes = Annotated[tuple[Rows, ...], Field(min_length=1)]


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
    rows: Sizes = (300, 500, 800, 1200)
    # Not written when 1, so that a journal from before this key still resumes.
    sites_of_each: Annotated[int, Field(ge=1, le=1000, exclude_if=lambda count: count == 1)] = 1
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        sizes = self.rows * self.sites_of_each
        blocks = {f"site{k + 1}": _case_mix(rng, rows) for k, rows in enumerate(sizes)}
        effects = _six_effects(rng) * _effect_scale(self.family)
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
        effects *= _effect_scale(self.family)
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


_LEVELS = {"a": 0.4, "b": 0.3, "c": 0.2, "d": 0.1}
_CATEGORIES = {"ward": (0, 0.1, -0.1, 0.2)} | {f"null{k}": (0, 0, 0, 0) for k in (1, 2, 3)}
_NUMBERS = column_names(40)
_TERMS = [*_NUMBERS, *(f"{column}={level}" for column in _CATEGORIES for level in _LEVELS)]


class Misspecified(Settings):
    """This design gives the unlike hospitals four categories, three null, and up to four faults.

    A site's slope on each signal among the forty columns is off by a normal draw with `slope_sd`.
    `extra_noise` scales an unobserved term whose spread depends on three columns. A patient has
    `visits` rows, which share the binary columns, the categories and an effect with `patient_sd`.
    With `waning`, a Cox model's effects fall over the follow-up.

    Where the model is wrong, the best fit to the drawn columns varies with them. So the truth is
    that of a far larger draw from the same sites.
    """

    kind: Literal["misspecified"] = "misspecified"
    family: FamilyName = "gaussian"
    patients: Sizes = (300, 500, 800, 1200)
    slope_sd: NonNegativeFloat = 0.0
    extra_noise: NonNegativeFloat = 0.0
    visits: Annotated[int, Field(ge=1, le=100)] = 1
    patient_sd: NonNegativeFloat = 0.0
    waning: NonNegativeFloat = Field(default=0.0, exclude_if=is_unused)
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        common = np.concatenate([_six_effects(rng), *_CATEGORIES.values()])
        varies = np.flatnonzero(common[: len(_NUMBERS)])
        tables, population, means = {}, {}, {}
        for k, patients in enumerate(self.patients):
            site, rows = f"site{k + 1}", patients * self.visits
            effects = common.copy()
            effects[varies] += self.slope_sd * rng.standard_normal(len(varies))
            x, codes = self._columns(rng, patients * (1 + POPULATION))
            eta = rng.uniform(-1.5, 0) + x @ effects * _effect_scale(self.family)
            noise_sd = self.extra_noise * (abs(x[:, 0]) + abs(x[:, 1]) + 2 * x[:, 20])
            patient = np.arange(rows) // self.visits
            unobserved = noise_sd[:rows] * rng.standard_normal(rows)
            unobserved += self.patient_sd * rng.standard_normal(patients)[patient]
            law = site_law(rng, self.family, self.waning)
            outcome = law.draw(rng, eta[:rows] + unobserved)
            columns = dict(zip(_NUMBERS, x[:rows, : len(_NUMBERS)].T, strict=True))
            for column, its_codes in zip(_CATEGORIES, codes, strict=True):
                columns[column] = np.array(list(_LEVELS))[its_codes[:rows]]
            clusters = {CLUSTER: patient} if self.visits > 1 else {}
            tables[site] = pd.DataFrame(columns | outcome | clusters)
            population[site] = pd.DataFrame(x[rows:], columns=_TERMS, copy=False)
            means[site] = true_means(law, eta[rows:], np.hypot(noise_sd[rows:], self.patient_sd))
        keys = law.keys | {
            "penalty": {"multiplier": self.multiplier},
            "reference": dict.fromkeys(_CATEGORIES, "a"),
        }
        if self.visits > 1:
            keys["cluster"] = CLUSTER
        signals = [{_TERMS[j]} for j in np.flatnonzero(common).tolist()]
        nulls = frozenset(column for column, each in _CATEGORIES.items() if not any(each))
        return Draw(tables, keys, population, means, signals, nulls)

    def _columns(self, rng: np.random.Generator, patients: int) -> tuple[Floats, Indices]:
        """Draw each visit's terms (rows, terms), and its levels (categories, rows)."""
        numbers = _case_mix(rng, patients * self.visits).T
        numbers[20:] = np.repeat(numbers[20:, :: self.visits], self.visits, axis=1)
        codes = rng.choice(len(_LEVELS), (len(_CATEGORIES), patients), p=list(_LEVELS.values()))
        codes = np.repeat(codes, self.visits, axis=1)
        levels = [each == np.arange(len(_LEVELS))[:, None] for each in codes]
        return np.vstack([numbers, *levels]).T, codes

    @model_validator(mode="after")
    def _wane_only_over_time(self) -> Self:
        if self.waning and not FAMILIES[self.family].has_times:
            raise ValueError("`waning` needs times. Set `family: cox`, or remove it.")
        return self


_NULL_NUMBERS = ("null1", "null2", "null3")
_NULL_FLAGS = ("null4", "null5")
_NULL_CATEGORIES = ("null6", "null7")

# Each has a factor that is independent of all else, so it has no effect in any selected model.
_NULL_PAIRS = [
    *(("arm", column) for column in (*_NULL_NUMBERS, *_NULL_FLAGS, *_NULL_CATEGORIES)),
    ("age", "null1"),
    ("crp", "null4"),
    ("sex", "null2"),
]


class Curved(Settings):
    """In this trial age has a curve, CRP acts by its log, and the drug's effect differs by sex.

    Each predictor but the arm lacks the share `missing` of its cells. The cells of CRP are missing
    more often where it is low, and the others by chance. The truth is that of a far larger draw
    from the same sites, with the same gaps.
    """

    kind: Literal["curved"] = "curved"
    family: FamilyName = "gaussian"
    rows: Sizes = (300, 500, 800, 1200)
    missing: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    multiplier: Positive = 0.7

    def draw(self, rng: np.random.Generator) -> Draw:
        tables, population, means = {}, {}, {}
        for k, rows in enumerate(self.rows):
            site, law = f"site{k + 1}", site_law(rng, self.family)
            columns, effects = self._patients(rng, rows * (1 + POPULATION))
            eta = rng.uniform(-1.5, 0) + effects * _effect_scale(self.family)
            tables[site] = columns[:rows].assign(**law.draw(rng, eta[:rows]))
            population[site], means[site] = columns[rows:], true_means(law, eta[rows:])
        keys = law.keys | {
            "penalty": {"multiplier": self.multiplier},
            "reference": {"arm": "placebo", "sex": "F"} | dict.fromkeys(_NULL_CATEGORIES, "a"),
            "transform": {"crp": "log"},
            "per": {"age": 10},
            "splines": {"age": 4},
            "interactions": [("arm", "sex"), *_NULL_PAIRS],
            "incomplete": "indicate",
        }
        signals = [{"(age/10)'", "(age/10)''"}, {"log(crp)"}, {"sbp"}, {"arm=drug:sex=M"}]
        nulls = frozenset(map(":".join, _NULL_PAIRS))
        return Draw(tables, keys, population, means, signals, nulls)

    def _patients(self, rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, Floats]:
        """Draw one site's predictors with their gaps, and the effect of their full values."""

        def category(shares: dict[str, float]) -> "pd.Categorical[str]":
            codes = rng.choice(len(shares), rows, p=list(shares.values()))
            return pd.Categorical.from_codes(codes, pd.Index(list(shares)))

        age = rng.normal(rng.uniform(55, 70), rng.uniform(9, 14), rows)
        log_crp, men = rng.standard_normal(rows), rng.uniform(0.35, 0.65)
        table = pd.DataFrame(
            {
                "arm": category({"placebo": 0.5, "drug": 0.5}),
                "sex": category({"F": 1 - men, "M": men}),
                "age": age,
                "crp": np.exp(rng.uniform(1, 2) + log_crp),
                "sbp": rng.normal(100 + age / 2, 18),
            }
            | {column: rng.standard_normal(rows) for column in _NULL_NUMBERS}
            | {column: 1.0 * (rng.random(rows) < 0.3) for column in _NULL_FLAGS}
            | {column: category({"a": 0.5, "b": 0.3, "c": 0.2}) for column in _NULL_CATEGORIES}
        )
        drug, man = table["arm"] == "drug", table["sex"] == "M"
        effects = 0.25 * np.hypot(1, (age - 60) / 8) - 0.5 + 0.15 * log_crp
        effects += 0.005 * (table["sbp"] - 130) + 0.1 * man - 0.1 * drug - 0.35 * (drug & man)
        for column in table.columns.drop("arm"):
            chance = self.missing * (2 * expit(-log_crp) if column == "crp" else 1)
            table[column] = table[column].mask(rng.random(rows) < chance)
        return table, np.asarray(effects)


def _six_effects(rng: np.random.Generator) -> Floats:
    """Draw effects for the columns of `_case_mix`, three of each kind."""
    effects = np.zeros(40)
    effects[rng.choice(20, 3, replace=False)] = (0.15, -0.1, 0.05)
    effects[20 + rng.choice(20, 3, replace=False)] = (0.3, -0.2, 0.15)
    return effects


def _case_mix(rng: np.random.Generator, rows: int) -> Floats:
    """Draw one site's twenty measurements and twenty binary columns, in that order."""
    x = autoregressive(rng, rows, 40, correlation=rng.uniform(0, 0.7))
    x[:, :20] *= rng.uniform(0.6, 1.6, 20)
    x[:, 20:] = x[:, 20:] < ndtri(rng.uniform(0.02, 0.4, 20))
    return x


def _effect_scale(family: FamilyName) -> int:
    """Return 2 for a binary outcome, which has at most a quarter of the information, else 1."""
    return 2 if FAMILIES[family].is_binary else 1
