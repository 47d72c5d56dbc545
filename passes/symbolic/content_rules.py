"""Evaluate the ops with which exporters compute shapes and scales, on symbolic sizes too."""

from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from goboc.passes.symbolic.dims import Dim, product, quotient
from goboc.passes.symbolic.facts import Facts, attribute, operand, operands, require
from goboc.passes.symbolic.shape_rules import SHAPE_RULES


def _first(facts: Facts, node: ir.Node) -> np.ndarray:
    return facts.content(operand(node, 0))


def _shape(facts: Facts, node: ir.Node) -> np.ndarray:
    dims = facts.shape(operand(node, 0))[attribute(node, "start") : attribute(node, "end")]
    return np.array(dims, object)


def _reshape(facts: Facts, node: ir.Node) -> np.ndarray:
    content = _first(facts, node)
    return content.reshape(SHAPE_RULES[node.op_type](facts, node))  # type: ignore[arg-type]


def _gather(facts: Facts, node: ir.Node) -> np.ndarray:
    indexes = facts.constant(operand(node, 1))
    return np.take(_first(facts, node), indexes, attribute(node, "axis", 0))


def _slice(facts: Facts, node: ir.Node) -> np.ndarray:
    content = _first(facts, node)
    ((_, start, end, step),) = facts.slices(node)
    require(content.ndim == 1 and step == 1)
    return content[start:end]


def _concat(facts: Facts, node: ir.Node) -> np.ndarray:
    return np.concatenate([facts.content(part) for part in operands(node)], attribute(node, "axis"))


def _cast(facts: Facts, node: ir.Node) -> np.ndarray:
    content, dtype = _first(facts, node), ir.DataType(attribute(node, "to"))
    if content.dtype != object:
        return content.astype(dtype.numpy())
    require(dtype in (ir.DataType.INT64, ir.DataType.INT32))
    return content


def _constant_of_shape(facts: Facts, node: ir.Node) -> np.ndarray:
    shape = facts.constant(operand(node, 0))
    require(len(shape) <= 1 and shape.sum() <= 64 and "value" in node.attributes)
    return np.full(shape, attribute(node, "value").numpy().reshape(()))


def _multiply(a: Dim, b: Dim) -> Dim:
    require(not any(isinstance(dim, int) and dim < 0 for dim in (a, b)))
    return product((a, b))


def _divide(a: Dim, b: Dim) -> Dim | None:
    if isinstance(a, int) and isinstance(b, int) and a >= 0 and b > 0:
        return a // b
    result = quotient(_multiply(a, 1), _multiply(b, 1))
    require(result is not None)
    return result


def _equal(a: Dim, b: Dim) -> bool:
    """Whether two sizes are equal is known if they are the same, both fixed, or one negative."""
    fixed = [dim for dim in (a, b) if isinstance(dim, int)]
    require(a == b or len(fixed) == 2 or any(dim < 0 for dim in fixed))
    return a == b


def _mul(facts: Facts, node: ir.Node) -> np.ndarray:
    a, b = map(facts.content, operands(node))
    return np.frompyfunc(_multiply, 2, 1)(a, b) if object in (a.dtype, b.dtype) else a * b


def _div(facts: Facts, node: ir.Node) -> np.ndarray:
    a, b = map(facts.content, operands(node))
    return a / b if a.dtype.kind == "f" else np.frompyfunc(_divide, 2, 1)(a, b)


def _equals(facts: Facts, node: ir.Node) -> np.ndarray:
    return np.array(np.frompyfunc(_equal, 2, 1)(*map(facts.content, operands(node))), bool)


CONTENT_RULES: dict[str, Callable[[Facts, ir.Node], np.ndarray]] = {
    "Add": lambda facts, node: np.add(*map(facts.constant, operands(node))),
    "Cast": _cast,
    "Concat": _concat,
    "ConstantOfShape": _constant_of_shape,
    "Div": _div,
    "Equal": _equals,
    "Gather": _gather,
    "Identity": _first,
    "Mul": _mul,
    "Reciprocal": lambda facts, node: np.reciprocal(facts.constant(operand(node, 0))),
    "Reshape": _reshape,
    "Shape": _shape,
    "Slice": _slice,
    "Sqrt": lambda facts, node: np.sqrt(facts.constant(operand(node, 0))),
    "Squeeze": _reshape,
    "Sub": lambda facts, node: np.subtract(*map(facts.constant, operands(node))),
    "Unsqueeze": _reshape,
    "Where": lambda facts, node: np.where(*map(facts.content, operands(node))),
}
