"""Round a matrix for the least error in the model's outputs, rather than in the weights.

An error E [inputs, outputs] costs the trace of Eᵀ H E G, where H holds the inputs' covariance and
G what an error in each direction of the result does further on. Each weight makes up for those
rounded before it: along the inputs as in GPTQ, and in the same way along the outputs.
"""

import ctypes
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from goboc.core.native import find_library, int64_fields
from goboc.core.quant.quantizer import thin_full_submatrices
from goboc.core.quant.tensor import QuantizedTensor
from goboc.passes.calibration.grid import Grid, Sample, sample_places

# Outputs make up for each other's errors within blocks of this many, which keeps G in the cache.
OUTPUT_BLOCK = 384
_INPUT_BLOCK = 32  # Inputs whose errors reach the rest in one matmul.
_OUTLIER = 255
_SAMPLE = 1 << 16
_PILOT_ENTRIES = 2048  # Of a table.


@dataclass(frozen=True, eq=False)
class Factor:
    """A Hessian as L · diag(`costs`) · Lᵀ, once its rows and columns are put in `order`.

    `feedback` is L, or None for the identity. The dearest comes last, and is rounded first.
    """

    order: np.ndarray
    costs: np.ndarray
    feedback: np.ndarray | None = None

    @classmethod
    def of(cls, hessian: np.ndarray) -> "Factor":
        """Raises LinAlgError unless it is positive definite."""
        order = np.argsort(hessian.diagonal(), kind="stable")
        ordered = hessian.take(order, axis=0).take(order, axis=1)
        # LAPACK's upper factor of the transpose is our lower one, in place.
        lower = linalg.cholesky(ordered.T, overwrite_a=True, check_finite=False).T
        roots = lower.diagonal().copy()
        lower /= roots
        return cls(order, roots**2, np.ascontiguousarray(lower))

    @classmethod
    def diagonal(cls, costs: np.ndarray) -> "Factor":
        order = np.argsort(costs, kind="stable")
        return cls(order, costs[order].astype(np.float32))


@dataclass(frozen=True, eq=False)
class Metric:
    """H, and the blocks along G's diagonal. A table's entries take the place of inputs."""

    inputs: Factor
    outputs: Sequence[Factor]

    @classmethod
    def of_inputs(cls, inputs: Factor, outputs: int) -> "Metric":
        """In which all outputs count alike."""
        return cls(inputs, [Factor.diagonal(np.ones(b.stop - b.start)) for b in blocks(outputs)])

    @functools.cached_property
    def output_costs(self) -> np.ndarray:
        return np.concatenate([block.costs for block in self.outputs])

    @functools.cached_property
    def output_order(self) -> np.ndarray:
        return np.concatenate([b.order + at * OUTPUT_BLOCK for at, b in enumerate(self.outputs)])


@dataclass(frozen=True)
class Capacity:
    """What a container may hold. A matmul's centroids should be `on_levels` of the kernel."""

    bits: int
    outliers: int
    dtype: np.dtype
    on_levels: bool


def blocks(count: int, size: int = OUTPUT_BLOCK) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def round_matrix(weights: np.ndarray, metric: Metric, capacity: Capacity) -> QuantizedTensor:
    """`weights` are [inputs, outputs] or [entries, features], as the result is."""
    grid = _fit_grid(weights, metric, capacity)
    indexes, columns = np.empty(weights.shape, np.uint8), np.argsort(metric.output_order)
    places, values = [], []
    for rows, targets, chosen in _round(weights, metric, grid, capacity.outliers):
        indexes[metric.inputs.order[rows]] = chosen.take(columns, axis=1)
        row, column = np.nonzero(chosen == _OUTLIER)
        places.append(metric.inputs.order[rows][row] * len(columns) + metric.output_order[column])
        values.append(targets[row, column])
    order = np.argsort(positions := np.concatenate(places))
    positions, outliers = positions[order], np.concatenate(values)[order].astype(capacity.dtype)
    np.put(indexes, positions, 0)
    centroids = grid.centroids.astype(capacity.dtype)
    kept, _ = thin_full_submatrices(indexes, centroids, positions, outliers)
    return QuantizedTensor(indexes, centroids, positions[kept], outliers[kept])


class Losses:
    """What rounding costs in rows that differ only in `row_costs`, from a sample at unit cost."""

    def __init__(self, sample: np.ndarray, row_costs: np.ndarray, columns: int) -> None:
        self._sorted, self._weights_each = np.sort(sample), columns / len(sample)
        self._sums = np.concatenate([[0], np.cumsum(self._sorted, dtype=np.float64)])
        # Rows within 1% of each other's cost count as the same.
        steps, self._rows = np.unique(np.round(np.log(row_costs) * 100), return_counts=True)
        self._costs = np.exp(steps.astype(np.float64) / 100)

    def ceiling(self, outliers: int) -> float:
        """The least cost that no more than so many weights exceed."""
        low, high = 1e-12, 1.0
        largest = float(self._sorted[-1] * self._costs[-1]) * 1.01
        for _ in range(20):
            middle = (low * high) ** 0.5
            above = len(self._sorted) - self._below(middle * largest)
            fits = self._rows @ above * self._weights_each <= outliers
            low, high = (low, middle) if fits else (middle, high)
        return high * largest

    def error(self, outliers: int) -> float:
        """The cost of all the other weights."""
        sums = self._sums[self._below(self.ceiling(outliers))]
        return float((self._rows * self._costs) @ sums * self._weights_each)

    def _below(self, ceiling: float) -> np.ndarray:
        return self._sorted.searchsorted(ceiling / self._costs, side="right")


