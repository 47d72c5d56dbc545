"""The container's decoder in standard ONNX, which a stock runtime folds away at load.

Every op here reads the same at each opset from 11 on, so one body serves all models. A runtime
keeps each folded intermediate until it has loaded, so full-size steps are few and narrow.
"""

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike, DTypeLike
from onnxscript import OpBuilder

from goboc.core.quant.container import FIELDS, GROUP_COLUMNS, PLANE_BYTES
from goboc.core.quant.tensor import SUBMATRIX

_INT32, _INT64 = ir.DataType.INT32, ir.DataType.INT64
_TO_END = 2**31


def constant(op: OpBuilder, values: ArrayLike, dtype: DTypeLike = np.int64) -> ir.Value:
    """A typed constant. A bare literal would need CastLike, which comes only at opset 15."""
    return op.Constant(value=ir.tensor(np.asarray(values, dtype)))


class _Integers:
    """An int64 tensor of the body, with arithmetic. Sizes are vectors of one element."""

    def __init__(self, op: OpBuilder, value: "ir.Value | _Integers | ArrayLike") -> None:
        self.op = op
        if isinstance(value, _Integers):
            value = value.value
        self.value: ir.Value = (
            value if isinstance(value, ir.Value) else constant(op, np.atleast_1d(value))
        )

    def _apply(self, name: str, other: "_Operand") -> "_Integers":
        operand = _Integers(self.op, other).value
        return _Integers(self.op, getattr(self.op, name)(self.value, operand))

    def __add__(self, other: "_Operand") -> "_Integers":
        return self._apply("Add", other)

    def __sub__(self, other: "_Operand") -> "_Integers":
        return self._apply("Sub", other)

    def __mul__(self, other: "_Operand") -> "_Integers":
        return self._apply("Mul", other)

    def __floordiv__(self, other: "_Operand") -> "_Integers":
        return self._apply("Div", other)

    def __mod__(self, other: "_Operand") -> "_Integers":
        return self._apply("Mod", other)

    def __getitem__(self, indexes: "_Operand") -> "_Integers":
        return self._apply("Gather", indexes)

    def blocks_of(self, size: int) -> "_Integers":
        return (self + (size - 1)) // size

    def count_up(self) -> "_Integers":
        """0, 1, ... up to this size."""
        limit = self.op.Squeeze(self.value)
        return _Integers(self.op, self.op.Range(constant(self.op, 0), limit, constant(self.op, 1)))

    def reshape(self, *sizes: "_Operand") -> "_Integers":
        return _Integers(self.op, self.op.Reshape(self.value, _join(self.op, *sizes)))

    def running_sum(self) -> "_Integers":
        return _Integers(self.op, self.op.CumSum(self.value, constant(self.op, 0)))

    def scatter(self, places: "_Integers", size: "_Integers") -> "_Integers":
        """A vector of `size` zeros, with these values at `places`."""
        zeros = self.op.Expand(constant(self.op, 0), size.value)
        return _Integers(self.op, self.op.ScatterElements(zeros, places.value, self.value))

    def narrow(self) -> ir.Value:
        return self.op.Cast(self.value, to=_INT32)


_Operand = _Integers | int | list[int]


def _join(op: OpBuilder, *parts: _Operand) -> ir.Value:
    return op.Concat(*(_Integers(op, part).value for part in parts), axis=0)


