"""The look that every chart shares, and the kinds of chart that several pages use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from goboc.core import display
from goboc.core.display import COLORS

# A page is 10 inches wide, so that text has one size in charts of either width.
FULL_WIDTH, HALF_WIDTH = 10.0, 4.9

STYLE: dict[Any, object] = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 8.5,
    "legend.frameon": False,
    "svg.fonttype": "none",  # Text stays text, drawn by the browser.
    "svg.hashsalt": "goboc",  # The same chart gives the same bytes.
    "text.parse_math": False,  # A "$" in a layer's name is only a dollar sign.
}

_LABEL_CHARACTERS = 40


def canvas(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.add_subplot()


def set_unit(axis: Axis, unit: str) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: display.quantity(value, unit)))


def stacked_rows(
    rows: Sequence[str], parts: Mapping[str, Sequence[float]], unit: str, *, legend: bool
) -> Figure:
    """A bar for each row, made of `parts`, with its total at its end."""
    figure, axes = canvas(HALF_WIDTH, 1.55)
    places, totals = np.arange(len(rows)), np.zeros(len(rows))
    for color, (part, values) in zip(COLORS, parts.items(), strict=False):
        if any(values):
            axes.barh(places, values, 0.7, left=totals, color=color, label=part)
        totals = totals + values
    for place, total in enumerate(totals):
        shown = display.quantity(total, unit)
        axes.annotate(shown, (total, place), (3, 0), textcoords="offset points", va="center")
    axes.set_yticks(places, map(label, rows))
    axes.set(xlim=(0, 1.2 * totals.max() or 1), ylim=(len(rows) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=4)
    set_unit(axes.xaxis, unit)
    if legend:
        figure.legend(loc="outside upper center", ncols=4, handlelength=1, columnspacing=1)
    return figure


def label(name: str) -> str:
    """A name from the user's model, cut to leave room for the chart. Its end says the most."""
    shown = display.printable(name)
    return shown if len(shown) <= _LABEL_CHARACTERS else f"…{shown[1 - _LABEL_CHARACTERS :]}"