def _fit_grid(weights: np.ndarray, metric: Metric, capacity: Capacity) -> Grid:
    """Feedback widens the spread of what is rounded, so the grid is fitted to a pilot run."""
    share, inputs = capacity.outliers / weights.size, metric.inputs
    is_table = inputs.feedback is None
    if is_table:
        rows = np.unique(np.linspace(0, len(weights) - 1, _PILOT_ENTRIES).astype(np.int64))
        # A few rows cost far more than the rest, and will be mostly outliers.
        costs = np.minimum(inputs.costs[rows], np.quantile(inputs.costs, 1 - min(share, 0.5)))
        metric = replace(metric, inputs=Factor(inputs.order[rows], costs))
    row, column = sample_places((len(metric.inputs.order), weights.shape[1]), _SAMPLE)
    prices = metric.inputs.costs[row] * metric.output_costs[column]
    values = weights[metric.inputs.order[row], metric.output_order[column]].astype(np.float32)
    first = Sample(values, prices, share).fit(capacity.bits)
    # One block of outputs shows how far feedback moves the weights of each row.
    pilot, given = replace(metric, outputs=metric.outputs[:1]), weights[:, :OUTPUT_BLOCK]
    twin = column % given.shape[1]
    before = given[metric.inputs.order[row], pilot.output_order[twin]]
    for span, targets, _ in _round(given, pilot, first, given.size):
        within = slice(*row.searchsorted([span.start, span.stop]))
        values[within] += targets[row[within] - span.start, twin[within]] - before[within]
    sample = Sample(values, prices, share)
    grid = sample.fit(capacity.bits)
    if capacity.on_levels:
        grid = sample.on_levels(grid)
    centroids = grid.centroids.astype(capacity.dtype).astype(np.float32)
    if not is_table:
        return replace(grid, centroids=centroids)
    losses = Sample(values, metric.output_costs[column], 0).losses(centroids)
    return Grid(
        centroids, Losses(losses, inputs.costs, weights.shape[1]).ceiling(capacity.outliers)
    )


class _Tile(ctypes.Structure):
    _fields_ = [
        *int64_fields("inputs outputs stride"),
        *[(name, ctypes.c_void_p) for name in ("weights", "targets", "errors", "indexes")],
        *[(f"{side}_feedback", ctypes.c_void_p) for side in ("input", "output")],
        *[(name, ctypes.c_void_p) for name in ("input_costs", "output_costs", "centroids")],
        ("centroid_count", ctypes.c_int64),
        ("ceiling", ctypes.c_double),
        ("outliers_left", ctypes.c_int64),
    ]


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(str(find_library("goboc.passes.calibration", "goboc_rounding")))


def _round(
    weights: np.ndarray, metric: Metric, grid: Grid, outliers: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield a few rows at a time, in the metric's order: what was rounded, and the indexes."""
    inputs, width = metric.inputs, weights.shape[1]
    feedback, count = inputs.feedback, len(inputs.order)
    all_errors = np.empty((0 if feedback is None else count, width), np.float32)
    tile = _Tile(stride=width, ceiling=grid.ceiling, outliers_left=outliers)
    tile.centroids, tile.centroid_count = grid.centroids.ctypes.data, len(grid.centroids)
    for rows in reversed(blocks(count, _INPUT_BLOCK * (8 if feedback is None else 1))):
        given = weights[inputs.order[rows]].take(metric.output_order, axis=1)
        given, indexes = np.require(given, np.float32, "C"), np.empty(given.shape, np.uint8)
        if feedback is None:
            targets, errors = np.zeros_like(given), np.empty_like(given)
        else:
            targets = feedback[rows.stop :, rows].T @ all_errors[rows.stop :]
            errors, own_feedback = all_errors[rows], feedback[rows, rows].copy()
            tile.input_feedback = own_feedback.ctypes.data
        tile.inputs, tile.input_costs = len(given), inputs.costs[rows].ctypes.data
        for block, columns in zip(metric.outputs, blocks(width), strict=True):
            tile.weights, tile.targets, tile.errors, tile.indexes = (
                array[:, columns].ctypes.data for array in (given, targets, errors, indexes)
            )
            tile.outputs, tile.output_costs = len(block.costs), block.costs.ctypes.data
            tile.output_feedback = None if block.feedback is None else block.feedback.ctypes.data
            if _library().goboc_round_tile(ctypes.byref(tile)):
                raise ValueError(f"a tile of {tile.outputs} outputs is too large")
        yield rows, targets, indexes
