"""From a fit to what is reported: the method's estimates, the two baselines, and warnings."""

from dataclasses import dataclass

from distsi_flower.design.agreed import Descriptions
from distsi_flower.methods.base import Correction, Method
from distsi_flower.methods.fit import Fit
from distsi_flower.record import ColumnTest
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import Estimates, naive, split

from .diagnostics import estimates as diagnostics
from .diagnostics.unanswered import Unanswered, unanswered
from .proportional_hazards import hazard_tests, warn_of_hazards


@dataclass(frozen=True)
class Inference:
    """All that is known about the selected model.

    `naive` ignores the selection, and `splitting` uses the held-out rows alone. Those named in
    `one_step_baselines` are one Newton step from their MLE. The corrected numbers of `unreliable`
    terms should not be quoted. Only a model for times has `hazard_tests`.
    """

    fit: Fit
    correction: Correction
    naive: Estimates
    splitting: Estimates
    one_step_baselines: list[str]
    unanswered: Unanswered
    unreliable: Mask
    hazard_tests: list[ColumnTest]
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


def infer(method: Method, fit: Fit, descriptions: Descriptions) -> Inference:
    problem, model, first = fit.problem, fit.model, fit.first
    ignoring_selection = naive(fit.pooled, model, fit.dispersion, problem.level)
    correction = method.correct(fit)
    # One held-out part's own MLE is the splitting estimate itself.
    summaries = first if first.has_held_out_mle else fit.last
    idle_rows = fit.idle_rows(summaries, "held_out")
    splitting = split(summaries.held_out, model, problem.fixed_dispersion, problem.level, idle_rows)
    is_one_step = {
        "naive": not method.reaches_pooled_mle,
        "splitting": bool(first.held_out) and not first.has_held_out_mle,
    }
    absent = unanswered(fit)
    doubts = diagnostics.doubtful_corrections(
        fit, correction, ignoring_selection, splitting, ~absent.mislabelled
    )
    hazards = hazard_tests(fit) if problem.family.has_times else []
    return Inference(
        fit,
        correction,
        ignoring_selection,
        splitting,
        [name for name in is_one_step if is_one_step[name] and not problem.family.is_quadratic],
        absent,
        doubts.terms,
        hazards,
        [
            *absent.warnings,
            *diagnostics.warn_of_summaries(fit, descriptions),
            *correction.warnings,
            *warn_of_hazards(hazards),
            *(diagnostics.warn_of_slopes(fit) if method.assumes_model else ()),
            *doubts.warnings,
        ],
    )
