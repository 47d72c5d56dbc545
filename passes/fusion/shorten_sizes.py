"""Read a size with one node in place of two."""

import numpy as np
import onnx_ir as ir

from goboc.passes.fusion.editing import Editor
from goboc.passes.fusion.patterns import made_by
from goboc.passes.fusion.rewrite import RewritePass
from goboc.passes.symbolic.facts import Facts, operand, require


class ShortenSizesPass(RewritePass):
    """Unsqueeze(Gather(Shape(x), i))  →  Gather(Shape(x), [i])"""

    anchors = ("Unsqueeze",)

    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
        (old,), gather = node.outputs, made_by(operand(node, 0), "Gather")
        shape, index = operand(gather, 0), facts.constant(operand(gather, 1))
        made_by(shape, "Shape")
        require(facts.shape(old) == (1,) and index.ndim == 0)
        require(len(gather.outputs[0].uses()) == 1 and not old.is_graph_output())
        new = editor.add("Gather", shape, editor.constant(index.reshape(1).astype(np.int64)))
        old.replace_all_uses_with(new)
