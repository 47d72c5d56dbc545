"""Systolic arrays such as the TPU's and the DLP's."""

from dataclasses import dataclass
from typing import Annotated, Literal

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
    folded_traffic,
)
from goboc.core.errors import OptionError
from goboc.core.records import AnyCase, Between

Dataflow = Annotated[Literal["weight-stationary", "output-stationary"], AnyCase()]


@dataclass(frozen=True)
class Systolic(Array):
    """A grid of cells that takes a block in folds.

    Each column of cells makes one output. Weight-stationary: each row of cells takes one input,
    weights are shifted in, and the tokens stream past. Output-stationary: each row takes one token,
    and the inputs stream past.
    """

    family = "systolic"

    rows: Count
    columns: Count
    dataflow: Dataflow = "weight-stationary"
    # Whether a fold may start while the one before drains, with its weights loaded behind it.
    overlap_folds: bool = True
    # Holds a fold's partial sums, and so limits the tokens in it; 0 for no limit.
    accumulator_bytes: Annotated[int, Between(0, 2**31, is_size=True)] = 0

    def __post_init__(self) -> None:
        if 0 < self.accumulator_bytes < 4 * self.columns:
            raise OptionError(
                f"array.accumulator_bytes must be 0 or at least {4 * self.columns}, "
                "which holds one sum for each of array.columns"
            )

    @property
    def peak_macs(self) -> int:
        return self.rows * self.columns

    def cycles(self, block: Block, widths: Widths) -> Busy:
        token_folds, row_folds, column_folds = self._folds(block, widths)
        folds = token_folds * row_folds * column_folds
        if self._holds_weights:
            streaming, loading = row_folds * column_folds * block.tokens, self.rows
        else:
            streaming, loading = folds * block.columns, 0
        skew = self.rows + self.columns - 2
        if not self.overlap_folds:
            return Busy(phase1=streaming, fill=folds * (loading + skew))
        # Weights shift in, or outputs shift out, a row a cycle: a shorter fold waits for that.
        waiting = np.maximum(self.rows - streaming // folds, 0) * (folds - 1)
        return Busy(phase1=streaming, fill=loading + waiting + skew)

    def chain(self, block: Block) -> int:
        return self.rows if self._holds_weights else block.columns

    def events(self, block: Block, widths: Widths) -> Events:
        token_folds, row_folds, column_folds = self._folds(block, widths)
        macs = block.tokens * block.rows * block.columns
        # Each cell reads a weight, an input and a sum, and passes on two of them.
        moved_weights = block.rows * block.columns * token_folds if self._holds_weights else macs
        traffic = folded_traffic(
            block, widths, token_folds=token_folds, row_folds=row_folds, column_folds=column_folds
        )
        return traffic._replace(
            adds=macs + block.tokens * block.rows * (column_folds - 1),
            multiplies=macs,
            register_read=macs * (2 * widths.value + widths.sum),
            register_write=macs * (widths.value + widths.sum) + moved_weights * widths.value,
        )

    @property
    def _holds_weights(self) -> bool:
        return self.dataflow == "weight-stationary"

    def _folds(self, block: Block, widths: Widths) -> tuple[Ints, Ints, Ints]:
        """Folds of the block's tokens, rows and columns."""
        row_folds = ceil_div(block.rows, self.columns)
        if not self._holds_weights:
            return ceil_div(block.tokens, self.rows), row_folds, 1
        tokens = self.accumulator_bytes // (self.columns * widths.sum) or block.tokens
        return ceil_div(block.tokens, tokens), row_folds, ceil_div(block.columns, self.rows)
