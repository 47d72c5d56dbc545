"""Which of a matmul's input channels stay in float.

The runtime quantizes a whole input with one scale. In a transformer a few channels are tens of
times larger than the rest, and meet its largest weights; left in, they would blur all the others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from goboc.core.quant.tensor import QuantizedTensor

_STEPS = 255
_ONE_IN = 96  # Channels. A float product costs as much as several of int8.
# The noise that is left in, over 2**-bits, in a matmul of `_WIDTH`. Taking it out costs a few
# passes over the input and the output, which count for less the wider the matmul is.
_TOLERATED, _WIDTH = 0.8, 384
_HEAVY = 8  # An outlier, over the largest centroid. Its channel of outputs keeps 4 bits or fewer.
NONE = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Range:
    """Of each channel of a matmul's input, on some examples.

    Attributes:
        low, high: each channel's least and greatest value.
        typical: the root mean square of the median row.
    """

    low: np.ndarray
    high: np.ndarray
    typical: float

    @classmethod
    def of(cls, rows: np.ndarray) -> "Range":
        rows = rows.astype(np.float64)
        typical = math.sqrt(np.median(np.square(rows).mean(axis=1)))
        return cls(rows.min(axis=0), rows.max(axis=0), typical)

    def noise(self, without: np.ndarray) -> float:
        """The error of quantizing the other channels, over a typical value."""
        low, high = (np.delete(ends, without) for ends in (self.low, self.high))
        step = (high.max(initial=0) - low.min(initial=0)) / _STEPS
        return step / math.sqrt(12) / self.typical if self.typical else 0.0


def choose(ranges: Sequence[Range], weights: Sequence[QuantizedTensor]) -> np.ndarray:
    """Of the inputs that `weights` share, the widest channels and those with heavy weights.

    None of either, if too little would be gained. Without ranges, heavy weights alone tell.
    """
    width = weights[0].shape[1]
    count = width // _ONE_IN
    heaviest = np.zeros(width)
    for weight in weights:
        unit = max(float(np.abs(weight.centroids).max()), np.finfo(np.float32).tiny)
        sizes = np.abs(weight.outlier_values.astype(np.float64)) / unit
        np.maximum.at(heaviest, weight.outlier_positions % width, sizes)
    heavy = _largest(heaviest, count)
    heavy = heavy[heaviest[heavy] > _HEAVY]
    if not ranges:
        return np.sort(heavy)
    wide = _largest(np.max([np.maximum(each.high, -each.low) for each in ranges], axis=0), count)
    gain = max(math.sqrt(each.noise(NONE) ** 2 - each.noise(wide) ** 2) for each in ranges)
    tolerated = min(
        _TOLERATED / 2**weight.bits * math.sqrt(_WIDTH / min(weight.shape)) for weight in weights
    )
    return np.union1d(wide, heavy) if gain > tolerated else NONE


def _largest(sizes: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-sizes, kind="stable")[:count]


def split(tensor: QuantizedTensor, channels: np.ndarray) -> tuple[QuantizedTensor, QuantizedTensor]:
    """The weight without outliers in these ascending columns, and those columns alone."""
    rows, columns = np.divmod(tensor.outlier_positions, tensor.shape[1])
    moved = np.isin(columns, channels)
    rest = replace(
        tensor,
        outlier_positions=tensor.outlier_positions[~moved],
        outlier_values=tensor.outlier_values[~moved],
    )
    return rest, replace(
        tensor,
        indexes=tensor.indexes[:, channels],
        outlier_positions=rows[moved] * len(channels) + channels.searchsorted(columns[moved]),
        outlier_values=tensor.outlier_values[moved],
    )
