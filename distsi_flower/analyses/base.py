"""An `Analysis` takes a study's `Findings`, may ask for more sums, and gives a section."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd
from pydantic import TypeAdapter

from distsi_flower.design.agreed import Descriptions, Design
from distsi_flower.design.rare import Verdict
from distsi_flower.methods.answers import Answers
from distsi_flower.methods.base import Correction
from distsi_flower.methods.fit import Fit
from distsi_flower.protocol.messages import Selection
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.sums import Query
from distsi_flower.record import ResultsRecord
from distsi_flower.report.section import Section
from distsi_flower.site.sums import sums_for
from distsi_flower.site.sums.base import Sum
from distsi_flower.stats.arrays import Mask
from distsi_flower.study import Study

N = TypeVar("N")

Asking = Generator[Sequence[Query], Sequence[Answers], N]
"""An analysis that asks for sums yields the queries of each round, and is sent their answers."""


@dataclass(frozen=True)
class Described:
    """The centre knows this much of the sites that took part, even if nothing was selected.

    It has a `verdict` if the sites counted first, and any sums on every candidate are `at_zero`.
    """

    study: Study
    plan: Plan
    design: Design
    descriptions: Descriptions
    selections: Mapping[str, Selection]
    verdict: Verdict | None
    at_zero: Answers | None


@dataclass(frozen=True)
class Findings(Described):
    """Findings add the fit and its correction. The `answered` terms are those with an estimate."""

    fit: Fit[Answers]
    correction: Correction
    answered: Mask
    purpose: str

    def query(self, *sums: Sum[Any]) -> Query:
        """Return the query for these sums on the selected model, at the pooled fit."""
        point = tuple(self.fit.pooled.point[self.fit.model.in_model].tolist())
        return replace(self.fit.problem.query, point=point, sums=sums, purpose=self.purpose)


class Analysis(ABC, Generic[N]):
    """An Analysis works out `numbers` of this type, which `results.json` keeps under its `key`.

    Its section is made from those whenever results are shown, so stored results get it too.
    """

    key: ClassVar[str]
    title: ClassVar[str]
    numbers: ClassVar[Any]
    sums: ClassVar[tuple[type[Sum[Any]], ...]] = ()
    """It may ask for these kinds of sum, in rounds after the fit."""
    riders: ClassVar[tuple[Sum[Any], ...]] = ()
    """These sums cost no round: they go with the robust method's last, and are in `fit.last`."""

    @property
    def kinds(self) -> set[type[Sum[Any]]]:
        return {*self.sums, *map(type, self.riders)}

    def is_for(self, study: Study) -> bool:
        """Say whether it runs in this study. By default it does if the study may have its sums."""
        return self.kinds.issubset(sums_for(study.scope) if self.kinds else ())

    def with_first_sums(self, described: Described) -> Sequence[Sum[Any]]:
        """Return sums for the round on every candidate. It must manage without any of them."""
        return ()

    def with_last_sums(self, described: Described) -> Sequence[Sum[Any]]:
        """Return its `riders`, or else sums that it can manage without."""
        return self.riders

    @abstractmethod
    def run(self, findings: Findings) -> N | Asking[N | None] | None:
        """Return its numbers, after any rounds that it needs."""

    def without_a_model(self, described: Described) -> N | None:
        """Return its numbers for a study that selected nothing."""
        return None

    def warnings(self, numbers: N) -> Iterable[str]:
        return ()

    @abstractmethod
    def section(self, numbers: N, record: ResultsRecord) -> Section | None:
        """Return what every view shows of these numbers."""

    def files(self, numbers: N, record: ResultsRecord) -> Mapping[str, pd.DataFrame]:
        """Return the tables that are saved with the results, by file name."""
        return {}

    def stored_in(self, record: ResultsRecord) -> N | None:
        stored = getattr(record, self.key, None)
        return None if stored is None else TypeAdapter[N](self.numbers).validate_python(stored)

    def section_of(self, record: ResultsRecord) -> Section | None:
        numbers = self.stored_in(record)
        return None if numbers is None else self.section(numbers, record)


def analysis_named(key: str) -> Analysis[Any]:
    """Return the analysis whose key, and whose file, has this name."""
    declared = vars(import_module(f"{__package__}.{key}")).values()
    analysis: Analysis[Any] = next(each() for each in declared if getattr(each, "key", None) == key)
    return analysis
