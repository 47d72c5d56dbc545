"""Find the layers of a compiled model that did not fuse, and ask the passes why."""

from collections.abc import Iterator
from dataclasses import dataclass

import onnx_ir as ir

from goboc.core import ops
from goboc.core.ops.inlining import inline_encoder
from goboc.passes.constants import trace_constant
from goboc.passes.fusion import unify
from goboc.passes.fusion.fuse_attention import is_scores, match_attention
from goboc.passes.fusion.fuse_dense import match_feed_forward
from goboc.passes.fusion.patterns import FLOAT_WEIGHT, GOBO_MATMUL, follows
from goboc.passes.symbolic.facts import Facts, UnknownError, kind, operand, require
from goboc.passes.symbolic.shape_rules import blob_header
from goboc.passes.symbolic.shapes import infer

_ATTENTION, _FEED_FORWARD = "attention", "feed-forward"
_LINEAR = (GOBO_MATMUL, "MatMul", "Gemm")
_NEAR_ACTIVATION, _NEAR_SCORES = 10, 24  # The most nodes from a layer to its first weight.
# An activation has none of these, and the way from one block to the next has one.
_NORMS = ("LayerNormalization", "RMSNormalization", "ReduceMean", "Softmax", "Transpose")


@dataclass(frozen=True)
class UnfusedLayer:
    """A layer that runs as separate nodes: correctly, and slower.

    Attributes:
        name: that of its first weight.
        kind: "attention" or "feed-forward".
        reason: the first that fusion met.
    """

    name: str
    kind: str
    reason: str


def find_unfused(model: ir.Model) -> tuple[UnfusedLayer, ...]:
    if not any(_layers(model.graph)):
        return ()
    unify(model := inline_encoder(model.clone()))
    facts = infer(model.graph)
    return tuple(
        UnfusedLayer(name, layer, _reason(model, facts, layer, node))
        for name, layer, node in _layers(model.graph)
    )


def _reason(model: ir.Model, facts: Facts, layer: str, node: ir.Node) -> str:
    try:
        require(node.graph is model.graph, "it is inside If, Loop or Scan")
        if layer == _ATTENTION:
            match_attention(facts, node, model.opset_imports[""])
        else:
            require(kind(node) == GOBO_MATMUL, FLOAT_WEIGHT)
            match_feed_forward(facts, node)
    except UnknownError as error:
        return str(error) or "its sizes or biases are not what the fused op takes"
    return "the model was compiled without fusion, or by an older goboc"


def _layers(graph: ir.Graph) -> Iterator[tuple[str, str, ir.Node]]:
    """The name and the kind of each, and the node where its match starts."""
    for node in graph.all_nodes():
        if not node.inputs or (x := node.inputs[0]) is None:
            continue
        if kind(node) == "Softmax" and is_scores(x):
            queries = operand(follows(x, ["MatMul"], _NEAR_SCORES)[0], 0)
            weights = filter(None, map(_weight, follows(queries, _LINEAR, _NEAR_SCORES)))
            yield next((name for name, _, _ in weights), node.name or ""), _ATTENTION, node
        elif kind(node) in _LINEAR and (last := _weight(node)):
            earlier = follows(x, (*_LINEAR, *_NORMS), _NEAR_ACTIVATION)
            first = _weight(earlier[0]) if earlier else None
            # It widens, and comes back to its width.
            if first and all(map(_weight, earlier)) and last[2] == first[1] < first[2]:
                yield first[0], _FEED_FORWARD, node


def _weight(node: ir.Node) -> tuple[str, int, int] | None:
    """The name of a linear layer's weight, and its numbers of inputs and outputs."""
    if kind(node) not in _LINEAR or len(node.inputs) < 2 or (weight := node.inputs[1]) is None:
        return None
    if kind(node) == GOBO_MATMUL:
        if weight.const_value is None:
            return None
        header = blob_header(weight)
        name, sizes, turned = weight.name, (header.columns, header.rows), ops.is_transposed(node)
    elif (constant := trace_constant(weight)) and len(constant.shape) == 2:
        name, sizes = constant.sources[0].name, (constant.shape[0], constant.shape[1])
        turned = bool(node.attributes.get_int("transB", 0))
    else:
        return None
    return name or "", sizes[turned], sizes[not turned]
