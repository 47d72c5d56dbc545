"""Small rewrites that show a layer to fusion, and that thin out the nodes left after it."""

from collections.abc import Hashable

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder, replace_value
from goboc.passes.constants import Constant, trace_constant
from goboc.passes.fusion.patterns import GOBO_MATMUL, cut, follows, made_by, scaled
from goboc.passes.fusion.rewrite import RewritePass, is_attention, replace_with_op
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    kind,
    operand,
    operands,
    require,
)
from goboc.passes.symbolic.shape_rules import SHAPE_RULES

# Dropout may be random. The ops of other domains are left as they are.
_PURE = {name for name in SHAPE_RULES if "." not in name} - {"Dropout"}
_NEAR_LAYER = 16  # The most nodes from a linear layer to a head that is ready.


class SkipIdentitiesPass(RewritePass):
    """Identity(x), Concat(x), x · 1, Cast(x) to its own type  →  x, unless it is a graph's output

    TorchScript stores equal parameters once, behind Identity, and casts wherever the code said so.
    Keys pass through such a Concat when the model was exported with its cache still empty.
    """

    anchors = ("Identity", "Cast", "Concat", "Mul")

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        x, y = operand(node, 0), node.outputs[0]
        require(not y.is_graph_output())
        if node.op_type == "Mul":
            x, factor = scaled(facts, y)
            require(factor == 1 and facts.shape(x) == facts.shape(y))
        require(node.op_type != "Concat" or len(node.inputs) == 1)
        require(node.op_type != "Cast" or x.dtype == attribute(node, "to"))
        y.replace_all_uses_with(x)


class FoldVectorsPass(RewritePass):
    """Store a vector of floats that is computed from stored ones, such as Gemma's 1 + gamma."""

    anchors = ("Add", "Cast", "Slice")

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        (old,) = node.outputs
        require(len(facts.shape(old)) == 1 and not old.is_graph_output())
        if kind(node) == "Slice":
            # Its bounds may be sizes, which only the facts know.
            part = cut(facts, old)
            whole = _stored_floats(part.source)
            vector = whole.read()[np.array(part.places, int)]
        else:
            # A vector that others read too would be stored twice.
            require(all(len(x.uses()) == 1 for x in _stored_floats(old).sources))
            vector = np.array(_stored_floats(old).read())
        old.replace_all_uses_with(build.initializer(f"{old.name}/folded", vector))


def _stored_floats(value: ir.Value) -> Constant:
    constant = trace_constant(value)
    if constant is None or constant.overridable or constant.dtype != ir.DataType.FLOAT:
        raise UnknownError
    return constant


class UnflattenLinearPass(RewritePass):
    """Reshape(GoboMatMul(Reshape(x, [-1, inputs])), [..., outputs])  →  GoboMatMul(x)

    Some exporters flatten a linear layer's input to write it as a Gemm. A matmul treats each row
    alone, so the reshapes cancel if the first keeps the last axis and the second restores the rest.
    """

    anchors = ("Reshape",)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        flat_result, end = operand(node, 0), node.outputs[0]
        matmul = made_by(flat_result, f"{ops.DOMAIN}.{ops.MATMUL}")
        require(len(flat_result.uses()) == 1 and not flat_result.is_graph_output())
        flat, *parameters = operands(matmul)
        x = operand(made_by(flat, "Reshape", "Flatten"), 0)
        before = facts.shape(x)
        require(before and facts.shape(flat)[-1:] == before[-1:])
        require(facts.shape(end) == (*before[:-1], facts.shape(flat_result)[-1]))
        attributes = {name: attribute.value for name, attribute in matmul.attributes.items()}
        replace_with_op(build, facts, end, ops.MATMUL, [x, *parameters], **attributes)


class ShareWorkPass(RewritePass):
    """Replace a value by an earlier one that is always equal to it.

    That is so of a Reshape or Expand to the same shape, of two int64 tensors of the same symbolic
    sizes, and of one deterministic op on the same inputs. Each size and mask is then computed once:
    at one token, even a Shape node's dispatch counts.
    """

    anchors = (*_PURE, "Constant", "Shape")
    # Exports often give one name to sizes that differ, and here that would go unnoticed.
    trusting = False

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        self._first: dict[Hashable, ir.Value] = {}
        return super().call(model)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        require(len(node.outputs) == 1)
        (value,) = node.outputs
        if _moves_nothing(facts, node):
            equal = operand(node, 0)
        else:
            equal = self._first.setdefault(_identity(facts, node), value)
        require(equal is not value and not value.is_graph_output())
        value.replace_all_uses_with(equal)


