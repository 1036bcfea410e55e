"""This module builds the design matrix, which is the agreed terms on some of a cohort's rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsi_flower.data.raw import check_shape
from distsi_flower.errors import FederationError
from distsi_flower.protocol.plan import Term
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import first_spellings, fold
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.design_matrix import DesignMatrix
from distsi_flower.stats.lasso import LassoFit
from distsi_flower.stats.sample import Sample

from .cohort import Cohort

_LONG = 300


class CohortDesign:
    """A CohortDesign builds the agreed terms from one cohort, with its rare values masked."""

    def __init__(self, cohort: Cohort, terms: Sequence[Term]) -> None:
        table = cohort.table
        positions, task = table.predictors.positions, table.task
        names = first_spellings(positions)
        if task.keeps_incomplete:
            # Once its few values are left out, nothing says what kind of column it was.
            for name in table.predictors.columns:
                if cohort.is_missing(name, cohort.rows).all():
                    del names[fold(name)]
        self.cohort, self.terms, self._names = cohort, terms, names
        changed = *cohort.labels, *cohort.constants, *table.gaps, *task.transform, *task.per
        altered = set(map(fold, changed))
        as_stored = {key: positions[name] for key, name in names.items() if key not in altered}
        # A term's place in the table, or -1 if it has to be built.
        self._places = np.array(
            [as_stored.get(fold(term.column), -1) if term.is_measurement else -1 for term in terms],
            dtype=np.intp,
        )

    def check(self, rows: Indices) -> None:
        """Refuse too many terms, and any that the site's description gave no ground for."""
        check_shape(len(rows), len(self.terms))
        for j in np.flatnonzero(self._places < 0).tolist():
            if not self._can_give(term := self.terms[j]):
                raise FederationError(
                    f"The centre asked for {term.name!r}, which the site did not offer. Make sure "
                    "that its data does not change during a study, and run the study again."
                )

    def matrix(self, rows: Indices, columns: Indices | None = None) -> Floats:
        """Build (rows, terms), for the terms at these positions, or for all after a `check`."""
        if columns is None:
            self.check(rows)
            columns = np.arange(len(self.terms))
        places = self._places[columns]
        x = _gather(self.cohort.table.raw.numbers, rows, places)
        for j in np.flatnonzero(places < 0):
            x[:, j] = self._built(self.terms[columns[j]], rows)
        return x

    def _built(self, term: Term, rows: Indices) -> Floats | Mask:
        if term.factors:
            first, second = (self._built(factor, rows) for factor in term.factors)
            return first * second
        cohort, name = self.cohort, self._names.get(fold(term.column))
        if term.level == MISSING and cohort.table.task.keeps_incomplete:
            return cohort.is_missing(name, rows) if name else np.ones(len(rows))
        if term.level is not None:
            is_listed = self.level_codes(term.column, [term.keys], rows) == 0
            return np.asarray(is_listed != term.is_the_rest)
        scaled = self.scaled(term.column, rows)
        return term.at(np.where(np.isnan(scaled), term.fill, scaled))

    def scaled(self, column: str, rows: Indices) -> Floats:
        """Return a column of numbers on the study's scale, with NaN where it is missing."""
        if (name := self._names.get(fold(column))) is None:
            return np.full(len(rows), np.nan)
        return self.cohort.table.task.scale_of(column).apply(self.cohort.numbers(name, rows))

    def level_codes(self, column: str, levels: Sequence[Sequence[str]], rows: Indices) -> Indices:
        """Return each row's place among these `levels`, which are given by their keys.

        Any other level has the next place, and a missing cell that is not listed the one after.
        """
        task, name = self.cohort.table.task, self._names.get(fold(column))
        key = task.level_key_of(column)
        places = {key(MISSING): len(levels) + 1} if task.keeps_incomplete else {}
        places |= {each: k for k, keys in enumerate(levels) for each in keys}
        if name is None:
            return np.full(len(rows), places.get(key(MISSING), len(levels)))
        labels = self.cohort.labels_on(name, rows)
        codes = [places.get(key(label), len(levels)) for label in labels.labels]
        return np.array([*codes, len(levels)])[labels.codes]

    def _can_give(self, term: Term) -> bool:
        if term.factors:
            return all(map(self._can_give, term.factors))
        table, name = self.cohort.table, self._names.get(fold(term.column))
        if name is None or (term.level == MISSING and table.task.keeps_incomplete):
            return table.task.keeps_incomplete
        return name in table.zero_one or (name in self.cohort.labels) == (term.level is not None)


class CentredProducts:
    """This is a part's design as its Lasso sees it, where a product is of its centred factors.

    In their own units, age times treatment is nearly treatment itself, and the Lasso would take one
    for the other. With its main effects, either product spans the same model. So only the Lasso
    uses this design, and summaries stay in the columns' own units.
    """

    def __init__(self, design: CohortDesign, rows: Indices, own: Sample) -> None:
        terms, task = design.terms, design.cohort.table.task
        places = {term: j for j, term in enumerate(terms)} if task.interactions else {}
        products = [
            (j, *(places[factor] for factor in term.factors))
            for j, term in enumerate(terms)
            if term.factors and own.has_intercept
        ]
        self._products = np.array(products, dtype=np.intp).reshape(-1, 3).T
        self._means = np.zeros(len(terms))
        self.part = own
        if products:
            j, first, second = self._products
            factors = np.union1d(first, second)
            self._means[factors] = design.matrix(rows, factors).mean(0)
            x = own.design.on(np.arange(len(terms)))
            centred = x[:, first] * x[:, second]
            centred -= centred[0].copy()
            x[:, j] = centred - centred.mean(axis=0)
            self.part = replace(own, design=DesignMatrix.of(x))

    def in_own_units(self, lasso: LassoFit) -> LassoFit:
        """Restate a fit on the plan's terms, where a product gives its factors coefficients too."""
        coefficients, subgradient = lasso.coefficients.copy(), lasso.subgradient.copy()
        j, first, second = self._products
        for factor, other in ((first, second), (second, first)):
            np.subtract.at(coefficients, factor, self._means[other] * lasso.coefficients[j])
            subgradient[j] += self._means[other] * lasso.subgradient[factor]
        return LassoFit(coefficients, subgradient)


def _gather(numbers: Floats, rows: Indices, columns: Indices) -> Floats:
    """Copy cells in column order. A long table goes a column at a time, so as to be read once."""
    if len(rows) == len(numbers):
        return numbers.T[columns].T
    if len(numbers) < _LONG:
        return np.asarray(numbers.T[np.ix_(columns, rows)].T)
    gathered = np.empty((len(columns), len(rows)))
    for own, j in zip(gathered, columns.tolist(), strict=True):
        numbers[:, j].take(rows, out=own, mode="clip")
    return gathered.T
