"""The formulas of docs/method.md and docs/window.md, written out plainly on pooled rows.

This checks the product, so it shares no code with it. It is slow, it holds every p × p matrix, and
it needs numeric columns of full rank in every part. A part is a whole site: there is no `holdout`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.linalg import inv, solve
from scipy import optimize, signal, stats
from scipy.linalg import block_diag


@dataclass
class Sample:
    """A block of rows. `family` is statsmodels'."""

    x: np.ndarray
    y: np.ndarray
    family: sm.families.Family
    has_intercept: bool


@dataclass
class Summary:
    """A part's information H, score g and Pearson statistic at the point a, on all p columns."""

    a: np.ndarray
    H: np.ndarray
    g: np.ndarray
    pearson: float

    @property
    def z(self):
        return self.H @ self.a + self.g


@dataclass
class Selection:
    """A part's Lasso solution B, its score u there, and the penalties that gave them."""

    B: np.ndarray
    u: np.ndarray
    penalties: np.ndarray

    @property
    def support(self):
        return (self.B != 0) | (self.penalties == 0)

    @property
    def signs(self):
        return np.where(self.B < 0, -1.0, 1.0)


@dataclass
class Analysis:
    """The `table` by term. Under `window`, `windows` has a table for each site and `holdout`."""

    table: pd.DataFrame
    dispersion: float
    windows: dict


def analyze(
    tables,
    *,
    outcome,
    family,
    method,
    penalty,
    level=0.95,
    holdout_sites=(),
    always_include=(),
    aggregation="union",
    intercept="site",
    standardize=True,
):
    """The analysis of {site: table}. The keys are the study file's."""
    terms = next(iter(tables.values())).columns.drop(outcome)
    law = getattr(sm.families, family.capitalize())()
    parts = {
        site: Sample(t[terms].to_numpy(float), t[outcome].to_numpy(float), law, intercept == "site")
        for site, t in tables.items()
    }
    forced = terms.isin(always_include)
    selections = {
        site: lasso(part, ~forced * penalties(part, standardize, **penalty))
        for site, part in parts.items()
        if site not in holdout_sites
    }
    chosen = {site: set(terms[each.support]) for site, each in selections.items()}
    E = terms.isin(aggregate(chosen, aggregation)) | forced
    U = E | terms.isin(aggregate(chosen, "union"))
    is_union = aggregation == "union"

    # The Gaussian's H and z are the same at every point, and its Pearson statistic is pooled.
    if method == "paper" and family != "gaussian":
        summaries, fits = papers_summaries(parts, E, is_union)
    else:
        a = glm(parts.values(), E)
        summaries, fits = {site: summarise(part, a) for site, part in parts.items()}, 1
    rows = {site: len(part.y) for site, part in parts.items()}
    freedom = sum(rows.values()) - fits * E.sum() - len(parts) * (intercept == "site")
    phi = 1.0 if family == "binomial" else sum(s.pearson for s in summaries.values()) / freedom

    if method == "window":
        windows = all_windows(summaries, selections, rows, E, phi, is_union)
        table = [infer_from_windows(each, level) for each in zip(*windows.values(), strict=True)]
        windows = {
            site: pd.DataFrame(each, terms[E], ["estimate", "sd", "lower", "upper"])
            for site, each in windows.items()
        }
        return Analysis(pd.DataFrame(table, terms[E]), phi, windows)
    if method == "paper":
        estimate, covariance = papers_algorithm(summaries, selections, rows, U, phi)
    else:
        estimate, covariance = selective_mle(summaries, selections, U, phi)
    H = sum(each.H for each in summaries.values())
    L = solve(H[E][:, E], H[E][:, U])
    return Analysis(
        pd.DataFrame(wald(L @ estimate, L @ covariance @ L.T, level), terms[E]), phi, {}
    )


# Fits to rows


def summarise(part, a):
    """The summary at a, with the intercept fitted afresh."""
    x, y, mean = part.x, part.y, part.family.fitted
    eta = x @ a
    if part.has_intercept:
        eta = eta + root(lambda b: np.sum(y - mean(eta + b)), 0, 1)
    weights = part.family.variance(mean(eta))
    if part.has_intercept:
        x = x - np.average(x, axis=0, weights=weights)
    residuals = y - mean(eta)
    return Summary(a, x.T * weights @ x, x.T @ residuals, np.sum(residuals**2 / weights))


