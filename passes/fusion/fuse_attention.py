"""Fuse attention: the projections, the head split, masks, softmax and the head merge.

The match starts at a Softmax. The logical axes are B (batch), S (queries), T (keys), H (heads of
K and V), G (heads of Q that share one of those) and D (width of a head); any reshapes and
transposes may lie between the matmuls, so long as they put those axes where attention needs them.
"""

import contextlib
import math
from dataclasses import asdict, dataclass, replace

import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.ops.fused import MULTI_HEAD, Fused
from goboc.passes.fusion.distances import write_distances
from goboc.passes.fusion.masks import MaskWriter
from goboc.passes.fusion.patterns import (
    either_order,
    first_match,
    follows,
    pair,
    require_whole_panels,
    scaled,
)
from goboc.passes.fusion.projections import Projection, only_moves
from goboc.passes.fusion.relative_positions import RelativePositions
from goboc.passes.fusion.rewrite import RewritePass, replace_with_fused, require_private
from goboc.passes.fusion.rotary import Rotation
from goboc.passes.fusion.score_terms import OTHER_POSITIONS, Terms
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    because,
    kind,
    operand,
    require,
)
from goboc.passes.symbolic.layouts import Layout

_MAX_MASKS = 4
_NEAR = 12  # The most nodes from the product of Q and K to its softmax.
_MISPLACED = "its sizes do not show that it splits and merges heads in the usual way"


class FuseAttentionPass(RewritePass):
    """softmax(scale · Q Kᵀ + mask) · V over heads  →  GoboMultiHeadAttention

    Valid when the layouts prove that the axes are where the op has them, the softmax runs over the
    keys, no mask enlarges the scores, and nothing else reads a value inside the pattern.
    """

    anchors = ("Softmax",)

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        self._masks = MaskWriter()
        return super().call(model)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        end, call, scores = match_attention(facts, node, build.opset)
        masks, window = scores.terms.masks_and_window()
        call = call.joined({"mask": self._masks.total(build, masks)})
        call = call.joined({}, **asdict(window)) if window else call
        if turn := scores.rotation:
            tables = {"cos": turn.cos.write(build), "sin": turn.sin.write(build)}
            call = call.joined(tables, rotary=turn.layout)
        if bias := scores.terms.bias:
            distances = write_distances(build, facts, call.operands["x"])
            call = call.joined({"distances": bias.write(build, distances)})
        if positions := scores.terms.positions:
            distances = write_distances(build, facts, call.operands["x"])
            call = call.joined(positions.write(build, distances))
        replace_with_fused(build, facts, end, call)


@dataclass(frozen=True)
class Scores:
    query: Projection
    key: Projection
    rotation: Rotation | None
    scale: float
    layout: Layout
    terms: Terms


def match_attention(facts: Facts, softmax: ir.Node, opset: int) -> tuple[ir.Value, Fused, Scores]:
    """Its result, the call without the operands that must be written first, and their sources."""
    with because(_MISPLACED):
        scores = _scores(facts, operand(softmax, 0), _MAX_MASKS)
        axis = attribute(softmax, "axis", -1 if opset >= 13 else 1)
        require(axis in (-1, len(scores.layout.axes) - 1), "its softmax is not over the keys")
        scores.layout.matrices("S", "T")
        mixing, probabilities, nan_to_zero = _to_matmul(facts, softmax.outputs[0], scores.layout)
        value = Projection.of(facts, operand(mixing, 1))
        layout, turn = value.placed(facts, "B T HD", probabilities)
        require(
            value.scale == 1 and not value.norm and not turn, "V is scaled, normalized or turned"
        )
        stack = probabilities.matrices("S", "T")
        _require_stack(layout.matrices("T", "D"), stack)
        end = _merged(facts, mixing.outputs[0], probabilities.stacked(stack, "S", "D"))
    sizes = scores.layout.sizes
    call = _projected(scores.query, scores.key, value).joined(
        {},
        heads=len(scores.query.outputs) // _fixed(sizes["D"]),
        kv_heads=sizes["H"],
        depth=sizes["D"],
        scale=scores.scale,
        nan_to_zero=int(nan_to_zero),
    )
    for prefix, each in ("q_", scores.query), ("k_", scores.key):
        call = each.norm.joined_to(call, prefix) if each.norm else call
    kept = scores.terms.sources()
    if scores.rotation:
        require("memory" not in call.operands, "it turns keys that come from another input")
        kept += [scores.rotation.cos.source, scores.rotation.sin.source]
    require_private([each.layer.matmul for each in (scores.query, scores.key, value)], end, kept)
    return end, call, scores


def is_scores(value: ir.Value) -> bool:
    """Whether a softmax of this value looks like attention's."""
    products = follows(value, ["MatMul"], _NEAR)
    return any(not any(x is None or x.is_initializer() for x in node.inputs) for node in products)


def _projected(query: Projection, key: Projection, value: Projection) -> Fused:
    parts = query, key, value
    require(key.layer.x is value.layer.x, "K and V come from different inputs")
    require(len(key.outputs) == len(value.outputs), "the heads of V are not as wide as those of K")
    memory = None if key.layer.x is query.layer.x else key.layer.x
    call = Fused(MULTI_HEAD, {"x": query.layer.x}, {}).joined({"memory": memory})
    if all(len(each.outputs) == each.layer.rows for each in parts):
        for role, each in zip("qkv", parts, strict=True):
            call = call.joined(each.layer.operands(role))
        return call
    in_order = [place for each in parts for place in each.outputs] == [*range(query.layer.rows)]
    require(
        in_order and query.layer == key.layer == value.layer,
        "a packed weight does not hold Q, K and V in that order",
    )
    require_whole_panels(len(query.outputs), len(key.outputs))
    return call.joined(query.layer.operands("qkv"))


