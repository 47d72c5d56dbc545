"""The pages of `simulate` and `sweep`: where time and energy went, and machines side by side."""

from collections import Counter

import matplotlib

from goboc.backends.accel import Simulation
from goboc.reports import hardware_charts
from goboc.tools.sweep import plots
from goboc.tools.sweep.results import SweepResult


def simulated(run: Simulation) -> dict[str, object]:
    operators = sum((Counter(part.operators) for part in run.host_parts), Counter[str]())
    values: dict[str, object] = {"title": run.machine, "run": run, "host": operators.most_common()}
    if not run.layers:
        return values
    return values | {
        "time": hardware_charts.by_cause(run, "time", ""),
        "energy": hardware_charts.by_cause(run, "energy", "J"),
        "layer_times": hardware_charts.by_layer(run.layers, "time", ""),
        "layer_energies": hardware_charts.by_layer(run.layers, "energy", "J"),
        "layer_traffic": hardware_charts.by_layer(run.layers, "traffic", "B"),
        "roofline": hardware_charts.roofline({run.machine: run}, run.layers),
    }


def swept(result: SweepResult) -> dict[str, object]:
    # These figures escape "$" themselves.
    with matplotlib.rc_context({"text.parse_math": True}):
        figures = {draw.__name__: draw(result) for draw in plots.FIGURES}
    shown = {point.label: point for point in result.points[: plots.MAX_LINES] if point.macs}
    return {
        "title": "Machines side by side",
        "result": result,
        "figures": figures,
        "roofline": hardware_charts.roofline(shown) if shown else None,
        "in_roofline": len(shown),
    }