def glm(parts, E):
    """The MLE on E, zero elsewhere, with common slopes and an intercept for each part."""
    first, *_ = parts
    x = np.vstack([part.x[:, E] for part in parts])
    if first.has_intercept:
        x = np.hstack([x, block_diag(*(np.ones((len(part.y), 1)) for part in parts))])
    fit = sm.GLM(np.concatenate([part.y for part in parts]), x, first.family).fit(tol=1e-10)
    a = np.zeros(len(E))
    a[E] = fit.params[: E.sum()]
    return a


def papers_summaries(parts, E, is_union):
    """The summaries that `paper` takes, and the number of fits behind them."""
    own = {site: summarise(part, glm([part], E)) for site, part in parts.items()}
    if is_union:
        return own, len(parts)
    a = np.zeros(len(E))
    a[E] = solve(sum(s.H[E][:, E] for s in own.values()), sum(s.z[E] for s in own.values()))
    return {site: summarise(part, a) for site, part in parts.items()}, 1


# Selection


def penalties(part, standardize, multiplier=None, per_row=None):
    n, p = part.x.shape
    size = per_row * n if per_row else multiplier * part.y.std() * np.sqrt(2 * n * np.log(p))
    return size * (part.x.std(axis=0) if standardize else np.ones(p))


def lasso(part, penalties):
    """The Lasso, as the fixed point of the Lasso on the likelihood's quadratic expansion."""
    B = np.zeros(len(penalties))
    for _ in range(50):
        summary = summarise(part, B)
        B = quadratic_lasso(summary.H, summary.z, penalties)
        if np.allclose(B, summary.a, rtol=1e-9, atol=0):
            return Selection(B, summary.g, penalties)
    raise ArithmeticError("The Lasso did not converge.")


def quadratic_lasso(H, z, penalties):
    """The minimiser of ½b'Hb - z'b + Σ λ|b|.

    It is H⁻¹(z - u), where u minimises (z - u)'H⁻¹(z - u) over |u| ≤ λ. SciPy solves that by active
    sets, so the support is exact.
    """
    R, penalised = inv(np.linalg.cholesky(H)), penalties > 0
    bounds = -penalties[penalised], penalties[penalised]
    dual = optimize.lsq_linear(R[:, penalised], R @ z, bounds, method="bvls", tol=1e-14)
    u, is_zero = np.zeros(len(z)), penalised.copy()
    u[penalised], is_zero[penalised] = dual.x, dual.active_mask == 0
    return np.where(is_zero, 0, solve(H, z - u))


def aggregate(chosen, rule):
    """The model, from {site: set of terms}, by the union, a vote or a function."""
    if callable(rule):
        return rule(chosen)
    at_least = 1 if rule == "union" else rule["at_least"]
    votes = [term for terms in chosen.values() for term in terms]
    return {term for term in votes if votes.count(term) >= at_least}


# `mle` and `paper`


def selective_mle(summaries, selections, U, phi):
    """The estimate on U and its covariance, under `method: mle`."""
    H = {site: each.H[U][:, U] / phi for site, each in summaries.items()}
    z = {site: each.z[U] / phi for site, each in summaries.items()}

    def objective(beta):
        value, gradient, hessian = 0, 0, 0
        for k in summaries.keys() - selections.keys():
            value += beta @ H[k] @ beta / 2 - z[k] @ beta
            gradient += H[k] @ beta - z[k]
            hessian += H[k]
        for k, each in selections.items():
            E_k, B = each.support[U], each.B[U]
            s, u = each.signs[each.support], z[k] - H[k] @ B
            M = s[:, None] * H[k][E_k]
            P = M[:, E_k] * s
            m, x, D = barrier_problem(P, M @ beta - s * u[E_k], each.penalties[each.support] > 0)
            value -= beta @ H[k] @ B + m
            gradient += M.T @ x - H[k] @ B
            hessian += M.T @ solve(P + D, M)
        return value, gradient, hessian

    beta = minimise(objective, solve(sum(H.values()), sum(z.values())))
    return beta, inv(objective(beta)[2])


