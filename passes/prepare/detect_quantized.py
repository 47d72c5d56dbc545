"""Refuse a model whose weights are no longer the float ones."""

import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import ModelError
from goboc.core.graphs import all_nodes, optional_input
from goboc.passes.constants import trace_constant

_INTEGER_MATMULS = {
    "ConvInteger",
    "DynamicQuantizeMatMul",
    "GatherBlockQuantized",
    "MatMulBnb4",
    "MatMulFpQ4",
    "MatMulInteger",
    "MatMulIntegerToFloat",
    "MatMulNBits",
    "QAttention",
    "QEmbedLayerNormalization",
    "QGemm",
    "QLinearConv",
    "QLinearMatMul",
}


def require_float_model(model: ir.Model) -> None:
    for node in all_nodes(model):
        if node.domain == ops.DOMAIN:
            raise ModelError(
                "the model is already quantized: goboc compiled it; "
                "to use other options, compile the float model again"
            )
        if _is_quantized(node):
            raise ModelError(
                f"the model is already quantized: it has {node.op_type} nodes; "
                "compile the float model that it was made from"
            )


def _is_quantized(node: ir.Node) -> bool:
    if node.domain not in ("", "com.microsoft"):
        return False
    if node.op_type in ("QuantizeLinear", "DequantizeLinear"):  # Of a weight, not an activation.
        constant = trace_constant(optional_input(node, 0))
        return constant is not None and len(constant.shape) > 1
    return node.op_type in _INTEGER_MATMULS
