"""The forest plot draws the corrected intervals beside the baselines that the table shows."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from distsi_flower.record import Coefficient, ResultsRecord

from . import wording
from .axis import LARGEST_LOG_RATIO, ticks
from .built_terms import is_part_of_a_curve
from .lines import Line, line_groups


class _Series(NamedTuple):
    label: str
    colour: str
    marker: str
    width: float


# Told apart by shape and position too, for readers who print in grey or are colour-blind.
_CORRECTED = _Series("Corrected for selection", "#0b5394", "o", 2.2)
_BASELINES = {
    "Uncorrected": _Series("Uncorrected (sandwich)", "#d55e00", "s", 1.1),
    "Naive": _Series("Naive (not valid)", "#d55e00", "s", 1.1),
    "Splitting": _Series("Splitting", "#767676", "D", 1.1),
}

_LABEL_WIDTH = 36

# The inches of lines that fit on a printed page, and a level's indent in points.
_PAGE_HEIGHT = 7.45
_INDENT = 10


class _Figure(Figure):
    """This figure shows in a notebook, even if pyplot has not set one up for figures."""

    def _repr_svg_(self) -> str:
        return as_svg(self, "notebook")


def _drawn_groups(record: ResultsRecord) -> list[list[Line]]:
    """Return the lines to draw, without a curve's terms, which would mislead and set the axis."""
    return [
        [
            replace(heading, is_of_a_curve=any(line.is_of_a_curve for line in others)),
            *(line for line in others if not line.is_of_a_curve),
        ]
        for heading, *others in line_groups(record)
    ]


def forest_pages(record: ResultsRecord) -> list[Figure]:
    """Draw the plot in pieces that fit printed pages. A column is cut only if it fills one."""
    pages: list[list[Line]] = []
    room = 0.0
    for group in _drawn_groups(record):
        heights = [_height(record, line) for line in group]
        if room < sum(heights) <= _PAGE_HEIGHT:
            room = 0
        for line, height in zip(group, heights, strict=True):
            if room < height:
                pages.append([])
                room = _PAGE_HEIGHT
            pages[-1].append(line)
            room -= height
    return [forest_plot(record, lines) for lines in pages]


def forest_plot(record: ResultsRecord, lines: list[Line] | None = None) -> Figure:
    """Draw these lines, or all, on an axis that suits the whole model, so that pages compare."""
    every = [line for group in _drawn_groups(record) for line in group]
    lines = lines or every
    edges = np.cumsum([0, *(_height(record, line) for line in lines)])
    figure = _Figure(figsize=(7.5, 1.1 + max(edges[-1], 0.3)), layout="constrained")
    axes = figure.subplots()
    if not lines:
        axes.text(0.5, 0.5, "No predictor was selected", ha="center", va="center")
        axes.set_axis_off()
        return figure
    low, high = _limits(record)
    own = _CORRECTED._replace(label="Estimate") if wording.is_prespecified(record) else _CORRECTED
    shown = {own: record.coefficients} | {
        _BASELINES[name]: rows for name, rows in wording.comparisons(record).items()
    }
    shifts = 0.08 * (np.arange(len(shown)) - (len(shown) - 1) / 2)
    middles, is_shaded = (edges[:-1] + edges[1:]) / 2, False
    for i, (line, y) in enumerate(zip(lines, middles, strict=True)):
        is_shaded ^= not line.is_indented
        if is_shaded:
            axes.axhspan(edges[i], edges[i + 1], color="#f3f6fa", lw=0.3, zorder=0)
        if line.kind == "reference":
            axes.plot(0, y, "o", color=_CORRECTED.colour, mfc="white", ms=4.5)
        if remark := _remark(record, line):
            side, gap = ("left", 0.012) if high > -low else ("right", -0.012)
            x = gap * (high - low)
            axes.text(x, y, remark, ha=side, va="center", fontsize=8, style="italic")
        if line.position is None:
            continue
        for (series, rows), shift in zip(shown.items(), shifts, strict=True):
            _draw(axes, series, rows[line.position], y + shift, low, high)
    axes.axvline(0, color="#333333", linewidth=0.8, zorder=1)
    axes.set(xlim=(low, high), ylim=(edges[-1], 0))
    axes.spines[["top", "right", "left"]].set_visible(False)
    _label_lines(axes, lines, middles.tolist(), every)
    _label_effects(axes, record, low, high)
    handles = [
        Line2D([], [], color=each.colour, marker=each.marker, lw=each.width, ms=4, label=each.label)
        for each in shown
    ]
    figure.legend(handles=handles, loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return figure


def as_svg(figure: Figure, name: str) -> str:
    """Return markup for a page, with text as text. `name` keeps ids apart from other figures'."""
    buffer = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}), _ignoring_missing_glyphs():
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(buffer, format="svg", metadata=blank)
    return buffer.getvalue()[buffer.getvalue().index("<svg") :]


