"""`method: window`: inference from each part's own estimate, cut to a window.

A window is the range over which a part's estimate of one coefficient could move, all else held
still, with the selection unchanged. Given the selection, the estimate is normal and cut to that
window. The method is this project's own, and `docs/window.md` derives it.
"""

import math
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np

from distsi_flower.protocol.extras import WindowsReply, WindowsRequest
from distsi_flower.protocol.messages import Rounds, Statistics, Summaries
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, finite, own_estimates, wald_p_values
from distsi_flower.stats.expansion import add
from distsi_flower.stats.window_law import WindowLaw, Windows
from distsi_flower.stats.window_path import find_windows

from .base import Correction, MethodAtSites, SiteParts, first_selectors
from .fit import Ask, Fit, Problem, fit_by_newton
from .mle import Mle

if TYPE_CHECKING:
    from distsi_flower.record import ResultsRecord


class Window(MethodAtSites):
    name = "window"
    description = (
        "in the framework of Liu and Panigrahi (2025), by the window method of distsi-flower, "
        "which inverts the law of a sum of the sites' truncated normal estimates"
    )
    is_our_own = True

    def fit(self, problem: Problem, ask: Ask) -> Rounds[Fit]:
        extra = WindowsRequest(first_selectors=first_selectors(problem))
        return fit_by_newton(problem, ask, extra)

    def at_site(self, site: SiteParts, request: Statistics) -> WindowsReply | None:
        assert isinstance(request.extra, WindowsRequest)
        if site.selecting is None:
            return None
        terms = np.arange(len(request.columns))
        event = site.event(request, terms, request.extra.first_selectors)
        below, above = find_windows(event, terms < len(request.model))
        pairs = zip(below.tolist(), above.tolist(), strict=True)
        return WindowsReply(
            windows=tuple(None if math.isnan(b) else (finite(b), finite(a)) for b, a in pairs)
        )

    def fault_in(self, reply: Summaries, request: Statistics) -> str | None:
        due = len(request.model) if "selecting" in reply.parts else 0
        given = reply.extra.windows if isinstance(reply.extra, WindowsReply) else ()
        return None if len(given) == due else "has the wrong number of windows"

    def correct(self, fit: Fit) -> Correction:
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

    def limits(self, record: "ResultsRecord", level: float) -> dict[str, tuple[float, float]]:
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


def _windows(fit: Fit) -> tuple[list[str | None], Windows]:
    """A column for each selecting site, and a last one for all the held-out rows together."""
    in_model, sites, columns = fit.model.in_model, [], []
    for site, reply in fit.last.replies.items():
        if isinstance(reply.extra, WindowsReply):
            pairs = [pair or (np.nan, np.nan) for pair in reply.extra.windows]
            margins = np.full((len(in_model), 2), np.nan)
            margins[in_model] = [[np.inf if end is None else end for end in pair] for pair in pairs]
            own = fit.last.parts[site, "selecting"].expansion
            estimates, variances = own_estimates(own, in_model)
            variances[np.isnan(margins[:, 0])] = np.nan
            columns.append([estimates, variances, *margins.T])
            sites.append(site)
    held_out = own_estimates(add(fit.last.held_out, fit.pooled.point), in_model)
    columns.append([*held_out, *np.full((2, len(in_model)), np.inf)])
    estimates, variances, below, above = np.transpose(columns, (1, 2, 0))
    return [*sites, None], Windows(estimates, np.sqrt(fit.dispersion * variances), below, above)


def _invert(windows: Windows, wanted: Mask, level: float) -> Estimates:
    """Estimates for the `wanted` terms that some part identifies."""
    numbers = np.full((5, len(wanted)), np.nan)
    known = np.flatnonzero(wanted & np.isfinite(windows.sds).any(axis=1))
    if len(known):
        law = WindowLaw(windows.on(known))
        p_values = wald_p_values(law.normal_scores(np.zeros(len(known))), np.ones(len(known)))
        numbers[:, known] = [law.estimates, law.std_errors, *law.interval(level), p_values]
    return Estimates(*numbers)


def _records(fit: Fit, sites: list[str | None], windows: Windows) -> dict[str, list[object]]:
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
