"""A memory image: its bytes, and where each part of each weight lies in them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from goboc.backends.dram.blocks import damaged, decode_block, decode_expanded
from goboc.backends.dram.layout import Grid, Layout, header_size, section_sizes, storage_numbers
from goboc.core.errors import FormatError
from goboc.core.quant.tensor import QuantizedTensor


@dataclass(frozen=True, eq=False)
class StoredWeight:
    """One container in an image. Its weights are read from `data`, the whole image's bytes.

    Attributes:
        group: the strips and columns of submatrices that are stored together.
        outliers_before: the paper's C. For each submatrix as stored, and for the end, the number
            of outliers that come before it.
    """

    data: np.ndarray = field(repr=False)
    layout: Layout
    header_address: int
    shape: tuple[int, int]
    bits: int
    group: Grid
    outliers_before: np.ndarray = field(repr=False)

    @property
    def grid(self) -> Grid:
        return self.layout.grid(self.shape)

    @property
    def outliers(self) -> int:
        return int(self.outliers_before[-1])

    @cached_property
    def index_address(self) -> int:
        return self.header_address + self._sizes[0]

    @cached_property
    def outlier_address(self) -> int:
        return self.index_address + self._sizes[1]

    @property
    def end_address(self) -> int:
        return self.outlier_address + self._sizes[2]

    @property
    def stored_bytes(self) -> int:
        """The container's size without its padding: what one pass over it fetches."""
        return header_size(self.layout, self.bits) + self.end_address - self.index_address

    def tensor(self) -> QuantizedTensor:
        if self.layout.form == "expanded":
            raise FormatError("an expanded image holds no indexes; read its dense weights")
        side = self.layout.submatrix
        column = decode_block(self.layout, (self._numbers.size, 1), *self._streams())
        numbers, places = np.divmod(column.outlier_positions, side * side)
        strips, across = np.divmod(np.argsort(self._numbers, axis=None)[numbers], self.grid[1])
        rows, columns = strips * side + places // side, across * side + places % side
        if np.any((rows >= self.shape[0]) | (columns >= self.shape[1])):
            raise damaged("an outlier lies outside its matrix")
        positions = rows * self.shape[1] + columns
        order = np.argsort(positions)
        return QuantizedTensor(
            self._matrix(column.indexes),
            column.centroids,
            positions[order],
            column.outlier_values[order],
        )

    def dense(self) -> np.ndarray:
        if self.layout.form != "expanded":
            return self.tensor().dequantize()
        values = self._streams()[1]
        return self._matrix(decode_expanded(self.layout, (self._numbers.size, 1), values))

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        return section_sizes(self.layout, self.shape, self.bits, self.outliers)

    @cached_property
    def _numbers(self) -> np.ndarray:
        return storage_numbers(self.grid, self.group)

    def _matrix(self, column: np.ndarray) -> np.ndarray:
        """From the stored submatrices, one below the other, to the matrix."""
        side = self.layout.submatrix
        submatrices = column.reshape(-1, side, side)[self._numbers]
        padded = submatrices.swapaxes(1, 2).reshape(self.layout.padded(self.grid))
        return np.ascontiguousarray(padded[: self.shape[0], : self.shape[1]])

    def _streams(self) -> list[np.ndarray]:
        """The header, the indexes and the outliers, without padding."""
        if self.end_address > self.data.size:
            raise damaged(f"a weight that ends at address {self.end_address} lies outside it")
        return [
            self.data[self.header_address :][: header_size(self.layout, self.bits)],
            self.data[self.index_address : self.outlier_address],
            self.data[self.outlier_address : self.end_address],
        ]


@dataclass(frozen=True, eq=False)
class Image:
    """DRAM from address 0. `size` is a whole number of rows; `data` is empty in a mere plan."""

    data: np.ndarray = field(repr=False)
    size: int
    layout: Layout
    weights: Mapping[str, StoredWeight]