@contextmanager
def _ignoring_missing_glyphs() -> Iterator[None]:
    """Silence warnings of missing glyphs, since the browser draws the text with its own fonts."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def _remark(record: ResultsRecord, line: Line) -> str:
    """Say why the line has no interval, or none to trust."""
    if line.position is None:
        return "a curve, with no single effect" if line.is_of_a_curve else ""
    status = record.coefficients[line.position].status
    return "" if status == "ok" else status


def _label(line: Line) -> str:
    """Fit a label on two lines. A longer one loses its middle, since the level is at the end."""
    text = line.label + (" (reference)" if line.kind == "reference" else "")
    pieces = textwrap.wrap(text, _LABEL_WIDTH)
    if len(pieces) > 2:
        pieces = [text[: _LABEL_WIDTH - 1] + "…", "…" + text[1 - _LABEL_WIDTH :]]
    return "\n".join(pieces)


def _height(record: ResultsRecord, line: Line) -> float:
    """Return a line's height in inches."""
    if "\n" in _label(line):
        return 0.37
    return 0.17 if line.position is None else 0.15 + 0.08 * len(wording.comparisons(record))


def _label_lines(axes: Axes, lines: list[Line], middles: list[float], every: list[Line]) -> None:
    """Set labels to the left, so that levels can be indented. Leave room for `every` line's."""
    has_levels = any(line.is_indented for line in every)

    def font(line: Line) -> FontProperties:
        is_bold = has_levels and not line.is_indented
        return FontProperties(size=9, weight="bold" if is_bold else "normal")

    with _ignoring_missing_glyphs():
        widest = max(
            text_to_path.get_text_width_height_descent(text, font(line), ismath=False)[0]
            + _INDENT * line.is_indented
            for line in every
            for text in _label(line).split("\n")
        )
    texts = [_label(line) for line in lines]
    axes.set_yticks(middles, texts, parse_math=False, usetex=False, ha="left")
    axes.tick_params(axis="y", length=0)
    for line, label in zip(lines, axes.get_yticklabels(), strict=True):
        label.set_fontproperties(font(line))
        margin = 1.03 * widest + 6 - _INDENT * line.is_indented
        label.set_transform(axes.get_yaxis_text1_transform(margin)[0])


def _limits(record: ResultsRecord) -> tuple[float, float]:
    """Return limits that hold zero and the intervals, except one that would dwarf the rest."""

    def ends_of(rows: list[Coefficient]) -> list[float]:
        drawn = [row for row in rows if not is_part_of_a_curve(record, row)]
        return [end for row in drawn for end in (row.lower, row.upper) if end is not None]

    ends, uncorrected = ends_of(record.coefficients), ends_of(wording.uncorrected(record))
    reach = 3 * max(map(abs, uncorrected), default=1)
    if record.ratio is not None:
        reach = min(reach, LARGEST_LOG_RATIO)
    every = [0, *ends, *uncorrected]
    low, high = np.clip([min(every), max(every)], -reach, reach)
    margin = 0.06 * (high - low) or 1
    return low - margin, high + margin


def _draw(axes: Axes, series: _Series, row: Coefficient, y: float, low: float, high: float) -> None:
    if not row.has_numbers:
        return
    start, end = row.limits
    shown = np.clip([start, end], low, high)
    axes.plot(shown, [y, y], color=series.colour, lw=series.width, solid_capstyle="butt")
    marks = ([(low, "<")] if start < low else []) + ([(high, ">")] if end > high else [])
    if row.estimate is not None and low <= row.estimate <= high:
        marks.append((row.estimate, series.marker))
    for x, marker in marks:
        axes.plot(x, y, marker, color=series.colour, ms=1.2 + 1.7 * series.width, clip_on=False)


def _label_effects(axes: Axes, record: ResultsRecord, low: float, high: float) -> None:
    is_ratio = record.ratio is not None
    effect = wording.effect_name(record) + (" (log scale)" if is_ratio else "")
    axes.set_xlabel(f"{effect}, with {wording.interval_name(record)}", fontsize=9)
    axes.tick_params(axis="x", labelsize=9)
    if is_ratio:
        marks = ticks(low, high, is_ratio=True, fewest=4)
        axes.set_xticks(list(marks), list(marks.values()))
