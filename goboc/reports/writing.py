"""`goboc.write_report`: choose the page for a result."""

import os
from pathlib import Path

import matplotlib.style

from goboc.backends.accel import Simulation
from goboc.compiler.contents import ModelInfo
from goboc.compiler.result import CompileResult
from goboc.core.errors import OptionError
from goboc.core.progress import Progress, silent
from goboc.reports import charts, check_path, hardware_pages, model_page
from goboc.reports.page import write_page
from goboc.tools.sweep.results import SweepResult


def write_report(
    result: CompileResult | ModelInfo | Simulation | SweepResult,
    path: str | os.PathLike[str],
    *,
    progress: Progress = silent,
) -> None:
    """Write an HTML page with charts for a result of `compile`, `inspect`, `simulate` or `sweep`.

    The page of a model reads the model again, so its files must still be in place.
    """
    path = Path(path)
    check_path(path)
    with matplotlib.style.context(["default", charts.STYLE]):
        match result:
            case CompileResult():
                write_page(path, "model.html", **model_page.compiled(result, progress))
            case ModelInfo():
                write_page(path, "model.html", **model_page.inspected(result, progress))
            case Simulation():
                write_page(path, "simulation.html", **hardware_pages.simulated(result))
            case SweepResult():
                write_page(path, "sweep.html", **hardware_pages.swept(result))
            case _:
                raise OptionError(
                    f"there is no report for a {type(result).__name__}; "
                    "give a result of compile, inspect, simulate or sweep"
                )
