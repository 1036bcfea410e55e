"""A `Method` fits the selected model, and gives a `Correction` for the selection."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from distsi_flower.protocol.messages import Rounds
from distsi_flower.record import ResultsRecord
from distsi_flower.site.sums.base import Sum
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.estimates import Estimates

from .answers import BySite
from .fit import Fit
from .rounds import FitRounds, fit_by_newton


@dataclass(frozen=True)
class Correction:
    """A Correction has estimates that allow for the selection, and all else that a method reports.

    `sandwich` is the baseline with a robust variance. `tests` has the degrees of freedom and the
    p-value of each column of several terms, and `covariances` its terms that have a number,
    with their block of the sandwich. `stored` are further keys for `results.json`.
    """

    estimates: Estimates
    warnings: list[str] = field(default_factory=list)
    sandwich: Estimates | None = None
    tests: dict[str, tuple[int, float | None]] = field(default_factory=dict)
    covariances: dict[str, tuple[tuple[int, ...], Floats]] = field(default_factory=dict)
    stored: dict[str, Any] = field(default_factory=dict)


class Method(ABC):
    """A Method is a way to allow for selection. The centre calls `fit`, and then `correct`."""

    name: str
    """A study writes this under `method`."""

    description: str
    """This says how it allows for the selection, to end a sentence of the methods paragraph."""

    sums: tuple[type[Sum[Any]], ...] = ()
    """It needs these kinds of sum from each site, beside the likelihood."""

    def fit(self, rounds: FitRounds[BySite]) -> Rounds[Fit[BySite]]:
        """Run the rounds of the fit."""
        return fit_by_newton(rounds)

    @abstractmethod
    def correct(self, fit: Fit[BySite]) -> Correction:
        """Return the estimates, intervals and p-values, given the selection."""

    def limits(self, record: ResultsRecord, level: float) -> dict[str, tuple[float, float]]:
        """Return stored results' intervals at another level, for terms with no Wald interval."""
        return {}
