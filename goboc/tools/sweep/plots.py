"""The figures of a sweep. They use no global state, so they need no display."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from goboc.core import display
from goboc.core.display import BLUE, COLORS, GREY
from goboc.tools.sweep.results import SweepPoint, SweepResult, label, shown

MAX_BARS = 60
MAX_LINES = 20

_WIDTH, _BAR_HEIGHT = 5.6, 0.24  # Inches.
_FONT = 9
_LONGEST_LABEL = 70
_LINE_COLORS = (*COLORS[:6], "black")  # The palette's yellow is too faint for a line.
_PART_TITLES = {"phase1": "compute", "phase2": "phase 2", "fill": "fill and drain", "dram": "DRAM"}

Measure = Callable[[SweepPoint], float]


def speedup(result: SweepResult) -> Figure:
    return _comparison(result, lambda point: point.speedup, f"Speedup over {result.baseline}")


def relative_energy(result: SweepResult) -> Figure:
    title = f"Energy relative to {result.baseline}"
    return _comparison(result, lambda point: point.relative_energy, title)


def time_breakdown(result: SweepResult) -> Figure:
    return _breakdown(
        result.points,
        [point.time for point in result.points],
        [_quantity(point.seconds, "s") for point in result.points],
        "Share of time",
    )


def energy_breakdown(result: SweepResult) -> Figure:
    return _breakdown(
        result.points,
        [point.energy for point in result.points],
        [_quantity(point.energy_joules, "J") for point in result.points],
        "Share of energy",
    )


FIGURES = (speedup, relative_energy, time_breakdown, energy_breakdown)


def _comparison(result: SweepResult, measure: Measure, title: str) -> Figure:
    """Lines over the first setting that is swept through numbers; without one, bars."""
    for key in result.varied:
        values = [point.settings[key] for point in result.points if key in point.settings]
        if values and all(type(value) in (int, float) for value in values):
            return _lines(result, key, measure, title)
    return _bars(result, measure, title)


def _bars(result: SweepResult, measure: Measure, title: str) -> Figure:
    figure, axes = _rows(result.points, title)
    points = result.points[:MAX_BARS]
    values = [measure(point) for point in points]
    colors = [GREY if point.label == result.baseline else BLUE for point in points]
    # From the baseline's 1, so that on a logarithmic axis a bar's length still means something.
    wide = _spans_decades(values)
    start = 1 if wide else 0
    bars = axes.barh(range(len(points)), np.subtract(values, start), 0.7, left=start, color=colors)
    backing = {"facecolor": "white", "linewidth": 0, "pad": 1}
    axes.bar_label(bars, list(map(_times, values)), padding=3, fontsize=_FONT - 1, bbox=backing)
    axes.axvline(1, color="black", linewidth=0.6, zorder=3 if wide else 0.9)
    axes.use_sticky_edges = not wide
    if wide:
        axes.set_xscale("log")
        _plain_log_ticks(axes.xaxis, values)
    axes.margins(x=0.2 if wide else 0.13)
    return figure


def _lines(result: SweepResult, key: str, measure: Measure, title: str) -> Figure:
    series: dict[str, list[SweepPoint]] = {}
    for point in result.points:
        others = [name for name in result.varied if name != key and name in point.settings]
        name = label(point.target, {name: point.settings[name] for name in others})
        series.setdefault(name, []).append(point)
    figure, axes = _figure(max(3.0, 0.2 * min(len(series), MAX_LINES)))
    styles = zip(cycle(_LINE_COLORS), cycle("os^Dv"))
    lines = []
    for points, (color, marker) in zip(list(series.values())[:MAX_LINES], styles, strict=False):
        if key in points[0].settings:
            xs, ys = zip(*sorted((p.settings[key], measure(p)) for p in points), strict=True)
            lines += axes.plot(xs, ys, color=color, marker=marker, markersize=4, linewidth=1.3)
        else:  # This machine has no such key.
            lines.append(axes.axhline(measure(points[0]), color=color, linestyle="--", lw=1.1))
    _setting_axis(axes, key, sorted({p.settings[key] for p in result.points if key in p.settings}))
    if _spans_decades(values := [measure(point) for point in result.points]):
        axes.set_yscale("log")
        _plain_log_ticks(axes.yaxis, values)
    else:
        axes.set_ylim(0, 1.08 * max(filter(math.isfinite, values), default=1))
    axes.set_ylabel(_literal(title), fontsize=_FONT, wrap=True)
    axes.grid(axis="y", color="#e3e3e3", linewidth=0.6)
    names = [_literal(name) for name in series][:MAX_LINES]
    figure.legend(
        lines,
        names,
        loc="outside right upper",
        title=_first(MAX_LINES, len(series)),
        title_fontsize=_FONT - 1,
        fontsize=_FONT - 1,
        frameon=False,
    )
    figure.set_figwidth(_WIDTH - 1 + _label_width(names))
    return figure


def _breakdown(
    points: Sequence[SweepPoint],
    parts: Sequence[Mapping[str, float]],
    totals: Sequence[str],
    title: str,
) -> Figure:
    figure, axes = _rows(points, title, legend_height=0.3)
    amounts = np.array([list(each.values()) for each in parts[:MAX_BARS]], float)
    shares = amounts / np.maximum(amounts.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    rows, starts = range(len(shares)), shares.cumsum(axis=1) - shares
    for name, share, start, color in zip(parts[0], shares.T, starts.T, COLORS, strict=False):
        if share.any():
            legend = _PART_TITLES.get(name, name.replace("_", " "))
            axes.barh(rows, share, 0.7, left=start, color=color, label=legend)
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    right = axes.secondary_yaxis("right")
    right.set_yticks(rows, totals[:MAX_BARS])
    right.tick_params(length=0, labelsize=_FONT - 1)
    right.spines["right"].set_visible(False)
    if shares.any():
        figure.legend(
            loc="outside upper center",
            ncols=len(COLORS),
            fontsize=_FONT - 1,
            frameon=False,
            handlelength=1,
            handletextpad=0.4,
            columnspacing=1,
        )
    return figure


def _figure(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=_FONT - 1)
    axes.set_axisbelow(True)
    return figure, axes


def _rows(
    points: Sequence[SweepPoint], title: str, legend_height: float = 0
) -> tuple[Figure, Axes]:
    """Axes with a row for each point, the first on top."""
    names = [_literal(point.label) for point in points[:MAX_BARS]]
    figure, axes = _figure(0.7 + legend_height + _BAR_HEIGHT * len(names))
    figure.set_figwidth(_WIDTH - 1 + _label_width(names))
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel(f"{_literal(title)} {_first(MAX_BARS, len(points))}".strip(), fontsize=_FONT)
    return figure, axes


def _setting_axis(axes: Axes, key: str, values: list[Any]) -> None:
    steps = {round(later - earlier, 9) for earlier, later in pairwise(values)}
    if values[0] > 0 and len(steps) > 1 and values[-1] >= 4 * values[0]:
        axes.set_xscale("log", base=2)
        axes.minorticks_off()
    ticks = values[:: math.ceil(len(values) / 8)]
    axes.set_xticks(ticks, [shown(key, value) for value in ticks])
    axes.set_xlabel(key, fontsize=_FONT)


def _spans_decades(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) > 25 * min(values)


def _plain_log_ticks(axis: Any, values: Sequence[float]) -> None:
    few = max(values) < 300 * min(values)
    axis.set_major_locator(LogLocator(subs=(1, 3) if few else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _times(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}\N{MULTIPLICATION SIGN}"


def _quantity(value: float, unit: str) -> str:
    return display.quantity(value, unit).replace(" u", " \N{MICRO SIGN}")


def _first(limit: int, count: int) -> str:
    return f"(the first {limit} of {count})" if count > limit else ""


def _label_width(names: Sequence[str]) -> float:
    return max(1.0, 0.065 * max(map(len, names)))


def _literal(name: str) -> str:
    """A user's name for a machine, which must not be read as mathematics or fill the figure."""
    name = display.printable(name)
    if len(name) > _LONGEST_LABEL:
        name = f"{name[: _LONGEST_LABEL // 2]}...{name[-_LONGEST_LABEL // 2 :]}"
    return name.replace("$", r"\$")
