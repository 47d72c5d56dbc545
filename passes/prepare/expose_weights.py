"""Bring two more kinds of weight to a MatMul or a Gather, for presets and budgets to compress.

A plain compile leaves them float, as GOBO does.
"""

import math

import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.graphs import is_standard, optional_input, required_input
from goboc.passes.constants import Constant, trace_constant
from goboc.passes.weights.weight import MIN_ELEMENTS


class PatchConvToMatMulPass(ir.passes.InPlacePass):
    """Conv whose stride is its kernel  →  MatMul of the patches, as in a ViT

    Such windows do not overlap, so a reshape and a transpose put each one's values in a row. Pixels
    that fill no patch are cut off, as Conv ignores them. A kernel of one pixel stays a Conv: those
    lie all through a convolutional network, whose layout the transposes would undo.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        build, modified = Builder(model), False
        for node in list(model.graph.all_nodes()):
            if weight := _patch_weight(node):
                build.before(node).replace([_multiply_patches(build, node, weight.shape)])
                modified = True
        return ir.passes.PassResult(model, modified=modified)


class LookUpNormalizedTablePass(ir.passes.InPlacePass):
    """A stored matrix that only LayerNorm reads  →  Gather of all its rows, then that LayerNorm

    The Gather changes nothing, and makes a table of it. DeBERTa's relative positions are such.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        build = Builder(model)
        tables = list(filter(_is_normalized, model.graph.initializers.values()))
        for table in tables:
            uses = list(table.uses())
            build.before(next(node for node in model.graph if node in table.consumers()))
            assert table.const_value is not None
            rows = build.op("Gather", table, list(range(table.const_value.shape.numpy()[0])))
            for node, operand in uses:
                node.replace_input_with(operand, rows)
        return ir.passes.PassResult(model, modified=bool(tables))


def is_exposable(value: ir.Value) -> bool:
    """Whether one of these passes would make a weight of this stored tensor."""
    return _is_normalized(value) or any(
        operand == 1 and _patch_weight(node) for node, operand in value.uses()
    )


def _patch_weight(node: ir.Node) -> Constant | None:
    weight = trace_constant(optional_input(node, 1)) if is_standard(node, "Conv") else None
    if weight is None or math.prod(weight.shape) < MIN_ELEMENTS:
        return None
    kernel, attributes = weight.shape[2:], node.attributes
    is_patches = (
        math.prod(kernel) > 1
        and tuple(attributes.get_ints("strides", ())) == kernel
        and attributes.get_int("group", 1) == 1
        and attributes.get_string("auto_pad", "NOTSET") in ("NOTSET", "VALID")
        and not any(attributes.get_ints("pads", ()))
        and set(attributes.get_ints("dilations", ())) <= {1}
    )
    return weight if is_patches else None


def _multiply_patches(build: Builder, node: ir.Node, shape: tuple[int, ...]) -> ir.Value:
    x, (outputs, channels, *kernel) = required_input(node, 0), shape
    axes = list(range(len(kernel)))
    sizes = build.op("Shape", x)
    batch = build.op("Gather", sizes, [0])
    grid = build.op("Div", build.op("Gather", sizes, [2 + axis for axis in axes]), kernel)
    x = build.op("Slice", x, [0] * len(axes), build.op("Mul", grid, kernel), [2 + a for a in axes])
    # [batch, channels, patches down, pixels down, patches across, pixels across]
    split = (each for axis in axes for each in (build.op("Gather", grid, [axis]), [kernel[axis]]))
    x = build.reshape(x, batch, [channels], *split)
    x = build.op(
        "Transpose", x, perm=[0, *(2 + 2 * a for a in axes), 1, *(3 + 2 * a for a in axes)]
    )
    x = build.reshape(x, batch, grid, [math.prod(shape[1:])])
    matrix = build.swap_last_axes(build.op("Reshape", required_input(node, 1), [outputs, -1]))
    y = build.op("MatMul", x, matrix, heir=True)
    if (bias := optional_input(node, 2)) is not None:
        y = build.op("Add", y, bias)
    return build.op("Transpose", y, perm=[0, len(axes) + 1, *(1 + axis for axis in axes)])


def _is_normalized(value: ir.Value) -> bool:
    """By the op, or by its formula from before opset 17, which starts with x - mean(x)."""
    tensor, uses = value.const_value, value.uses()
    if tensor is None or len(tensor.shape) != 2 or tensor.size < MIN_ELEMENTS:
        return False
    if value.is_graph_output() or any(at or node.graph is not value.graph for node, at in uses):
        return False
    return {node.op_type for node, _ in uses} in ({"LayerNormalization"}, {"ReduceMean", "Sub"})