def papers_algorithm(summaries, selections, rows, U, phi):
    """The estimate on U and its covariance, under `method: paper`.

    This is the paper's own form, with one problem in the selected coordinates of all parts, so it
    also checks that the product's form is the same estimate. W ⊗ H⁻¹ is the precision of the parts'
    randomisations, and P is the paper's Γ⁻¹.
    """
    H = sum(each.H[U][:, U] for each in summaries.values()) / phi
    z = sum(each.z[U] for each in summaries.values()) / phi
    rho = np.array([rows[site] for site in selections]) / sum(rows.values())
    W = np.diag(rho) + np.outer(rho, rho) / (1 - rho.sum())
    q = 1 + W.sum()
    gamma = np.array([each.u[U] for each in selections.values()]) / phi / rho[:, None]
    k, j = np.nonzero([each.support[U] for each in selections.values()])
    s = np.array([each.signs[U] for each in selections.values()])[k, j]
    has_sign = np.array([each.penalties[U] > 0 for each in selections.values()])[k, j]

    P = W[k][:, k] * H[j][:, j] * np.outer(s, s)
    A = (W.sum(axis=1)[k] * s)[:, None] * H[j]
    _, x, D = barrier_problem(P, A @ solve(H, z) - s * (W @ gamma)[k, j], has_sign)
    estimate = solve(H, q * z - A.T @ x - (W @ gamma).sum(axis=0))
    return estimate, inv(H) @ (q * H - A.T @ solve(P + D, A)) @ inv(H)


def barrier_problem(P, linear, has_sign):
    """The minimum of ½x'Px - linear'x + Σ log(1 + c/x), its x, and the barrier's Hessian there.

    The sum is over the coordinates that have a sign, and c is 1/√P_ii once the rest are eliminated.
    """
    if not len(P):
        return 0, linear, P
    c = 1 / np.sqrt(np.diag(inv(inv(P)[has_sign][:, has_sign])))

    def objective(x):
        v, slope, curvature = x[has_sign], np.zeros(len(x)), np.zeros(len(x))
        if (v <= 0).any():
            return np.inf, slope, P
        slope[has_sign], curvature[has_sign] = 1 / (v + c) - 1 / v, 1 / v**2 - 1 / (v + c) ** 2
        value = x @ P @ x / 2 - linear @ x + np.log1p(c / v).sum()
        return value, P @ x - linear + slope, P + np.diag(curvature)

    start = solve(P, linear)
    start[has_sign] = np.maximum(start[has_sign], c)
    x = minimise(objective, start)
    value, _, hessian = objective(x)
    return value, x, hessian - P


def wald(estimate, covariance, level):
    std_error = np.sqrt(np.diag(covariance))
    lower, upper = stats.norm.interval(level, estimate, std_error)
    p_value = 2 * stats.norm.sf(abs(estimate) / std_error)
    return columns(estimate, std_error, lower, upper, p_value)


# `window`


def all_windows(summaries, selections, rows, E, phi, is_union):
    """Each site's (T, sd, lower, upper) for each term of E. The held-out sites are pooled."""
    windows, earlier = {}, np.zeros(len(E), bool)
    for site in sorted(selections, key=lambda site: (-rows[site], site)):
        H, selection = summaries[site].H, selections[site]
        stops = (selection.penalties > 0) & ~earlier
        V = inv(H[E][:, E])
        directions = (H[:, E] @ V / np.diag(V)).T
        below, above = (
            np.array([path_length(H, selection, way * d, stops) for d in directions])
            for way in (-1, 1)
        )
        T, sd = own_estimates([summaries[site]], E, phi)
        windows[site] = np.column_stack([T, sd, T - below, T + above])
        if is_union:
            earlier |= selection.support
    if held_out := [each for site, each in summaries.items() if site not in selections]:
        T, sd = own_estimates(held_out, E, phi)
        windows["holdout"] = np.column_stack([T, sd, T - np.inf, T + np.inf])
    return windows


