"""Fuse two linear layers and the GELU between them."""

import onnx_ir as ir

from goboc.core import ops
from goboc.passes.fusion.editing import Editor, require_private
from goboc.passes.fusion.patterns import first_match, gelu, linear
from goboc.passes.fusion.rewrite import RewritePass
from goboc.passes.symbolic.facts import Facts, operand, require


class FuseFeedForwardPass(RewritePass):
    """gelu(x · W1ᵀ + b1) · W2ᵀ + b2  →  GoboFeedForward"""

    anchors = (f"{ops.DOMAIN}.{ops.MATMUL}",)

    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
        first = linear(facts, gelu(facts, operand(node, 0)))
        (product,) = node.outputs
        # If the bias is a node of its own, it is the product's only user.
        ends = [user.outputs[0] for user in product.consumers() if len(product.uses()) == 1]

        def fuse(end: ir.Value) -> None:
            second = linear(facts, end)
            require(second.product is product and second.columns == first.rows)
            require_private([first.product], end, [])
            inputs = [first.x, first.blob, editor.vector(first.bias, first.rows)]
            inputs += [second.blob, editor.vector(second.bias, second.rows)]
            editor.fuse(facts, end, ops.FEED_FORWARD, inputs)

        first_match(fuse, [*ends, product])
