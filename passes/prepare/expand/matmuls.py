"""Matmuls with a constant matrix that are written as something other than MatMul or Gemm."""

import math
import re
from collections.abc import Sequence

import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.graphs import optional_input, rank_of, required_input
from goboc.passes.constants import Constant, trace_constant
from goboc.passes.weights.weight import MIN_ELEMENTS

_ACTIVATIONS = {
    *("Elu", "HardSigmoid", "LeakyRelu", "Relu", "Selu"),
    *("Sigmoid", "Softplus", "Softsign", "Tanh", "ThresholdedRelu"),
}
_ACTIVATION_PREFIX = "activation_"
_EQUATION = re.compile(r"((?:\.\.\.)?[A-Za-z]*),((?:\.\.\.)?[A-Za-z]*)->((?:\.\.\.)?[A-Za-z]*)")


def fused_matmul(build: Builder, node: ir.Node) -> Sequence[ir.Value] | None:
    """alpha · A · B, with the last two axes of either swapped."""
    attributes, weight = node.attributes, _large_constant(node, 1) or _large_constant(node, 0)
    if weight is None or any(attributes.get_int(f"transBatch{side}", 0) for side in "AB"):
        return None
    operands = [required_input(node, index) for index in (0, 1)]
    ranks = [len(known.shape) if (known := trace_constant(x)) else rank_of(x) for x in operands]
    turned = [at for at in (0, 1) if attributes.get_int(f"trans{'AB'[at]}", 0) and ranks[at] != 1]
    if not all(ranks[at] for at in turned):
        return None
    for at in turned:
        operands[at] = build.swap_last_axes(operands[at], ranks[at] or 0)
    matmul = build.op("MatMul", *operands, heir=True)
    return [build.scale(matmul, attributes.get_float("alpha", 1.0), weight.dtype)]


def fused_gemm(build: Builder, node: ir.Node) -> Sequence[ir.Value] | None:
    """activation(Gemm(A, B, C))"""
    activation = node.attributes.get_string("activation")
    if activation not in _ACTIVATIONS or not (_large_constant(node, 1) or _large_constant(node, 0)):
        return None
    given = {name: each.value for name, each in node.attributes.items() if name != "activation"}
    parameters = {
        name.removeprefix(_ACTIVATION_PREFIX): given.pop(name)
        for name in list(given)
        if name.startswith(_ACTIVATION_PREFIX)
    }
    inputs = [value for value in node.inputs if value is not None]
    return [build.op(activation, build.op("Gemm", *inputs, heir=True, **given), **parameters)]


def einsum(build: Builder, node: ir.Node) -> Sequence[ir.Value] | None:
    """A linear layer: the last axes of x are summed, and the weight's other axes take their place.

    For example `bfnd,ndh->bfh`, or `...i,oi->...o`.
    """
    found = _EQUATION.fullmatch(node.attributes.get_string("equation", "").replace(" ", ""))
    side = 1 if _large_constant(node, 1) else 0
    weight = _large_constant(node, side)
    if found is None or weight is None:
        return None
    weight_axes, x_axes, result = found[side + 1], found[2 - side], found[3]
    summed = "".join(axis for axis in x_axes if axis in weight_axes)
    kept = x_axes.removesuffix(summed)
    made = result.removeprefix(kept)
    distinct = len(set(weight_axes)) == len(weight_axes) == len(weight.shape)
    if not (distinct and summed and made and kept + summed == x_axes and kept + made == result):
        return None
    if sorted(summed + made) != sorted(weight_axes):
        return None

    order = [weight_axes.index(axis) for axis in summed + made]
    sizes = [weight.shape[axis] for axis in order]
    inputs, outputs = math.prod(sizes[: len(summed)]), math.prod(sizes[len(summed) :])
    matrix = build.op("Transpose", required_input(node, side), perm=order)
    matrix = build.op("Reshape", matrix, [inputs, outputs])
    x = _regroup(build, required_input(node, 1 - side), len(summed), [inputs])
    return [_regroup(build, build.op("MatMul", x, matrix, heir=True), 1, sizes[len(summed) :])]


def _regroup(build: Builder, x: ir.Value, axes: int, sizes: list[int]) -> ir.Value:
    """Reshape the last `axes` axes of x to `sizes`."""
    if axes == len(sizes) == 1:
        return x
    leading = build.op("Slice", build.op("Shape", x), [0], [-axes])
    return build.reshape(x, leading, sizes)


def _large_constant(node: ir.Node, index: int) -> Constant | None:
    constant = trace_constant(optional_input(node, index))
    return constant if constant and math.prod(constant.shape) >= MIN_ELEMENTS else None
