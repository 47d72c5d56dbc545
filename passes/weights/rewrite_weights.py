"""Replace each MatMul, Gemm and Gather of a weight with the op that reads its blob."""

from collections.abc import Mapping

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import END, Builder
from goboc.core.graphs import UniqueNamesPass, optional_input, rank_of, required_input
from goboc.passes.cleanup import remove_unused
from goboc.passes.constants import trace_constant
from goboc.passes.weights.weight import Use, Weight, attach_weight


class RewriteWeightsPass(ir.passes.InPlacePass):
    """MatMul and Gemm of a weight  →  GoboMatMul;  Gather of a table  →  GoboGather

    The ops compute x · Wᵀ and W[indices] on the decoded weight. Transposes, casts and factors
    around them make up every other form. Each blob becomes an initializer with its weight's name.
    Biases stay separate Adds.
    """

    def __init__(self, blobs: Mapping[Weight, np.ndarray]) -> None:
        super().__init__()
        self._blobs = blobs

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        build = Builder(model)
        placed = {weight: self._place(build, model, weight) for weight in self._blobs}
        for weight, blob in placed.items():
            for use in weight.uses:
                build.before(use.node)
                build.replace([_REWRITES[use.node.op_type](build, use, blob)])
        sources = {s for weight in placed for use in weight.uses for s in use.constant.sources}
        for value in sources.intersection(model.graph.inputs):
            model.graph.inputs.remove(value)
        remove_unused(model)
        for weight, blob in placed.items():
            # The float tensor held this name until now.
            if blob.graph is not None and weight.name not in blob.graph.initializers:
                blob.name = weight.name
        if placed:
            model.opset_imports[ops.DOMAIN] = ops.VERSION
            UniqueNamesPass()(model)  # A node's result may have had the name, too.
        return ir.passes.PassResult(model, modified=bool(placed))

    def _place(self, build: Builder, model: ir.Model, weight: Weight) -> ir.Value:
        """In the graph that reads it, where a runtime treats it as constant, if that is one."""
        graphs = {use.node.graph for use in weight.uses}
        graph = graphs.pop() if len(graphs) == 1 else model.graph
        assert isinstance(graph, ir.Graph)
        blob = build.at_end_of(graph).initializer(weight.name, self._blobs[weight])
        attach_weight(blob, weight)
        return blob


def _gobo_matmul(build: Builder, use: Use, x: ir.Value, blob: ir.Value) -> ir.Value:
    """x·Wᵀ. Types that the op lacks go through float32."""
    dtype = use.constant.dtype
    inner = dtype if dtype == ir.DataType.FLOAT16 else ir.DataType.FLOAT
    node = ops.matmul(build.cast(x, dtype, inner), blob, dtype=inner, transposed=use.transposed)
    y = build.add(node, heir=True)
    y.dtype = inner
    return build.cast(y, inner, dtype)


def _matmul(build: Builder, use: Use, blob: ir.Value) -> ir.Value:
    x = required_input(use.node, 1 - use.operand)
    y = _gobo_matmul(build, use, x, blob) if use.operand else _left_matmul(build, use, x, blob)
    # Leading dimensions of one lift the result to the weight's rank, less one for a vector x.
    leading, rank = len(use.constant.shape) - 2, rank_of(x)
    if not leading:
        return y
    if rank is None:
        matrix_ones = build.op("Slice", [1, 1], [0], build.op("Shape", build.op("Shape", x)))
        return build.op("Expand", y, build.op("Concat", [1] * leading, matrix_ones, axis=0))
    missing = leading - max(rank - 2, 0)
    return build.with_axes("Unsqueeze", y, list(range(missing))) if missing > 0 else y


def _left_matmul(build: Builder, use: Use, x: ir.Value, blob: ir.Value) -> ir.Value:
    """W·x = (xᵀ·Wᵀ)ᵀ"""
    rank = rank_of(x)
    if rank == 1:
        return _gobo_matmul(build, use, x, blob)
    if rank is not None:
        return build.swap_last_axes(
            _gobo_matmul(build, use, build.swap_last_axes(x, rank), blob), rank
        )
    # x is [*batch, inputs, width], or a vector, for which both `batch` and `width` are empty.
    outputs, inputs = use.constant.shape[-2:]
    shape = build.op("Shape", x)
    batch = build.op("Slice", shape, [0], [-2])
    width = build.op("Slice", build.op("Slice", shape, [-2], [END]), [1], [END])
    count = build.op("ReduceProd", build.op("Concat", [1], batch, axis=0))
    width_or_one = build.op("Slice", build.op("Concat", width, [1], axis=0), [0], [1])
    stack = build.swap_last_axes(build.reshape(x, count, [inputs], width_or_one), 3)
    y = build.swap_last_axes(_gobo_matmul(build, use, stack, blob), 3)
    return build.reshape(y, batch, [outputs], width)


def _gemm(build: Builder, use: Use, blob: ir.Value) -> ir.Value:
    """alpha·A·B + beta·C. The factor stays out of the weight, which other nodes may share."""
    attributes, dtype = use.node.attributes, use.constant.dtype
    x = required_input(use.node, 1 - use.operand)
    flipped = bool(attributes.get_int("transA" if use.operand else "transB", 0))
    y = _gobo_matmul(
        build, use, build.swap_last_axes(x) if flipped == bool(use.operand) else x, blob
    )
    result = use.node.outputs[0].shape or ir.Shape([None, None])
    y.shape = result.copy() if use.operand else ir.Shape(list(result)[::-1])
    y = y if use.operand else build.swap_last_axes(y)
    y = build.scale(y, attributes.get_float("alpha", 1.0), dtype)
    bias, beta = optional_input(use.node, 2), attributes.get_float("beta", 1.0)
    if bias is None or beta == 0:
        return y
    constant = trace_constant(bias)
    if beta != 1 and constant and not constant.overridable:
        return build.op("Add", y, np.asarray(beta * constant.read()).astype(dtype.numpy()))
    return build.op("Add", y, build.scale(bias, beta, dtype))


def _gather(build: Builder, use: Use, blob: ir.Value) -> ir.Value:
    shape, indices = use.constant.shape, required_input(use.node, 1)
    leading = len(shape) - 2
    axis = use.node.attributes.get_int("axis", 0) % len(shape) - leading
    if use.transposed:
        flat = build.op("Reshape", indices, [-1])
        rows = build.add(ops.gather(blob, flat, axis=1 - axis), heir=True)
        rows.dtype = ir.DataType.FLOAT
        sizes = [build.op("Shape", indices), build.constant([shape[-1 - axis]])]
        y = build.reshape(build.swap_last_axes(rows), *(sizes[::-1] if axis else sizes))
    else:
        y = build.add(ops.gather(blob, indices, axis=axis), heir=True)
        y.dtype = ir.DataType.FLOAT
    y = build.cast(y, ir.DataType.FLOAT, use.constant.dtype)
    return build.with_axes("Unsqueeze", y, list(range(leading))) if leading else y


_REWRITES = {"MatMul": _matmul, "Gemm": _gemm, "Gather": _gather}
