"""A fit with its sandwich gives the robust method's intervals, tests and warnings.

Both ways of selecting end here. Each supplies the chance of its selection along each contrast.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.estimates import Estimates, finite
from distsi_flower.stats.randomised_law import Chances, RandomisedLaw, tails

from .answers import A, Answers
from .base import Correction
from .fit import Fit
from .robust_rounds import PooledPoint

# A variance that rests on fewer patients than this is itself too uncertain for normal quantiles.
_MIN_PATIENTS = 5

# A sandwich variance over the model's: under the first it is suspect, under the second rounding.
_SUSPECT_RATIO = 1 / 9
_ZERO_RATIO = 1e-14


@dataclass(frozen=True)
class RobustFit(Fit[A]):
    """A RobustFit has the sandwich too, and the chance of the selection along each contrast.

    The contrasts are the estimable terms, and then the groups of `found`.

    Attributes
    ----------
    found
        The pooled fit, with the inverse of its information.
    variances, patients
        For each estimable term, its sandwich variance and about how many patients that
        rests on.
    blocks
        Each group's block of the sandwich.
    """

    found: PooledPoint
    variances: Floats
    patients: Floats
    blocks: list[Floats]
    chances: Chances


def correct(fit: Fit[Answers]) -> Correction:
    """Correct a fit for the selection. One that is no `RobustFit` has no term with an estimate."""
    reportable, level = fit.model.reportable, fit.problem.level
    numbers, variances = np.full((5, len(reportable)), np.nan), np.full(len(reportable), np.nan)
    if not isinstance(fit, RobustFit):
        return Correction(Estimates(*numbers), sandwich=Estimates(*numbers))
    chances = fit.chances.on(np.arange(reportable.sum()))
    variances[reportable] = fit.variances
    ratios = _ratios_to_the_model(fit, variances)
    pooled, sd = fit.pooled.point[reportable], np.sqrt(variances[reportable])
    law = RandomisedLaw(chances)
    numbers[:, reportable] = [
        pooled + sd * law.estimates,
        sd * law.std_errors,
        *(pooled + sd * limit for limit in law.interval(level)),
        2 * np.minimum(*tails(chances, pooled / sd)),
    ]
    estimates = Estimates(*numbers)
    tests = _tests(fit, estimates)
    names = [term.name for term in compress(fit.problem.terms, reportable)]
    groups = fit.found.groups
    blocks = zip(groups.values(), fit.blocks, strict=True)
    return Correction(
        estimates,
        [
            *_warn_of_few_patients(fit),
            *_warn_of_small_variances(fit, ratios),
            *_warn_of_partial_tests(fit, tests),
        ],
        sandwich=Estimates.wald(reportable, fit.pooled.point, variances, level),
        tests=tests,
        covariances=dict(zip(groups, blocks, strict=True)),
        stored={"laws": _law_records(names, pooled, sd, chances)},
    )


def limits(record: ResultsRecord, level: float) -> dict[str, tuple[float, float]]:
    """Return the intervals at another level, from the stored laws."""
    laws = record.laws or {}
    if not laws:
        return {}
    sites = max(len(law.chances) for law in laws.values())
    numbers = np.tile([-np.inf, np.inf, 1], (len(laws), sites, 1))
    for j, law in enumerate(laws.values()):
        for k, (low, high, width) in enumerate(law.chances):
            numbers[j, k] = (
                -np.inf if low is None else low,
                np.inf if high is None else high,
                width,
            )
    lower, upper = RandomisedLaw(Chances(*np.moveaxis(numbers, 2, 0))).interval(level)
    return {
        term: (law.pooled + law.sd * lower[j], law.pooled + law.sd * upper[j])
        for j, (term, law) in enumerate(laws.items())
    }


def _tests(fit: RobustFit[Answers], estimates: Estimates) -> dict[str, tuple[int, float | None]]:
    """Test, for each column of several terms, that those with an estimate are all zero."""
    columns = [term.column for term in compress(fit.problem.terms, fit.model.in_model)]
    tests: dict[str, tuple[int, float | None]] = {
        column: (0, None) for column in columns if columns.count(column) > 1
    }
    for j in np.flatnonzero(fit.model.reportable).tolist():
        if columns[j] in tests:
            tests[columns[j]] = 1, float(estimates.p_values[j])
    for g, (group, block) in enumerate(zip(fit.found.groups.values(), fit.blocks, strict=True)):
        whitener, p_value = fit.found.whitener(group, block), None
        if len(whitener) == len(group):
            statistic = np.array([np.linalg.norm(whitener @ fit.pooled.point[list(group)])])
            own: Indices = np.array([len(fit.variances) + g])
            p_value = float(tails(fit.chances.on(own), statistic, np.array([len(group)]))[1][0])
        tests[columns[group[0]]] = len(group), p_value
    return tests


def _ratios_to_the_model(fit: RobustFit[Answers], variances: Floats) -> Floats:
    """Return each term's sandwich variance over its naive one, and refuse any that is zero."""
    ratios = variances / fit.dispersion
    ratios[fit.model.in_model] /= fit.found.inverse.diagonal()
    if (is_zero := ratios < _ZERO_RATIO).any():
        raise InputError(
            "The outcome is fitted exactly for all the patients who bear on "
            f"{fit.problem.names(is_zero)}, so the robust variance is zero. Merge levels in which "
            "the outcome does not vary, or list the column under `exclude`."
        )
    return ratios


def _warn_of_small_variances(fit: Fit[Answers], ratios: Floats) -> Iterator[str]:
    """Warn of a few patients with one outcome, who have no residuals and so are not counted."""
    if (is_small := ratios < _SUSPECT_RATIO).any():
        yield (
            f"The robust standard error of {fit.problem.names(is_small)} is under a third of the "
            "naive one. That happens when the few patients at a rare level have much the same "
            "outcome, and the interval is then far too short. If the level is rare, merge it with "
            "another."
        )


def _warn_of_partial_tests(
    fit: Fit[Answers], tests: dict[str, tuple[int, float | None]]
) -> Iterator[str]:
    separated = {term.column for term in compress(fit.problem.terms, fit.model.separated)}
    if columns := [column for column, (df, _) in tests.items() if df and column in separated]:
        yield (
            f"The test of {quoted(columns)} leaves out each level that separates the outcome, so "
            "a large p-value does not mean that the column has no effect."
        )


def _warn_of_few_patients(fit: RobustFit[Answers]) -> Iterator[str]:
    is_few = fit.model.reportable
    is_few[fit.model.reportable] = fit.patients < _MIN_PATIENTS
    if is_few.any():
        yield (
            f"The variance of {fit.problem.names(is_few)} rests on under {_MIN_PATIENTS} patients, "
            "as with a rare level, few events or an extreme value. Those intervals may be too "
            "short, and the p-values too small. Merge rare levels, or check the largest values."
        )


def _law_records(
    names: list[str], pooled: Floats, sd: Floats, chances: Chances
) -> dict[str, object]:
    by_term = np.stack([chances.lower, chances.upper, chances.width], axis=-1).tolist()
    return {
        name: {
            "pooled": pooled[j],
            "sd": sd[j],
            "chances": [
                (finite(low), finite(high), width)
                for low, high, width in by_term[j]
                if (low, high) != (-np.inf, np.inf)
            ],
        }
        for j, name in enumerate(names)
    }
