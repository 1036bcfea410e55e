"""An experiment's figure has a panel for each measure, over the last varied key."""

import io
import textwrap

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

_TITLES = {
    "coverage": "Coverage",
    "length": "Length (geometric mean)",
    "odds_ratio": "Diagnostic odds ratio",
    "any_false": "Runs with a false positive",
    "power": "Power",
}
_STYLES = {
    "robust": ("#000000", "*"),
    "sandwich": ("#e69f00", "v"),
    "paper": ("#009e73", "^"),
    "mle": ("#0b5394", "o"),
    "window": ("#cc79a7", "P"),
    "splitting": ("#767676", "D"),
    "naive": ("#d55e00", "s"),
    "lottery": ("#0b5394", "o"),
    "multi-splitting": ("#767676", "D"),
    "multi-carving": ("#d55e00", "s"),
}


def figure_png(summary: pd.DataFrame, varied: list[str], level: float | None) -> bytes:
    """Draw the figure, with a row of panels for each value of the other varied keys."""
    *outer, across = varied or ["setting"]
    summary = summary if varied else summary.assign(setting="")
    groups = list(summary.groupby(outer, sort=False)) if outer else [((), summary)]
    measures = [name for name in _TITLES if name in summary] or ["failed"]
    buffer = io.BytesIO()
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        size = 3.3 * len(measures), 0.4 + 2.4 * len(groups)
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.subplots(len(groups), len(measures), squeeze=False)
        for row, (labels, group) in zip(grid, groups, strict=True):
            row[0].set_ylabel(
                ", ".join(f"{key}: {label}" for key, label in zip(outer, labels, strict=True))
            )
            ticks = [textwrap.fill(tick, 16) for tick in group[across].unique()]
            for axes, measure in zip(row, measures, strict=True):
                by_method = group.groupby("method", sort=False)
                for k, (method, points) in enumerate(by_method):
                    colour, marker = _STYLES[str(method)]
                    x = np.arange(len(points)) + 0.09 * (k - (len(by_method) - 1) / 2)
                    errors = 2 * points.get(f"{measure}_se", 0)
                    axes.errorbar(
                        x, points[measure], errors, fmt=marker, color=colour, ms=4, label=method
                    )
                if measure == "coverage" and level:
                    axes.axhline(level, color="#333333", linewidth=0.8, zorder=0)
                else:
                    axes.set_ylim(bottom=0)
                axes.set_xticks(range(len(ticks)), ticks)
                axes.set_xlim(-0.5, len(ticks) - 0.5)
                axes.set(title=_TITLES.get(measure, measure), xlabel=across)
                axes.spines[["top", "right"]].set_visible(False)
        handles, methods = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, methods, loc="outside upper center", ncols=5, frameon=False)
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
