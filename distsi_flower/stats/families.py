"""Each family of outcome has its likelihood, its checks and its wording here.

`eta` is the linear predictor. To add a family, write its class and list it in `FAMILIES`.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

import numpy as np

from distsi_flower.errors import InputError, OutcomeCodingError
from distsi_flower.phrases import as_yaml

from .arrays import Floats, Indices
from .cox import CoxSample
from .design_matrix import DesignMatrix
from .glm import GlmSample
from .risk_sets import RiskSets
from .sample import Sample

# A trial step can be wild. Past this its loss is enormous anyway, and its sums stay finite.
_LARGEST_EXPONENT = 150.0
_EXP_OVERFLOWS = 709.0

# Enough to close any bracket of floats.
_MAX_BISECTIONS = 2200


class Family(ABC):
    """A Family is a kind of outcome, and says how it depends on the linear predictor."""

    name: str
    """A study writes this under `family`."""

    regression: str
    """A sentence calls the model this, as in "logistic regression"."""

    ratio: str | None = None
    """If this is set, reports show each coefficient's exponential, under this name."""

    own_keys: tuple[str, ...] = ()
    """This family takes these study keys, which some others do not."""

    default_dispersion: float | None = None
    """This is the dispersion unless the study fixes one. With None, it is estimated."""

    is_quadratic = False
    """This is true if one second-order expansion is the whole log-likelihood."""

    is_binary = False
    """This is true if the outcome is only ever 0 or 1."""

    counts_events = True
    """This is true if the outcome counts events, so that it has no unit and zero means none."""

    has_times = False
    """This is true if each row has a follow-up, whose end the outcome describes."""

    @property
    def is_logistic(self) -> bool:
        """This is true if the outcome is yes or no with no follow-up, so that either is telling."""
        return self.is_binary and not self.has_times

    @property
    def models_rates(self) -> bool:
        """This is true if an offset is the log of a time at risk."""
        return "exposure" in self.own_keys

    @abstractmethod
    def check_outcome(self, column: str, values: Floats | None) -> None:
        """Raise unless the `values` suit this family. They are None if the column holds text."""

    @abstractmethod
    def part(
        self,
        design: DesignMatrix,
        y: Floats,
        offset: Floats,
        has_intercept: bool,
        follow_up: Indices | None,
    ) -> Sample:
        """Return these rows with their likelihood, for `Sample.of`."""


class Glm(Family):
    """A Glm is an exponential family with its canonical link. Its likelihood sums over rows."""

    def part(
        self,
        design: DesignMatrix,
        y: Floats,
        offset: Floats,
        has_intercept: bool,
        follow_up: Indices | None,
    ) -> Sample:
        return GlmSample(self, design, y, offset, has_intercept)

    def check_outcome(self, column: str, values: Floats | None) -> None:
        if values is None:
            raise InputError(
                f"The outcome {column!r} holds text, but the {self.name} family needs numbers. For "
                "labels, use `family: binomial` and name one under `event`."
            )

    @abstractmethod
    def draw(self, rng: "np.random.Generator", mean: Floats) -> Floats:
        """Draw random outcomes with these means and unit dispersion, for simulations."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """Return the variance at unit dispersion, which is a row's weight in the information."""

    @abstractmethod
    def loss(self, y: Floats, eta: Floats) -> float:
        """Return the negative log-likelihood at unit dispersion, up to a constant."""

    @abstractmethod
    def intercept(self, y: Floats, eta: Floats) -> float:
        """Return the constant that, added to `eta`, maximises the likelihood."""

    def has_finite_intercept(self, y: Floats) -> bool:
        return True


