"""Fuse the dense parts of a layer: the feed-forward block, residuals and norms.

Each pass adds one part to a general op, and only if nothing else reads a value that this hides.
"""

import contextlib

import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.graphs import optional_input
from goboc.core.ops.fused import DENSE, GENERAL, Fused
from goboc.passes.fusion.activations import activation
from goboc.passes.fusion.norms import NORM_ENDS, norm, whole_norm
from goboc.passes.fusion.patterns import (
    GOBO_MATMUL,
    Linear,
    either_order,
    first_match,
    linear,
    linear_part,
    made_by,
    require_whole_panels,
)
from goboc.passes.fusion.rewrite import RewritePass, replace_with_fused, require_private
from goboc.passes.symbolic.facts import Facts, UnknownError, because, kind, operand, require
from goboc.passes.symbolic.shape_rules import blob_header

_DENSE = f"{ops.DOMAIN}.{DENSE}"


class FuseFeedForwardPass(RewritePass):
    """(activation(x · W1ᵀ + b1) · gate) · W2ᵀ + b2  →  GoboDense

    The gate is optional. It is another linear layer of x, or the other half of the first.
    """

    anchors = (GOBO_MATMUL,)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        replace_with_fused(build, facts, *match_feed_forward(facts, node))


def match_feed_forward(facts: Facts, last: ir.Node) -> tuple[ir.Value, Fused]:
    """The result of the block that ends in this matmul, and the call that gives it."""
    (end,) = last.outputs
    second = linear(facts, end)
    # If the bias is a node of its own, it is the matmul's only user.
    if len(end.uses()) == 1 and optional_input(last, 2) is None:
        with contextlib.suppress(UnknownError):
            total = made_by(end.consumers()[0].outputs[0], "Add").outputs[0]
            require(not end.is_graph_output() and linear(facts, total).matmul is end)
            end, second = total, linear(facts, total)
    with because("its activation is not GELU, quick GELU, SiLU or ReLU, with or without a gate"):
        call, layers, width = _hidden(facts, second.x)
    require(second.columns == width)
    require_private([layer.matmul for layer in layers], end, [])
    return end, call.joined(second.operands("2"))


def _hidden(facts: Facts, value: ir.Value) -> tuple[Fused, list[Linear], int]:
    """The call up to the hidden values, the layers that make them, and their number."""

    def gated(factors: tuple[ir.Value, ir.Value | None]) -> tuple[Fused, list[Linear], int]:
        name, h = activation(facts, factors[0])
        first, places = linear_part(facts, h)
        call = Fused(DENSE, {"x": first.x}, {"activation": name}).joined(first.operands("1"))
        if factors[1] is None:
            require(len(places) == first.rows)
            return call, [first], first.rows
        gate, gate_places = linear_part(facts, factors[1])
        require(gate.x is first.x and len(gate_places) == len(places))
        if len(places) == first.rows == gate.rows:
            return call.joined(gate.operands("g")), [first, gate], first.rows
        require(gate == first and 2 * len(places) == first.rows)
        require({places.start, gate_places.start} == {0, len(places)})
        require_whole_panels(len(places))
        return call.joined({}, gate="first" if places.start else "second"), [first], len(places)

    products = either_order(value, "Mul") if kind(value.producer()) == "Mul" else []
    return first_match(gated, [(value, None), *products])


class FuseResidualPass(RewritePass):
    """branch + residual, or norm(branch) + residual  →  GoboDense

    The branch is a linear layer or a feed-forward block. The op broadcasts nothing, so the
    residual must have the branch's shape.
    """

    anchors = ("Add",)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        end = node.outputs[0]

        def fuse(terms: tuple[ir.Value, ir.Value]) -> None:
            branch, residual = terms
            try:
                call, start = _branch(facts, branch)
            except UnknownError:
                before = norm(facts, branch)
                call, start = _branch(facts, before.x)
                require(before.width == _width(call))
                call = before.joined_to(call, "branch_")
            if residual is not call.operands["x"] or "w1" not in call.operands:
                require(facts.shape(residual) == facts.shape(branch))
            else:
                require(blob_header(call.operands["w1"]).columns == _width(call))
            require_private([start], end, [residual])
            replace_with_fused(build, facts, end, call.joined({"residual": residual}))

        first_match(fuse, either_order(end, "Add"))


def _branch(facts: Facts, value: ir.Value) -> tuple[Fused, ir.Value]:
    if kind(value.producer()) == _DENSE:
        call = Fused.of(made_by(value, _DENSE))
        require("residual" not in call.operands)
        return call, value
    layer = linear(facts, value)
    return Fused(DENSE, {"x": layer.x}, {}).joined(layer.operands("2")), layer.matmul


def _width(call: Fused) -> int:
    return blob_header(call.operands["w2"]).rows


class FuseNormAfterPass(RewritePass):
    """norm(GoboDense(x) with its residual)  →  GoboDense"""

    anchors = NORM_ENDS

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        after = whole_norm(facts, end := node.outputs[0])
        call = Fused.of(made_by(after.x, _DENSE))
        require("residual" in call.operands and "gamma" not in call.operands)
        require(after.width == _width(call))
        require_private([after.x], end, [])
        replace_with_fused(build, facts, end, after.joined_to(call))


class FuseNormBeforePass(RewritePass):
    """A general op of norm(x)  →  that op of x"""

    anchors = tuple(f"{ops.DOMAIN}.{name}" for name in GENERAL)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        call, normalized = Fused.of(node), operand(node, 0)
        before = norm(facts, normalized)
        sizes = [user for user, _ in normalized.uses() if kind(user) == "Shape"]
        require(len(normalized.uses()) == len(sizes) + 1 and not normalized.is_graph_output())
        require(facts.shape(before.x)[-1:] == (before.width,))
        call = before.joined_to(call, "pre_").joined({"x": before.x})
        for user in sizes:
            user.replace_input_with(0, before.x)
        replace_with_fused(build, facts, node.outputs[0], call)
