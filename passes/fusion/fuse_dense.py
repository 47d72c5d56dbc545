"""Fuse the dense parts of a layer: the feed-forward block, residuals and LayerNorm."""

import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.passes.fusion.patterns import (
    either_order,
    first_match,
    gelu,
    layer_norm,
    linear,
    made_by,
    require_vector,
)
from goboc.passes.fusion.rewrite import RewritePass, or_zeros, replace_with_op, require_private
from goboc.passes.symbolic.facts import Facts, kind, operand, operands, require
from goboc.passes.symbolic.shape_rules import blob_header

_FEED_FORWARD = f"{ops.DOMAIN}.{ops.FEED_FORWARD}"


class FuseFeedForwardPass(RewritePass):
    """gelu(x · W1ᵀ + b1) · W2ᵀ + b2  →  GoboFeedForward

    The op's body is that formula, so it holds for float32 layers with stored biases. Nothing else
    may read a value inside the pattern, or the first matmul would run twice.
    """

    anchors = (f"{ops.DOMAIN}.{ops.MATMUL}",)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        first = linear(facts, gelu(facts, operand(node, 0)))
        (matmul,) = node.outputs
        # If the bias is a node of its own, it is the matmul's only user.
        ends = [user.outputs[0] for user in matmul.consumers() if len(matmul.uses()) == 1]

        def fuse(end: ir.Value) -> None:
            second = linear(facts, end)
            require(second.matmul is matmul and second.columns == first.rows)
            require_private([first.matmul], end, [])
            inputs = [first.x, first.blob, or_zeros(build, first.bias, first.rows)]
            inputs += [second.blob, or_zeros(build, second.bias, second.rows)]
            replace_with_op(build, facts, end, ops.FEED_FORWARD, inputs)

        first_match(fuse, [*ends, matmul])


class FuseLayerNormPass(RewritePass):
    """LayerNorm(x · Wᵀ + bias + residual)  →  GoboLinearNorm
    LayerNorm(GoboFeedForward(x) + x)    →  GoboFeedForwardNorm

    The ops normalize over the last axis and broadcast nothing, so the residual must have the
    branch's shape, and the scale and shift must be stored vectors of its width.
    """

    anchors = ("LayerNormalization", "Add")

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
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
                op_type, start, rows = ops.LINEAR_NORM, layer.matmul, layer.rows
                require(facts.shape(residual) == facts.shape(branch))
            require_vector(facts, norm.gamma, rows)
            require_vector(facts, norm.beta, rows)
            require_private([start], end, [residual])
            if op_type == ops.LINEAR_NORM:
                inputs = [layer.x, layer.blob, or_zeros(build, layer.bias, rows), residual]
            inputs += [norm.gamma, or_zeros(build, norm.beta, rows)]
            replace_with_op(build, facts, end, op_type, inputs, epsilon=float(norm.epsilon))

        first_match(fuse, either_order(norm.x, "Add"))
