"""Add(GoboMatMul(x, w), b) becomes GoboMatMul(x, w, b), for a constant vector b."""

import math

import onnx_ir as ir

from goboc.core import ops
from goboc.core.quant.container import read_header
from goboc.passes.builder import (
    add_initializer,
    inherit,
    is_standard,
    optional_input,
    rank_of,
    required_input,
)
from goboc.passes.constants import Constant, trace_constant
from goboc.passes.remove_unused import remove_unused


class FoldBiasPass(ir.passes.InPlacePass):
    def call(self, model: ir.Model) -> ir.passes.PassResult:
        products = [node for node in model.graph.all_nodes() if ops.is_op(node, ops.MATMUL)]
        folded = [_fold(node) for node in products]
        if any(folded):
            remove_unused(model)
        return ir.passes.PassResult(model, modified=any(folded))


def _fold(product: ir.Node) -> bool:
    y, graph = product.outputs[0], product.graph
    if optional_input(product, 2) is not None or y.is_graph_output() or len(y.uses()) != 1:
        return False
    [(add, operand)] = y.uses()
    if not is_standard(add, "Add") or add.graph is not graph or len(add.inputs) != 2:
        return False
    bias = required_input(add, 1 - operand)
    constant = trace_constant(bias)
    if constant is None or constant.overridable or not _is_bias(constant, product):
        return False
    assert isinstance(graph, ir.Graph)
    if len(constant.shape) != 1 or not bias.is_initializer():
        vector = ir.Tensor(constant.read().reshape(-1))
        layer = (required_input(product, 1).name or "").removesuffix(".weight")
        bias = add_initializer(graph, f"{layer}.bias", vector)
    product.resize_inputs(3)
    product.replace_input_with(2, bias)
    total = add.outputs[0]
    total.replace_all_uses_with(y, replace_graph_outputs=True)
    graph.remove(add, safe=True)
    inherit(y, total)
    return True


def _is_bias(constant: Constant, product: ir.Node) -> bool:
    """Whether it has one value for each output feature, and leaves the product's rank alone."""
    blob = required_input(product, 1).const_value
    assert blob is not None
    header = read_header(blob.numpy())
    features = header.columns if ops.is_transposed(product) else header.rows
    shape = constant.shape
    fits = shape[-1:] == (features,) and math.prod(shape) == features
    return fits and len(shape) <= (rank_of(product.outputs[0]) or 1)
