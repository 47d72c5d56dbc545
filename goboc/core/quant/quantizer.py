"""GOBO quantization: keep a weight's outliers as they are, and index the rest in a dictionary."""

import math
from collections.abc import Iterator

import numpy as np

from goboc.core.errors import ModelError, OptionError
from goboc.core.quant import clustering
from goboc.core.quant.clustering import Distribution, midpoints
from goboc.core.quant.outliers import (
    CHUNK,
    MAX_OUTLIER_SHARE,
    Gaussian,
    chunks,
    farthest,
    round_down,
)
from goboc.core.quant.tensor import (
    MAX_BITS,
    MAX_OUTLIERS_PER_SUBMATRIX,
    MIN_BITS,
    QuantizedTensor,
    submatrix_numbers,
)

METHODS = {"gobo": clustering.gobo, "kmeans": clustering.kmeans, "linear": clustering.linear}
# A large tensor is sorted by counting it into this many cells, which is several times faster than
# np.sort and needs no copy. A bin's limit then moves by at most 1/65,536 of the inliers' range.
_CELLS = 1 << 16
# With fewer cells in use, a few far weights have stretched the range, and it is sorted after all.
_MIN_CELLS_IN_USE = 1 << 11


def quantize(
    weights: np.ndarray,
    bits: int,
    *,
    method: str = "gobo",
    outlier_threshold: float = -4.0,
    outlier_share: float | None = None,
) -> QuantizedTensor:
    """Quantize a float32 or float16 matrix to `2**bits` centroids of its own type.

    Outliers are the weights whose log density under a fitted Gaussian is at most
    `outlier_threshold`, but no more than the farthest 1%. `outlier_share`, from 0 to 1, takes
    exactly that share instead.
    """
    weights = np.asarray(weights)
    _check(weights, bits, method, outlier_threshold, outlier_share)
    flat = _row_major(weights).reshape(-1)
    gaussian = Gaussian.fit(flat)
    if outlier_share is None:
        most, radius = int(MAX_OUTLIER_SHARE * flat.size), gaussian.radius(outlier_threshold)
    else:
        most, radius = round(outlier_share * flat.size), 0.0
    positions = farthest(flat, gaussian.mean, most, radius)

    has_inliers = len(positions) < flat.size
    inliers = _distribution(flat, positions if has_inliers else positions[:0])
    clusters = METHODS[method](inliers, 2**bits)
    centroids = clusters.centroids.astype(weights.dtype)
    squared_error = inliers.squared_error(clusters.edges, centroids) if has_inliers else 0.0
    centroids = np.pad(centroids, (0, 2**bits - len(centroids)), mode="edge")

    indexes = assign(flat, inliers.limits_at(clusters.edges))
    indexes[positions] = 0
    indexes, outliers = indexes.reshape(weights.shape), flat[positions]
    kept, added_error = thin_full_submatrices(indexes, centroids, positions, outliers)
    energy = flat.size * (gaussian.variance + gaussian.mean**2)
    error = math.sqrt((squared_error + added_error) / energy) if energy else 0.0
    return QuantizedTensor(
        indexes, centroids, positions[kept], outliers[kept], error, clusters.iterations
    )


def assign(weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How many of `limits` each weight exceeds, as uint8."""
    indexes = np.zeros(weights.size, np.uint8)
    narrow = round_down(limits)
    for start, chunk in chunks(weights.reshape(-1), 2 * CHUNK):
        counts = indexes[start : start + len(chunk)]
        # Vector comparisons in cache beat a binary search even at 127 limits.
        for limit in narrow:
            counts += (chunk > limit).view(np.uint8)
    return indexes.reshape(weights.shape)


def _check(
    weights: np.ndarray, bits: int, method: str, threshold: float, share: float | None
) -> None:
    if not isinstance(bits, int | np.integer) or not MIN_BITS <= bits <= MAX_BITS:
        raise OptionError(f"cannot quantize to {bits} bits; choose {MIN_BITS} to {MAX_BITS}")
    if method not in METHODS:
        raise OptionError(f"unknown method {method!r}; choose one of {', '.join(METHODS)}")
    if math.isnan(threshold):
        raise OptionError("the outlier threshold is not a number; give a log density such as -4")
    if share is not None and not 0 <= share <= 1:
        raise OptionError(f"the outlier share is {share}; give a share from 0 to 1, such as 0.001")
    if weights.ndim != 2 or not weights.size or weights.dtype not in (np.float32, np.float16):
        raise ModelError(
            f"cannot quantize {weights.dtype} weights of shape {weights.shape}; "
            "give a float32 or float16 matrix that is not empty"
        )


def _row_major(weights: np.ndarray) -> np.ndarray:
    """`np.ascontiguousarray` in strips, so that a transposed matrix does not thrash the cache."""
    if weights.flags.c_contiguous:
        return weights
    result = np.empty(weights.shape, weights.dtype)
    for start in range(0, weights.shape[1], 32):
        result[:, start : start + 32] = weights[:, start : start + 32]
    return result


def _inliers(flat: np.ndarray, outliers: np.ndarray) -> Iterator[np.ndarray]:
    for start, chunk in chunks(flat, 4 * CHUNK):
        first, last = np.searchsorted(outliers, [start, start + len(chunk)])
        if last - first < len(chunk):
            yield np.delete(chunk, outliers[first:last] - start)


def _distribution(flat: np.ndarray, outliers: np.ndarray) -> Distribution:
    if flat.size - len(outliers) > _CELLS:
        values, counts = _count_into_cells(flat, outliers)
        if len(values) >= _MIN_CELLS_IN_USE:
            return Distribution(values, counts)
    return Distribution(*np.unique(np.delete(flat, outliers), return_counts=True))


def _count_into_cells(flat: np.ndarray, outliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the count of the inliers in each cell that has any."""
    extremes = np.array([(chunk.min(), chunk.max()) for chunk in _inliers(flat, outliers)])
    low, high = float(extremes.min()), float(extremes.max())
    scale = (_CELLS - 1) / ((high - low) or 1)
    counts, sums = np.zeros(_CELLS, np.int64), np.zeros(_CELLS)
    for chunk in _inliers(flat, outliers):
        places = np.subtract(chunk, low, dtype=np.float64)
        places *= scale
        cells = places.astype(np.intp)
        counts += np.bincount(cells, minlength=_CELLS)
        sums += np.bincount(cells, places, minlength=_CELLS)
    used = counts > 0
    return low + sums[used] / counts[used] / scale, counts[used]


def thin_full_submatrices(
    indexes: np.ndarray, centroids: np.ndarray, positions: np.ndarray, outliers: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give an index to the outlier nearest a centroid in each submatrix that has no other weights.

    Returns which outliers are kept, and the squared error of the rest.
    """
    kept = np.ones(len(positions), bool)
    numbers = submatrix_numbers(positions, (indexes.shape[0], indexes.shape[1]))
    crowded = np.flatnonzero(np.bincount(numbers)[numbers] > MAX_OUTLIERS_PER_SUBMATRIX)
    if not len(crowded):
        return kept, 0.0
    members = crowded[np.argsort(numbers[crowded], kind="stable")]
    members = members.reshape(-1, MAX_OUTLIERS_PER_SUBMATRIX + 1)
    nearest = assign(outliers[members], midpoints(centroids))
    gaps = np.abs(outliers[members] - centroids.astype(np.float64)[nearest])
    chosen = np.arange(len(members)), gaps.argmin(axis=1)
    indexes.reshape(-1)[positions[members[chosen]]] = nearest[chosen]
    kept[members[chosen]] = False
    return kept, float((gaps[chosen] ** 2).sum())
