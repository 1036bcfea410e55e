"""`method: window` infers from each part's own estimate, cut to a window.

A window is the range over which a part's estimate of one coefficient could move, all else held
still, with the selection unchanged. Given the selection, the estimate is normal and cut to that
window. The method is this project's own, and `docs/window.md` derives it.
"""

import math
from dataclasses import astuple

import numpy as np

from distsi_flower.protocol.messages import Rounds
from distsi_flower.record import ResultsRecord
from distsi_flower.site.sums.windows import WindowsSum
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, finite, own_estimates, wald_p_values
from distsi_flower.stats.expansion import add
from distsi_flower.stats.window_law import WindowLaw, Windows

from .answers import BySite
from .base import Correction, Method
from .fit import Fit
from .mle import Mle
from .rounds import FitRounds, fit_by_newton


class Window(Method):
    name = "window"
    description = (
        "in the framework of Liu and Panigrahi (2025), by the window method of distsi-flower, "
        "which inverts the law of a sum of the sites' truncated normal estimates"
    )
    sums = (WindowsSum,)

    def fit(self, rounds: FitRounds[BySite]) -> Rounds[Fit[BySite]]:
        return fit_by_newton(rounds, WindowsSum(first_selectors=rounds.problem.first_selectors))

    def correct(self, fit: Fit[BySite]) -> Correction:
        sites, windows = _windows(fit)
        estimates = _invert(windows, fit.model.reportable, fit.problem.level)
        warnings = []
        if (unanswered := fit.model.reportable & np.isnan(estimates.values)).any():
            by_mle = Mle().correct(fit).estimates
            estimates = Estimates(*np.where(unanswered, astuple(by_mle), astuple(estimates)))
            names = fit.problem.names(unanswered)
            warnings.append(
                f"No site can estimate {names} by itself, so those are by `method: mle`."
            )
        return Correction(estimates, warnings, stored={"windows": _records(fit, sites, windows)})

    def limits(self, record: ResultsRecord, level: float) -> dict[str, tuple[float, float]]:
        stored = {term: parts for term, parts in record.windows.items() if parts}
        if not stored:
            return {}
        numbers = np.full((4, len(stored), max(map(len, stored.values()))), np.nan)
        for j, parts in enumerate(stored.values()):
            for k, part in enumerate(parts):
                margins = (np.inf if end is None else end for end in (part.below, part.above))
                numbers[:, j, k] = part.estimate, part.sd, *margins
        limits = zip(*WindowLaw(Windows(*numbers)).interval(level), strict=True)
        return dict(zip(stored, limits, strict=True))


def _windows(fit: Fit[BySite]) -> tuple[list[str | None], Windows]:
    """Return a column for each selecting site, and a last one for all the held-out rows."""
    in_model, sites, columns = fit.model.in_model, [], []
    for site, reply in fit.last.of(WindowsSum).items():
        pairs = [pair or (np.nan, np.nan) for pair in reply.windows]
        margins = np.full((len(in_model), 2), np.nan)
        margins[in_model] = [[np.inf if end is None else end for end in pair] for pair in pairs]
        estimates, variances = own_estimates(fit.last.at_sites[site]["selecting"], in_model)
        variances[np.isnan(margins[:, 0])] = np.nan
        columns.append([estimates, variances, *margins.T])
        sites.append(site)
    held_out = own_estimates(add(fit.last.held_out, fit.pooled.point), in_model)
    columns.append([*held_out, *np.full((2, len(in_model)), np.inf)])
    estimates, variances, below, above = np.transpose(columns, (1, 2, 0))
    return [*sites, None], Windows(estimates, np.sqrt(fit.dispersion * variances), below, above)


def _invert(windows: Windows, wanted: Mask, level: float) -> Estimates:
    """Estimate the `wanted` terms that some part identifies."""
    numbers = np.full((5, len(wanted)), np.nan)
    known = np.flatnonzero(wanted & np.isfinite(windows.sds).any(axis=1))
    if len(known):
        law = WindowLaw(windows.on(known))
        p_values = wald_p_values(law.normal_scores(np.zeros(len(known))), np.ones(len(known)))
        numbers[:, known] = [law.estimates, law.std_errors, *law.interval(level), p_values]
    return Estimates(*numbers)


def _records(
    fit: Fit[BySite], sites: list[str | None], windows: Windows
) -> dict[str, list[object]]:
    numbers = np.stack(list(vars(windows).values()), axis=-1).tolist()
    return {
        term.name: [
            {
                "site": site,
                "estimate": estimate,
                "sd": sd,
                "below": finite(low),
                "above": finite(high),
            }
            for site, (estimate, sd, low, high) in zip(sites, numbers[j], strict=True)
            if not math.isnan(sd)
        ]
        for j, term in enumerate(fit.problem.terms)
        if fit.model.reportable[j]
    }
