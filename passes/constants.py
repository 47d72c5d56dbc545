"""See through the ops that rearrange, convert or scale a constant, without reading its data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import onnx_ir as ir

from goboc.core.graphs import is_standard

_MAX_STEPS = 64
_MAX_ARGUMENT_ELEMENTS = 1024  # Of a shape, or a list of axes.


@dataclass(frozen=True, eq=False)
class Constant:
    """A value that is known before the model runs.

    Attributes:
        read: computes it, where possible as a view of the stored tensor.
        sources: the initializers and Constant outputs that hold its data.
        steps: the nodes between those and the value.
    """

    dtype: ir.DataType
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    sources: tuple[ir.Value, ...]
    steps: tuple[ir.Node, ...] = ()

    @property
    def overridable(self) -> bool:
        """Whether it is only the default of a graph input."""
        return any(source.is_graph_input() for source in self.sources)

    @property
    def is_computed(self) -> bool:
        """Whether arithmetic has made it other numbers than those stored."""
        return any(step.op_type in _ARITHMETIC for step in self.steps)


def trace_constant(value: ir.Value | None) -> Constant | None:
    """What `value` holds, if it comes from stored tensors by views, casts and arithmetic alone."""
    return _trace(value, [_MAX_STEPS])


def stored_tensor(value: ir.Value) -> ir.TensorProtocol | None:
    """The tensor of an initializer or of a Constant node."""
    node = value.producer()
    if node is None:
        return value.const_value
    return ir.convenience.get_const_tensor(value) if is_standard(node, "Constant") else None


def _trace(value: ir.Value | None, steps_left: list[int]) -> Constant | None:
    if value is None:
        return None
    if (tensor := stored_tensor(value)) is not None:
        return Constant(tensor.dtype, tuple(tensor.shape.numpy()), tensor.numpy, (value,))
    node = value.producer()
    steps_left[0] -= 1
    if node is None or not is_standard(node, *_TRACED_OPS) or not node.inputs or steps_left[0] < 0:
        return None
    operands: list[Constant | None] = []
    for operand in node.inputs:
        constant = _trace(operand, steps_left)
        if constant is None and (operand is not None or not operands):
            return None
        operands.append(constant)
    try:
        return _apply(node, value.index() or 0, operands)
    except (ValueError, IndexError, KeyError, TypeError, ZeroDivisionError):
        return None  # An invalid node is left for the runtime to report.


def _apply(node: ir.Node, output: int, operands: list[Constant | None]) -> Constant | None:
    if node.op_type in _ARITHMETIC:
        return _combine(node, *operands)
    count = len(operands) if node.op_type == "Concat" else 1
    data = [operand for operand in operands[:count] if operand]
    if node.op_type == "Cast":
        dtype = ir.DataType(node.attributes["to"].as_int())
        return _derived(node, data, dtype, data[0].shape, partial(_cast, data[0], dtype))
    arguments = [_integers(operand) for operand in operands[count:]]
    view = partial(_VIEWS[node.op_type], _View(node, output, arguments))
    # Arrays without strides take no memory, and show the result's shape.
    shape = view(*(np.broadcast_to(np.uint8(0), operand.shape) for operand in data)).shape
    return _derived(node, data, data[0].dtype, shape, lambda: view(*(x.read() for x in data)))


def _combine(node: ir.Node, a: Constant | None, b: Constant | None) -> Constant | None:
    """A float tensor with a scale, a shift or a pruning mask applied, which does not enlarge it."""
    if a is None or b is None or a.dtype != b.dtype or not a.dtype.is_floating_point():
        return None
    shape = np.broadcast_shapes(a.shape, b.shape)
    # Only operands of full size count as its data: a scale may serve other nodes too.
    data = [operand for operand in (a, b) if math.prod(operand.shape) == math.prod(shape)]
    if not data or any(operand.overridable for operand in (a, b) if operand not in data):
        return None

    def read() -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(_ARITHMETIC[node.op_type](a.read(), b.read()))

    return _derived(node, data, a.dtype, shape, read)


def _derived(
    node: ir.Node,
    data: list[Constant],
    dtype: ir.DataType,
    shape: tuple[int, ...],
    read: Callable[[], np.ndarray],
) -> Constant:
    sources = tuple(source for operand in data for source in operand.sources)
    steps = (*(step for operand in data for step in operand.steps), node)
    return Constant(dtype, shape, read, sources, steps)


def _cast(constant: Constant, dtype: ir.DataType) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return constant.read().astype(dtype.numpy(), copy=False)


def _integers(constant: Constant | None) -> list[int] | None:
    if constant is None:
        return None
    if math.prod(constant.shape) > _MAX_ARGUMENT_ELEMENTS:
        raise ValueError("not a shape")
    return [int(number) for number in constant.read().ravel()]


@dataclass(frozen=True)
class _View:
    """One output of a node, and the values of the inputs that follow its data."""

    node: ir.Node
    output: int
    arguments: list[list[int] | None]

    def integers(self, position: int, attribute: str = "") -> list[int]:
        """An argument, which older opsets give as an attribute; empty if it is left out."""
        given = self.arguments[position] if position < len(self.arguments) else None
        return given or list(self.node.attributes.get_ints(attribute, []))

    def axis(self, default: int = 0) -> int:
        return self.node.attributes.get_int("axis", default)


def _identity(view: _View, data: np.ndarray) -> np.ndarray:
    return data


def _transpose(view: _View, data: np.ndarray) -> np.ndarray:
    return data.transpose(view.integers(0, "perm") or None)


def _squeeze(view: _View, data: np.ndarray) -> np.ndarray:
    return data.squeeze(tuple(view.integers(0, "axes")) or None)


def _unsqueeze(view: _View, data: np.ndarray) -> np.ndarray:
    return np.expand_dims(data, view.integers(0, "axes"))


def _concat(view: _View, *parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, view.axis())


def _reshape(view: _View, data: np.ndarray) -> np.ndarray:
    sizes = view.integers(0)
    return data.reshape([size or data.shape[axis] for axis, size in enumerate(sizes)])


def _flatten(view: _View, data: np.ndarray) -> np.ndarray:
    return data.reshape(math.prod(data.shape[: view.axis(1)]), -1)


def _slice(view: _View, data: np.ndarray) -> np.ndarray:
    starts, ends = view.integers(0, "starts"), view.integers(1, "ends")
    axes, strides = view.integers(2, "axes") or range(len(starts)), view.integers(3)
    index = [slice(None)] * data.ndim
    for axis, *bounds in zip(axes, starts, ends, strides or [1] * len(starts), strict=True):
        index[axis] = slice(*bounds)
    return data[tuple(index)]


def _split(view: _View, data: np.ndarray) -> np.ndarray:
    parts = len(view.node.outputs)
    sizes = view.integers(0, "split") or [-(-data.shape[view.axis()] // parts)] * parts
    return np.split(data, np.cumsum(sizes[:-1], dtype=np.int64), view.axis())[view.output]


_VIEWS: dict[str, Callable[..., np.ndarray]] = {
    "Identity": _identity,
    "Transpose": _transpose,
    "Reshape": _reshape,
    "Flatten": _flatten,
    "Squeeze": _squeeze,
    "Unsqueeze": _unsqueeze,
    "Slice": _slice,
    "Split": _split,
    "Concat": _concat,
}
_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}
_TRACED_OPS = ("Cast", *_VIEWS, *_ARITHMETIC)
