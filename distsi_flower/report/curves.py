"""This module plots each spline's curve, with a band that ignores the selection."""

import numpy as np
from matplotlib.figure import Figure

from distsi_flower.phrases import printable
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.estimates import wald_interval

from . import wording
from .axis import LARGEST_LOG_RATIO, ticks

# The colour that the forest plot gives to what is uncorrected.
_UNCORRECTED, _INK = "#d55e00", "#333333"


def curve_plot(record: ResultsRecord, column: str) -> Figure:
    """Draw a spline's curve. A column that entered by its log has a log axis, as ratios have."""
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
    name = printable(column) + (" (log scale)" if is_logged else "")
    axes.set_xlabel(name, fontsize=9, parse_math=False, usetex=False)
    effect = f"{wording.effect_name(record)} (log scale)" if is_ratio else "Difference"
    axes.set_ylabel(effect, fontsize=9)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
