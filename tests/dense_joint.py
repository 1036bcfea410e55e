"""The formulas of docs/derivation.md, written out plainly on pooled rows.

Like `dense`, it checks the product and shares no code with it. Every term must vary within a site.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.linalg import solve
from scipy.linalg import sqrtm
from scipy.special import ndtri

import dense
from dense_robust import Z, between, inference, influences, margin, part_of, pooled_fit, terms_of


@dataclass
class Analysis:
    """`table` also has the `pooled` estimate and its `sandwich_std_error`. `tests` go by column."""

    table: pd.DataFrame
    tests: dict
    phi: float
    stamp: int


def analyze(
    tables,
    *,
    family,
    penalty,
    always_include=(),
    holdout=0.25,
    seed=0,
    level=0.95,
    cluster=None,
    time=None,
):
    """Select jointly, and estimate. Levels come as indicators."""
    terms = terms_of(tables, cluster, time)
    columns, p = terms.str.split("=").str[0], len(terms)
    parts = [part_of(t, terms, family, cluster=cluster, time=time) for t in tables.values()]

    at_zero = [part.at(np.zeros(p)) for part in parts]
    H, g = sum(H for H, _ in at_zero), sum(r.sum(axis=0) for _, r in at_zero)
    scores = np.vstack([part.by_unit(r) for part, (_, r) in zip(parts, at_zero, strict=True)])
    phi = np.mean(np.sum(scores**2, axis=0) / H.diagonal())
    spare = sum(len(part.y) - 1 for part in parts)
    if family == "gaussian" and spare > 2 * p:
        rss = sum(len(part.y) * part.y.var() for part in parts)
        phi *= (rss - g @ solve(H, g)) / (spare - p) / (rss / spare)

    sds, kappa = np.sqrt(H.diagonal()), phi * holdout / (1 - holdout)
    stamp = round(100 * np.sum((g / sds) ** 2) / phi)
    z = [_normal(f"{seed}:{stamp}:{term.casefold()}") for term in terms]
    omega = np.sqrt(kappa) * sds * (sqrtm(H / np.outer(sds, sds)) @ z)
    forced = columns.isin(always_include)
    penalties = ~forced * penalty["multiplier"] * sds * np.sqrt(2 * phi * np.log(p))
    B = dense.quadratic_lasso(H, g + omega, penalties)
    selection = dense.Selection(B, g + omega - H @ B, penalties)
    E = columns.isin(columns[selection.support])

    b, V = pooled_fit(parts, E, *([_modification] if family == "binomial" else []))
    pieces = [influences([part], b, E, V) for part in parts]
    C = sum(psi.T @ psi for _, (psi,), _ in pieces)
    X = sum(inflation * r.T @ psi for (r,), (psi,), inflation in pieces)

    def chance(c):
        variance = c @ C @ c
        d = X @ c / variance
        below, above = (margin(H, selection, way * d, columns, ~forced) for way in (-1, 1))
        weights = solve(kappa * H, d)
        tau = 1 / np.sqrt(d @ weights)
        e, moved = tau**2 * weights @ omega, np.sqrt(variance) * Z
        return between((e - below - moved) / tau, (e + above - moved) / tau)

    table, tests = inference(b[E], V, C, terms[E], chance, level)
    pooled = pd.DataFrame({"pooled": b[E], "sandwich_std_error": np.sqrt(C.diagonal())}, terms[E])
    return Analysis(table.join(pooled), tests, phi, stamp)


def _normal(key):
    word = int.from_bytes(hashlib.shake_256(key.encode()).digest(8), "little")
    return ndtri(((word >> 12) + 0.5) / 2**52)


def _modification(part, b):
    """The gradient of half the log of the intercept's information, in a logistic model."""
    x, weights, means = part.fitted(b)
    return weights * (0.5 - means) @ x / weights.sum()
