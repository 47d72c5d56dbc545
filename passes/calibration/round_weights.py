"""Round every weight in its own metric, and foresee the drift of each choice of width."""

import statistics
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import onnx_ir as ir
from threadpoolctl import threadpool_limits

from goboc.core import ops
from goboc.core.progress import Progress, silent
from goboc.core.quant import container
from goboc.core.sessions import usable_cores
from goboc.passes.calibration.grid import Sample, sample_places
from goboc.passes.calibration.layers import (
    Fit,
    Layer,
    array_of,
    blob_of,
    encode,
    is_lookup,
    readers,
)
from goboc.passes.calibration.rounding import Capacity, Factor, Losses, Metric, round_matrix
from goboc.passes.calibration.statistics import Statistics
from goboc.passes.weights.allocate_bits import Choice
from goboc.passes.weights.plan_bits import Width, Widths
from goboc.passes.weights.weight import Weight, weight_of

_SAMPLE = 1 << 14
_MAX_THREADS = 8
# The shares of a table that may be outliers, besides its usual one and half that.
# They go to the entries in most use. A matmul gets no more than usual, since each costs it time.
_TABLE_SHARES = (0.002, 0.003, 0.0045, 0.006, 0.008, 0.01, 0.013, 0.017, 0.022, 0.03, 0.05, 0.08)


def estimate_choices(
    model: ir.Model, measured: Mapping[str, Statistics], allowed: Mapping[str, Sequence[Width]]
) -> dict[str, list[Choice]]:
    """The bytes and the squared drift of each weight at each of its `allowed` widths.

    A weight that was not `measured` is taken to be as sensitive as the median one.
    """
    blobs = {name: blob_of(nodes[0]) for name, nodes in readers(model).items()}
    values = {name: _sample(weight_of(blob)) for name, blob in blobs.items()}
    energies = {name: float(np.square(sample).mean()) or 1 for name, sample in values.items()}
    typical = statistics.median([found.drift * energies[n] for n, found in measured.items()] or [1])
    choices = {name: [Choice("float", 1, 0.0)] for name in allowed}  # For those without a blob.
    for name, blob in blobs.items():
        found, weight = measured.get(name), weight_of(blob)
        drift = found.drift if found else typical / energies[name]
        usual = container.read_header(array_of(blob)).outliers
        entries = found.metric.inputs.costs if found and not weight.is_multiplied else None
        choices[name] = [
            replace(choice, error=choice.error * drift)
            for width in allowed[name]
            for choice in _choices(weight, width, usual, values[name], entries)
        ]
    return choices


def round_weights(
    model: ir.Model,
    measured: Mapping[str, Statistics],
    widths: Widths,
    outliers: Mapping[str, int],
    progress: Progress = silent,
) -> dict[str, Fit]:
    """New contents for the blobs of a model that was just rewritten, whatever they hold now.

    A weight keeps its count of outliers unless `outliers` has another.
    """
    nodes = {name: nodes[0] for name, nodes in readers(model).items()}
    weights = {name: weight_of(blob_of(node)) for name, node in nodes.items()}
    names = sorted(nodes, key=lambda name: -weights[name].nbytes)  # So that threads end together.

    def fit(name: str) -> Fit | None:
        width, header = widths[name], container.read_header(array_of(blob_of(nodes[name])))
        assert width != "float"
        count, is_multiplied = outliers.get(name, header.outliers), weights[name].is_multiplied
        capacity = Capacity(width, count, header.dtype, on_levels=is_multiplied)
        informed = _fit(measured[name], capacity) if name in measured else None
        return informed or _fit(_uninformed(nodes[name]), capacity)

    fits: dict[str, Fit] = {}
    pool = ThreadPoolExecutor(min(usable_cores(), _MAX_THREADS))
    try:
        with threadpool_limits(1, "blas"):
            for done, (name, found) in enumerate(zip(names, pool.map(fit, names), strict=True)):
                progress("calibrating", done, len(names))
                fits |= {name: found} if found else {}
    finally:
        pool.shutdown(cancel_futures=True)
    return fits


def _sample(weight: Weight) -> np.ndarray:
    return weight.load()[sample_places(weight.shape, _SAMPLE)].astype(np.float32)


def _choices(
    weight: Weight, width: Width, usual: int, values: np.ndarray, entries: np.ndarray | None
) -> list[Choice]:
    """With the mean squared error of a weight. `entries` are a table's costs, whose mean is 1."""
    if width == "float":
        return [Choice(width, weight.nbytes, 0.0)]
    count = weight.shape[0] * weight.shape[1]
    sample = Sample(values, np.ones_like(values), usual / count)
    grid = sample.fit(width)
    if entries is None:
        errors = {usual: sample.error(grid)}
    else:
        losses = Losses(sample.losses(grid.centroids), entries, count // len(entries))
        more = [outliers for share in _TABLE_SHARES if (outliers := int(share * count)) > usual]
        errors = {
            outliers: losses.error(outliers) / count for outliers in (usual // 2, usual, *more)
        }
    # Feedback widens the spread of what is rounded by about the error, which counts at few bits.
    widening = 1 + sample.error(grid) / (float(values.var()) or 1)
    return [
        Choice(
            width,
            container.encoded_size(weight.shape, width, outliers, weight.dtype),
            error * widening,
            None if outliers == usual else outliers,
        )
        for outliers, error in errors.items()
    ]


def _uninformed(node: ir.Node) -> Statistics:
    """For a weight of which nothing is known: each value goes to its nearest centroid."""
    as_stored = is_lookup(node) != ops.is_transposed(node)
    inputs, outputs = weight_of(blob_of(node)).shape[:: 1 if as_stored else -1]
    return Statistics(node, Metric.of_inputs(Factor.diagonal(np.ones(inputs)), outputs), 0.0)


@np.errstate(all="ignore")  # What is not finite is found in the results.
def _fit(found: Statistics, capacity: Capacity) -> Fit | None:
    layer = Layer.original(found.node)
    matrix = layer.matrix if is_lookup(found.node) else layer.matrix.T
    tensor = round_matrix(matrix, found.metric, capacity)
    blob = encode(layer, tensor)
    if blob is None or found.mean is None or layer.bias is None:
        return None if blob is None else Fit(blob)
    bias = layer.bias + found.mean @ np.subtract(matrix, tensor.dequantize(), dtype=np.float32)
    bias = bias.astype(layer.bias.dtype)
    return Fit(blob, bias if np.isfinite(bias).all() else None)
