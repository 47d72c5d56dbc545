"""Merge an encoder's layers into a few large ops. See docs/fusion.md."""

import onnx_ir as ir

from goboc.passes.fusion.fuse_attention import FuseAttentionPass
from goboc.passes.fusion.fuse_dense import FuseFeedForwardPass, FuseLayerNormPass
from goboc.passes.fusion.fuse_encoder import FuseEncoderPass
from goboc.passes.fusion.simplify import (
    ReadSizesFromInputsPass,
    ShareWorkPass,
    ShortenSizesPass,
    SkipIdentitiesPass,
    UnflattenLinearPass,
)


def fuse(model: ir.Model) -> None:
    """Fuse what provably matches in a model of GoboMatMul nodes, in place."""
    ir.passes.Sequential(
        SkipIdentitiesPass(),
        UnflattenLinearPass(),
        FuseAttentionPass(),
        FuseFeedForwardPass(),
        FuseLayerNormPass(),
        # Only now: a size that layers shared would tie them together, and none would fuse.
        ShareWorkPass(),
        # T5's position bias read its size from K, and can now have it from elsewhere.
        FuseAttentionPass(),
        ShortenSizesPass(),
        ReadSizesFromInputsPass(),
        FuseEncoderPass(),
    )(model)
