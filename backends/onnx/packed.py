"""Weights that stay small in the file, and that look-ups alone turn into floats.

Neighbouring indexes form a code of 8 to 14 bits. Its low byte is stored as it is, and its high
bits are packed apart. A table gives each code's weights, and a scatter puts the outliers in.
Bitwise operators, integer division and data-dependent shapes are avoided: many runtimes and GPU
back ends lack them or round them. Every node has constant inputs, so a runtime can fold them all.
"""

from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.quant.tensor import QuantizedTensor


class Packer:
    """Writes the weights of one graph, which share their tables of digits."""

    def __init__(self, build: Builder) -> None:
        self._build = build
        self._digit_tables: dict[tuple[int, int], ir.Value] = {}

    def packed(self, name: str, tensor: QuantizedTensor) -> ir.Value:
        """The value that equals `tensor.dequantize()`."""
        size = tensor.indexes.size
        per_code = indexes_per_code(tensor.bits)
        codes = _join(tensor.indexes.ravel(), tensor.bits, per_code)
        centroids = self._build.initializer(f"{name}/centroids", tensor.centroids)
        table = self._op(name, "Gather", centroids, self._digits(tensor.bits, per_code))
        weights = self._op(name, "Gather", table, self._codes(name, codes, tensor.bits * per_code))
        weights = self._flat(name, weights, len(codes) * per_code, size)
        if len(tensor.outlier_positions):
            positions = tensor.outlier_positions.astype(np.int32 if size < 2**31 else np.int64)
            weights = self._op(
                name,
                "ScatterElements",
                weights,
                self._build.initializer(f"{name}/outlier_positions", positions),
                self._build.initializer(f"{name}/outlier_values", tensor.outlier_values),
            )
        return self._op(name, "Reshape", weights, self._integers(name, *tensor.shape))

    def _codes(self, name: str, codes: np.ndarray, width: int) -> ir.Value:
        low = self._widened(f"{name}/low", codes.astype(np.uint8))
        if width == 8:
            return low
        per_byte = 8 // (width - 8)
        packed = _join(codes >> 8, width - 8, per_byte).astype(np.uint8)
        byte = self._build.initializer(f"{name}/byte", np.array([256], np.int32))
        shifted = self._op(name, "Mul", self._digits(width - 8, per_byte), byte)
        high = self._op(name, "Gather", shifted, self._widened(f"{name}/high", packed))
        return self._op(
            name, "Add", low, self._flat(name, high, len(packed) * per_byte, len(codes))
        )

    def _digits(self, bits: int, count: int) -> ir.Value:
        """int32 [numbers, count]: the digits of `bits` bits of every number, lowest first."""
        if (bits, count) not in self._digit_tables:
            digits = np.arange(1 << bits * count)[:, None] >> bits * np.arange(count)
            table = (digits & (1 << bits) - 1).astype(np.uint8)
            self._digit_tables[bits, count] = self._widened(f"digits_{count}x{bits}", table)
        return self._digit_tables[bits, count]

    def _flat(self, name: str, value: ir.Value, size: int, keep: int) -> ir.Value:
        flat = self._op(name, "Reshape", value, self._integers(name, size))
        if keep == size:
            return flat
        return self._op(name, "Slice", flat, self._integers(name, 0), self._integers(name, keep))

    def _widened(self, name: str, array: np.ndarray) -> ir.Value:
        return self._op(
            name, "Cast", self._build.initializer(name, array), to=int(ir.DataType.INT32)
        )

    def _integers(self, name: str, *values: int) -> ir.Value:
        return self._build.initializer(f"{name}/sizes", np.array(values, np.int64))

    def _op(self, name: str, op_type: str, *inputs: ir.Value, **attributes: Any) -> ir.Value:
        return self._build.op(op_type, *inputs, name=f"{name}/{op_type}", **attributes)


def indexes_per_code(bits: int) -> int:
    return 4 if bits <= 3 else 2


def join_digits(digits: np.ndarray, bits: int) -> np.ndarray:
    """The digits along the last axis as one uint16, the first lowest."""
    numbers = np.zeros(digits.shape[:-1], np.uint16)
    for place in range(digits.shape[-1]):
        numbers |= digits[..., place].astype(np.uint16) << np.uint16(bits * place)
    return numbers


def _join(digits: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Each `count` digits as one number; the last is filled with zeros."""
    return join_digits(np.pad(digits, (0, -len(digits) % count)).reshape(-1, count), bits)
