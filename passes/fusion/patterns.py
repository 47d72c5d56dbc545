"""Recognise a linear layer, GELU and LayerNorm from their result, however they were exported.

Each function raises `UnknownError` if the value is not computed that way.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import onnx_ir as ir

from goboc.core import ops
from goboc.core.graphs import optional_input
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    kind,
    operand,
    operands,
    require,
)
from goboc.passes.symbolic.shape_rules import blob_header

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


@dataclass(frozen=True)
class Norm:
    """LayerNorm over the last axis of `x`."""

    x: ir.Value
    gamma: ir.Value
    beta: ir.Value | None
    epsilon: float


def first_match(match: Callable[[Choice], Match], choices: Iterable[Choice]) -> Match:
    for choice in choices:
        try:
            return match(choice)
        except UnknownError:
            continue
    raise UnknownError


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


def require_vector(facts: Facts, value: ir.Value | None, length: int) -> None:
    """Require that `value` is absent, or a stored vector of `length` floats."""
    if value is not None:
        tensor = None if value.is_graph_input() else ir.convenience.get_const_tensor(value)
        require(tensor is not None and tensor.dtype == ir.DataType.FLOAT)
        require(facts.shapes.get(value) == (length,))


def linear(facts: Facts, value: ir.Value) -> Linear:
    if kind(value.producer()) == "Add":
        return first_match(lambda terms: _biased(facts, *terms), either_order(value, "Add"))
    return _matmul(facts, value)


def _matmul(facts: Facts, value: ir.Value) -> Linear:
    node = made_by(value, f"{ops.DOMAIN}.{ops.MATMUL}")
    require(attribute(node, "dtype") == ir.DataType.FLOAT and not ops.is_transposed(node))
    header, bias = blob_header(operand(node, 1)), optional_input(node, 2)
    require_vector(facts, bias, header.rows)
    return Linear(operand(node, 0), operand(node, 1), bias, header.rows, header.columns, value)


def _biased(facts: Facts, value: ir.Value, bias: ir.Value) -> Linear:
    layer = _matmul(facts, value)
    require(layer.bias is None)
    require_vector(facts, bias, layer.rows)
    return replace(layer, bias=bias)


def scaled(facts: Facts, value: ir.Value) -> tuple[ir.Value, float]:
    """The value and the constant whose product `value` is."""
    node = made_by(value, "Mul", "Div")
    choices = either_order(value, "Mul") if node.op_type == "Mul" else [pair(value, "Div")]
    for x, other in choices:
        if (number := facts.scalar(other)) and math.isfinite(number):
            return x, number if node.op_type == "Mul" else 1 / number
    raise UnknownError


def _plus_constant(facts: Facts, value: ir.Value) -> tuple[ir.Value, float]:
    for x, other in either_order(value, "Add"):
        if (number := facts.scalar(other)) is not None:
            return x, number
    raise UnknownError


def gelu(facts: Facts, value: ir.Value) -> ir.Value:
    """The h of h · (erf(h / √2) + 1) / 2, whose three factors may come in any order."""
    if kind(value.producer()) == "Gelu":
        node = made_by(value, "Gelu")
        require(attribute(node, "approximate", "none") == "none")
        return operand(node, 0)
    factors, number = _factors(facts, value, depth=2)
    require(len(factors) == 2 and number == 0.5)
    return first_match(lambda order: _gated(facts, *order), [factors, factors[::-1]])


def _factors(facts: Facts, value: ir.Value, depth: int) -> tuple[list[ir.Value], float]:
    """The tensors and the constant whose product `value` is."""
    if depth == 0 or kind(value.producer()) not in ("Mul", "Div"):
        return [value], 1
    try:
        x, number = scaled(facts, value)
    except UnknownError:
        (left, a), (right, b) = (_factors(facts, x, depth - 1) for x in pair(value, "Mul"))
        return left + right, a * b
    factors, inner = _factors(facts, x, depth - 1)
    return factors, number * inner


def _gated(facts: Facts, hidden: ir.Value, gate: ir.Value) -> ir.Value:
    erf, one = _plus_constant(facts, gate)
    x, number = scaled(facts, operand(made_by(erf, "Erf"), 0))
    require(x is hidden and one == 1 and math.isclose(number, 0.5**0.5, rel_tol=1e-6))
    return hidden


def layer_norm(facts: Facts, value: ir.Value) -> Norm:
    node = made_by(value, "LayerNormalization", "Add")
    if node.op_type == "Add":
        return first_match(lambda terms: _shifted(facts, *terms), either_order(value, "Add"))
    x, gamma = pair(value, "LayerNormalization")
    require(_is_last_axis(facts, x, [attribute(node, "axis", -1)]))
    require(attribute(node, "stash_type", 1) == ir.DataType.FLOAT)
    require(not any(other.uses() or other.is_graph_output() for other in node.outputs[1:]))
    return Norm(x, gamma, optional_input(node, 2), attribute(node, "epsilon", 1e-5))


def _shifted(facts: Facts, stretched: ir.Value, beta: ir.Value) -> Norm:
    def match(factors: tuple[ir.Value, ir.Value]) -> Norm:
        x, epsilon = _normalized(facts, factors[0])
        return Norm(x, factors[1], beta, epsilon)

    return first_match(match, either_order(stretched, "Mul"))


def _normalized(facts: Facts, value: ir.Value) -> tuple[ir.Value, float]:
    """The x and ε of (x - mean(x)) / sqrt(mean((x - mean(x))²) + ε)."""
    centred, deviation = pair(value, "Div")
    variance, epsilon = _plus_constant(facts, operand(made_by(deviation, "Sqrt"), 0))
    square = made_by(_averaged(facts, variance), "Pow", "Mul")
    base, other = operands(square)
    require(facts.scalar(other) == 2 if square.op_type == "Pow" else other is base)
    x = _centred(facts, centred)
    require(_centred(facts, base) is x)
    return x, epsilon


def _centred(facts: Facts, value: ir.Value) -> ir.Value:
    x, mean = pair(value, "Sub")
    require(_averaged(facts, mean) is x)
    return x


def _averaged(facts: Facts, value: ir.Value) -> ir.Value:
    node = made_by(value, "ReduceMean")
    x = operand(node, 0)
    require(attribute(node, "keepdims", 1) and _is_last_axis(facts, x, facts.axes(node)))
    return x


def _is_last_axis(facts: Facts, x: ir.Value, axes: list[int]) -> bool:
    return axes == [-1] or axes == [len(facts.shape(x)) - 1]
