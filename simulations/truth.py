"""The truth is what an interval should cover: the run's terms, fitted to its population.

The product's solvers have no part in finding it, and nor has the code by which a site builds its
terms. They are built here as the manual defines them.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss

from distsi_flower.errors import ConvergenceError, InputError
from distsi_flower.record import ResultsRecord
from distsi_flower.settings.term_keys import MISSING, of_column
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats
from distsi_flower.study import Study

from .outcomes import Exits, Means

# Classes of statsmodels.genmod.families, by name, because statsmodels is slow to import.
_STATSMODELS_FAMILIES = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson"}

_NEWTON_STEPS = 10

# With more sites, a column for each one's intercept would cost more than the study itself.
_MOST_INTERCEPT_COLUMNS = 50
_ABSORBED_STEPS = 50

_QUADRATURE_POINTS = 24
_COX_STEPS = 100

# Of the squared length of Newton's step, in the population's standard errors. A coefficient that
# runs to infinity meets it too.
_COX_TOLERANCE = 1e-9

Terms = dict[str, Floats]

_TRANSFORMS: dict[str | None, Callable[[Floats], Floats]] = {
    None: np.asarray,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}


def selected_model_truth(
    study: Study,
    terms: Sequence[str],
    tables: Mapping[str, pd.DataFrame],
    means: Mapping[str, Means],
) -> pd.Series:
    """Return the coefficients of the model with these terms, fitted to each row's true mean."""
    if not terms:
        return pd.Series([], dtype=float)
    blocks = [_design(table, terms) for table in tables.values()]
    x, sizes = np.vstack(blocks), [len(block) for block in blocks]
    absorbs = study.intercept == "site" and len(sizes) > _MOST_INTERCEPT_COLUMNS
    if study.time or absorbs:
        # Less its first row, a column that is constant at a site is exactly zero there.
        x = np.vstack([(block - block[0]) - (block - block[0]).mean(axis=0) for block in blocks])
    elif study.intercept == "site":
        x = np.hstack([x - x.mean(axis=0), np.repeat(np.eye(len(sizes)), sizes, axis=0)])
    offset = np.zeros(len(x))
    if study.offset:
        offset += np.concatenate([table[study.offset] for table in tables.values()])
    to_basis = _to_orthogonal_basis(x)
    basis = x @ to_basis
    if strata := [each for site in tables if isinstance(each := means[site], Exits)]:
        fit = _fit_cox(basis, offset, strata)
    else:
        target = np.concatenate([np.asarray(means[site]) for site in tables])
        if absorbs:
            fit = _fit_within_sites(study.family, basis, target, offset, sizes)
        else:
            fit = _fit(study.family, basis, target, offset)
    return pd.Series((to_basis @ fit)[: len(terms)], index=list(terms))


def covers(table: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """Say for each term that has an interval whether it holds the truth."""
    answered = table[table["estimate"].notna()]
    return truth[answered.index].between(answered["lower"], answered["upper"])


def _to_orthogonal_basis(x: Floats) -> Floats:
    """Return the matrix that takes `x` to orthogonal columns of mean square 1, with its span.

    Aliased columns would leave statsmodels with a singular Hessian. Through this basis they get
    the coefficients of least norm.
    """
    products = x.T @ x / len(x)
    scale = np.sqrt(np.diag(products))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    kept = values > 1e-13 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])


def _distribution(family: str) -> Any:
    from statsmodels.genmod import families

    if family not in _STATSMODELS_FAMILIES:
        raise InputError(
            f"Simulations cannot find the true coefficients of a {family} model. Set `family` to "
            f"one of {', '.join(_STATSMODELS_FAMILIES)}."
        )
    return getattr(families, _STATSMODELS_FAMILIES[family])()


def _fit_within_sites(
    family: str, basis: Floats, target: Floats, offset: Floats, sizes: Sequence[int]
) -> Floats:
    """Fit a GLM with an intercept for each site, by IRLS on columns centred within sites."""
    distribution, starts = _distribution(family), np.cumsum(sizes) - sizes
    mean, before = (target + target.mean()) / 2, np.inf
    eta = distribution.link(mean)
    for _ in range(_ABSORBED_STEPS):
        # The floor is for a site with no events, whose intercept falls without end.
        weights = np.maximum(distribution.variance(mean), 1e-14)
        working = eta - offset + (target - mean) / weights
        both = np.column_stack([basis, working])
        centres = np.add.reduceat(both * weights[:, None], starts)
        both -= np.repeat(centres / np.add.reduceat(weights, starts)[:, None], sizes, axis=0)
        products = (both.T * weights) @ both
        fit = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0]
        eta = offset + working - (both[:, -1] - both[:, :-1] @ fit)
        mean = distribution.link.inverse(eta)
        deviance = distribution.deviance(target, mean)
        if abs(before - deviance) < 1e-7 + 1e-12 * abs(deviance):
            return np.asarray(fit)
        before = deviance
    raise ConvergenceError.of("The fit to the true means")


