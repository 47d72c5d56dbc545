"""Recognise a linear layer, and the small things around one, from their result.

Each function raises `UnknownError` if the value is not computed that way.
"""

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import onnx_ir as ir

from goboc.core import ops
from goboc.core.graphs import optional_input
from goboc.passes.constants import trace_constant
from goboc.passes.symbolic.dims import Dim
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    because,
    kind,
    operand,
    require,
)
from goboc.passes.symbolic.shape_rules import blob_header

GOBO_MATMUL = f"{ops.DOMAIN}.{ops.MATMUL}"
CUTS = ("Slice", "Split", "Gather")
FLOAT_WEIGHT = "one of its weights stayed float"
_PANEL = 32  # The kernel computes a weight's outputs in runs of this many.
_ENDS = ("MatMul", "Gemm", "Shape")

Choice = TypeVar("Choice")
Match = TypeVar("Match")


@dataclass(frozen=True)
class Linear:
    """x · Wᵀ + bias in float32. `matmul` is the GoboMatMul's output."""

    x: ir.Value
    blob: ir.Value
    bias: ir.Value | None
    rows: int
    columns: int
    matmul: ir.Value

    def operands(self, suffix: str) -> dict[str, ir.Value | None]:
        return {f"w{suffix}": self.blob, f"b{suffix}": self.bias}


@dataclass(frozen=True)
class Cut:
    """The `places` along one axis of `source`, which has `size` there."""

    source: ir.Value
    axis: int
    size: int
    places: range
    keeps_axis: bool = True


def first_match(match: Callable[[Choice], Match], choices: Iterable[Choice]) -> Match:
    reason = ""
    for choice in choices:
        try:
            return match(choice)
        except UnknownError as error:
            reason = reason or str(error)
    raise UnknownError(reason)


def made_by(value: ir.Value, *kinds: str) -> ir.Node:
    """The node that computes `value` as its first output."""
    node = value.producer()
    if node is None or kind(node) not in kinds or value.index() != 0:
        raise UnknownError
    return node


def pair(value: ir.Value, op_type: str) -> tuple[ir.Value, ir.Value]:
    node = made_by(value, op_type)
    return operand(node, 0), operand(node, 1)


def either_order(value: ir.Value, op_type: str) -> list[tuple[ir.Value, ir.Value]]:
    a, b = pair(value, op_type)
    return [(a, b), (b, a)]


def stored_vector(value: ir.Value) -> int:
    """Require a stored vector of floats, and give its length."""
    tensor = None if value.is_graph_input() else ir.convenience.get_const_tensor(value)
    if tensor is None or tensor.dtype != ir.DataType.FLOAT or len(tensor.shape) != 1:
        raise UnknownError
    return tensor.size


def linear(facts: Facts, value: ir.Value) -> Linear:
    if kind(value.producer()) == "Add":
        return first_match(lambda terms: _biased(facts, *terms), either_order(value, "Add"))
    return _matmul(facts, value)


def _matmul(facts: Facts, value: ir.Value) -> Linear:
    if (node := value.producer()) and kind(node) in ("MatMul", "Gemm"):
        require(not any(map(trace_constant, node.inputs[:2])), FLOAT_WEIGHT)
    node = made_by(value, GOBO_MATMUL)
    require(attribute(node, "dtype") == ir.DataType.FLOAT, "it computes in float16")
    require(not ops.is_transposed(node), "a tied weight is read the other way round")
    header, bias = blob_header(operand(node, 1)), optional_input(node, 2)
    require(bias is None or stored_vector(bias) == header.rows)
    return Linear(operand(node, 0), operand(node, 1), bias, header.rows, header.columns, value)


def _biased(facts: Facts, value: ir.Value, bias: ir.Value) -> Linear:
    layer = _matmul(facts, value)
    require(layer.bias is None)
    with because("a bias is not a stored vector"):
        require(stored_vector(bias) == layer.rows)
    return replace(layer, bias=bias)


def scaled(facts: Facts, value: ir.Value) -> tuple[ir.Value, float]:
    """The value and the constant whose product `value` is."""
    node = made_by(value, "Mul", "Div")
    choices = either_order(value, "Mul") if node.op_type == "Mul" else [pair(value, "Div")]
    for x, other in choices:
        if (number := facts.scalar(other)) and math.isfinite(number):
            return x, number if node.op_type == "Mul" else 1 / number
    raise UnknownError


def plus_constant(facts: Facts, value: ir.Value) -> tuple[ir.Value, float]:
    for x, other in either_order(value, "Add"):
        if (number := facts.scalar(other)) is not None:
            return x, number
    raise UnknownError


def cut(facts: Facts, value: ir.Value) -> Cut:
    """Read a Slice, a Split or the Gather of one place, along an axis of fixed size."""
    node = value.producer()
    if node is None or kind(node) not in CUTS:
        raise UnknownError
    shape = facts.shape(source := operand(node, 0))
    slices = facts.slices(node) if node.op_type == "Slice" else []
    require(shape and len(slices) <= 1)
    axis = (slices[0][0] if slices else attribute(node, "axis", 0)) % len(shape)
    if not isinstance(size := shape[axis], int):
        raise UnknownError
    if node.op_type == "Gather":
        index = facts.constant(operand(node, 1))
        require(index.shape in ((), (1,)) and -size <= index.item() < size)
        start = index.item() % size
        return Cut(source, axis, size, range(start, start + 1), keeps_axis=index.ndim == 1)
    if slices:
        start, stop, step = _fixed(slices[0][1:])
        require(step > 0)
        return Cut(source, axis, size, range(size)[start:stop:step])
    *earlier, own = _fixed(facts.shape(y)[axis] for y in node.outputs[: (value.index() or 0) + 1])
    return Cut(source, axis, size, range(sum(earlier), sum(earlier) + own))


def _fixed(dims: Iterable[Dim]) -> list[int]:
    numbers = list(dims)
    require(all(isinstance(dim, int) for dim in numbers))
    return cast(list[int], numbers)


def linear_part(facts: Facts, value: ir.Value) -> tuple[Linear, range]:
    """A linear layer, and those of its outputs that `value` holds."""
    if kind(value.producer()) not in CUTS:
        return (layer := linear(facts, value)), range(layer.rows)
    part = cut(facts, value)
    require(part.axis == len(facts.shape(part.source)) - 1 and part.keeps_axis)
    require(part.places.step == 1)
    return linear(facts, part.source), part.places


def require_whole_panels(*widths: int) -> None:
    reason = f"the parts of a packed weight are not multiples of {_PANEL} wide"
    require(all(width % _PANEL == 0 for width in widths), reason)


def follows(value: ir.Value, kinds: Container[str], depth: int) -> list[ir.Node]:
    """The nearest nodes of these kinds from whose numbers `value` is computed, in that order.

    The search ends at any matmul, and after `depth` nodes in a row.
    """
    found, level, seen = [], [value.producer()], set[ir.Node | None]([None])
    for _ in range(depth):
        nodes = [node for node in dict.fromkeys(level) if node and node not in seen]
        seen.update(nodes)
        found += [node for node in nodes if kind(node) in kinds]
        passed = [node for node in nodes if node.domain != ops.DOMAIN and kind(node) not in _ENDS]
        level = [x.producer() for node in passed if node not in found for x in node.inputs if x]
    return found
