"""An encoder's attention as ONNX Runtime's QAttention, which the runtime never fuses by itself.

It takes the place of 15 small nodes, which cost a tenth of a small model's time on short inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.backends.onnx.packed_levels import Int8Matrix
from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.graphs import required_input
from goboc.core.ops.encoder import Encoder
from goboc.core.ops.fused import ATTENTION
from goboc.core.ops.inlining import inline_encoder

DOMAIN = "com.microsoft"
_LOWEST = float(np.finfo(np.float32).min)


@dataclass(frozen=True)
class Attention:
    """A GoboAttention whose mask is one value for each key, either 0 or `fill`.

    Inlining and lowering replace the values that it reads and gives, and keep their names.
    """

    input_name: str
    output_name: str
    blobs: Sequence[ir.Value]
    biases: Sequence[ir.Value]
    mask: ir.Value
    fill: float
    heads: int
    scale: float


def open_encoder(model: ir.Model) -> list[Attention]:
    """Replace the model's GoboEncoder by its steps, and return those that are attention."""
    encoder = next((node for node in model.graph if ops.is_op(node, ops.ENCODER)), None)
    if encoder is None:
        return []
    fill, others = Encoder.of(encoder).mask_fill, set(model.graph)
    return [
        Attention(
            str(required_input(node, 0).name),
            str(node.outputs[0].name),
            [required_input(node, at) for at in (1, 2, 3)],
            [required_input(node, at) for at in (4, 5, 6)],
            required_input(node, 7),
            # With -inf, an example that is all padding would give NaN, and so spoil the next scale.
            max(fill, _LOWEST),
            node.attributes.get_int("heads", 0),
            node.attributes.get_float("scale", 0),
        )
        for node in inline_encoder(model).graph
        if ops.is_op(node, ATTENTION) and node not in others
    ]


def key_mask(build: Builder, additive: ir.Value) -> ir.Value:
    """int32 [batch, tokens], 1 for a real key, from what is added to the scores."""
    real = build.op("Equal", build.op("Flatten", additive), build.scalar(0, ir.DataType.FLOAT))
    return build.cast(real, ir.DataType.BOOL, ir.DataType.INT32)


def fused(
    build: Builder,
    attention: Attention,
    quantized: Sequence[ir.Value],
    weights: Sequence[Int8Matrix],
    mask: ir.Value,
) -> ir.Value:
    """`quantized` are the outputs of DynamicQuantizeLinear."""
    levels, scale, zero = quantized
    return build.op(
        "QAttention",
        levels,
        build.op("Concat", *(weight.levels for weight in weights), axis=1),
        build.op("Concat", *attention.biases, axis=0),
        scale,
        build.op("Concat", *(weight.scales for weight in weights), axis=0),
        mask,
        zero,
        domain=DOMAIN,
        num_heads=attention.heads,
        scale=attention.scale,
        mask_filter_value=attention.fill,
    )