def _fit(family: str, basis: Floats, target: Floats, offset: Floats) -> Floats:
    """Fit statsmodels' GLM to columns from `_to_orthogonal_basis`."""
    from statsmodels.genmod.generalized_linear_model import GLM

    distribution = _distribution(family)
    start = basis.T @ (distribution.link((target + target.mean()) / 2) - offset) / len(basis)
    # statsmodels warns of a perfect fit, and the true means give one whenever the model is right.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        model = GLM(target, basis, distribution, offset=offset, hasconst=False)
        # Newton's method takes half the time of IRLS, but waits for the coefficients to settle,
        # and where real rows separate the outcome they never do. IRLS waits for the deviance.
        with suppress(np.linalg.LinAlgError):
            fit = model.fit(start, method="newton", maxiter=_NEWTON_STEPS, tol=1e-5, scale=1.0)
            if fit.mle_retvals["converged"] and np.isfinite(fit.params).all():
                return np.asarray(fit.params)
        model = GLM(target, basis, distribution, offset=offset, hasconst=False)
        fit = model.fit(atol=1e-7, rtol=1e-12, scale=1.0)
    if not fit.converged:
        raise ConvergenceError.of("The fit to the true means")
    return np.asarray(fit.params)


def _design(table: pd.DataFrame, terms: Sequence[str]) -> Floats:
    positions = {name: j for j, name in enumerate(table.columns.to_numpy().tolist())}
    if all(term in positions for term in terms):
        return np.asarray(table.to_numpy()[:, [positions[term] for term in terms]], dtype=float)
    levels = pd.get_dummies(table, prefix_sep="=", dtype=float)
    return levels.reindex(columns=list(terms), fill_value=0.0).to_numpy()


def _fit_cox(x: Floats, offset: Floats, strata: Sequence[Exits]) -> Floats:
    """Fit Cox's model to unlimited rows. `x` and `offset` have the rows of each stratum in turn.

    With unlimited rows, every time has unlimited ties. Efron's rule takes their weight D out of the
    risk set's weight R in equal steps, so its sum becomes an integral: each event costs the mean of
    log(R - uD) over u from 0 to 1. statsmodels' PHReg has neither that limit nor fractions of an
    event.
    """
    ends = np.cumsum([each.events.shape[1] for each in strata])[:-1]
    parts = list(zip(np.split(x, ends), np.split(offset, ends), strata, strict=True))
    point, step, best = np.zeros(x.shape[1]), np.zeros(x.shape[1]), -np.inf
    for _ in range(_COX_STEPS):
        with np.errstate(all="ignore"):
            each = [_likelihood(own, own @ (point + step) + o, exits) for own, o, exits in parts]
        value, score, information = map(sum, zip(*each, strict=True))
        if not (np.isfinite(value) and value >= best - 1e-12 * abs(best)):
            step /= 2
            continue
        point, best = point + step, value
        step = np.linalg.lstsq(information, score)[0]
        if step @ score < _COX_TOLERANCE:
            return np.asarray(point + step)
    raise ConvergenceError.of("The Cox fit to the population")


def _likelihood(x: Floats, eta: Floats, exits: Exits) -> tuple[float, Floats, Floats]:
    """Return one stratum's log partial likelihood, score and information."""
    nodes, weights = leggauss(_QUADRATURE_POINTS)
    u, eta = (nodes + 1) / 2, eta - eta.max()
    risks, by_row = np.exp(eta), exits.events.sum(axis=0)
    moments = np.column_stack([risks, risks[:, None] * x])
    at_risk = np.cumsum((exits.leaving @ moments)[::-1], axis=0)[::-1]
    tied = exits.events @ moments
    # These are (times, points).
    remaining = at_risk[:, :1] - tied[:, :1] * u
    events = np.outer(exits.events.sum(axis=1), weights / 2)
    hazards = events / remaining
    expected = risks * (
        exits.leaving.T @ np.cumsum(hazards.sum(axis=1)) - exits.events.T @ (hazards @ u)
    )
    information = (x.T * expected) @ x
    for k in range(len(u)):
        means = (at_risk[:, 1:] - u[k] * tied[:, 1:]) / remaining[:, [k]]
        information -= (means.T * events[:, k]) @ means
    value = by_row @ eta - np.sum(events * np.log(remaining))
    return value, x.T @ (by_row - expected), information


