"""Undo the flattening that some exporters put around a linear layer, to write it as a Gemm."""

import onnx_ir as ir

from goboc.core import ops
from goboc.passes.fusion.editing import Editor
from goboc.passes.fusion.patterns import made_by
from goboc.passes.fusion.rewrite import RewritePass
from goboc.passes.symbolic.facts import Facts, operand, operands, require


class UnflattenLinearPass(RewritePass):
    """Reshape(GoboMatMul(Reshape(x, [-1, inputs])), [..., outputs])  →  GoboMatMul(x)"""

    anchors = ("Reshape",)

    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
        flat_result, end = operand(node, 0), node.outputs[0]
        product = made_by(flat_result, f"{ops.DOMAIN}.{ops.MATMUL}")
        require(len(flat_result.uses()) == 1 and not flat_result.is_graph_output())
        flat, *parameters = operands(product)
        x = operand(made_by(flat, "Reshape", "Flatten"), 0)
        before = facts.shape(x)
        require(before and facts.shape(flat)[-1:] == before[-1:])
        require(facts.shape(end) == (*before[:-1], facts.shape(flat_result)[-1]))
        attributes = {name: attribute.value for name, attribute in product.attributes.items()}
        new = editor.add(ops.MATMUL, x, *parameters, domain=ops.DOMAIN, **attributes)
        new.type = flat_result.type
        editor.succeed(facts, end, new)
