"""Compute a float16 transformer in float32, as the fused ops do."""

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder, replace_value
from goboc.passes.cleanup import remove_unused
from goboc.passes.symbolic.facts import attribute, kind
from goboc.passes.symbolic.shape_rules import SHAPE_RULES

_HALF, _FLOAT = ir.DataType.FLOAT16, ir.DataType.FLOAT
# The result of each has the type of an input, of a tensor attribute, or of `to` or `dtype`.
_FOLLOW_THEIR_INPUTS = {
    *SHAPE_RULES,
    *("Constant", "Einsum", "Gemm", "LpNormalization", "Pad", "ReduceL2", "ReduceProd"),
    *("ScatterElements", "ScatterND", "Shape", "Size", "Split", "Xor"),
}
_LARGEST_STORED = 2**14  # Larger matrices stay float16 in the file, and a runtime casts them once.


class WidenFloat16Pass(ir.passes.InPlacePass):
    """Every float16 value of a graph with attention  →  float32, between casts at its ends

    The inputs and the outputs keep their types, and the weights their values. Results lose the
    rounding of the values between, which ONNX Runtime mostly leaves out on a CPU anyway.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        graph = model.graph
        kinds = {kind(node) for node in graph}
        is_half = any(ops.is_op(n, ops.MATMUL) and attribute(n, "dtype") == _HALF for n in graph)
        is_typed = all(value.dtype is not None for value in (*graph.inputs, *graph.outputs))
        if not (is_half and is_typed and "Softmax" in kinds and kinds <= _FOLLOW_THEIR_INPUTS):
            return ir.passes.PassResult(model, modified=False)
        build, nodes = Builder(model), list(graph)
        for y in dict.fromkeys(graph.outputs):
            if y.dtype == _HALF and y.producer() is not None:
                _narrow(build, y)
        for value in dict.fromkeys([*graph.inputs, *graph.initializers.values()]):
            if _HALF in (value.dtype, getattr(value.const_value, "dtype", None)):
                _widen_source(build, value)
        for node in nodes:
            _widen_node(node)
        graph.sort()
        remove_unused(model)
        return ir.passes.PassResult(model, modified=True)


def _narrow(build: Builder, y: ir.Value) -> None:
    """Make a Cast of `y` the output in its place. Other nodes go on reading `y` itself."""
    readers, cast = list(y.uses()), build.op("Cast", y, to=int(_HALF))
    replace_value(y, cast)
    for node, at in [*readers, (cast.producer(), 0)]:
        assert node is not None
        node.replace_input_with(at, y)


def _widen_source(build: Builder, value: ir.Value) -> None:
    tensor, readers = value.const_value, list(value.uses())
    is_small = tensor is not None and (len(tensor.shape) < 2 or tensor.size <= _LARGEST_STORED)
    if tensor is not None and is_small and not value.is_graph_input():
        wide = build.initializer(f"{value.name}/float32", tensor.numpy().astype(np.float32))
    else:
        wide = build.op("Cast", value, to=int(_FLOAT))
        wide.dtype = _FLOAT
    for node, at in readers:
        node.replace_input_with(at, wide)


def _widen_node(node: ir.Node) -> None:
    for name, given in list(node.attributes.items()):
        if name in ("to", "dtype") and given.value == _HALF:
            node.attributes.add(ir.AttrInt64(name, int(_FLOAT)))
        elif given.type == ir.AttributeType.TENSOR and given.value.dtype == _HALF:
            wide = ir.tensor(given.value.numpy().astype(np.float32))
            node.attributes.add(ir.AttrTensor(name, wide))
    for value in node.outputs:
        if value.dtype == _HALF:
            value.type = ir.TensorType(_FLOAT)  # Another value may share the old one.
            value.const_value = None
