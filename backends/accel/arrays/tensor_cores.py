"""Units that each multiply two 4x4 matrices in a cycle."""

from dataclasses import dataclass

import numpy as np

from goboc.backends.accel.arrays.base import (
    Array,
    Block,
    Busy,
    Count,
    Events,
    Ints,
    Widths,
    ceil_div,
    multicast_reads,
    scaled,
)
from goboc.backends.accel.costs import Area, Areas

_SIDE = 4


@dataclass(frozen=True)
class TensorCores(Array):
    """A unit keeps 4 tokens by 4 rows of sums while it steps along the columns, 4 a cycle."""

    family = "tensor-cores"

    units: Count

    @property
    def peak_macs(self) -> int:
        return self.units * _SIDE**3

    def cycles(self, block: Block, widths: Widths) -> Busy:
        patches = ceil_div(block.tokens, _SIDE) * ceil_div(block.rows, _SIDE)
        steps = ceil_div(patches, self.units) * ceil_div(block.columns, _SIDE)
        return Busy(phase1=steps, fill=1)  # A cycle to latch the first operands.

    def chain(self, block: Block) -> int:
        return _SIDE

    def events(self, block: Block, widths: Widths) -> Events:
        macs = block.tokens * block.rows * block.columns
        # Each latched operand feeds four multipliers, and each sum takes four products.
        latched = macs * (2 * widths.value + widths.sum) // _SIDE
        return Events(
            adds=macs,
            multiplies=macs,
            register_read=latched,
            register_write=latched,
            buffer_read=self._operand_reads(block) * block.columns * widths.value,
            buffer_write=block.tokens * block.rows * widths.value,
        )

    def area(self, areas: Areas, precision: str) -> Area:
        return scaled(areas.of("tensor_core", precision), self.units)

    def _operand_reads(self, block: Block) -> Ints:
        """Rows and tokens read for each column.

        The tokens are taken in bands, of the width at which the units share the most operands.
        """
        rows, tokens = ceil_div(block.rows, _SIDE), ceil_div(block.tokens, _SIDE)

        def reads(band: Ints) -> Ints:
            row_reads, token_reads = multicast_reads(rows, np.maximum(band, 1), self.units)
            return (band > 0) * (
                row_reads * block.rows / rows + token_reads * block.tokens / tokens
            )

        bands = (np.minimum(2**power, tokens) for power in range(self.units.bit_length() + 1))
        least = np.min([tokens // band * reads(band) + reads(tokens % band) for band in bands], 0)
        return np.rint(least).astype(np.int64)
