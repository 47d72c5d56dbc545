"""Centroids and outliers for weights whose errors cost more in some rows than in others."""

import math
from dataclasses import dataclass

import numpy as np

from goboc.core.quant.clustering import Distribution, kmeans, midpoints
from goboc.core.quant.quantizer import assign, thin_full_submatrices
from goboc.core.quant.tensor import QuantizedTensor

_SAMPLE = 1 << 16
_ROUNDS = 2
_COUNTS_PER_VALUE = 256  # Clustering takes whole counts, so costs are rounded this finely.
# The kernel's largest level. Narrow ones run twice as fast on AVX2. See docs/kernel.md.
_NARROW_LEVEL, _WIDE_LEVEL = 64, 127
_ALWAYS_NARROW, _AT_MOST_NARROW = 16, 32  # Centroids.
# Of the usual gap between centroids. Rounding to such steps adds up to 4% to the weights' error.
_COARSEST_NARROW_STEP = 0.4
_COARSEST_STEP = 0.1  # Of the centroids' spread.


@dataclass(frozen=True)
class Grid:
    """A weight whose rounding would cost more than `ceiling` is worth keeping as an outlier."""

    centroids: np.ndarray
    ceiling: float

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self.centroids[assign(values, midpoints(self.centroids))]

    def on_levels(self, dtype: np.dtype) -> "Grid":
        """With centroids that the kernel's 8-bit levels hold exactly, if they are close to such.

        Left to the kernel, that rounding would be an error that nothing makes up for.
        """
        step = np.abs(self.centroids).max() / self._largest_level() or 1
        centroids = (np.round(self.centroids / step) * step).astype(dtype).astype(np.float32)
        spread = np.median(np.abs(self.centroids - np.median(self.centroids)))
        return Grid(centroids, self.ceiling) if step <= _COARSEST_STEP * spread else self

    def _largest_level(self) -> int:
        count, step = len(self.centroids), np.abs(self.centroids).max() / _NARROW_LEVEL
        is_fine = step <= _COARSEST_NARROW_STEP * np.median(np.diff(self.centroids))
        is_narrow = count <= _ALWAYS_NARROW or (count <= _AT_MOST_NARROW and is_fine)
        return _NARROW_LEVEL if is_narrow else _WIDE_LEVEL


def fit_grid(values: np.ndarray, costs: np.ndarray, like: QuantizedTensor) -> Grid:
    """K-Means in which a squared error in row i of `values` counts `costs[i]` times.

    It has as many centroids as `like`, and leaves out as many outliers: the dearest weights.
    """
    picks = np.random.default_rng(0).integers(values.size, size=_SAMPLE)
    picks = picks if values.size > _SAMPLE else np.arange(values.size)
    rows, columns = np.divmod(picks, values.shape[1])
    sample, prices = values[rows, columns], costs[rows]
    spared = min(len(like.outlier_positions) * len(picks) // like.indexes.size, len(picks) - 1)
    losses = np.abs(sample - sample.mean())
    for _ in range(_ROUNDS):
        inliers = losses <= np.sort(losses)[-spared - 1]
        centroids = _cluster(sample[inliers], prices[inliers], like)
        losses = (sample - Grid(centroids, math.inf).nearest(sample)) ** 2 * prices
    return Grid(centroids, float(np.sort(losses)[-spared - 1]))


def to_tensor(
    weights: np.ndarray, positions: np.ndarray, grid: Grid, original: np.ndarray
) -> QuantizedTensor:
    """`weights` at their nearest centroids, except at `positions`, in the type of `original`."""
    centroids = grid.centroids.astype(original.dtype)
    indexes = assign(np.ascontiguousarray(weights), midpoints(centroids))
    indexes.flat[positions] = 0
    outliers = weights.flat[positions].astype(original.dtype)
    kept, _ = thin_full_submatrices(indexes, centroids, positions, outliers)
    parts = indexes, centroids, positions[kept], outliers[kept]
    change = np.subtract(QuantizedTensor(*parts).dequantize(), original, dtype=np.float32)
    return QuantizedTensor(*parts, error=_norm(change) / (_norm(original) or 1))


def _cluster(values: np.ndarray, prices: np.ndarray, like: QuantizedTensor) -> np.ndarray:
    distinct, which = np.unique(values, return_inverse=True)
    totals = np.bincount(which, prices)
    counts = np.ceil(totals / totals.mean() * _COUNTS_PER_VALUE).astype(np.int64)
    centroids = kmeans(Distribution(distinct, counts), len(like.centroids)).centroids
    centroids = np.pad(centroids, (0, len(like.centroids) - len(centroids)), mode="edge")
    return centroids.astype(like.centroids.dtype).astype(np.float32)


def _norm(matrix: np.ndarray) -> float:
    return math.sqrt(np.einsum("ij,ij->", matrix, matrix, dtype=np.float64))
