"""A weight as 8-bit integers, its levels, with a scale for each channel.

Outliers are levels too, and one can be 60 times the largest centroid. So a channel's scale is the
finest that holds its outliers, out of a few *grades*, each with its own levels for the centroids.
"""

from dataclasses import dataclass

import numpy as np

from goboc.core.quant.tensor import QuantizedTensor

_LARGEST = 127
# Without VNNI, x86 adds two neighbouring products of a level and a byte in 16 bits, and saturates.
# 255 * 128 fits. Rounding adds at most a half to each of the two.
_LARGEST_PAIR = 128 - 1
# Calibration leaves centroids on multiples of the largest over this.
_CALIBRATED_LEVEL = 64
_MOST_GRADES = 12
_TRIALS = 2 ** (np.arange(128) / 256)  # Of a grade's scale, over the finest that it can have.
_COST_OF_BIAS = 10  # An error that all weights share adds up over a channel; the others cancel.


@dataclass(frozen=True)
class Levels:
    """For a matrix whose rows are its channels.

    Attributes:
        grades: uint8, for each channel.
        scales: float32, for each grade.
        centroids: int8 [grades, centroids].
        outliers: int8, for each of the tensor's outliers.
    """

    grades: np.ndarray
    scales: np.ndarray
    centroids: np.ndarray
    outliers: np.ndarray


def round_to_levels(tensor: QuantizedTensor, *, paired: bool) -> Levels:
    """If `paired`, no two neighbours in a row can saturate a CPU's 16-bit sum."""
    centroids = tensor.centroids.astype(np.float64)
    finest = max(np.abs(centroids).max() / _CALIBRATED_LEVEL, np.finfo(np.float32).tiny)
    needs = np.maximum(_finest_scales(tensor, paired), finest)
    # Each grade is twice as coarse as the one before, unless that would take too many.
    octaves = np.log2(needs / finest)
    steps = np.ceil(octaves / max(1, octaves.max() / (_MOST_GRADES - 1)))
    grades = np.unique(steps, return_inverse=True)[1]
    counts = np.bincount(tensor.indexes.ravel(), minlength=len(centroids))
    shares = counts / counts.sum()
    scales = np.array(
        [
            _best_scale(centroids, shares, needs[grades == grade].max())
            for grade in range(grades.max() + 1)
        ]
    )
    own_scales = scales[grades[tensor.outlier_positions // tensor.shape[1]]]
    return Levels(
        grades.astype(np.uint8),
        scales.astype(np.float32),
        np.rint(centroids / scales[:, None]).astype(np.int8),
        np.rint(tensor.outlier_values / own_scales).astype(np.int8),
    )


def _finest_scales(tensor: QuantizedTensor, paired: bool) -> np.ndarray:
    """For each row, what its outliers need. Two centroids never pass twice `_CALIBRATED_LEVEL`."""
    rows, columns = np.divmod(tensor.outlier_positions, tensor.shape[1])
    values = tensor.outlier_values.astype(np.float64)
    needs = np.abs(values) / _LARGEST
    if paired:
        beside = columns ^ 1
        neighbours = tensor.dequantize()[rows, np.minimum(beside, tensor.shape[1] - 1)]
        sums = values + np.where(beside < tensor.shape[1], neighbours, 0)
        needs = np.maximum(needs, np.abs(sums) / _LARGEST_PAIR)
    finest = np.zeros(tensor.shape[0])
    np.maximum.at(finest, rows, needs)
    return finest


def _best_scale(centroids: np.ndarray, shares: np.ndarray, finest: float) -> float:
    scales = finest * _TRIALS[:, None]
    errors = np.rint(centroids / scales) * scales - centroids
    costs = errors**2 @ shares + _COST_OF_BIAS * (errors @ shares) ** 2
    return float(scales[costs.argmin(), 0])
