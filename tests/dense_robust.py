"""The formulas of docs/derivation.md, written out plainly on pooled rows.

Like `dense`, it checks the product and shares no code with it. It is told which rows are held out.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.linalg import inv, solve
from scipy.special import ndtr

import dense

STEP = 0.01
Z = np.arange(-30 + STEP / 2, 30, STEP)


@dataclass
class Sample:
    """The rows that share an intercept or a baseline hazard. `units` labels each row's cluster."""

    x: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    units: np.ndarray

    def lasso(self, penalties):
        """The solution and the score there. An infinite penalty keeps a term out."""
        b, may = np.zeros(len(penalties)), np.isfinite(penalties)
        for _ in range(50):
            (H, r), before = self.at(b), b.copy()
            z = H @ b + r.sum(axis=0)
            b[may] = (
                dense.quadratic_lasso(H[may][:, may], z[may], penalties[may]) if may.any() else 0
            )
            if _is_converged(b - before, H):
                return b, self.at(b)[1].sum(axis=0)
        raise ArithmeticError("The Lasso did not converge.")

    def by_unit(self, values):
        return (np.unique(self.units)[:, None] == self.units) @ values


@dataclass
class GlmSample(Sample):
    """A part of a generalised linear model, whose `family` is statsmodels'."""

    family: sm.families.Family
    has_intercept: bool

    def fitted(self, b):
        """The centred columns, the weights and the means, with the intercept fitted afresh."""
        x, eta, mean = self.x, self.x @ b + self.offset, self.family.fitted
        if self.has_intercept:
            eta = eta + dense.root(lambda a: np.sum(self.y - mean(eta + a)), 0, 1)
        weights = self.family.variance(mean(eta))
        if self.has_intercept:
            x = x - np.average(x, axis=0, weights=weights)
        return x, weights, mean(eta)

    def at(self, b):
        """The information, and each row's score."""
        x, weights, means = self.fitted(b)
        return x.T * weights @ x, x * (self.y - means)[:, None]

    def leverages(self, b, E, V):
        x, weights, _ = self.fitted(b)
        return self.has_intercept / len(x) + weights * np.sum(x[:, E] @ V * x[:, E], axis=1)

    def residual_sd(self, b):
        return np.std(self.y - self.fitted(b)[2])


@dataclass
class CoxSample(Sample):
    """A stratum of a Cox model, with Efron's rule for ties."""

    time: np.ndarray

    def at(self, b):
        """The information, and each row's score residual, from matrices of (events, rows)."""
        x, events = self.x, np.flatnonzero(self.y)
        is_tied = (self.time == self.time[events, None]) & (self.y == 1)
        ties = is_tied.sum(axis=1, keepdims=True)
        earlier_ties = np.tril(is_tied[:, events], -1).sum(axis=1, keepdims=True)
        at_risk = (self.time >= self.time[events, None]) - is_tied * earlier_ties / ties
        chances = at_risk * np.exp(x @ b + self.offset)
        chances /= chances.sum(axis=1, keepdims=True)
        means, surprise = chances @ x, is_tied / ties - chances
        H = x.T * chances.sum(axis=0) @ x - means.T @ means
        return H, surprise.sum(axis=0)[:, None] * x - surprise.T @ means

    def leverages(self, b, E, V):
        return np.full(len(self.x), 1 / len(self.x))

    def residual_sd(self, b):
        return np.sqrt(self.y.mean())


def terms_of(tables, *others):
    return next(iter(tables.values())).columns.difference(["y", *filter(None, others)])


def part_of(table, terms, family, intercept="site", offset=None, cluster=None, time=None):
    x, y = table[terms].to_numpy(float), table["y"].to_numpy(float)
    shift = table[offset].to_numpy() if offset else 0 * y
    units = np.array(table[cluster] if cluster else table.index)
    if family == "cox":
        return CoxSample(x, y, shift, units, table[time].to_numpy())
    law = getattr(sm.families, family.capitalize())()
    return GlmSample(x, y, shift, units, law, intercept == "site")


def analyze(
    tables,
    held_out,
    *,
    family,
    penalty,
    always_include=(),
    aggregation="union",
    intercept="site",
    standardize=True,
    offset=None,
    cluster=None,
    time=None,
):
    """The table at a level of 0.95, and each category's p-value. Levels come as indicators."""
    terms = terms_of(tables, offset, cluster, time)
    columns = terms.str.split("=").str[0]
    part = partial(
        part_of,
        terms=terms,
        family=family,
        intercept=intercept,
        offset=offset,
        cluster=cluster,
        time=time,
    )

    # A site's selecting part comes first.
    sites = {
        site: [part(t[rows]) for rows in (~held_out[site], held_out[site]) if rows.any()]
        for site, t in tables.items()
    }
    forced, selections = columns.isin(always_include), {}
    for site in sorted(sites, key=lambda site: (-len(sites[site][0].y), site)):
        if len(sites[site]) == 2:
            selecting = sites[site][0]
            penalties = ~forced * _penalties(selecting, forced, standardize, **penalty)
            selections[site] = dense.Selection(*selecting.lasso(penalties), penalties)
    chosen = {site: set(columns[each.support]) for site, each in selections.items()}
    E = columns.isin(dense.aggregate(chosen, aggregation)) | forced

    parts = [each for site in sites.values() for each in site]
    b, V = pooled_fit(parts, E)
    pieces = {site: influences(sites[site], b, E, V) for site in sites}
    C = sum(psi.T @ psi for _, psis, _ in pieces.values() for psi in psis)
    informations = {site: sites[site][0].at(b)[0] for site in selections}

    def chance(c):
        """The product of the sites' chances, on the grid Z."""
        product, variance, stops = np.ones(len(Z)), c @ C @ c, ~forced
        for site, selection in selections.items():
            scores, psis, inflation = pieces[site]
            own, other = (psi @ c for psi in psis)
            v, rho = own @ own + other @ other, len(own) / (len(own) + len(other))
            g = [r.sum(axis=0)[E] for r in scores]
            e = c @ V @ (g[0] - rho * sum(g))
            d = inflation * own @ scores[0] / (own @ own)
            below, above = (
                margin(informations[site], selection, way * d, columns, stops) for way in (-1, 1)
            )
            moved, tau = rho * v / np.sqrt(variance) * Z, np.sqrt(rho * (1 - rho) * v)
            product *= between((e - below - moved) / tau, (e + above - moved) / tau)
            if aggregation == "union":
                stops = stops & ~columns.isin(chosen[site])
        return product

    return inference(b[E], V, C, terms[E], chance)