def own_estimates(summaries, E, phi):
    """T and sd for each term of E, from these summaries together."""
    V = inv(sum(each.H[E][:, E] for each in summaries))
    return V @ sum(each.z[E] for each in summaries), np.sqrt(phi * np.diag(V))


def path_length(H, selection, d, stops):
    """How far the score can move along d before one of the `stops` enters or leaves the Lasso."""
    B, u, penalties = selection.B.copy(), selection.u.copy(), selection.penalties
    active, t = selection.support, 0
    while True:
        dB = np.zeros(len(B))
        dB[active] = solve(H[active][:, active], d[active])
        du = d - H @ dB
        # What is zero in exact arithmetic must not end a path that is open.
        leaving = active & (penalties > 0) & (np.sign(u) * dB * np.diag(H) < -1e-9 * abs(d).max())
        entering = ~active & (abs(du) > 1e-9 * abs(d).max())
        knots = np.full(len(B), np.inf)
        knots[leaving] = -B[leaving] / dB[leaving]
        knots[entering] = (np.sign(du) * penalties - u)[entering] / du[entering]
        j = knots.argmin()
        t += knots[j]
        if stops[j] or t == np.inf:
            return t
        B, u = B + knots[j] * dB, u + knots[j] * du
        active[j] = not active[j]


def infer_from_windows(windows, level):
    """One term's row of the table, from each part's (T, sd, lower, upper)."""
    observed = sum(T / sd**2 for T, sd, _, _ in windows)
    precision = sum(1 / sd**2 for _, sd, _, _ in windows)

    def below(beta):
        S, mass = law_of_sum(windows, beta)
        return np.interp(observed, S, mass.cumsum() - mass / 2)

    def excess_of_mean(beta):
        S, mass = law_of_sum(windows, beta)
        return mass @ S - observed

    estimate = root(excess_of_mean, observed / precision, precision**-0.5)
    S, mass = law_of_sum(windows, estimate)
    std_error = (mass @ (S - observed) ** 2) ** -0.5
    lower = root(lambda beta: below(beta) - (1 + level) / 2, estimate, std_error)
    upper = root(lambda beta: below(beta) - (1 - level) / 2, estimate, std_error)
    return columns(estimate, std_error, lower, upper, 2 * min(below(0), 1 - below(0)))


def law_of_sum(windows, beta, cells=4000):
    """A grid of values of S = Σ T/sd², and their probabilities at β, by numerical convolution."""
    _, sd, lower, upper = np.transpose(windows)
    # Beyond `reach` from β, a density is under exp(-32) of its greatest value in the window.
    reach = np.hypot(np.clip(beta, lower, upper) - beta, 8 * sd)
    starts, ends = np.maximum(lower, beta - reach) / sd**2, np.minimum(upper, beta + reach) / sd**2
    step, mass = np.sum(ends - starts) / cells, np.ones(1)
    for sigma, start, end in zip(sd, starts, ends, strict=True):
        edges = np.append(np.arange(start, end, step), end)
        T = (edges[:-1] + edges[1:]) / 2 * sigma**2
        log_density = -(((T - beta) / sigma) ** 2) / 2
        mass = signal.fftconvolve(mass, np.diff(edges) * np.exp(log_density - log_density.max()))
    return np.sum(starts + step / 2) + step * np.arange(len(mass)), mass / mass.sum()


# Shared pieces


def columns(estimate, std_error, lower, upper, p_value):
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
    }


def root(function, near, width):
    """The zero of a monotone function."""
    while function(near - width) * function(near + width) > 0:
        width *= 2
    return optimize.brentq(function, near - width, near + width, xtol=1e-10 * width)


def minimise(objective, start):
    """The minimiser of a convex function that returns its value, gradient and Hessian."""
    x = optimize.minimize(
        lambda x: objective(x)[:2],
        start,
        jac=True,
        hess=lambda x: objective(x)[2],
        method="trust-exact",
        options={"gtol": 1e-6},
    ).x
    _, gradient, hessian = objective(x)
    assert gradient @ solve(hessian, gradient) < 1e-10, "The optimiser did not converge."
    return x
