"""The forms that a container takes in DRAM, and the sizes of its parts."""

import struct
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np

from goboc.core.records import AnyCase, Between

# Rows, columns and bits. The centroids follow.
HEADER = struct.Struct("<III")
CUMULATIVE_COUNT = np.dtype("<u4")
PRECISIONS: dict[str, np.dtype] = {"fp32": np.dtype("<f4"), "fp16": np.dtype("<f2")}

Grid = tuple[int, int]
Precision = Annotated[Literal["fp32", "fp16"], AnyCase()]
RowBytes = Annotated[int, Between(64, 2**20, is_size=True, is_power_of_two=True)]


@dataclass(frozen=True)
class Layout:
    """How an image stores every weight.

    Attributes:
        form: "stream" puts each submatrix's count before its outliers; "indexed" holds cumulative
            counts C, then the outliers O; "expanded" holds plain values and nothing else.
        blocks: a block is a "row" of its submatrix, or a "diagonal" as GOBO tiles read it.
        precision: "fp32" or "fp16", for centroids, outliers and expanded values.
        submatrix: the side of a submatrix.
        row_bytes: containers and their indexes start at multiples of this DRAM row.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid"}  # An unknown key could move every byte.

    form: Annotated[Literal["stream", "indexed", "expanded"], AnyCase()] = "stream"
    blocks: Annotated[Literal["row", "diagonal"], AnyCase()] = "row"
    precision: Precision = "fp32"
    submatrix: Annotated[int, Between(4, 256, is_power_of_two=True)] = 16
    row_bytes: RowBytes = 8192

    @property
    def dtype(self) -> np.dtype:
        return PRECISIONS[self.precision]

    @property
    def field(self) -> np.dtype:
        """The type of an outlier count, and of a (block, offset) pair."""
        return np.dtype("u1" if self.submatrix <= 16 else "<u2")

    @property
    def triplet(self) -> np.dtype:
        return np.dtype([("place", self.field), ("value", self.dtype)])

    def grid(self, shape: tuple[int, int]) -> Grid:
        """The submatrices that cover `shape`: strips down, and submatrices across."""
        return -(-shape[0] // self.submatrix), -(-shape[1] // self.submatrix)

    def padded(self, grid: Grid) -> tuple[int, int]:
        return grid[0] * self.submatrix, grid[1] * self.submatrix

    def submatrix_bytes(self, bits: int) -> int:
        """The size of one submatrix's indexes, or of its expanded values."""
        width = 8 * self.dtype.itemsize if self.form == "expanded" else bits
        return self.submatrix**2 * width // 8

    def block_order(self) -> np.ndarray:
        """For each place in a submatrix's stream, the row-major position of its weight."""
        side = self.submatrix
        block, slot = np.divmod(np.arange(side * side), side)
        if self.blocks == "row":
            return block * side + slot
        return slot * side + (slot - block) % side


def header_size(layout: Layout, bits: int) -> int:
    """A header's bytes without its padding."""
    return 0 if layout.form == "expanded" else HEADER.size + (layout.dtype.itemsize << bits)


def section_sizes(
    layout: Layout, shape: tuple[int, int], bits: int, outliers: int
) -> tuple[int, int, int]:
    """The bytes of a container's padded header, its indexes and its outlier section."""
    strips, across = layout.grid(shape)
    submatrices = strips * across
    indexes = submatrices * layout.submatrix_bytes(bits)
    if layout.form == "expanded":
        return 0, indexes, 0
    if layout.form == "stream":
        counts = submatrices * layout.field.itemsize
    else:
        counts = (submatrices + 1) * CUMULATIVE_COUNT.itemsize
    header = round_up(header_size(layout, bits), layout.row_bytes)
    return header, indexes, counts + outliers * layout.triplet.itemsize


def storage_numbers(grid: Grid, group: Grid) -> np.ndarray:
    """Where each submatrix comes in its container, [strips, across].

    The grid is cut into groups, ragged at its edges. Groups are stored in row-major order, and so
    are the submatrices of each.
    """
    strip, column = np.arange(grid[0])[:, None], np.arange(grid[1])
    top, left = strip - strip % group[0], column - column % group[1]
    height, width = np.minimum(group[0], grid[0] - top), np.minimum(group[1], grid[1] - left)
    return top * grid[1] + left * height + (strip - top) * width + column - left


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