def inference(b, V, C, terms, chance, level=0.95):
    """The table, and each category's p-value. `chance` is that of the selection, by contrast.

    A term that runs to infinity has next to no information, and gets no row.
    """
    is_finite = V.diagonal() < 1e6
    table = [_infer(c @ b, np.sqrt(c @ C @ c), chance(c), level) for c in np.eye(len(b))[is_finite]]
    columns, tests = terms.str.split("=").str[0], {}
    for column in columns[columns.duplicated()]:
        G, c = columns == column, np.zeros(len(b))
        c[G] = solve(C[G][:, G], b[G])
        R = np.sqrt(c @ b)
        s = np.maximum(R + Z, 0)
        f = s ** (G.sum() - 1) * np.exp(-(s**2) / 2) * chance(c / R)
        tests[column] = f[Z > 0].sum() / f.sum()
    return pd.DataFrame(table, terms[is_finite]), tests


def _penalties(part, forced, standardize, multiplier=None, per_row=None):
    n, p = part.x.shape
    sd = part.residual_sd(part.lasso(np.where(forced, 0, np.inf))[0])
    size = per_row * n if per_row else multiplier * sd * np.sqrt(2 * n * np.log(p))
    return size * (part.x.std(axis=0) if standardize else np.ones(p))


def _is_converged(step, H):
    """Judge by the change in the fit, which ends even where a coefficient has no finite value."""
    return step @ H @ step < 1e-11


def pooled_fit(parts, E, adjustment=lambda part, b: 0):
    """The point at which the scores, with any `adjustment`, add up to zero, and H⁻¹ there."""
    b = np.zeros(len(E))
    for _ in range(100):
        at = [part.at(b) for part in parts]
        H = sum(H for H, _ in at)[E][:, E]
        score = sum(r.sum(axis=0) for _, r in at) + sum(adjustment(part, b) for part in parts)
        step = solve(H, score[E])
        if _is_converged(step, H):
            return b, inv(H)
        b[E] += step / max(1, np.abs(step).max())
    raise ArithmeticError("The pooled fit did not converge.")


def influences(site, b, E, V):
    """Each part's scores and influences by unit, and the factor that makes up for the centring."""
    scores, psis = [], []
    for part in site:
        r, h = part.at(b)[1], part.leverages(b, E, V)
        scores.append(part.by_unit(r))
        psis.append(part.by_unit(r[:, E] @ V / np.sqrt(1 - np.minimum(h, 0.75))[:, None]))
    m, mean = sum(map(len, psis)), np.vstack(psis).mean(axis=0)
    inflation = np.sqrt((m - 1) / (m - 2))
    return scores, [(psi - mean) * inflation for psi in psis], inflation


def margin(H, selection, d, columns, stops):
    """How far the score can move along d before a column that `stops` comes or goes."""
    total, B, u = 0, selection.B, selection.u
    active, penalties = selection.support, selection.penalties
    while True:
        dB = np.zeros(len(B))
        dB[active] = solve(H[active][:, active], d[active])
        du = d - H @ dB
        leaving = active & (penalties > 0) & (u * dB < 0)
        knots = np.full(len(B), np.inf)
        knots[leaving] = -B[leaving] / dB[leaving]
        knots[~active] = (np.sign(du) * penalties - u)[~active] / du[~active]
        j = knots.argmin()
        total += knots[j]
        active[j], was_chosen = not active[j], active[columns == columns[j]].any()
        if total == np.inf or (stops[j] and was_chosen != active[columns == columns[j]].any()):
            return total
        B, u = B + knots[j] * dB, u + knots[j] * du


def between(lower, upper):
    """The standard normal's mass between two bounds, taken from the nearer tail."""
    return np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))


def _infer(T, sd, chance, level):
    def mass(theta):
        f = np.exp(-((Z - theta) ** 2) / 2) * chance
        return f / f.sum()

    def below(theta):
        return mass(theta)[Z < 0].sum()

    tails = (1 + level) / 2, (1 - level) / 2
    estimate = dense.root(lambda theta: mass(theta) @ Z, 0, 1)
    lower, upper = (dense.root(lambda t, p=p: below(t) - p, estimate, 3) for p in tails)
    std_error, null = sd / np.sqrt(mass(estimate) @ Z**2), mass(-T / sd)
    # Each tail is summed by itself, so that a tiny p-value keeps its digits.
    p_value = 2 * min(null[Z < 0].sum(), null[Z > 0].sum())
    return dense.columns(T + sd * estimate, std_error, T + sd * lower, T + sd * upper, p_value)
