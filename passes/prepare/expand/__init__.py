"""Take apart the ops that hide a weight's product, or hide a layer from fusion.

Each expansion writes standard nodes and returns the values that stand for the old node's outputs,
or returns None to leave a node alone.
"""

from collections.abc import Callable, Sequence

import onnx_ir as ir

from goboc.passes.builder import Builder
from goboc.passes.prepare.expand import attention, layers, matmuls

_RUNTIME = "com.microsoft"
_EXPANSIONS: dict[
    tuple[str, str], Callable[[Builder, ir.Node], Sequence[ir.Value | None] | None]
] = {
    (_RUNTIME, "Attention"): attention.attention,
    (_RUNTIME, "EmbedLayerNormalization"): layers.embed_layer_norm,
    (_RUNTIME, "SkipLayerNormalization"): layers.skip_layer_norm,
    ("", "LayerNormalization"): layers.early_layer_norm,
    (_RUNTIME, "BiasGelu"): layers.gelu,
    (_RUNTIME, "Gelu"): layers.gelu,
    (_RUNTIME, "FusedMatMul"): matmuls.fused_matmul,
    (_RUNTIME, "FusedGemm"): matmuls.fused_gemm,
    ("", "Einsum"): matmuls.einsum,
}


def is_expandable(node: ir.Node) -> bool:
    """Whether some forms of this node's op can be taken apart."""
    return (node.domain, node.op_type) in _EXPANSIONS


class ExpandOpsPass(ir.passes.InPlacePass):
    def call(self, model: ir.Model) -> ir.passes.PassResult:
        modified = False
        for node in list(filter(is_expandable, model.graph.all_nodes())):
            build = Builder(model, node)
            if outputs := _EXPANSIONS[node.domain, node.op_type](build, node):
                build.replace(outputs)
                modified = True
            else:
                build.abandon()
        return ir.passes.PassResult(model, modified=modified)
