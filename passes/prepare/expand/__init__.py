"""Take apart the ops that hide a weight's matmul, or hide a layer from fusion.

Each expansion writes standard nodes and returns the values that stand for the old node's outputs,
or returns None, before it writes any, to leave a node alone.
"""

from collections.abc import Callable, Sequence

import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.passes.prepare.expand import attention, layers, matmuls, rotary, separate_attention

_RUNTIME = "com.microsoft"
_EXPANSIONS: dict[
    tuple[str, str], Callable[[Builder, ir.Node], Sequence[ir.Value | None] | None]
] = {
    (_RUNTIME, "Attention"): attention.attention,
    (_RUNTIME, "MultiHeadAttention"): separate_attention.multi_head_attention,
    ("", "Attention"): separate_attention.onnx_attention,
    (_RUNTIME, "RotaryEmbedding"): rotary.runtime_rotary,
    ("", "RotaryEmbedding"): rotary.onnx_rotary,
    (_RUNTIME, "EmbedLayerNormalization"): layers.embed_layer_norm,
    (_RUNTIME, "SkipLayerNormalization"): layers.skip_layer_norm,
    ("", "LayerNormalization"): layers.early_layer_norm,
    (_RUNTIME, "SkipSimplifiedLayerNormalization"): layers.skip_layer_norm,
    ("", "SimplifiedLayerNormalization"): layers.simplified_layer_norm,
    (_RUNTIME, "FastGelu"): layers.fast_gelu,
    (_RUNTIME, "QuickGelu"): layers.quick_gelu,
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
    """Writes ONNX's and the runtime's fused ops, and an Einsum of a weight, in plain ops.

    Each expansion follows the runtime's CPU kernel, which the tests compare it with. A node with
    an attribute or an output that its expansion does not cover stays as it is.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        build, modified = Builder(model), False
        for node in list(filter(is_expandable, model.graph.all_nodes())):
            if outputs := _EXPANSIONS[node.domain, node.op_type](build.before(node), node):
                build.replace(outputs)
                modified = True
        return ir.passes.PassResult(model, modified=modified)
