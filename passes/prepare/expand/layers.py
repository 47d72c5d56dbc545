"""The embedding, normalization and activation layers that ONNX Runtime's optimizer writes.

The results keep to the forms that the runtime fuses again when it loads the model.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.graphs import optional_input, rank_of, required_input, wants_output
from goboc.core.ops.fused_bodies import LAYER_NORM_OPSET
from goboc.passes.constants import trace_constant

_FUSED_EPSILON, _PLAIN_EPSILON = 1e-12, 1e-5
_MEAN_AXES_BECOME_INPUTS = 18
_KEEP_TYPE = ("Add", "Concat", "Gemm", "MatMul", "Mul", "Reshape", "Slice", "Split", "Transpose")
_NEAR = 32  # Nodes that are searched for a type.


def embed_layer_norm(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """LayerNorm(words[ids] + positions[places] + segments[kinds]), the lengths, and the sum."""
    ids, words, positions, gamma = (required_input(node, index) for index in (0, 2, 3, 5))
    kinds, segments, beta, mask, places = (optional_input(node, index) for index in (1, 4, 6, 7, 8))
    dtype = float_type(words, gamma)
    if dtype is None:
        return None
    if places is None:
        places = build.arange(build.dimension(ids, 1))
    total = build.op(
        "Add",
        build.op("Gather", words, ids, part="word_embeddings"),
        build.op("Gather", positions, places, part="position_embeddings"),
    )
    if kinds is not None and segments is not None:
        total = build.op(
            "Add", total, build.op("Gather", segments, kinds, part="segment_embeddings")
        )
    epsilon = node.attributes.get_float("epsilon", _FUSED_EPSILON)
    output = _layer_norm(build, total, gamma, beta, epsilon, dtype)
    lengths = _lengths(build, ids, mask) if wants_output(node, 1) else None
    return [output, lengths, total if wants_output(node, 2) else None]


def skip_layer_norm(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """LayerNorm(x + bias + skip), or in the simplified op RMSNorm, and the sum."""
    x, skip, gamma = (required_input(node, index) for index in range(3))
    is_rms, dtype = "Simplified" in node.op_type, float_type(x, gamma)
    beta, bias = None if is_rms else optional_input(node, 3), optional_input(node, 4 - is_rms)
    if dtype is None or wants_output(node, 1) or wants_output(node, 2):
        return None
    # The optimizer may put the matmul that the bias belongs to on either side.
    if _is_matmul(skip) and not _is_matmul(x):
        x, skip = skip, x
    total = build.op("Add", x if bias is None else build.op("Add", x, bias), skip)
    epsilon = node.attributes.get_float("epsilon", _FUSED_EPSILON)
    output = _layer_norm(build, total, gamma, beta, epsilon, dtype, is_rms)
    return [output, None, None, total if wants_output(node, 3) else None]


def early_layer_norm(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """The runtime's own LayerNormalization, in an opset for which ONNX's checker knows none."""
    if build.opset >= LAYER_NORM_OPSET or node.attributes.get_int("axis", -1) != -1:
        return None
    x, gamma, beta = required_input(node, 0), required_input(node, 1), optional_input(node, 2)
    dtype = float_type(gamma)
    if (
        dtype is None
        or x.dtype not in (None, dtype)
        or wants_output(node, 1)
        or wants_output(node, 2)
    ):
        return None
    epsilon = node.attributes.get_float("epsilon", _PLAIN_EPSILON)
    return [_layer_norm(build, x, gamma, beta, epsilon, dtype)]


def simplified_layer_norm(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """The runtime's RMSNorm, which it puts in ONNX's domain."""
    x, gamma = required_input(node, 0), required_input(node, 1)
    dtype = float_type(gamma)
    if dtype is None or x.dtype not in (None, dtype) or wants_output(node, 1):
        return None
    if node.attributes.get_int("axis", -1) not in (-1, (rank_of(x) or 0) - 1):
        return None
    epsilon = node.attributes.get_float("epsilon", _PLAIN_EPSILON)
    return [_layer_norm(build, x, gamma, None, epsilon, dtype, is_rms=True)]


def fast_gelu(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """h · (tanh(√(2/π) · (h + 0.044715 h³)) + 1) / 2, where h is x plus any bias."""
    x, bias = required_input(node, 0), optional_input(node, 1)
    if (dtype := float_type(x, bias)) is None:
        return None
    x = x if bias is None else build.op("Add", x, bias)
    cube = build.scale(build.op("Pow", x, build.scalar(3, dtype)), 0.044715, dtype)
    gate = build.op("Tanh", build.scale(build.op("Add", x, cube), math.sqrt(2 / math.pi), dtype))
    gate = build.op("Add", gate, build.scalar(1, dtype))
    return [build.op("Mul", build.scale(x, 0.5, dtype), gate)]


def quick_gelu(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """x · sigmoid(alpha · x)"""
    x = required_input(node, 0)
    if (dtype := float_type(x)) is None:
        return None
    gate = build.op("Sigmoid", build.scale(x, node.attributes.get_float("alpha", 1.702), dtype))
    return [build.op("Mul", x, gate)]


def gelu(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """h · (erf(h / √2) + 1) / 2, where h is x plus any bias."""
    x, bias = required_input(node, 0), optional_input(node, 1)
    dtype = float_type(x, bias)
    if dtype is None:
        return None
    x = x if bias is None else build.op("Add", x, bias)
    gate = build.op("Erf", build.op("Div", x, build.scalar(math.sqrt(2), dtype)))
    gate = build.op("Add", gate, build.scalar(1, dtype))
    return [build.scale(build.op("Mul", x, gate), 0.5, dtype)]


def float_type(*values: ir.Value | None) -> ir.DataType | None:
    """The type that these values share, from the first whose type is known.

    ONNX infers none after an op of the runtime's, so the nodes before them are searched too.
    """
    pending = [value for value in values if value is not None]
    for value in itertools.islice(pending, _NEAR):
        dtype, node = (trace_constant(value) or value).dtype, value.producer()
        if dtype is not None and dtype.is_floating_point():
            return dtype
        if dtype is None and node is not None and node.op_type == "Cast":
            return ir.DataType(node.attributes.get_int("to", 0))
        if dtype is None and node is not None and node.op_type in _KEEP_TYPE:
            pending += filter(None, node.inputs)
    return None


def _is_matmul(value: ir.Value) -> bool:
    node = value.producer()
    return node is not None and node.op_type == "MatMul"


def _lengths(build: Builder, ids: ir.Value, mask: ir.Value | None) -> ir.Value:
    """How many ones each row of the mask has; zeros without a mask."""
    if mask is None:
        ones = build.op("Mul", ids, np.array(0, np.int32))
    else:
        ones = build.op("Equal", mask, np.array(1, np.int32))
        ones = build.op("Cast", ones, to=int(ir.DataType.INT32))
    lengths = build.with_axes("ReduceSum", ones, [1], keepdims=0)
    lengths.dtype, lengths.shape = ir.DataType.INT32, ir.Shape([None])
    return lengths


def _layer_norm(
    build: Builder,
    x: ir.Value,
    gamma: ir.Value,
    beta: ir.Value | None,
    epsilon: float,
    dtype: ir.DataType,
    is_rms: bool = False,
) -> ir.Value:
    def mean(x: ir.Value) -> ir.Value:
        if build.opset >= _MEAN_AXES_BECOME_INPUTS:
            return build.op("ReduceMean", x, [-1])
        return build.op("ReduceMean", x, axes=[-1])

    if build.opset >= LAYER_NORM_OPSET and not is_rms:
        inputs = [x, gamma] if beta is None else [x, gamma, beta]
        return build.op("LayerNormalization", *inputs, axis=-1, epsilon=epsilon)
    wide = dtype if dtype == ir.DataType.DOUBLE else ir.DataType.FLOAT  # Squares overflow float16.
    x = build.cast(x, dtype, wide)
    centred = x if is_rms else build.op("Sub", x, mean(x))
    variance = mean(build.op("Pow", centred, build.scalar(2, wide)))
    deviation = build.op("Sqrt", build.op("Add", variance, build.scalar(epsilon, wide)))
    y = build.op("Mul", build.cast(build.op("Div", centred, deviation), wide, dtype), gamma)
    return y if beta is None else build.op("Add", y, beta)
