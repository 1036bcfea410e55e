"""Each spline in the model gets a curve from the pooled fit. Its band ignores the selection."""

from functools import partial

import numpy as np

from distsi_flower.phrases import percent
from distsi_flower.record import Curve, ResultsRecord
from distsi_flower.report.built_terms import held_at, knots_text, number_text
from distsi_flower.report.section import UNCORRECTED, Plot, Section
from distsi_flower.report.wording import is_prespecified

from .base import Analysis, Findings

_POINTS = 61


class Curves(Analysis[dict[str, Curve]]):
    """A spline has no curve if a fitted term of it has no estimate, or if it has no bend left."""

    key = "curves"
    title = "Curves"
    numbers = dict[str, Curve]

    def run(self, findings: Findings) -> dict[str, Curve]:
        fit, found = findings.fit, {}
        for column, (group, covariance) in findings.correction.covariances.items():
            spline, terms = (
                findings.design.splines.get(column),
                [fit.problem.terms[j] for j in group],
            )
            is_own = [term.column == column and term.level is None for term in fit.problem.terms]
            has_gaps = (fit.model.fitted & ~findings.answered)[is_own].any()
            if not spline or has_gaps or not any(term.knots for term in terms):
                continue
            points = np.union1d(np.linspace(spline.low, spline.high, _POINTS), spline.median)
            basis = np.column_stack(
                [t.at(points) if t.level is None else 0 * points for t in terms]
            )
            basis -= basis[points == spline.median]
            scale = findings.study.scale_of(column)
            found[column] = Curve(
                reference=scale.undo(np.array(spline.median)).item(),
                x=scale.undo(points).tolist(),
                estimates=(basis @ fit.pooled.point[list(group)]).tolist(),
                std_errors=np.sqrt(np.maximum(np.vecdot(basis @ covariance, basis), 0)).tolist(),
            )
        return found

    def section(self, numbers: dict[str, Curve], record: ResultsRecord) -> Section | None:
        if not numbers:
            return None
        note = (
            "Each curve is the pooled fit's, adjusted for the other terms. Its "
            f"{percent(record.study.level)} band is for one value at a time, and has a robust "
            "variance."
        )
        caveat = methods = ""
        if not is_prespecified(record):
            note += (
                " The curve and its band do not allow for the selection. The overall p-value in "
                "the table does."
            )
            caveat = UNCORRECTED
            methods = "Plotted curves and their pointwise bands do not allow for the selection."
        plots = partial(_plots, record)
        return Section(
            "curves", self.title, [], [note], plots=plots, caveat=caveat, methods=methods
        )


def _plots(record: ResultsRecord) -> list[Plot]:
    # matplotlib is slow to load, and only the report needs it.
    from distsi_flower.report.curves import curve_plot
    from distsi_flower.report.forest import as_svg

    plots = []
    for i, (column, curve) in enumerate(record.curves.items()):
        at = f", at {patients}" if (patients := held_at(record, column)) else ""
        caption = (
            f"against {number_text(curve.reference)} (○){at}. The knots (▲) are at "
            f"{knots_text(record.knots[column])}."
        )
        plots.append(Plot(column, caption, as_svg(curve_plot(record, column), f"c{i}")))
    return plots