class _Decoder:
    """Builds the decoding of one container, whose header it reads in the graph."""

    def __init__(self, op: OpBuilder, blob: ir.Value) -> None:
        self.op, self.blob = op, blob
        self.powers = _Integers(op, 2 ** np.arange(41))
        header = self._bytes(0, FIELDS.size)
        words = _Integers(op, op.MatMul(header.reshape(-1, 4).value, self._radix(4).value))
        self.bits, self.rows, self.columns, self.outliers = header[7], words[2], words[3], words[4]
        self.value_bytes = words[5]
        self.strips = self.rows.blocks_of(SUBMATRIX)
        self.groups = self.columns.blocks_of(GROUP_COLUMNS)
        self.across = self.columns.blocks_of(SUBMATRIX)
        self.centroids_end = self.powers[self.bits] * self.value_bytes + FIELDS.size
        self.indexes_start = self.centroids_end.blocks_of(PLANE_BYTES) * PLANE_BYTES
        self.counts_start = self.strips * self.groups * self.bits * PLANE_BYTES + self.indexes_start
        self.triplets_start = self.strips * self.across + self.counts_start

    def weights(self, perm: ir.Attr) -> ir.Value:
        op = self.op
        centroids = self._floats(self._bytes(FIELDS.size, self.centroids_end))
        indexes = op.Transpose(self._indexes(), perm=perm)
        # Transposing a 1 x 2 matrix tells the graph which way `perm` turns.
        turned = _Integers(op, op.Shape(op.Transpose(constant(op, [[0, 0]]), perm=perm))) - 1
        places, values = self._outliers()
        places = op.Gather(places, turned.value, axis=1)

        def look_up(op: OpBuilder) -> ir.Value:
            return op.ScatterND(op.Gather(centroids, op.Cast(indexes, to=_INT32)), places, values)

        # A runtime folds what an If holds in a later round, after freeing the steps before it.
        branch = op.builder.subgraph
        return op.If(
            constant(op, True, np.bool_),
            then_branch=branch(look_up, [], [ir.Value(name="looked_up")], name="always"),
            else_branch=branch(look_up, [], [ir.Value(name="unused")], name="never"),
        )

    def _slice(self, start: _Operand, end: _Operand) -> ir.Value:
        return self.op.Slice(self.blob, *(_Integers(self.op, at).value for at in (start, end)))

    def _bytes(self, start: _Operand, end: _Operand) -> _Integers:
        return _Integers(self.op, self.op.Cast(self._slice(start, end), to=_INT64))

    def _radix(self, size: _Operand) -> _Integers:
        """What each byte of a little-endian number of `size` bytes is worth."""
        return self.powers[_Integers(self.op, size).count_up() * 8]

    def _floats(self, raw: _Integers) -> ir.Value:
        """IEEE 754 numbers from their bytes, by exact arithmetic."""
        op, size = self.op, self.value_bytes
        # A matrix on the right, since older runtimes cannot multiply an empty one by a vector.
        radix = self._radix(size).reshape(-1, 1)
        words = _Integers(op, op.MatMul(raw.reshape(-1, size).value, radix.value)).reshape(-1)
        one = self.powers[_Integers(op, [0, 0, 10, 0, 23])[size]]
        bias = _Integers(op, [0, 0, 15, 0, 127])[size]
        sign = self.powers[size * 8 - 1]
        exponent = words % sign // one
        normal = (exponent + 255) // 256
        significand = op.Div(
            op.Cast((words % one + one * normal).value, to=ir.DataType.FLOAT),
            op.Cast(one.value, to=ir.DataType.FLOAT),
        )
        scales = constant(op, 2.0 ** np.arange(-126, 128), np.float32)
        scale = op.Gather(scales, (exponent - normal - bias + 127).value)
        signs = op.Gather(constant(op, [1, -1], np.float32), (words // sign).value)
        return op.Mul(op.Mul(significand, scale), signs)

    def _indexes(self) -> ir.Value:
        """The uint8 [rows, columns] indexes."""
        op, bits = self.op, self.bits
        planes = op.Reshape(
            self._slice(self.indexes_start, self.counts_start), _join(op, -1, bits, PLANE_BYTES)
        )
        # A code is several neighbours in a lane's bit stream, few enough for a small table.
        together = _Integers(op, [0, 0, 4, 4, 2, 2, 2, 2])[bits]
        codes_in_lane = _Integers(op, 8) // together
        code_range = self.powers[together * bits]
        first_bit = codes_in_lane.count_up().reshape(-1, 1) * together * bits
        # Each code lies within three bytes, which one matmul joins into a word.
        byte = bits.count_up() - first_bit // 8 + 7
        joiner = _Integers(op, [0] * 7 + [1, 2**8, 2**16] + [0] * 4)[byte]
        words = op.MatMul(joiner.narrow(), op.Cast(planes, to=_INT32))
        codes = op.Mod(op.Div(words, self.powers[first_bit % 8].narrow()), code_range.narrow())
        shifts = self.powers[together.count_up() * bits]
        table = code_range.count_up().reshape(-1, 1) // shifts % self.powers[bits]
        lanes = op.Gather(op.Cast(table.value, to=ir.DataType.UINT8), codes)
        lanes = op.Reshape(
            lanes, _join(op, self.strips, self.groups, codes_in_lane, SUBMATRIX, 4, together)
        )
        padded = op.Reshape(
            op.Transpose(lanes, perm=[0, 3, 1, 2, 5, 4]), _join(op, self.strips * SUBMATRIX, -1)
        )
        return op.Slice(padded, constant(op, [0, 0]), _join(op, self.rows, self.columns))

    def _submatrix_of_each_outlier(self) -> _Integers:
        """Each submatrix's number, repeated by its count.

        NonZero would be shorter, but a runtime does not fold an op whose size depends on data.
        """
        counts = self._bytes(self.counts_start, self.triplets_start)
        total = self.strips * self.across
        numbers, occupied = total.count_up(), (counts + 255) // 256
        # Empty submatrices write to spare places of their own, so that no place is written twice.
        spare = (occupied * -1 + 1) * (numbers + self.outliers)
        size = total + self.outliers
        by_rank = numbers.scatter((occupied.running_sum() - 1) * occupied + spare, size)
        firsts = occupied.scatter((counts.running_sum() - counts) * occupied + spare, size)
        return by_rank[firsts.running_sum()[self.outliers.count_up()] - 1]

    def _outliers(self) -> tuple[ir.Value, ir.Value]:
        """Each outlier's row and column, [outliers, 2], and its value."""
        op, stride = self.op, self.value_bytes + 1
        each, submatrix = self.outliers.count_up(), self._submatrix_of_each_outlier()
        triplets = self._bytes(self.triplets_start, _TO_END)
        place = triplets[each * stride]
        rows = submatrix // self.across * SUBMATRIX + place // SUBMATRIX
        columns = submatrix % self.across * SUBMATRIX + place % SUBMATRIX
        places = op.Concat(rows.reshape(-1, 1).value, columns.reshape(-1, 1).value, axis=1)
        value_bytes = (each * stride + 1).reshape(-1, 1) + self.value_bytes.count_up()
        return places, self._floats(triplets[value_bytes])


def decode_body(op: OpBuilder, weight: ir.Value) -> ir.Value:
    """The float32 matrix of a container, transposed by the function's attribute `perm`."""
    return _Decoder(op, weight).weights(ir.RefAttr("perm", "perm", ir.AttributeType.INTS))
