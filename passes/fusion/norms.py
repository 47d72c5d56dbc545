"""Recognise LayerNorm and RMSNorm from their result, however they were exported."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import onnx_ir as ir

from goboc.core.graphs import is_used, optional_input
from goboc.core.ops.fused import Fused
from goboc.passes.fusion.patterns import (
    either_order,
    first_match,
    made_by,
    pair,
    plus_constant,
    stored_vector,
)
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand, require

Kind = Literal["layer", "rms"]
_OPS: dict[str, Kind] = {"LayerNormalization": "layer", "RMSNormalization": "rms"}
NORM_ENDS = (*_OPS, "Add", "Mul")


@dataclass(frozen=True)
class Norm:
    """Over the last axis of `x`, with stored vectors of `width` values."""

    kind: Kind
    x: ir.Value
    gamma: ir.Value
    beta: ir.Value | None
    epsilon: float

    @property
    def width(self) -> int:
        return stored_vector(self.gamma)

    def joined_to(self, call: Fused, prefix: str = "") -> Fused:
        """Give `call` this norm as its operands gamma and beta, with this prefix."""
        form: dict[str, Any] = {"norm": self.kind, "epsilon": float(np.float32(self.epsilon))}
        is_first = not any(name.endswith("gamma") for name in call.operands)
        alike = all(call[name] == value for name, value in form.items())
        require(is_first or alike, "its norms differ in kind or epsilon")
        return call.joined({f"{prefix}gamma": self.gamma, f"{prefix}beta": self.beta}, **form)


def norm(facts: Facts, value: ir.Value) -> Norm:
    node = made_by(value, *NORM_ENDS)
    if node.op_type == "Add":
        return first_match(lambda terms: _shifted(facts, *terms), either_order(value, "Add"))
    if node.op_type == "Mul":
        return first_match(lambda factors: _stretched(facts, *factors), either_order(value, "Mul"))
    x, gamma, beta = operand(node, 0), operand(node, 1), optional_input(node, 2)
    require(_is_last_axis(facts, x, [attribute(node, "axis", -1)]))
    require(attribute(node, "stash_type", 1) == ir.DataType.FLOAT)
    require(not any(map(is_used, node.outputs[1:])))
    width = stored_vector(gamma)
    require(beta is None or stored_vector(beta) == width)
    return Norm(_OPS[node.op_type], x, gamma, beta, attribute(node, "epsilon", 1e-5))


def whole_norm(facts: Facts, value: ir.Value) -> Norm:
    """The same, unless a beta is still to be added."""
    found = norm(facts, value)
    if found.beta is None and len(users := value.consumers()) == 1 and kind(users[0]) == "Add":
        try:
            longer = norm(facts, users[0].outputs[0])
        except UnknownError:
            return found
        require(value.is_graph_output() or longer.x is not found.x)
    return found


def _shifted(facts: Facts, stretched: ir.Value, beta: ir.Value) -> Norm:
    width = stored_vector(beta)
    made_by(stretched, "Mul", *_OPS)
    found = norm(facts, stretched)
    require(found.beta is None and found.width == width)
    return replace(found, beta=beta)


def _stretched(facts: Facts, normalized: ir.Value, gamma: ir.Value) -> Norm:
    """gamma · c / sqrt(mean(c²) + ε), where c is x or x - mean(x)."""
    stored_vector(gamma)
    if kind(normalized.producer()) == "Div":
        top, root = pair(normalized, "Div")
        spread = operand(made_by(root, "Sqrt"), 0)
    else:
        top, spread = first_match(
            lambda two: (two[0], _under_inverse_root(facts, two[1])),
            either_order(normalized, "Mul"),
        )
    variance, epsilon = plus_constant(facts, spread)
    square = made_by(_averaged(facts, variance), "Pow", "Mul")
    base, other = operand(square, 0), operand(square, 1)
    require(facts.scalar(other) == 2 if square.op_type == "Pow" else other is base)
    with contextlib.suppress(UnknownError):
        x = _centred(facts, top)
        require(_centred(facts, base) is x)
        return Norm("layer", x, gamma, None, epsilon)
    require(base is top)
    return Norm("rms", top, gamma, None, epsilon)


def _under_inverse_root(facts: Facts, value: ir.Value) -> ir.Value:
    node = made_by(value, "Div", "Pow", "Reciprocal")
    if node.op_type == "Pow":
        require(facts.scalar(operand(node, 1)) == -0.5)
        return operand(node, 0)
    require(node.op_type == "Reciprocal" or facts.scalar(operand(node, 0)) == 1)
    return operand(made_by(operand(node, len(node.inputs) - 1), "Sqrt"), 0)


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
