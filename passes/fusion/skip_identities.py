"""Read values directly: TorchScript stores equal parameters once, behind Identity nodes."""

import onnx_ir as ir

from goboc.passes.fusion.editing import Editor
from goboc.passes.fusion.rewrite import RewritePass
from goboc.passes.symbolic.facts import Facts, operand, require


class SkipIdentitiesPass(RewritePass):
    """Identity(x)  →  x, unless it is one of the graph's outputs."""

    anchors = ("Identity",)

    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
        require(not node.outputs[0].is_graph_output())
        node.outputs[0].replace_all_uses_with(operand(node, 0))