def _moves_nothing(facts: Facts, node: ir.Node) -> bool:
    if kind(node) not in ("Expand", "Reshape"):
        return False
    shape = facts.shapes.get(node.outputs[0])
    return shape is not None and shape == facts.shapes.get(operand(node, 0))


def _identity(facts: Facts, node: ir.Node) -> Hashable:
    """What two nodes have in common only if they give the same tensor."""
    (value,) = node.outputs
    if (content := facts.contents.get(value)) is not None:
        if kind(node) == "Constant":
            return content.dtype, content.shape, content.tobytes()
        if facts.types[value] == np.int64:  # The same sizes in int32 are another tensor.
            return content.shape, tuple(facts.dims(value))
    plain = (ir.AttributeType.INT, ir.AttributeType.INTS, ir.AttributeType.FLOAT)
    if any(attribute.type not in plain for attribute in node.attributes.values()):
        raise UnknownError
    attributes = frozenset((name, str(each.value)) for name, each in node.attributes.items())
    return node.op_type, tuple(node.inputs), attributes


class ShortenSizesPass(RewritePass):
    """Unsqueeze(Gather(Shape(x), i))  →  Gather(Shape(x), [i])

    Gather's result has the shape of its indexes, so one node does the work of two.
    """

    anchors = ("Unsqueeze",)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        (old,), gather = node.outputs, made_by(operand(node, 0), "Gather")
        shape, index = operand(gather, 0), facts.constant(operand(gather, 1))
        made_by(shape, "Shape")
        require(facts.shape(old) == (1,) and index.ndim == 0)
        require(len(gather.outputs[0].uses()) == 1 and not old.is_graph_output())
        new = build.op("Gather", shape, build.constant(index.reshape(1).astype(np.int64)))
        old.replace_all_uses_with(new)


class ReadSizesBeforeLayerPass(RewritePass):
    """Shape(y)  →  sizes from Shape(x), where y is a linear layer of x, moved about

    A mask or a rotary table that takes its length from Q or K would keep those from fusing.
    """

    anchors = ("Shape",)
    trusting = False

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        if not any(kind(node) == "Softmax" for node in model.graph):
            return ir.passes.PassResult(model, modified=False)
        return super().call(model)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        (old,), layers = node.outputs, follows(operand(node, 0), [GOBO_MATMUL], _NEAR_LAYER)
        require(layers and not old.is_graph_output())
        x, sizes = operand(layers[0], 0), facts.dims(old)
        fixed = [size for size in sizes if isinstance(size, int)]
        known = [*facts.shape(x), *fixed]
        require(sizes and all(size in known for size in sizes))
        both = build.op("Concat", build.op("Shape", x), fixed, axis=0)
        old.replace_all_uses_with(build.op("Gather", both, [known.index(size) for size in sizes]))


class ReadSizesFromInputsPass(RewritePass):
    """Shape(x)  →  Concat(Shape(input), [width]), for x [batch, tokens, width] and such an input

    Then nothing needs all of x just for its sizes, and an encoder need not compute it.
    """

    anchors = ("Shape",)

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        if not any(map(is_attention, model.graph)):
            return ir.passes.PassResult(model, modified=False)
        return super().call(model)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        x, (old,) = operand(node, 0), node.outputs
        require(node.graph and not x.is_graph_input() and len(shape := facts.shape(x)) == 3)
        assert node.graph is not None
        alike = [value for value in node.graph.inputs if facts.shapes.get(value) == shape[:2]]
        if not alike or not isinstance(width := shape[2], int):
            raise UnknownError
        # A mask is the input most likely to be fed smaller than declared, and broadcast.
        source = min(alike, key=lambda value: "mask" in (value.name or ""))
        new = build.op("Concat", build.op("Shape", source), [width], axis=0)
        if node.attributes:
            start, end = attribute(node, "start", 0), attribute(node, "end", 3)
            new = build.op("Slice", new, [start], [end])
        replace_value(old, new)
