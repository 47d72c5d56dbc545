"""OpenVINO, with weights and activations quantized to 8 bits by NNCF."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from models import zoo
from models.benchmark import workloads
from models.benchmark.engines import real_rows
from models.cache import build_once
from models.examples import Feeds
from models.peers import needs_reduced_range

# OpenVINO and NNCF report their use over the network, unless this package cannot be imported.
sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
import openvino  # noqa: E402

VERSION = f"OpenVINO {openvino.__version__.partition('-')[0]}"


def convert(name: str, form: str, data: Path) -> Path:
    """The folder of the model, quantized as NNCF advises for transformers."""
    source, reduced = zoo.model_path(name), needs_reduced_range()
    examples = workloads.calibration(name, data)

    def quantize(target: Path) -> None:
        import nncf

        overflow = nncf.OverflowFix.ENABLE if reduced else nncf.OverflowFix.DISABLE
        model = nncf.quantize(
            openvino.Core().read_model(source),
            nncf.Dataset(examples),
            model_type=nncf.ModelType.TRANSFORMER,
            advanced_parameters=nncf.AdvancedQuantizationParameters(overflow_fix=overflow),
        )
        target.mkdir()
        openvino.save_model(model, target / "model.xml")

    label = f"openvino-{form}{'-reduced' * reduced}-{workloads.digest(examples)}"
    return build_once(source.with_name(label), quantize)


class Engine:
    def __init__(self, name: str, path: str, threads: int) -> None:
        settings = {
            "PERFORMANCE_HINT": "LATENCY",
            "INFERENCE_NUM_THREADS": threads,
            "ENABLE_HYPER_THREADING": True,  # Or two virtual cores may count as one.
        }
        model = openvino.Core().compile_model(Path(path, "model.xml"), "CPU", settings)
        self._request = model.create_infer_request()

    def bind(self, feeds: Feeds) -> Callable[[], Any]:
        return functools.partial(self._request.infer, feeds, share_inputs=True, share_outputs=True)

    def results(self, feeds: Feeds) -> np.ndarray:
        return real_rows(feeds, self.bind(feeds)()[0]).copy()
