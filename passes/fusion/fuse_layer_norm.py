"""Fuse a residual connection and its LayerNorm into the layer before them."""

import onnx_ir as ir

from goboc.core import ops
from goboc.passes.fusion.editing import Editor, require_private
from goboc.passes.fusion.patterns import (
    either_order,
    first_match,
    layer_norm,
    linear,
    made_by,
    require_vector,
)
from goboc.passes.fusion.rewrite import RewritePass
from goboc.passes.symbolic.facts import Facts, kind, operands, require
from goboc.passes.symbolic.shape_rules import blob_header

_FEED_FORWARD = f"{ops.DOMAIN}.{ops.FEED_FORWARD}"


class FuseLayerNormPass(RewritePass):
    """LayerNorm(x · Wᵀ + bias + residual)  →  GoboLinearNorm
    LayerNorm(GoboFeedForward(x) + x)    →  GoboFeedForwardNorm
    """

    anchors = ("LayerNormalization", "Add")

    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
        end = node.outputs[0]
        norm = layer_norm(facts, end)

        def fuse(terms: tuple[ir.Value, ir.Value]) -> None:
            branch, residual = terms
            if kind(branch.producer()) == _FEED_FORWARD:
                op_type, start = ops.FEED_FORWARD_NORM, branch
                inputs = operands(made_by(branch, _FEED_FORWARD))
                rows = blob_header(inputs[3]).rows
                require(inputs[0] is residual and blob_header(inputs[1]).columns == rows)
            else:
                layer = linear(facts, branch)
                op_type, start, rows = ops.LINEAR_NORM, layer.product, layer.rows
                require(facts.shape(residual) == facts.shape(branch))
            require_vector(facts, norm.gamma, rows)
            require_vector(facts, norm.beta, rows)
            require_private([start], end, [residual])
            if op_type == ops.LINEAR_NORM:
                inputs = [layer.x, layer.blob, editor.vector(layer.bias, rows), residual]
            inputs += [norm.gamma, editor.vector(norm.beta, rows)]
            editor.fuse(facts, end, op_type, inputs, epsilon=float(norm.epsilon))

        first_match(fuse, either_order(norm.x, "Add"))
