"""An Experiment is a grid of settings. `docs/experiments.md` describes its keys."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, PrivateAttr

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.release import installed_release
from distsi_flower.settings.fields import Names, Versioned, validate
from distsi_flower.settings.loading import load_keys
from distsi_flower.settings.policy import Policy

from .designs import Curved, Misspecified, PaperDesign, RareLevels, UnlikeHospitals
from .lottery import LOTTERY_TESTS, LotteryDesign, lottery_trial
from .own_sites import OwnSites
from .study_trial import STUDY_METHODS, Tally, carrier_of, study_of, study_trial

Design = (
    PaperDesign | UnlikeHospitals | RareLevels | Misspecified | Curved | OwnSites | LotteryDesign
)

_DESIGNS = {each.model_fields["kind"].default: each for each in get_args(Design)}
_SET_BY_THE_EXPERIMENT = ("method", "sites", "outcome", "family", "time", "entry", "seed")


@dataclass(frozen=True)
class Setting:
    """A Setting is one point of the grid. `labels` give its value of each varied key."""

    labels: dict[str, str]
    design: Design
    study: dict[str, Any]
    seed: int
    engine: str
    policy: Policy

    @property
    def level(self) -> float | None:
        """The level is the coverage that the intervals aim at."""
        return None if isinstance(self.design, LotteryDesign) else float(self.study["level"])

    def key(self) -> str:
        """Hash what the runs depend on, so that only those of the same setting are resumed."""
        data = self.design.fingerprint() if isinstance(self.design, OwnSites) else ""
        parts = [self.design.model_dump_json(), self.study, self.seed, self.engine, data]
        if changed := self.policy.model_dump(exclude_defaults=True):
            parts.append(changed)
        text = json.dumps([*parts, installed_release()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def trial(self, run: int, methods: tuple[str, ...]) -> dict[str, Tally]:
        """Do run number `run`, which starts from the same random numbers at every setting."""
        rng = np.random.default_rng([self.seed, run])
        if isinstance(self.design, LotteryDesign):
            return lottery_trial(self.design, rng, methods)
        keys = self.study | {"seed": run}
        return study_trial(self.design.draw(rng), keys, methods, self.engine, self.policy)


class Experiment(Versioned):
    design: dict[str, Any]
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    study: dict[str, Any] = Field(default_factory=dict)
    policy: dict[str, Any] = Field(default_factory=dict)
    methods: Annotated[Names, Field(min_length=1)]
    runs: PositiveInt = 500
    fewer_runs: dict[str, PositiveInt] = Field(default_factory=dict)
    seed: NonNegativeInt = 0
    engine: Literal["local", "simulation"] = "local"
    backend: Literal["processes", "ray"] = "processes"

    _folder: Path = PrivateAttr(default=Path())

    def methods_in(self, run: int) -> tuple[str, ...]:
        return tuple(each for each in self.methods if run < self.fewer_runs.get(each, self.runs))

    def settings(self) -> list[Setting]:
        """Return every point of the grid, each checked as far as it can be without a run."""
        for key, values in self.vary.items():
            if len(set(map(_label, values))) < len(values):
                raise InputError(f"`vary` gives {key!r} the same value twice. Remove one.")
        return [
            self._setting(dict(zip(self.vary, values, strict=True)))
            for values in product(*self.vary.values())
        ]

    def _setting(self, values: dict[str, Any]) -> Setting:
        given, study = dict(self.design), {"level": 0.9} | self.study
        policy = dict(self.policy)
        for key, value in values.items():
            section, _, inner = key.partition(".")
            if inner and section in ("study", "policy"):
                (study if section == "study" else policy)[inner] = value
            else:
                given[key] = value
        if (kind := str(given.get("kind"))) not in _DESIGNS:
            raise InputError(f"Give `design` a `kind`: one of {quoted(_DESIGNS)}.")
        design = validate(_DESIGNS[kind], given, source="`design` and `vary`", folder=self._folder)
        known = tuple(LOTTERY_TESTS) if isinstance(design, LotteryDesign) else STUDY_METHODS
        for method in (*self.methods, *self.fewer_runs):
            if method not in known:
                raise InputError(
                    f"The {kind} design has no method {method!r}.{suggestion(method, known)} "
                    f"Choose from {quoted(known)}."
                )
        if isinstance(design, LotteryDesign):
            if study != {"level": 0.9} or policy or self.engine != "local":
                raise InputError(
                    "A lottery has no `study`, `policy` or `engine`. Put its keys in `design`."
                )
            if not design.knows_variance and self.methods != ("lottery",):
                raise InputError("Only the lottery runs without `knows_variance`. Drop the others.")
        else:
            if fixed := [key for key in _SET_BY_THE_EXPERIMENT if key in study]:
                raise InputError(
                    f"The experiment sets {quoted(fixed)} itself. Remove it from `study`."
                )
            draw = design.draw(np.random.default_rng(0))
            for method in dict.fromkeys(map(carrier_of, self.methods)):
                keys = study | {"method": method}
                checked = study_of(draw.for_method(method), keys).on_sites(tuple(draw.tables))
                if checked.is_joint and "splitting" in self.methods:
                    raise InputError("Joint selection has no `splitting`. Drop it from `methods`.")
                if checked.where or checked.scale_of(checked.outcome).transform:
                    raise InputError(
                        "The truth would not follow a `where`, or a `transform` of the outcome, "
                        "under `study`. Put it in the study file of a design of `kind: own`."
                    )
        labels = {key: _label(value) for key, value in values.items()}
        rules = validate(Policy, policy, source="the experiment's `policy`")
        return Setting(labels, design, study, self.seed, self.engine, rules)


def load_experiment(path: Path, changes: Mapping[str, object] | None = None) -> Experiment:
    experiment = load_keys(Experiment, path, changes or {})
    experiment._folder = path.parent
    return experiment


def _label(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_label(item)}" for key, item in value.items())
    return " ".join(map(_label, value)) if isinstance(value, list) else str(value)
