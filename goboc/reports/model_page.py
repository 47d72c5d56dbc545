"""The page of `compile` and `inspect`: bytes, errors and each weight's histogram."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from goboc.backends.containers import decode_container, find_containers
from goboc.compiler import pipeline
from goboc.compiler.contents import ModelInfo, TensorInfo
from goboc.compiler.result import CompileResult
from goboc.core import display
from goboc.core.io.models import ModelSource, load_model
from goboc.core.progress import Progress
from goboc.core.quant.tensor import MIN_BITS, QuantizedTensor
from goboc.passes.weights.find_weights import find_weights
from goboc.reports import charts

_BINS = 80
# How far a histogram goes, in outermost centroids. One far outlier would squeeze it to a line.
_REACH = 3.5


def compiled(result: CompileResult, progress: Progress) -> dict[str, object]:
    sections = [
        _section(model, model.input_bytes, model.output_bytes, model._source, progress)
        | {"name": _name(model.path), "check": model.check, "notes": model.notes}
        for model in result.models or [result]
    ]
    return {"title": _name(result.path), "models": sections}


def inspected(info: ModelInfo, progress: Progress) -> dict[str, object]:
    sections = []
    for model in info.models or [info]:
        saved = sum(tensor.float_bytes - tensor.bytes for tensor in model.tensors)
        section = _section(model, model.bytes + saved, model.bytes, None, progress)
        sections.append(section | {"name": _name(model.path), "check": None, "notes": ()})
    return {"title": _name(info.path), "models": sections}


def _name(model: ModelSource | None) -> str:
    return Path(model).name if isinstance(model, str | Path) else "A compiled model"


def _section(
    model: CompileResult | ModelInfo,
    before: int,
    after: int,
    source: ModelSource | None,
    progress: Progress,
) -> dict[str, object]:
    assert model._stored is not None
    weights = sum(math.prod(tensor.shape) for tensor in model.tensors)
    return {
        "model": model,
        "before": before,
        "after": after,
        "bits": 8 * sum(tensor.bytes for tensor in model.tensors) / weights,
        "outlier_share": sum(tensor.outliers for tensor in model.tensors) / weights,
        "by_kind": _bytes_by_kind(model, before),
        "by_part": _bytes_by_part(model),
        "errors": _errors(model.tensors),
        "has_floats": source is not None,
        # Drawn as the template asks for them, so that one weight is in memory at a time.
        "histograms": _histograms(model.tensors, model._stored, source, progress),
    }


def _bytes_by_kind(model: CompileResult | ModelInfo, before: int) -> Figure:
    tables = [tensor for tensor in model.tensors if "GoboGather" in tensor.ops]
    matrices = [tensor for tensor in model.tensors if "GoboGather" not in tensor.ops]
    floats = sum(tensor.bytes for tensor in model.float_tensors)
    parts = {
        name: [sum(t.float_bytes for t in tensors), sum(t.bytes for t in tensors)]
        for name, tensors in (("matrices", matrices), ("embeddings", tables))
    }
    parts["stayed float"] = [floats, floats]
    parts["the rest"] = [
        max(before - sum(sizes[0] for sizes in parts.values()), 0),
        model.other_bytes,
    ]
    return charts.stacked_rows(["float", "compiled"], parts, "B", legend=True)


def _bytes_by_part(model: CompileResult | ModelInfo) -> Figure:
    tensors = model.tensors
    indexes = sum(math.prod(t.shape) * t.bits // 8 for t in tensors)
    outliers = sum(t.outliers * (1 + np.dtype(t.dtype).itemsize) for t in tensors)
    parts = {
        "indexes": indexes,
        "outliers": outliers,
        "counts, centroids, padding": sum(t.bytes for t in tensors) - indexes - outliers,
        "stayed float": sum(tensor.bytes for tensor in model.float_tensors),
        "biases, norms, graph": model.other_bytes,
    }
    return charts.stacked_rows(list(parts), {"bytes": list(parts.values())}, "B", legend=False)


def _errors(tensors: Sequence[TensorInfo]) -> Figure:
    figure, axes = charts.canvas(charts.FULL_WIDTH, 1.9)
    for bits in sorted({tensor.bits for tensor in tensors}):
        errors = {number: t.error for number, t in enumerate(tensors, 1) if t.bits == bits}
        color = display.COLORS[(bits - MIN_BITS - 1) % len(display.COLORS)]
        axes.bar(list(errors), list(errors.values()), color=color, label=f"{bits} bits")
    axes.set(xlabel="tensor, numbered as below", ylabel="error", xlim=(0.3, len(tensors) + 0.7))
    axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter("{x:.0%}")
    figure.legend(loc="outside right upper")
    return figure


def _histograms(
    tensors: Sequence[TensorInfo],
    stored: ModelSource,
    source: ModelSource | None,
    progress: Progress,
) -> Iterator[tuple[TensorInfo, Figure]]:
    blobs = {blob.name: blob for blob in find_containers(load_model(stored))}
    floats = {}
    if source is not None:
        model = load_model(source)
        pipeline.prepare(model)
        floats = {weight.name: weight.load for weight in find_weights(model).weights}
    for done, tensor in enumerate(tensors):
        progress("drawing", done, len(tensors))
        weights = floats[tensor.name]() if tensor.name in floats else None
        yield tensor, histogram(decode_container(blobs[tensor.name]), weights)


def histogram(tensor: QuantizedTensor, weights: np.ndarray | None) -> Figure:
    """Float `weights` in grey, outliers in orange, and a stem for each centroid's share."""
    counts = np.bincount(tensor.indexes.ravel(), minlength=len(tensor.centroids))
    counts[0] -= len(tensor.outlier_values)  # Index 0 lies under each outlier.
    reach = _REACH * float(np.abs(tensor.centroids).max()) or 1.0
    edges = np.linspace(-reach, reach, _BINS + 1)

    # Fixed margins: a layout engine would double the time of a page with hundreds of these.
    figure = Figure(figsize=(2.4, 1.25))
    axes = figure.add_axes((0.17, 0.19, 0.79, 0.77))
    for layer, color in ((weights, display.GREY), (tensor.outlier_values, display.ORANGE)):
        if layer is not None:
            axes.stairs(_binned(layer, reach), edges, fill=True, color=color)
    axes.vlines(tensor.centroids, 0, counts, color=display.BLUE, linewidth=0.8)
    axes.set(yscale="log", ylim=(0.5, tensor.indexes.size), xlim=(edges[0], edges[-1]))
    ticks = [1000**power for power in range(4) if 1000**power <= tensor.indexes.size]
    axes.set_yticks(ticks, [display.quantity(tick, "") for tick in ticks])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(4, symmetric=True))
    axes.xaxis.set_major_formatter("{x:.3g}")
    axes.tick_params(labelsize=7.5, length=2, pad=2)
    return figure


def _binned(values: np.ndarray, reach: float) -> np.ndarray:
    """Counts from -reach to reach. The bins at the ends also take what lies beyond them."""
    scaled = np.divide(values, reach, dtype=np.float32)
    return np.histogram(scaled.clip(-1, 1, out=scaled), _BINS, (-1, 1))[0]
