"""Symbolic shapes for a whole graph, and the contents of the small tensors that compute them.

ONNX's own inference loses a size as soon as it passes through Shape, Gather and Concat. The sizes
in `value_info` are not used either: they go stale when people edit a model's inputs.
"""

from collections.abc import Iterable

import numpy as np
import onnx_ir as ir

from goboc.passes.symbolic.content_rules import CONTENT_RULES
from goboc.passes.symbolic.dims import Dim, Shape, symbol
from goboc.passes.symbolic.facts import Facts, UnknownError, kind
from goboc.passes.symbolic.shape_rules import SHAPE_RULES

# Contents are followed only in tensors that could be a shape or a scalar.
MAX_CONTENT = 8


def infer(graph: ir.Graph, trusting: bool = True) -> Facts:
    """What holds for the values of `graph` on every input that it accepts.

    If `trusting`, two more things are taken to hold, which the fused ops check as they run: the
    inputs' sizes of one name are equal, as ONNX defines them to be, and a mask fits its scores.
    """
    facts = Facts()
    for value in graph.inputs:
        if value.shape is not None:
            facts.shapes[value] = _input_shape(value.shape, trusting)
    for value in graph.initializers.values():
        _add_constant(facts, value)
    scores: set[ir.Value] = set()
    for node in graph:
        if node.outputs and not _add_constant(facts, node.outputs[0]):
            _add_node(facts, node)
            if trusting:
                _fit_to_scores(facts, node, scores)
    return facts


def _fit_to_scores(facts: Facts, node: ir.Node, scores: set[ir.Value]) -> None:
    """Keep the free sizes of attention scores through a mask, whose own may have other names."""
    output = node.outputs[0]
    if len(shape := facts.shapes.get(output, ())) != 4:
        return
    if kind(node) == "MatMul":
        scores.add(output)
    elif (
        kind(node) in ("Add", "Div", "Mul", "Where") and len(found := scores & {*node.inputs}) == 1
    ):
        sizes = zip(facts.shapes[found.pop()], shape, strict=True)
        facts.shapes[output] = tuple(both if own == 1 else own for own, both in sizes)
        scores.add(output)


def _input_shape(shape: ir.Shape, trust_names: bool) -> Shape:
    """A name on two axes of one input is taken for a placeholder."""
    names = [dim.value for dim in shape if isinstance(dim, ir.SymbolicDim) and trust_names]
    return tuple(_input_dim(dim, names) for dim in shape)


def _input_dim(dim: int | ir.SymbolicDim, names: Iterable[str | None]) -> Dim:
    if isinstance(dim, int):
        return dim if dim > 0 else symbol()
    named = dim.value not in ("", "?") and list(names).count(dim.value) == 1
    return symbol(dim.value if named else None)


def _add_constant(facts: Facts, value: ir.Value) -> bool:
    if value.is_graph_input() or (tensor := ir.convenience.get_const_tensor(value)) is None:
        return False
    facts.shapes[value] = tuple(tensor.shape.numpy())
    if tensor.size <= MAX_CONTENT and tensor.dtype != ir.DataType.STRING:
        facts.contents[value] = tensor.numpy()
    return True


def _add_node(facts: Facts, node: ir.Node) -> None:
    output = node.outputs[0]
    # A malformed node breaks a rule in one of these ways, and then nothing is known after it.
    failures = UnknownError, ArithmeticError, LookupError, TypeError, ValueError
    if content_rule := CONTENT_RULES.get(kind(node)):
        try:
            with np.errstate(all="raise"):
                content = _settle(content_rule(facts, node))
            if content.size <= MAX_CONTENT:
                facts.contents[output], facts.shapes[output] = content, content.shape
                return
        except failures:
            pass
    try:
        facts.shapes[output] = SHAPE_RULES[kind(node)](facts, node)
    except failures:
        for value in node.outputs:
            if value.shape is not None:
                facts.shapes[value] = tuple(symbol() for _ in value.shape)


def _settle(content: object) -> np.ndarray:
    """An array of objects that holds no symbol becomes one of int64."""
    array = np.asarray(content)
    if array.dtype == object and all(isinstance(item, int) for item in array.flat):
        return array.astype(np.int64)
    return array