def with_terms(
    record: ResultsRecord, population: Mapping[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Return each table as the run's selected terms, and its offset.

    Knots and filling values differ from run to run, so they come from the run's own results.
    If a run drew none of a column's few gaps, its coefficient is still the effect among those who
    have a value. So the tables also have every indicator of missing cells that the run lacks.
    """
    tables = {site: _with_terms(record, table) for site, table in population.items()}
    selected = [row.term for row in record.coefficients]
    varies = pd.concat([table.max() > table.min() for table in tables.values()], axis=1).any(axis=1)
    idle = varies.index[~varies].difference([*selected, record.study.offset or ""])
    return {site: table.drop(columns=idle) for site, table in tables.items()}


def _with_terms(record: ResultsRecord, table: pd.DataFrame) -> pd.DataFrame:
    pairs = {fold(":".join(pair)): pair for pair in record.study.interactions}
    spellings = {fold(row.column or ""): row.column or "" for row in record.coefficients}

    @cache
    def terms_of(key: str) -> Terms:
        if key not in pairs:
            return _main_terms(record, table, spellings[key])
        first, second = (terms_of(fold(column)) for column in pairs[key])
        return {f"{a}:{b}": first[a] * second[b] for a in first for b in second}

    terms = {row.term: terms_of(fold(row.column or ""))[row.term] for row in record.coefficients}
    for key, column in spellings.items():
        if (gaps := f"{column}={MISSING}") in terms_of(key):
            terms[gaps] = terms_of(key)[gaps]
    if offset := record.study.offset:
        terms[offset] = table[offset].to_numpy()
    return pd.DataFrame(terms, index=table.index)


def _main_terms(record: ResultsRecord, table: pd.DataFrame, column: str) -> Terms:
    if column not in table:
        # A simulated population has a column for each level.
        own = {n: table[n].to_numpy() for n in table.columns if n.startswith(f"{column}=")}
        return own | _merged_levels(record, column, own)
    cells = table[column]
    gaps: Terms = {f"{column}={MISSING}": np.asarray(cells.isna(), dtype=float)}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        levels = pd.get_dummies(cells, prefix=column, prefix_sep="=", dtype=float)
        each = {name: levels[name].to_numpy() for name in levels.columns} | gaps
        return each | _merged_levels(record, column, each)
    transform = of_column(record.study.transform, column)
    step = of_column(record.study.per, column) or 1
    name = record.study.scale_of(column).label(column)
    values = _TRANSFORMS[transform](cells.to_numpy(float)) / step
    # A run has no filling value if its only gaps are whole sites, where any constant will do.
    fill = _TRANSFORMS[transform](np.array(record.fills.get(column, 1.0))) / step
    terms = {name: np.where(np.isnan(values), fill, values)}
    knots = _TRANSFORMS[transform](np.array(record.knots.get(column, []))) / step
    stem = name if step == 1 else f"({name})"
    for k in range(len(knots) - 2):
        terms[stem + "'" * (k + 1)] = _bend(terms[name], knots, k)
    return terms | gaps


def _merged_levels(record: ResultsRecord, column: str, levels: Terms) -> Terms:
    """Return the run's term for rare levels, which has all that it kept nowhere else."""
    merged = {
        each.joined: each.levels
        for each in record.rare_terms
        if (each.column, each.what) == (column, "levels")
    }
    reference = record.references.get(column, "")
    names = [f"{column}={level}" for level in merged if level != reference]
    kept = {row.term for row in record.coefficients if row.column == column}.difference(names)
    kept.update(f"{column}={level}" for level in (reference, *merged.get(reference, ())))
    rest = np.sum([levels[term] for term in levels if term not in kept], axis=0)
    return dict.fromkeys(names, rest)


def _bend(x: Floats, knots: Floats, k: int) -> Floats:
    """Return a restricted cubic spline's term, as a sum of three truncated cubes."""
    own, before, last = (np.maximum(x - knot, 0) ** 3 for knot in knots[[k, -2, -1]])
    tail = last * (knots[-2] - knots[k]) - before * (knots[-1] - knots[k])
    return np.asarray((own + tail / (knots[-1] - knots[-2])) / (knots[-1] - knots[0]) ** 2)
