"""Move each bias into its matmul, where the kernel adds it while the result is in cache."""

import math

import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.graphs import is_standard, optional_input, rank_of, required_input
from goboc.core.quant.container import read_header
from goboc.passes.cleanup import remove_unused
from goboc.passes.constants import Constant, trace_constant


class FoldBiasPass(ir.passes.InPlacePass):
    """Add(GoboMatMul(x, w), b)  →  GoboMatMul(x, w, b)

    Valid when b is a constant with one value for each output feature, it does not raise the
    result's rank, and nothing else reads the result without it.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        matmuls = [node for node in model.graph.all_nodes() if ops.is_op(node, ops.MATMUL)]
        build = Builder(model)
        folded = [_fold(build, node) for node in matmuls]
        if any(folded):
            remove_unused(model)
        return ir.passes.PassResult(model, modified=any(folded))


def _fold(build: Builder, matmul: ir.Node) -> bool:
    y, graph = matmul.outputs[0], matmul.graph
    if optional_input(matmul, 2) is not None or y.is_graph_output() or len(y.uses()) != 1:
        return False
    [(add, operand)] = y.uses()
    if not is_standard(add, "Add") or add.graph is not graph or len(add.inputs) != 2:
        return False
    bias = required_input(add, 1 - operand)
    constant = trace_constant(bias)
    if constant is None or constant.overridable or not _is_bias(constant, matmul):
        return False
    if len(constant.shape) != 1 or not bias.is_initializer():
        vector = constant.read().reshape(-1)
        layer = (required_input(matmul, 1).name or "").removesuffix(".weight")
        bias = build.before(matmul).initializer(f"{layer}.bias", vector)
    matmul.resize_inputs(3)
    matmul.replace_input_with(2, bias)
    build.before(add).replace([y])
    return True


def _is_bias(constant: Constant, matmul: ir.Node) -> bool:
    """Whether it has one value for each output feature, and leaves the matmul's rank alone."""
    blob = required_input(matmul, 1).const_value
    assert blob is not None
    header = read_header(blob.numpy())
    features = header.columns if ops.is_transposed(matmul) else header.rows
    shape = constant.shape
    fits = shape[-1:] == (features,) and math.prod(shape) == features
    return fits and len(shape) <= (rank_of(matmul.outputs[0]) or 1)