def _scores(facts: Facts, value: ir.Value, masks_left: int) -> Scores:
    """Match scale · Q Kᵀ + masks."""
    if (node := value.producer()) is None:
        raise UnknownError
    if kind(node) == "MatMul":
        return _raw_scores(facts, value)
    if kind(node) in ("Add", "Where"):
        require(masks_left, "its masks are scaled, or too many")
        return _masked(facts, node, masks_left - 1)
    if only_moves(node):
        inner = _scores(facts, operand(node, 0), masks_left)
        return replace(inner, layout=inner.layout.after(facts, node))
    with because(f"its scores pass through an op that does not fuse: {node.op_type}"):
        value, factor = scaled(facts, value)
    inner = _scores(facts, value, masks_left=0)
    return replace(inner, scale=inner.scale * factor)


def _raw_scores(facts: Facts, value: ir.Value) -> Scores:
    left, right = pair(value, "MatMul")
    with because("the shapes of its inputs are not declared"):
        depth = facts.shape(left)[-1]
    query, key = Projection.of(facts, left), Projection.of(facts, right)
    shapes = facts.shape(query.layer.x), facts.shape(key.layer.x)
    require(len(shapes[0]) == len(shapes[1]) == 3 and shapes[0][0] == shapes[1][0])
    heads, spare = divmod(len(key.outputs), _fixed(depth))
    require(heads and not spare and len(query.outputs) % len(key.outputs) == 0)
    sizes = {"B": shapes[0][0], "S": shapes[0][1], "T": shapes[1][1], "H": heads, "D": depth}
    sizes["G"] = len(query.outputs) // len(key.outputs)
    queries, turn = query.placed(facts, "B S HGD", Layout((), sizes))
    keys, key_turn = key.placed(facts, "B T HD", queries)
    alike = turn.equals(key_turn) if turn and key_turn else turn is key_turn
    require(alike, "Q and K are not turned by the same positions")
    stack = queries.matrices("S", "D")
    _require_stack(keys.matrices("D", "T"), stack)
    scale = query.scale * key.scale
    require(math.isfinite(scale))
    return Scores(query, key, turn, scale, queries.stacked(stack, "S", "T"), Terms())


def _fixed(depth: object) -> int:
    if not isinstance(depth, int) or depth == 0:
        raise UnknownError
    return depth


def _require_stack(own: tuple[str, ...], of_queries: tuple[str, ...]) -> None:
    """K and V have a copy for each head of a group, or MatMul broadcasts them."""
    require(own in (of_queries, tuple("" if word == "G" else word for word in of_queries)))


def _masked(facts: Facts, node: ir.Node, masks_left: int) -> Scores:
    def added(terms: tuple[ir.Value, ir.Value]) -> Scores:
        require(is_scores(terms[0]))
        is_positions = follows(terms[1], ["GatherElements"], _NEAR) and is_scores(terms[1])
        require(is_positions or not is_scores(terms[1]))
        inner = _scores(facts, terms[0], masks_left)
        if not is_positions:
            return replace(inner, terms=inner.terms.added(facts, terms[1], inner.layout))
        with because(OTHER_POSITIONS):
            require(inner.terms == Terms() and not inner.rotation)
            require(not inner.query.norm and not inner.key.norm)
            layers = inner.query.layer, inner.key.layer
            found = RelativePositions.of(facts, terms[1], *layers, inner.scale, inner.layout)
        return replace(inner, terms=Terms(positions=found))

    if node.op_type == "Add":
        return first_match(added, either_order(node.outputs[0], "Add"))
    condition, *branches = (operand(node, at) for at in range(3))
    where = facts.scalar(branches[0]) is not None
    inner = _scores(facts, branches[where], masks_left)
    terms = inner.terms.filled(facts, condition, branches[not where], where, inner.layout)
    return replace(inner, terms=terms)


def _to_matmul(facts: Facts, value: ir.Value, layout: Layout) -> tuple[ir.Node, Layout, bool]:
    """The MatMul that takes the probabilities, their layout there, and whether NaN became 0."""
    nan_to_zero, other_use = False, "its probabilities are an output, or another node reads them"
    while True:
        users = _users(value)
        if {kind(user) for user in users} == {"IsNaN", "Where"} and len(users) == 2:
            test, where = sorted(users, key=kind)
            require(operand(where, 0) is test.outputs[0] and operand(where, 2) is value)
            require(facts.scalar(operand(where, 1)) == 0)
            value, nan_to_zero = where.outputs[0], True
            continue
        require(len(users) == 1 and operand(users[0], 0) is value, other_use)
        if kind(users[0]) == "MatMul":
            return users[0], layout, nan_to_zero
        require(only_moves(users[0]), other_use)
        value, layout = users[0].outputs[0], layout.after(facts, users[0])


def _merged(facts: Facts, value: ir.Value, layout: Layout) -> ir.Value:
    """The last value after `value` that has the heads merged again."""
    found = [value] if layout.is_("B S HGD") else []
    with contextlib.suppress(UnknownError):
        while len(users := _users(value)) == 1 and only_moves(users[0]):
            value, layout = users[0].outputs[0], layout.after(facts, users[0])
            found += [value] if layout.is_("B S HGD") else []
    require(found)
    return found[-1]


def _users(value: ir.Value) -> list[ir.Node]:
    return [node for node in value.consumers() if kind(node) != "Shape"]
