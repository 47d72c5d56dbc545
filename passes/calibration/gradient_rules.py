"""The vector-Jacobian product of each standard op that lies between a transformer's weights."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir

_SOFTMAX_TAKES_ONE_AXIS = 13  # The opset. Before it, Softmax flattens all axes from `axis` on.


@dataclass(frozen=True)
class Call:
    """One run of a node. An input whose values its rule does not read holds only its shape.

    Attributes:
        output: the first one, for the rules that read it.
        gradients: of each output; None where nothing depends on it.
    """

    node: ir.Node
    opset: int
    inputs: list[Any]
    output: Any
    gradients: list[Any]

    @property
    def gradient(self) -> np.ndarray:
        return self.gradients[0]

    def attribute(self, name: str, default: Any = None) -> Any:
        return self.node.attributes[name].value if name in self.node.attributes else default

    def integers(self, at: int, attribute: str = "") -> list[int]:
        """An argument, which older opsets give as an attribute; empty if it is left out."""
        given = self.inputs[at] if at < len(self.inputs) else None
        return list(self.attribute(attribute, []) if given is None else given.ravel().tolist())


@dataclass(frozen=True)
class Rule:
    """`pull(call, at)` is the gradient of input `at`, perhaps still broadcast.

    Attributes:
        reads: the values that it needs, besides the inputs that depend on no weight: "inputs",
            "output", "factors" (the inputs, if any but the first depends on a weight) or "".
        operands: how many of the first inputs it has a gradient for.
    """

    pull: Callable[[Call, int], np.ndarray]
    reads: str = ""
    operands: float = 1


def unbroadcast(gradient: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if gradient.shape == shape:
        return gradient
    padded = (1,) * (gradient.ndim - len(shape)) + shape
    axes = tuple(axis for axis, size in enumerate(padded) if size == 1)
    return gradient.sum(axis=axes, keepdims=True).reshape(shape)


def _divide(call: Call, at: int) -> np.ndarray:
    a, b = call.inputs
    return call.gradient / b if at == 0 else unbroadcast(call.gradient * a, b.shape) / -(b * b)


def _power(call: Call, at: int) -> np.ndarray:
    base, exponent = call.inputs[0], call.inputs[1].astype(np.float32)
    lowered = base if (exponent == 2).all() else base ** (exponent - 1)
    return call.gradient * exponent * lowered


def _matmul(call: Call, at: int) -> np.ndarray:
    (a, b), gradient = call.inputs, call.gradient
    if b.ndim == 1:
        b, gradient = b[:, None], gradient[..., None]
    if a.ndim == 1:
        a, gradient = a[None], gradient[..., None, :]
    if at == 0:
        pulled = unbroadcast(gradient @ b.swapaxes(-1, -2), a.shape)
    else:
        pulled = unbroadcast(a.swapaxes(-1, -2) @ gradient, b.shape)
    return pulled.reshape(call.inputs[at].shape)


def _gemm(call: Call, at: int) -> np.ndarray:
    if at == 2:
        return call.gradient * np.float32(call.attribute("beta", 1))
    turned = [call.attribute(name, 0) for name in ("transA", "transB")]
    other = call.inputs[1 - at].T if turned[1 - at] else call.inputs[1 - at]
    pulled = other.T @ call.gradient if at else call.gradient @ other.T
    return (pulled.T if turned[at] else pulled) * np.float32(call.attribute("alpha", 1))


def _erf(call: Call, at: int) -> np.ndarray:
    slope = np.square(call.inputs[0])
    # Far out the slope would be denormal, which slows every later matmul.
    np.minimum(slope, 25, out=slope)
    np.exp(np.subtract(np.float32(math.log(2 / math.sqrt(math.pi))), slope, out=slope), out=slope)
    return np.multiply(slope, call.gradient, out=slope)


def _gelu(call: Call, at: int) -> np.ndarray:
    """By the tanh form, whose slope is within 0.001 of the other's."""
    x, root = call.inputs[0], math.sqrt(2 / math.pi)
    gate = np.tanh(root * x * (1 + 0.044715 * x * x))
    return call.gradient * 0.5 * (1 + gate + x * (1 - gate * gate) * root * (1 + 0.134145 * x * x))


def _softmax_axes(call: Call) -> tuple[int, ...]:
    if call.opset >= _SOFTMAX_TAKES_ONE_AXIS:
        return (call.attribute("axis", -1),)
    return tuple(range(call.output.ndim))[call.attribute("axis", 1) :]


