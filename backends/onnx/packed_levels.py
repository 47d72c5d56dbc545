"""Weights that stay small in the file, and that look-ups alone turn into int8.

The codes are those of `packed`. Each holds indexes of one row, so that the row's grade can choose
its part of the tables.
"""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.backends.onnx.levels import Levels
from goboc.backends.onnx.packed import Packer, indexes_per_code, join_digits
from goboc.core.builder import Builder
from goboc.core.quant.tensor import QuantizedTensor

_BYTE = np.array([256], np.int32)


@dataclass(frozen=True)
class Int8Matrix:
    """int8 `levels`, and the float32 `scales` of its channels."""

    levels: ir.Value
    scales: ir.Value


class LevelPacker(Packer):
    """Writes the weights of one graph, which share their tables."""

    def __init__(self, build: Builder) -> None:
        super().__init__(build)
        self._high_tables: dict[tuple[int, int], ir.Value] = {}

    def packed_levels(
        self, name: str, tensor: QuantizedTensor, levels: Levels, gate: ir.Value | None
    ) -> Int8Matrix:
        """The rows of `tensor` are its channels, and the scales are a column.

        The large steps wait for `gate`, which is the vector [1].
        """
        rows, columns = tensor.shape
        per_code = indexes_per_code(tensor.bits)
        high_bits = tensor.bits * per_code - 8
        per_byte = 8 // high_bits if high_bits else 1
        indexes = np.pad(tensor.indexes, [(0, 0), (0, -columns % (per_code * per_byte))])
        codes = join_digits(indexes.reshape(rows, -1, per_code), tensor.bits)
        grades = self._widened(f"{name}/grades", levels.grades[:, None])
        places = self._places(name, codes, high_bits, grades, len(levels.scales), gate)

        centroids = self._build.initializer(f"{name}/centroids", levels.centroids)
        table = self._op(name, "Gather", centroids, self._digits(tensor.bits, per_code), axis=1)
        matrix = self._op(name, "Gather", self._reshaped(name, table, -1, per_code), places)
        matrix = self._reshaped(name, matrix, rows, -1)
        if indexes.shape[1] != columns:
            matrix = self._op(
                name, "Slice", matrix, *map(self._build.constant, ([0], [columns], [1]))
            )
        if len(levels.outliers):
            outliers = self._build.initializer(f"{name}/outliers", levels.outliers)
            where = self._outlier_places(name, tensor)
            matrix = self._op(name, "ScatterND", matrix, where, outliers)
        scales = self._build.initializer(f"{name}/scales", levels.scales)
        return Int8Matrix(matrix, self._op(name, "Gather", scales, grades))

    def _places(
        self,
        name: str,
        codes: np.ndarray,
        high_bits: int,
        grades: ir.Value,
        count: int,
        gate: ir.Value | None,
    ) -> ir.Value:
        """Each code's place in a table that holds all codes for each of `count` grades."""

        def graded(numbers: ir.Value, bits: int) -> ir.Value:
            if count == 1:
                return numbers
            per_grade = self._build.constant(np.array([1 << bits], np.int32))
            return self._op(name, "Add", numbers, self._op(name, "Mul", grades, per_grade))

        if not high_bits:
            return graded(self._bytes(f"{name}/low", codes, gate), 8)
        codes = codes.reshape(len(codes), -1, 8 // high_bits)
        high = self._bytes(f"{name}/high", join_digits(codes >> 8, high_bits), gate)
        high = graded(high, high_bits * codes.shape[-1])
        parts = self._op(name, "Gather", self._high_table(high_bits, count), high)
        return self._op(name, "Add", self._bytes(f"{name}/low", codes, gate), parts)

    def _bytes(self, name: str, numbers: np.ndarray, gate: ir.Value | None) -> ir.Value:
        """The low bytes of `numbers`, as int32."""
        stored = self._build.initializer(name, numbers.astype(np.uint8))
        if gate:
            stored = self._op(name, "Expand", stored, gate)
        return self._op(name, "Cast", stored, to=int(ir.DataType.INT32))

    def _high_table(self, bits: int, grades: int) -> ir.Value:
        """For each grade and byte of high bits, what its codes add to their low bytes."""
        if (bits, grades) not in self._high_tables:
            name, per_byte = f"high_{bits}", 8 // bits
            parts = self._op(name, "Mul", self._digits(bits, per_byte), self._build.constant(_BYTE))
            starts = np.arange(grades, dtype=np.int32).reshape(-1, 1, 1) << 8 + bits
            parts = self._op(name, "Add", parts, self._build.constant(starts))
            self._high_tables[bits, grades] = self._reshaped(name, parts, -1, per_byte)
        return self._high_tables[bits, grades]

    def _outlier_places(self, name: str, tensor: QuantizedTensor) -> ir.Value:
        """Rows and columns. Two uint16 would be simpler, but Transformers.js's runtime has none."""
        narrow = np.int32 if tensor.indexes.size < 2**31 else np.int64
        positions = tensor.outlier_positions[:, None].astype(narrow)
        stored = self._build.initializer(f"{name}/outlier_positions", positions)
        wide = self._op(name, "Cast", stored, to=int(ir.DataType.INT64))
        quotients = self._op(name, "Div", wide, self._build.constant([tensor.shape[1], 1]))
        return self._op(name, "Mod", quotients, self._build.constant(list(tensor.shape)))

    def _reshaped(self, name: str, value: ir.Value, *shape: int) -> ir.Value:
        return self._op(name, "Reshape", value, self._build.constant(list(shape)))
