"""Compile ONNX transformers to GOBO weights, and run or simulate them."""

import importlib
from typing import TYPE_CHECKING

from goboc.core.errors import (
    DataError,
    FormatError,
    GobocError,
    ModelError,
    OptionError,
    OutputError,
)

# Everything else is imported on first use, since onnx and onnxruntime take a second to load.
# A public name stands in all three lists: for static tools, for `__getattr__` and in `__all__`.
if TYPE_CHECKING:
    from goboc.backends.accel import Simulation
    from goboc.backends.ort import get_library_path, session
    from goboc.compiler.compile import compile
    from goboc.compiler.contents import ModelInfo
    from goboc.compiler.result import CompileResult
    from goboc.core.progress import Progress
    from goboc.core.quant.quantizer import quantize
    from goboc.reports.writing import write_report
    from goboc.tools.bench.measure import bench
    from goboc.tools.bench.result import BenchResult, Contender
    from goboc.tools.compare import Comparison, compare
    from goboc.tools.encoder.embed import EmbedResult, embed
    from goboc.tools.encoder.encoder import Encoder
    from goboc.tools.inspect import inspect
    from goboc.tools.lower import LowerResult, lower
    from goboc.tools.simulate import simulate
    from goboc.tools.sweep.results import SweepResult
    from goboc.tools.sweep.sweeping import sweep

_LAZY_EXPORTS = {
    "BenchResult": "goboc.tools.bench.result",
    "Comparison": "goboc.tools.compare",
    "CompileResult": "goboc.compiler.result",
    "Contender": "goboc.tools.bench.result",
    "EmbedResult": "goboc.tools.encoder.embed",
    "Encoder": "goboc.tools.encoder.encoder",
    "LowerResult": "goboc.tools.lower",
    "ModelInfo": "goboc.compiler.contents",
    "Progress": "goboc.core.progress",
    "Simulation": "goboc.backends.accel",
    "SweepResult": "goboc.tools.sweep.results",
    "bench": "goboc.tools.bench.measure",
    "compare": "goboc.tools.compare",
    "compile": "goboc.compiler.compile",
    "embed": "goboc.tools.encoder.embed",
    "get_library_path": "goboc.backends.ort",
    "inspect": "goboc.tools.inspect",
    "lower": "goboc.tools.lower",
    "quantize": "goboc.core.quant.quantizer",
    "session": "goboc.backends.ort",
    "simulate": "goboc.tools.simulate",
    "sweep": "goboc.tools.sweep.sweeping",
    "write_report": "goboc.reports.writing",
}

__all__ = [
    "BenchResult",
    "Comparison",
    "CompileResult",
    "Contender",
    "DataError",
    "EmbedResult",
    "Encoder",
    "FormatError",
    "GobocError",
    "LowerResult",
    "ModelError",
    "ModelInfo",
    "OptionError",
    "OutputError",
    "Progress",
    "Simulation",
    "SweepResult",
    "bench",
    "compare",
    "compile",
    "embed",
    "get_library_path",
    "inspect",
    "lower",
    "quantize",
    "session",
    "simulate",
    "sweep",
    "write_report",
]

__version__ = "0.1.0"


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # Hidden, so that type checkers still report a misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _LAZY_EXPORTS:
            raise AttributeError(f"module 'goboc' has no attribute {name!r}")
        return getattr(importlib.import_module(_LAZY_EXPORTS[name]), name)
