"""Fuse self-attention: three projections, the head split, mask, softmax and the head merge.

The match starts at a Softmax. The logical axes are B (batch), S (queries), T (keys), H (heads)
and D (width of a head); any reshapes and transposes may lie between the matmuls, so long as
they put those axes where attention needs them.
"""

import contextlib
import functools
import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.ops.fused_bodies import MAX_HEADS
from goboc.passes.fusion.masks import Mask, MaskWriter, describe_fill, describe_mask
from goboc.passes.fusion.patterns import Linear, either_order, first_match, linear, pair, scaled
from goboc.passes.fusion.rewrite import RewritePass, or_zeros, replace_with_op, require_private
from goboc.passes.symbolic.dims import Shape, broadcast
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand, require
from goboc.passes.symbolic.layouts import RESHAPES, Layout

# Scores are lost in the rounding of a float32 this low, so adding it is the same as writing it.
_SWALLOWS_SCORES = -1e30
_MAX_MASKS = 4


class FuseAttentionPass(RewritePass):
    """softmax(scale · Q Kᵀ + mask) · V over heads, with Q, K and V from one x  →  GoboAttention

    Valid when the layouts prove that the axes are where the op has them, the softmax runs over the
    keys, no mask enlarges the scores, and nothing else reads a value inside the pattern.
    """

    anchors = ("Softmax",)

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        self._masks = MaskWriter()
        return super().call(model)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        scores = _scores(facts, operand(node, 0), _MAX_MASKS)
        last_axis = len(scores.layout.axes) - 1
        default_axis = -1 if build.opset >= 13 else 1
        require(attribute(node, "axis", default_axis) in (-1, last_axis))
        scores.layout.matrices("S", "T")

        mixing, probabilities, nan_to_zero = _to_matmul(facts, node.outputs[0], scores.layout)
        value = _Projection.of(facts, operand(mixing, 1))
        layers = [scores.query.layer, scores.key.layer, value.layer]
        require(len({(layer.x, layer.rows, layer.columns) for layer in layers}) == 1)
        stack = probabilities.matrices("S", "T")
        require(value.layout(facts, "T", probabilities).matrices("T", "D") == stack)
        require(value.scale == 1)
        end = _merged(facts, mixing.outputs[0], probabilities.stacked(stack, "S", "D"))
        sources = [mask.source for mask in scores.masks if mask.source is not None]
        require_private([layer.matmul for layer in layers], end, sources)

        inputs = [layers[0].x, *(layer.blob for layer in layers)]
        inputs += [or_zeros(build, layer.bias, layer.rows) for layer in layers]
        inputs.append(self._masks.total(build, scores.masks))
        attributes = {"heads": scores.layout.sizes["H"], "scale": scores.scale}
        replace_with_op(
            build, facts, end, ops.ATTENTION, inputs, **attributes, nan_to_zero=int(nan_to_zero)
        )


@dataclass(frozen=True)
class _Projection:
    """A linear layer, then `moves` in order, and a factor applied along the way."""

    layer: Linear
    moves: tuple[ir.Node, ...]
    scale: float

    @classmethod
    def of(cls, facts: Facts, value: ir.Value) -> "_Projection":
        moves: list[ir.Node] = []
        scale = 1.0
        while (node := value.producer()) is not None and kind(node) not in _LINEAR:
            if _only_moves(node):
                value = operand(node, 0)
                moves.insert(0, node)
            else:
                value, factor = scaled(facts, value)
                scale *= factor
        return cls(linear(facts, value), tuple(moves), scale)

    def layout(self, facts: Facts, tokens: str, like: Layout) -> Layout:
        start = Layout.of(f"B {tokens} HD", like.sizes)
        return functools.reduce(lambda layout, node: layout.after(facts, node), self.moves, start)


_LINEAR = ("Add", f"{ops.DOMAIN}.{ops.MATMUL}")


@dataclass(frozen=True)
class _Scores:
    query: _Projection
    key: _Projection
    scale: float
    layout: Layout
    masks: tuple[Mask, ...] = ()


def _only_moves(node: ir.Node) -> bool:
    """Whether the node's output holds its float32 input's numbers, in some order."""
    if kind(node) == "Cast":
        return attribute(node, "to") == ir.DataType.FLOAT
    return kind(node) in (*RESHAPES, "Transpose", "Identity")


def _scores(facts: Facts, value: ir.Value, masks_left: int) -> _Scores:
    """Match scale · Q Kᵀ + masks."""
    if (node := value.producer()) is None:
        raise UnknownError
    if kind(node) == "MatMul":
        return _raw_scores(facts, value)
    if kind(node) in ("Add", "Where"):
        require(masks_left)
        return _masked(facts, node, masks_left - 1)
    if _only_moves(node):
        inner = _scores(facts, operand(node, 0), masks_left)
        layout = inner.layout.after(facts, node)
        return _Scores(inner.query, inner.key, inner.scale, layout, inner.masks)
    value, factor = scaled(facts, value)
    inner = _scores(facts, value, masks_left=0)
    return _Scores(inner.query, inner.key, inner.scale * factor, inner.layout)


