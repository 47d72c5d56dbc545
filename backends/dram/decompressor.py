"""The decompression engine, which sits between DRAM and a conventional machine's buffer."""

import ctypes
import math
from dataclasses import dataclass

import numpy as np

from goboc.backends.dram.blocks import damaged, read_header, require_submatrices
from goboc.backends.dram.layout import Grid, Layout, header_size
from goboc.backends.dram.library import DAMAGED, Engine, Streams, borrow, geometry, library
from goboc.core.errors import OptionError


@dataclass(frozen=True)
class Decompressed:
    """A block's padded weights, if they were asked for, and the events that made them."""

    weights: np.ndarray | None
    cycles: int
    lookups: int
    outliers: int
    fifo_bytes: int


@dataclass(frozen=True)
class Decompressor:
    """Two streams fill two FIFOs. Indexes go to the lookup tables; outliers overwrite the result.

    A group of `lookups` weights leaves each cycle, or after a cycle for each of its outliers.

    Attributes:
        lookups: lookup tables, each decoding one weight a cycle.
        stream_bytes: what each stream can deliver in a cycle.
        fifo_bytes: the depth of each FIFO.
    """

    lookups: int = 128
    stream_bytes: int = 64
    fifo_bytes: int = 512

    def __post_init__(self) -> None:
        if self.lookups % 8:
            raise OptionError(f"decompressor.lookups is {self.lookups}; use a multiple of 8")

    def cycles(self, layout: Layout, bits: int, submatrices: int, outliers: int) -> int:
        """A lower bound on `run`'s cycles that needs no bytes; clustered outliers add to it."""
        lookups = submatrices * layout.submatrix**2 / self.lookups
        arrival = (
            submatrices * layout.submatrix_bytes(bits) / min(self.stream_bytes, self.fifo_bytes)
        )
        table_load = math.ceil(header_size(layout, bits) / self.stream_bytes)
        return table_load + math.ceil(max(lookups, arrival, outliers))

    def run(
        self,
        layout: Layout,
        grid: Grid,
        header: np.ndarray,
        indexes: np.ndarray,
        outliers: np.ndarray,
        values: bool = True,
    ) -> Decompressed:
        """Decode what `decode_block` does. The cycles assume that DRAM keeps both streams fed."""
        _, bits, centroids = read_header(layout, header)
        require_submatrices(layout, grid, bits, indexes)
        rows, columns = layout.padded(grid)
        weights = np.empty((rows, columns), layout.dtype) if values else None
        overwritten = ctypes.c_int64()
        cycles = library().goboc_decompress(
            Engine(self.lookups, self.stream_bytes, self.fifo_bytes),
            geometry(layout, grid, bits),
            Streams(borrow(centroids), borrow(indexes), borrow(outliers)),
            None if weights is None else weights.ctypes.data,
            overwritten,
        )
        if cycles == DAMAGED:
            raise damaged("outliers do not match their counts")
        table_load = -(-header.size // self.stream_bytes)
        return Decompressed(
            weights,
            cycles=table_load + cycles,
            lookups=rows * columns,
            outliers=overwritten.value,
            fifo_bytes=indexes.size + outliers.size,
        )
