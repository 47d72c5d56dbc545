"""Recognise an activation by its values, so that the order of its factors does not matter.

The ops read here are smooth, apart from Relu. Two formulas of a few such ops that agree on
hundreds of points, from tiny to huge, are one function.
"""

import math
from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operands, require

_MAX_NODES = 24
_SIZES = np.concatenate([np.geomspace(1e-3, 0.1, 8), np.linspace(0.1, 8, 80), [12, 30, 1e3, 1e6]])
_POINTS = np.concatenate([-_SIZES, [0], _SIZES])
# What rounding the constants may move a result by. The two GELUs are 4.7e-4 apart.
_FLOAT32_ERROR, _FLOAT16_ERROR = 2e-6, 1.5e-4

_erf = np.vectorize(math.erf)


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(x / 2)) / 2


_ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gelu": lambda h: h * (1 + _erf(h / math.sqrt(2))) / 2,
    "gelu_tanh": lambda h: h * _sigmoid(math.sqrt(8 / math.pi) * (h + 0.044715 * h**3)),
    "quick_gelu": lambda h: h * _sigmoid(1.702 * h),
    "silu": lambda h: h * _sigmoid(h),
    "relu": lambda h: np.maximum(h, 0),
}
_EXPECTED = {name: function(_POINTS) for name, function in _ACTIVATIONS.items()}
_OPS: dict[str, Callable[..., np.ndarray]] = {
    "Add": np.add,
    "Div": np.divide,
    "Erf": _erf,
    "Mul": np.multiply,
    "Neg": np.negative,
    "Pow": np.power,
    "Relu": _ACTIVATIONS["relu"],
    "Sigmoid": _sigmoid,
    "Sub": np.subtract,
    "Tanh": np.tanh,
}


def activation(facts: Facts, value: ir.Value) -> tuple[str, ir.Value]:
    """The name of the activation that gives `value`, and its input."""
    formula = _Formula(facts)
    with np.errstate(all="ignore"):
        actual = formula.at(value)
        is_half = all(float(np.float16(number)) == number for number in formula.numbers)
    error = _FLOAT16_ERROR if is_half else _FLOAT32_ERROR
    for name, expected in _EXPECTED.items():
        if formula.input is not None and np.allclose(actual, expected, rtol=0, atol=error):
            return name, formula.input
    raise UnknownError


class _Formula:
    """Evaluates elementwise nodes whose leaves are scalars and one tensor, `input`."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._values: dict[ir.Value, np.ndarray] = {}
        self._nodes_left = _MAX_NODES
        self.input: ir.Value | None = None
        self.numbers: list[float] = []

    def at(self, value: ir.Value) -> np.ndarray:
        if value not in self._values:
            self._values[value] = self._evaluate(value)
        return self._values[value]

    def _evaluate(self, value: ir.Value) -> np.ndarray:
        if (number := self._facts.scalar(value)) is not None:
            self.numbers.append(number)
            return np.asarray(number, np.float64)
        node = value.producer()
        if node is None or (function := self._function(node)) is None:
            require(self.input is None)
            self.input = value
            return _POINTS
        self._nodes_left -= 1
        require(self._nodes_left >= 0)
        return function(*map(self.at, operands(node)))

    def _function(self, node: ir.Node) -> Callable[..., np.ndarray] | None:
        if kind(node) == "Gelu":
            return _ACTIVATIONS["gelu_tanh" if attribute(node, "approximate") == "tanh" else "gelu"]
        if kind(node) == "Swish":
            return lambda h: h * _sigmoid(attribute(node, "alpha", 1.0) * h)
        tensors = [x for x in node.inputs if x and self._facts.scalar(x) is None]
        is_bias = any(ir.convenience.get_const_tensor(x) is not None for x in tensors)
        return None if is_bias else _OPS.get(kind(node))