def _raw_scores(facts: Facts, value: ir.Value) -> _Scores:
    left, right = pair(value, "MatMul")
    query, key = _Projection.of(facts, left), _Projection.of(facts, right)
    shape, (*_, width) = facts.shape(query.layer.x), facts.shape(left)
    if len(shape) != 3 or not isinstance(width, int) or width == 0 or query.layer.rows % width:
        raise UnknownError
    sizes = {
        "B": shape[0],
        "S": shape[1],
        "T": shape[1],
        "H": query.layer.rows // width,
        "D": width,
    }
    require(query.layer.rows // width <= MAX_HEADS)
    queries = query.layout(facts, "S", Layout((), sizes))
    stack = queries.matrices("S", "D")
    require(key.layout(facts, "T", queries).matrices("D", "T") == stack)
    scale = query.scale * key.scale
    require(math.isfinite(scale))
    return _Scores(query, key, scale, queries.stacked(stack, "S", "T"))


def _masked(facts: Facts, node: ir.Node, masks_left: int) -> _Scores:
    def join(inner: _Scores, mask: Mask, shape: Shape) -> _Scores:
        require(inner.layout.is_("B H S T"))
        _require_fit(facts, mask, shape, inner.layout)
        return _Scores(inner.query, inner.key, inner.scale, inner.layout, (*inner.masks, mask))

    def added(terms: tuple[ir.Value, ir.Value]) -> _Scores:
        inner = _scores(facts, terms[0], masks_left)
        return join(inner, describe_mask(facts, terms[1]), facts.shape(terms[1]))

    if node.op_type == "Add":
        return first_match(added, either_order(node.outputs[0], "Add"))
    condition, fill = operand(node, 0), facts.scalar(operand(node, 1))
    if fill is None or not fill <= _SWALLOWS_SCORES:
        raise UnknownError
    inner = _scores(facts, operand(node, 2), masks_left=0)
    return join(inner, describe_fill(facts, condition, np.float32(fill)), facts.shape(condition))


def _require_fit(facts: Facts, mask: Mask, shape: Shape, scores: Layout) -> None:
    """Require that a mask of `shape` does not enlarge the scores, or that the kernel would notice.

    Two free sizes often differ in name alone, so the sizes of the mask's source pass: should it
    turn out to be larger, the kernel refuses it. Those that Expand adds never reach the kernel.
    """
    require(len(shape) <= 4)
    source = () if mask.source is None else facts.shape(mask.source)
    checked = {place: source[axis] for axis, place in mask.axes}
    for place, name in zip(range(-1, -len(shape) - 1, -1), "TSHB", strict=False):
        size, own = shape[place], scores.sizes[name]
        require(size == 1 or own != 1)
        require(name != "B" or not isinstance(size, int) or size in (1, own))
        # More keys than V has, or other heads, are an error in the float model too.
        if name in "SB":
            known = broadcast((own,), (checked.get(place, 1),))
            require(broadcast(known, (size,)) == known)


def _to_matmul(facts: Facts, value: ir.Value, layout: Layout) -> tuple[ir.Node, Layout, bool]:
    """The MatMul that takes the probabilities, their layout there, and whether NaN became 0."""
    nan_to_zero = False
    while True:
        users = _users(value)
        if {kind(user) for user in users} == {"IsNaN", "Where"} and len(users) == 2:
            test, where = sorted(users, key=kind)
            require(operand(where, 0) is test.outputs[0] and operand(where, 2) is value)
            require(facts.scalar(operand(where, 1)) == 0)
            value, nan_to_zero = where.outputs[0], True
            continue
        require(len(users) == 1 and operand(users[0], 0) is value)
        if kind(users[0]) == "MatMul":
            return users[0], layout, nan_to_zero
        require(_only_moves(users[0]))
        value, layout = users[0].outputs[0], layout.after(facts, users[0])


def _merged(facts: Facts, value: ir.Value, layout: Layout) -> ir.Value:
    """The last value after `value` that has the heads merged again."""
    found = [value] if layout.is_("B S HD") else []
    with contextlib.suppress(UnknownError):
        while len(users := _users(value)) == 1 and _only_moves(users[0]):
            value, layout = users[0].outputs[0], layout.after(facts, users[0])
            found += [value] if layout.is_("B S HD") else []
    require(found)
    return found[-1]


def _users(value: ir.Value) -> list[ir.Node]:
    return [node for node in value.consumers() if kind(node) != "Shape"]
