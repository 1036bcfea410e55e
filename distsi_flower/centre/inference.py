"""From a fit to what is reported: the method's estimates, the two baselines, and warnings."""

from dataclasses import dataclass

from distsi_flower.methods.answers import Answers, BySite
from distsi_flower.methods.base import Correction
from distsi_flower.methods.fit import Fit
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, naive, split

from .diagnostics import estimates as diagnostics
from .diagnostics.unanswered import Unanswered, unanswered
from .state import RunState


@dataclass(frozen=True)
class Inference:
    """All that is known about the selected model.

    `naive` ignores the selection, and `splitting` uses the held-out rows alone. Those named in
    `one_step_baselines` are one Newton step from their MLE. The corrected numbers of `unreliable`
    terms should not be quoted.
    """

    fit: Fit[Answers]
    correction: Correction
    naive: Estimates
    splitting: Estimates
    one_step_baselines: list[str]
    unanswered: Unanswered
    unreliable: Mask
    warnings: list[str]

    @property
    def answered(self) -> Mask:
        """The terms that get a number."""
        return self.fit.model.reportable & ~self.unanswered.mislabelled

    @property
    def tests(self) -> dict[str, tuple[int, float | None]]:
        """Each column's overall test, unless it would not be of what its label says."""
        untested = self.unanswered.untested
        return {c: (0, None) if c in untested else t for c, t in self.correction.tests.items()}


def infer(state: RunState, fit: Fit[Answers], correction: Correction) -> Inference:
    problem, model, first = fit.problem, fit.model, fit.first
    ignoring_selection = naive(fit.pooled, model, fit.dispersion, problem.level)
    # One held-out part's own MLE is the splitting estimate itself.
    is_own_mle = isinstance(first, BySite) and first.has_held_out_mle
    summaries = first if is_own_mle else fit.last
    idle_rows = fit.idle_rows(summaries, "held_out")
    splitting = split(summaries.held_out, model, problem.fixed_dispersion, problem.level, idle_rows)
    is_one_step = {
        "naive": state.study.method == "paper",
        "splitting": bool(first.held_out) and not is_own_mle,
    }
    absent = unanswered(fit)
    doubts = diagnostics.doubtful_corrections(
        fit, correction, ignoring_selection, splitting, ~absent.mislabelled
    )
    return Inference(
        fit,
        correction,
        ignoring_selection,
        splitting,
        [name for name in is_one_step if is_one_step[name] and not problem.family.is_quadratic],
        absent,
        doubts.terms,
        [
            *absent.warnings,
            *diagnostics.warn_of_summaries(fit, state.descriptions),
            *correction.warnings,
            *(diagnostics.warn_of_slopes(fit) if state.study.method != "robust" else ()),
            *doubts.warnings,
        ],
    )
