"""Compute each size and mask once: at one token, even a Shape node's dispatch counts."""

from collections.abc import Hashable

import onnx_ir as ir

from goboc.passes.fusion.editing import Editor
from goboc.passes.fusion.rewrite import RewritePass
from goboc.passes.symbolic.facts import Facts, UnknownError, kind, operand, require
from goboc.passes.symbolic.shape_rules import SHAPE_RULES

# Dropout may be random. The ops of other domains are left as they are.
_PURE = {name for name in SHAPE_RULES if "." not in name} - {"Dropout"}
_SIZE_TYPE = ir.DataType.INT64


class ShareWorkPass(RewritePass):
    """Replace a value by an earlier one that is always equal to it."""

    anchors = (*_PURE, "Constant", "Shape")
    # Exports often give one name to sizes that differ, and here that would go unnoticed.
    trusting = False

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        self._first: dict[Hashable, ir.Value] = {}
        return super().call(model)

    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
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
        if _is_size(node):
            return content.shape, tuple(facts.dims(value))
    plain = (ir.AttributeType.INT, ir.AttributeType.INTS, ir.AttributeType.FLOAT)
    if any(attribute.type not in plain for attribute in node.attributes.values()):
        raise UnknownError
    attributes = frozenset((name, str(each.value)) for name, each in node.attributes.items())
    return node.op_type, tuple(node.inputs), attributes


def _is_size(node: ir.Node) -> bool:
    """Whether the node gives int64, as sizes are. The same numbers in int32 are another tensor."""
    return kind(node) == "Shape" or node.outputs[0].dtype == _SIZE_TYPE
