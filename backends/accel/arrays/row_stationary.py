"""Eyeriss's row-stationary array, running a matmul as a 1x1 convolution."""

from dataclasses import dataclass
from typing import NamedTuple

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


class _Mapping(NamedTuple):
    row_passes: Ints
    column_passes: Ints
    outputs_per_pe: Ints
    inputs_per_pe: Ints


@dataclass(frozen=True)
class RowStationary(Array):
    """In a pass, each PE keeps the weights of a few outputs and inputs in its scratchpad.

    Rows of PEs take different inputs and columns different outputs. Every token visits the PEs,
    and its partial sums climb the columns. The scratchpads are refilled between passes.
    """

    family = "row-stationary"

    rows: Count
    columns: Count
    weight_entries: Count = 224
    input_entries: Count = 12
    sum_entries: Count = 24
    weights_per_cycle: Count = 4

    @property
    def peak_macs(self) -> int:
        return self.rows * self.columns

    def cycles(self, block: Block, widths: Widths) -> Busy:
        mapping = self._map(block)
        passes = mapping.row_passes * mapping.column_passes
        loading = ceil_div(block.rows * block.columns, self.weights_per_cycle)
        return Busy(
            phase1=passes * block.tokens * mapping.outputs_per_pe * mapping.inputs_per_pe,
            fill=loading + passes * (self.rows - 1),
        )

    def chain(self, block: Block) -> int:
        return self._map(block).inputs_per_pe

    def events(self, block: Block, widths: Widths) -> Events:
        mapping = self._map(block)
        weights = block.rows * block.columns
        macs = block.tokens * weights
        climbs = block.tokens * block.rows * ceil_div(block.columns, mapping.inputs_per_pe)
        inputs = block.tokens * block.columns * ceil_div(block.rows, mapping.outputs_per_pe)
        traffic = folded_traffic(
            block,
            widths,
            token_folds=1,
            row_folds=mapping.row_passes,
            column_folds=mapping.column_passes,
        )
        return traffic._replace(
            adds=macs + climbs,
            multiplies=macs,
            register_read=macs * widths.value + (macs + climbs) * widths.sum,
            register_write=inputs * widths.value + (macs + climbs) * widths.sum,
            scratchpad_read=macs * widths.value,
            scratchpad_write=weights * widths.value,
        )

    def _map(self, block: Block) -> _Mapping:
        """The fewest passes that the scratchpads allow, with the work spread evenly over them."""
        most_inputs = min(self.input_entries, self.weight_entries)
        most_outputs = min(self.sum_entries, self.weight_entries // most_inputs)
        row_passes = ceil_div(block.rows, self.columns * most_outputs)
        column_passes = ceil_div(block.columns, self.rows * most_inputs)
        return _Mapping(
            row_passes,
            column_passes,
            outputs_per_pe=ceil_div(block.rows, self.columns * row_passes),
            inputs_per_pe=ceil_div(block.columns, self.rows * column_passes),
        )
