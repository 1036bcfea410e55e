"""The plot of each spline's curve. Its band ignores the selection."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from distsi_flower.phrases import percent, printable
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.estimates import wald_interval

from . import wording
from .axis import LARGEST_LOG_RATIO, ticks
from .built_terms import held_at, knots_text, number_text
from .forest import as_svg

# The colour that the forest plot gives to what is uncorrected.
_UNCORRECTED, _INK = "#d55e00", "#333333"


class CurvePlot(NamedTuple):
    column: str
    caption: str
    svg: str


def curve_plots(record: ResultsRecord) -> list[CurvePlot]:
    return [
        CurvePlot(column, _caption(record, column), as_svg(curve_plot(record, column), f"c{i}"))
        for i, column in enumerate(record.curves)
    ]


def curves_note(record: ResultsRecord) -> str:
    level = percent(record.study.level)
    return (
        f"Each curve is the pooled fit's, adjusted for the other terms. Its {level} band is for "
        "one value at a time, and has a robust variance."
    ) + (
        ""
        if wording.is_prespecified(record)
        else " The curve and its band do not allow for the selection. The overall p-value in the "
        "table does."
    )


def curve_plot(record: ResultsRecord, column: str) -> Figure:
    """A column that entered by its log has a log axis, as ratios have."""
    curve, is_ratio = record.curves[column], record.ratio is not None
    is_logged = record.study.scale_of(column).transform == "log"
    x, knots, reference = (
        np.log(each) if is_logged else np.array(each)
        for each in (curve.x, record.knots[column], curve.reference)
    )
    estimates = np.array(curve.estimates)
    lower, upper = wald_interval(estimates, np.array(curve.std_errors), record.study.level)
    figure = Figure(figsize=(4.2, 2.9), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, estimates, color=_UNCORRECTED, lw=1.8)
    axes.fill_between(x, lower, upper, color=_UNCORRECTED, alpha=0.15, lw=0)
    axes.axhline(0, color=_INK, lw=0.8, zorder=1)
    axes.plot(reference, 0, "o", color=_UNCORRECTED, mfc="white", ms=5)
    on_axis = axes.get_xaxis_transform()
    axes.plot(knots, [0.02] * len(knots), "^", color=_INK, ms=5, transform=on_axis, clip_on=False)
    if is_ratio:
        low, high = np.clip(axes.get_ylim(), -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
        marks = ticks(low, high, is_ratio=True, fewest=4)
        axes.set_yticks(list(marks), list(marks.values()))
        axes.set_ylim(low, high)
    marks = ticks(x[0], x[-1], is_ratio=is_logged, fewest=4)
    axes.set_xticks(list(marks), list(marks.values()))
    name = printable(column) + " (log scale)" * is_logged
    axes.set_xlabel(name, fontsize=9, parse_math=False, usetex=False)
    effect = f"{wording.effect_name(record)} (log scale)" if is_ratio else "Difference"
    axes.set_ylabel(effect, fontsize=9)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _caption(record: ResultsRecord, column: str) -> str:
    patients = held_at(record, column)
    return (
        f"against {number_text(record.curves[column].reference)} (○)"
        + (f", at {patients}" if patients else "")
        + f". The knots (▲) are at {knots_text(record.knots[column])}."
    )
