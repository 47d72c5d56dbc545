"""The logical container: what a quantized weight is, whatever its bytes look like."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

MIN_BITS = 2
MAX_BITS = 7
SUBMATRIX = 16
MAX_OUTLIERS_PER_SUBMATRIX = 255


@dataclass(frozen=True, eq=False)
class QuantizedTensor:
    """A matrix of dictionary indexes, and the outliers that replace some of them.

    Attributes:
        indexes: uint8 [rows, columns]; 0, a dummy, under each outlier.
        centroids: 2**bits values, float32 or float16.
        outlier_positions: int64 `row * columns + column`, ascending.
        outlier_values: one for each position, of the centroids' type.
        error: relative L2 distance from the float weight.
        iterations: how many the clustering took; a container does not store this.
    """

    indexes: np.ndarray
    centroids: np.ndarray
    outlier_positions: np.ndarray
    outlier_values: np.ndarray
    error: float = 0.0
    iterations: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.indexes.shape
        return rows, columns

    @property
    def bits(self) -> int:
        return len(self.centroids).bit_length() - 1

    def dequantize(self) -> np.ndarray:
        """The weights. This is the oracle for the ONNX functions, the kernel and the simulator."""
        weights = np.take(self.centroids, self.indexes)
        np.put(weights, self.outlier_positions, self.outlier_values)
        return weights

    def strips(self, rows: int = 256) -> Iterator[tuple[slice, np.ndarray]]:
        """`dequantize` a few rows at a time."""
        columns = self.shape[1]
        for start in range(0, self.shape[0], rows):
            weights = self.centroids[self.indexes[start : start + rows]]
            bounds = [start * columns, (start + rows) * columns]
            own = slice(*self.outlier_positions.searchsorted(bounds))
            np.put(weights, self.outlier_positions[own] - bounds[0], self.outlier_values[own])
            yield slice(start, start + rows), weights

    def transposed(self) -> "QuantizedTensor":
        rows, columns = np.divmod(self.outlier_positions, self.shape[1])
        positions = columns * self.shape[0] + rows
        order = np.argsort(positions)
        return replace(
            self,
            indexes=np.ascontiguousarray(self.indexes.T),
            outlier_positions=positions[order],
            outlier_values=self.outlier_values[order],
        )


def submatrix_grid(shape: tuple[int, int]) -> tuple[int, int]:
    """How many submatrices cover a matrix, down and across."""
    return -(-shape[0] // SUBMATRIX), -(-shape[1] // SUBMATRIX)


def submatrix_numbers(positions: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The row-major number of the submatrix that holds each flat position."""
    rows, columns = np.divmod(positions, shape[1])
    return rows // SUBMATRIX * submatrix_grid(shape)[1] + columns // SUBMATRIX
