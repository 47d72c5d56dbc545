"""Symbolic shapes for a whole graph, and the contents of the small tensors that compute them.

ONNX's own inference loses a size as soon as it passes through Shape, Gather and Concat. The sizes
in `value_info` are not used either: they go stale when people edit a model's inputs.
"""

from collections.abc import Iterable

import numpy as np
import onnx_ir as ir

from goboc.passes.symbolic.content_rules import CONTENT_RULES
from goboc.passes.symbolic.dims import Dim, Product, Shape, symbol
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand
from goboc.passes.symbolic.shape_rules import SHAPE_RULES, split_shapes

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
        batch, *rest = (both if own == 1 else own for own, both in sizes)
        # A mask for a fixed number of examples does enlarge the scores of a single one.
        facts.shapes[output] = (shape[0] if isinstance(shape[0], int) else batch, *rest)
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
        facts.contents[value], facts.types[value] = tensor.numpy(), tensor.dtype.numpy()
    return True


def _add_node(facts: Facts, node: ir.Node) -> None:
    output = node.outputs[0]
    # A malformed node breaks a rule in one of these ways, and then nothing is known after it.
    failures = UnknownError, ArithmeticError, LookupError, TypeError, ValueError
    if content_rule := CONTENT_RULES.get(kind(node)):
        try:
            with np.errstate(all="raise"):
                content = np.asarray(content_rule(facts, node))
                dtype = _content_type(facts, node, content)
                content = _settle(content, dtype)
            if content.size <= MAX_CONTENT:
                facts.contents[output], facts.shapes[output] = content, content.shape
                facts.types[output] = dtype
                return
        except failures:
            pass
    try:
        if kind(node) == "Split":
            facts.shapes.update(zip(node.outputs, split_shapes(facts, node), strict=True))
        else:
            facts.shapes[output] = SHAPE_RULES[kind(node)](facts, node)
    except failures:
        for value in node.outputs:
            if value.shape is not None:
                facts.shapes[value] = tuple(symbol() for _ in value.shape)


def _content_type(facts: Facts, node: ir.Node, content: np.ndarray) -> np.dtype:
    """ONNX's type for the result. NumPy's is `object` wherever a size took part, and may widen."""
    if kind(node) == "Shape":
        return np.dtype(np.int64)
    if kind(node) == "Cast":
        return ir.DataType(attribute(node, "to")).numpy()
    if kind(node) in ("ConstantOfShape", "Equal"):
        return content.dtype
    return facts.types[operand(node, 1 if kind(node) == "Where" else 0)]


def _settle(content: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Only a content that holds a symbol stays an array of objects."""
    has_symbols = any(isinstance(item, Product) for item in content.flat)
    return content if has_symbols else content.astype(dtype)
