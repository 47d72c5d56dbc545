"""Decode the bytes of a rectangle of submatrices, as a machine has fetched them."""

import numpy as np

from goboc.backends.dram.layout import HEADER, Grid, Layout, header_size
from goboc.backends.dram.library import DAMAGED, borrow, geometry, library
from goboc.core.errors import FormatError
from goboc.core.quant.tensor import MAX_BITS, MIN_BITS, QuantizedTensor


def damaged(cause: str) -> FormatError:
    return FormatError(f"the memory image is damaged: {cause}; lower the model again")


def read_header(layout: Layout, header: np.ndarray) -> tuple[tuple[int, int], int, np.ndarray]:
    """A header's shape, bits and centroids."""
    if header.size < HEADER.size:
        raise damaged("a header is cut off")
    rows, columns, bits = HEADER.unpack(header[: HEADER.size].tobytes())
    if not MIN_BITS <= bits <= MAX_BITS or header.size != header_size(layout, bits):
        raise damaged(f"a header of {header.size} bytes claims {bits}-bit indexes")
    return (rows, columns), bits, header[HEADER.size :].copy().view(layout.dtype)


def require_submatrices(layout: Layout, grid: Grid, bits: int, stream: np.ndarray) -> None:
    """Refuse a grid that `stream` does not back, before anything of its size is allocated."""
    if min(grid) < 1 or stream.size != grid[0] * grid[1] * layout.submatrix_bytes(bits):
        raise damaged(f"{stream.size} bytes are not {grid[0]}x{grid[1]} submatrices")


def read_outliers(layout: Layout, grid: Grid, stream: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outliers' flat positions in the padded matrix, and their values, in stream order."""
    positions, offsets = np.empty((2, stream.size // 3), np.int64)
    count = library().goboc_read_outliers(
        geometry(layout, grid, MIN_BITS), borrow(stream), positions.ctypes.data, offsets.ctypes.data
    )
    if count == DAMAGED:
        raise damaged("outliers do not match their counts")
    values = stream[offsets[:count, None] + np.arange(layout.dtype.itemsize)]
    return positions[:count], values.view(layout.dtype).ravel()


def decode_block(
    layout: Layout, grid: Grid, header: np.ndarray, indexes: np.ndarray, outliers: np.ndarray
) -> QuantizedTensor:
    """The streams' submatrices, padding included, placed on `grid` in row-major order."""
    _, bits, centroids = read_header(layout, header)
    require_submatrices(layout, grid, bits, indexes)
    positions, values = read_outliers(layout, grid, outliers)
    matrix = np.empty(layout.padded(grid), np.uint8)
    library().goboc_read_indexes(geometry(layout, grid, bits), borrow(indexes), matrix.ctypes.data)
    # The format ignores whatever index lies under an outlier.
    np.put(matrix, positions, 0)
    order = np.argsort(positions)
    return QuantizedTensor(matrix, centroids, positions[order], values[order])


def decode_expanded(layout: Layout, grid: Grid, values: np.ndarray) -> np.ndarray:
    """The block's weights, padding included, from the bytes of an expanded image."""
    require_submatrices(layout, grid, 0, values)
    side = layout.submatrix
    submatrices = values.view(layout.dtype).reshape(-1, side * side)
    if layout.blocks != "row":
        submatrices = np.take(submatrices, np.argsort(layout.block_order()), axis=1)
    return submatrices.reshape(*grid, side, side).swapaxes(1, 2).reshape(layout.padded(grid))