def _softmax(call: Call, at: int) -> np.ndarray:
    y = np.where(call.output > 1e-9, call.output, np.float32(0))  # Neither NaN nor denormal.
    return y * (call.gradient - (call.gradient * y).sum(_softmax_axes(call), keepdims=True))


def _log_softmax(call: Call, at: int) -> np.ndarray:
    total = call.gradient.sum(_softmax_axes(call), keepdims=True)
    return call.gradient - np.exp(call.output) * total


def _norm(call: Call, at: int) -> np.ndarray:
    """LayerNorm, or RMSNorm, which leaves the mean in."""
    x, centres = call.inputs[0], call.node.op_type == "LayerNormalization"
    axes = tuple(range(x.ndim))[call.attribute("axis", -1) :]
    gradient = call.gradient * call.inputs[1]
    if centres:
        x, gradient = (each - each.mean(axes, keepdims=True) for each in (x, gradient))
    variance = (x * x).mean(axes, keepdims=True) + np.float32(call.attribute("epsilon", 1e-5))
    along = (gradient * x).mean(axes, keepdims=True) / variance
    return (gradient - x * along) / np.sqrt(variance)


def _reduced_axes(call: Call) -> tuple[int, ...]:
    rank = call.inputs[0].ndim
    everything = () if call.attribute("noop_with_empty_axes") else range(rank)
    return tuple(axis % rank for axis in call.integers(1, "axes") or everything)


def _sum(call: Call, at: int) -> np.ndarray:
    shape, axes = call.inputs[0].shape, _reduced_axes(call)
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    return np.broadcast_to(call.gradient.reshape(kept), shape)


def _mean(call: Call, at: int) -> np.ndarray:
    return _sum(call, at) * np.float32(call.gradient.size / max(call.inputs[0].size, 1))


def _length(call: Call, at: int) -> np.ndarray:
    x = call.inputs[0]
    length = np.sqrt(np.square(x).sum(_reduced_axes(call), keepdims=True))
    return _sum(call, at) * x / np.maximum(length, 1e-30)


def _unit_length(call: Call, at: int) -> np.ndarray:
    x, axis, order = call.inputs[0], call.attribute("axis", -1), call.attribute("p", 2)
    length = np.maximum(np.linalg.norm(x, order, axis, keepdims=True), 1e-30)
    along = (call.gradient * x).sum(axis, keepdims=True) / length
    return (call.gradient - along * (x / length if order == 2 else np.sign(x))) / length


def _clip(call: Call, at: int) -> np.ndarray:
    x, low, high = (*call.inputs, None, None)[:3]
    inside = (True if low is None else x >= low) & (True if high is None else x <= high)
    return call.gradient * inside


def _extreme(call: Call, at: int) -> np.ndarray:
    choose = np.argmax if call.node.op_type == "Max" else np.argmin
    return call.gradient * (choose(np.broadcast_arrays(*call.inputs), axis=0) == at)


def _where(call: Call, at: int) -> np.ndarray:
    return np.where(call.inputs[0] == (at == 1), call.gradient, np.float32(0))


def _transpose(call: Call, at: int) -> np.ndarray:
    perm = call.attribute("perm")
    return call.gradient.transpose(None if perm is None else np.argsort(perm))


def _tile(call: Call, at: int) -> np.ndarray:
    pairs = zip(call.integers(1), call.inputs[0].shape, strict=True)
    copies = call.gradient.reshape([size for pair in pairs for size in pair])
    return copies.sum(tuple(range(0, copies.ndim, 2)))


def _concat(call: Call, at: int) -> np.ndarray:
    axis = call.attribute("axis")
    ends = np.cumsum([part.shape[axis] for part in call.inputs])
    return np.split(call.gradient, ends[:-1], axis)[at]