class Gaussian(Glm):
    name = "gaussian"
    regression = "linear"
    is_quadratic = True
    counts_events = False

    def draw(self, rng: "np.random.Generator", mean: Floats) -> Floats:
        return rng.normal(mean)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def variance(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def loss(self, y: Floats, eta: Floats) -> float:
        return float((y - eta) @ (y - eta) / 2)

    def intercept(self, y: Floats, eta: Floats) -> float:
        return float(np.mean(y - eta))


class Binomial(Glm):
    name = "binomial"
    regression = "logistic"
    ratio = "odds ratio"
    own_keys = ("event",)
    default_dispersion = 1.0
    is_binary = True

    def check_outcome(self, column: str, values: Floats | None) -> None:
        remedy = "Name the label that counts as 1 under `event`, or choose another `family`."
        _require_zero_one(column, values, remedy)

    def draw(self, rng: "np.random.Generator", mean: Floats) -> Floats:
        return (rng.random(len(mean)) < mean).astype(float)

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, _EXP_OVERFLOWS))))

    def variance(self, eta: Floats) -> Floats:
        odds = np.exp(-np.minimum(np.abs(eta), _LARGEST_EXPONENT))
        return np.asarray(odds / (1 + odds) ** 2)

    def loss(self, y: Floats, eta: Floats) -> float:
        # Several times quicker than logaddexp.
        return float((np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0) - y * eta)).sum())

    def intercept(self, y: Floats, eta: Floats) -> float:
        """Find the intercept by Newton's method, and bisect if a step would leave the bracket."""
        events, base = float(y.sum()), float(np.log(y.mean() / (1 - y.mean())))
        low, high = base - float(eta.max()), base - float(eta.min())
        shift = base - float(eta.mean())
        for _ in range(_MAX_BISECTIONS):
            risks = self.mean(eta + shift)
            excess, slope = float(risks.sum()) - events, float(risks @ (1 - risks))
            low, high = (low, shift) if excess > 0 else (shift, high)
            if abs(excess) <= 1e-8 * slope:
                return shift - excess / slope if excess else shift
            is_inside = abs(excess) < slope * (high - low) / 2
            shift = shift - excess / slope if is_inside else (low + high) / 2
            if not low < shift < high:
                break
        return shift

    def has_finite_intercept(self, y: Floats) -> bool:
        return bool(y.min() < y.max())


class Poisson(Glm):
    name = "poisson"
    regression = "Poisson"
    ratio = "rate ratio"
    own_keys = ("exposure",)

    def check_outcome(self, column: str, values: Floats | None) -> None:
        super().check_outcome(column, values)
        if values is not None and np.any((values < 0) | (values % 1 > 0)):
            raise InputError(
                f"The outcome {column!r} holds negative or fractional values, but the poisson "
                "family needs counts. Use the counts, and name the time at risk under `exposure`, "
                "or use `family: gaussian`."
            )

    def draw(self, rng: "np.random.Generator", mean: Floats) -> Floats:
        return rng.poisson(mean).astype(float)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def loss(self, y: Floats, eta: Floats) -> float:
        return float(np.sum(self.mean(eta) - y * eta))

    def intercept(self, y: Floats, eta: Floats) -> float:
        top = eta.max()
        return float(np.log(y.sum() / np.exp(eta - top).sum()) - top)

    def has_finite_intercept(self, y: Floats) -> bool:
        return bool(y.any())


class Cox(Family):
    name = "cox"
    regression = "Cox"
    ratio = "hazard ratio"
    own_keys = ("event", "time", "entry")
    default_dispersion = 1.0
    is_binary = True
    has_times = True

    def check_outcome(self, column: str, values: Floats | None) -> None:
        if values is not None and np.isin(values, (1, 2)).all():
            remedy = (
                "It is coded 1 and 2. Add `event: 2` if 2 is the event and 1 is censoring, as in "
                "R's survival package, or `event: 1` if 1 is the event."
            )
        else:
            remedy = (
                "In a Cox model the outcome says whether the follow-up ended in an event, and its "
                "length goes under `time`. Name the label of the event under `event`. Every other "
                "label, a competing event too, then counts as censoring."
            )
        _require_zero_one(column, values, remedy)

    def part(
        self,
        design: DesignMatrix,
        y: Floats,
        offset: Floats,
        has_intercept: bool,
        follow_up: Indices | None,
    ) -> Sample:
        assert follow_up is not None
        return CoxSample(self, design, y, offset, has_intercept, RiskSets(follow_up, y > 0))


def _require_zero_one(column: str, values: Floats | None, remedy: str) -> None:
    if values is not None and np.all((values == 0) | (values == 1)):
        return
    key = as_yaml(column)
    recode = (
        f"`recode: {{{key}: {{1: 0, 2: 1}}}}` if 2 is the event there, or "
        f"`recode: {{{key}: {{2: 0}}}}` if 1 is"
        if values is not None and np.isin(values, (1, 2)).all()
        else "a `recode` that makes the event 1 and the rest 0. If a code stands for missing, "
        "list it under `missing_values`"
    )
    raise OutcomeCodingError(
        f"The outcome {column!r} holds values other than 0 and 1. {remedy}",
        if_not_all=(
            f"It codes the outcome {column!r} otherwise than the other sites, which use 0 and "
            "1. One `event` holds for every site, and could reverse the outcome there. Ask the "
            f"site what its codes mean, and put beside its `file` {recode}."
        ),
    )


GLMS = {family.name: family for family in (Gaussian(), Binomial(), Poisson())}
FAMILIES: dict[str, Family] = {**GLMS, Cox.name: Cox()}

if TYPE_CHECKING:
    FamilyName = str
else:
    FamilyName = Literal[tuple(FAMILIES)]