def _split(call: Call, at: int) -> np.ndarray:
    pulled, axis = np.zeros(call.inputs[0].shape, np.float32), call.attribute("axis", 0)
    count = len(call.gradients)
    sizes = call.integers(1, "split") or [-(-pulled.shape[axis] // count)] * count
    parts = np.split(pulled, np.cumsum(sizes[:-1], dtype=np.int64), axis)
    for part, gradient in zip(parts, call.gradients, strict=True):
        part[...] = 0 if gradient is None else gradient
    return pulled


def _picked(index: Callable[[Call], Iterator[Any]]) -> Rule:
    """For an op that is NumPy's `x[index]`."""

    def pull(call: Call, at: int) -> np.ndarray:
        pulled, places = np.zeros(call.inputs[0].shape, np.float32), tuple(index(call))
        if any(np.ndim(place) for place in places):  # Only an array can pick an entry twice.
            np.add.at(pulled, places, call.gradient)
        else:
            pulled[places] = call.gradient
        return pulled

    return Rule(pull)


def _slices(call: Call) -> Iterator[Any]:
    starts, ends, index = call.integers(1), call.integers(2), [slice(None)] * call.inputs[0].ndim
    axes, steps = call.integers(3) or range(len(starts)), call.integers(4) or [1] * len(starts)
    for axis, *bounds in zip(axes, starts, ends, steps, strict=True):
        index[axis] = slice(*bounds)
    return iter(index)


def _entries(call: Call) -> Iterator[Any]:
    yield from [slice(None)] * (call.attribute("axis", 0) % call.inputs[0].ndim)
    yield call.inputs[1]


def _elements(call: Call) -> Iterator[Any]:
    index = list(np.indices(call.inputs[1].shape, sparse=True))
    index[call.attribute("axis", 0)] = call.inputs[1]
    return iter(index)


def _points(call: Call) -> Iterator[Any]:
    points = call.inputs[1]
    yield from np.indices(points.shape[:-1], sparse=True)[: call.attribute("batch_dims", 0)]
    yield from np.moveaxis(points, -1, 0)


def _times(slope: Callable[[Any], np.ndarray], reads: str) -> Rule:
    """For an elementwise op, whose slope is a function of its input or of its output."""
    return Rule(
        lambda call, at: (
            call.gradient * slope(call.output if reads == "output" else call.inputs[0])
        ),
        reads,
    )


_SAME = Rule(lambda call, at: call.gradient)
_RESHAPE = Rule(lambda call, at: call.gradient.reshape(call.inputs[0].shape))

RULES: dict[str, Rule] = {
    **dict.fromkeys(["Cast", "CastLike", "Dropout", "Expand", "Identity"], _SAME),
    **dict.fromkeys(["Flatten", "Reshape", "Squeeze", "Unsqueeze"], _RESHAPE),
    **dict.fromkeys(["Add", "Sum"], Rule(_SAME.pull, operands=math.inf)),
    **dict.fromkeys(["Max", "Min"], Rule(_extreme, "inputs", math.inf)),
    **dict.fromkeys(["LayerNormalization", "RMSNormalization"], Rule(_norm, "inputs")),
    "Abs": _times(np.sign, "inputs"),
    "Clip": Rule(_clip, "inputs"),
    "Concat": Rule(_concat, operands=math.inf),
    "Div": Rule(_divide, "factors", 2),
    "Erf": Rule(_erf, "inputs"),
    "Exp": _times(lambda y: y, "output"),
    "Gather": _picked(_entries),
    "GatherElements": _picked(_elements),
    "GatherND": _picked(_points),
    "Gelu": Rule(_gelu, "inputs"),
    "Gemm": Rule(_gemm, "factors", 3),
    "Log": _times(np.reciprocal, "inputs"),
    "LogSoftmax": Rule(_log_softmax, "output"),
    "LpNormalization": Rule(_unit_length, "inputs"),
    "MatMul": Rule(_matmul, "factors", 2),
    "Mul": Rule(lambda call, at: call.gradient * call.inputs[1 - at], "factors", 2),
    "Neg": Rule(lambda call, at: -call.gradient),
    "Pow": Rule(_power, "inputs"),
    "Reciprocal": _times(lambda y: -y * y, "output"),
    "ReduceL2": Rule(_length, "inputs"),
    "ReduceMean": Rule(_mean),
    "ReduceSum": Rule(_sum),
    "Relu": _times(lambda y: y > 0, "output"),
    "Sigmoid": _times(lambda y: y * (1 - y), "output"),
    "Slice": _picked(_slices),
    "Softmax": Rule(_softmax, "output"),
    "Split": Rule(_split),
    "Sqrt": _times(lambda y: 0.5 / y, "output"),
    "Sub": Rule(lambda call, at: -call.gradient if at else call.gradient, operands=2),
    "Tanh": _times(lambda y: 1 - y * y, "output"),
    "Tile": Rule(_tile),
    "Transpose": Rule(_transpose),
    "Where": Rule(_where, operands=3),
}

# Their outputs do not move when their inputs move a little.
FLAT = frozenset(
    """ArgMax ArgMin Ceil Equal Floor Greater GreaterOrEqual IsInf IsNaN Less LessOrEqual NonZero
    Round Shape Sign Size""".split()  # noqa: SIM905
)
