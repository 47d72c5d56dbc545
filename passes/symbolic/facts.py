"""What is known about a graph's values, and short ways to read a node."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core.graphs import optional_input
from goboc.core.ops.fused import without_form
from goboc.passes.symbolic.dims import Dim, Shape


class UnknownError(Exception):
    """A fact that cannot be proved, so whatever needs it is left alone.

    Its text, if it has one, tells a user why a layer did not fuse.
    """


def require(condition: object, reason: str = "") -> None:
    if not condition:
        raise UnknownError(reason)


@contextmanager
def because(reason: str) -> Iterator[None]:
    """Give this reason to an `UnknownError` that has none."""
    try:
        yield
    except UnknownError as error:
        raise UnknownError(str(error) or reason) from None


def kind(node: ir.Node | None) -> str:
    """The op's type, after its domain unless that is ONNX's own."""
    if node is None:
        return ""
    if node.domain in ("", "ai.onnx"):
        return node.op_type
    return f"{node.domain}.{without_form(node.op_type)}"


def operand(node: ir.Node, index: int) -> ir.Value:
    if (value := optional_input(node, index)) is None:
        raise UnknownError
    return value


def operands(node: ir.Node) -> list[ir.Value]:
    return [operand(node, index) for index in range(len(node.inputs))]


def attribute(node: ir.Node, name: str, default: Any = None) -> Any:
    return node.attributes[name].value if name in node.attributes else default


@dataclass
class Facts:
    """Shapes, and the contents of small tensors. Each reader raises `UnknownError` or succeeds.

    A content that holds symbolic sizes is an array of objects. `types` has every content's own.
    """

    shapes: dict[ir.Value, Shape] = field(default_factory=dict)
    contents: dict[ir.Value, np.ndarray] = field(default_factory=dict)
    types: dict[ir.Value, np.dtype] = field(default_factory=dict)

    def shape(self, value: ir.Value) -> Shape:
        require(value in self.shapes)
        return self.shapes[value]

    def content(self, value: ir.Value) -> np.ndarray:
        require(value in self.contents)
        return self.contents[value]

    def constant(self, value: ir.Value) -> np.ndarray:
        content = self.content(value)
        require(content.dtype != object)
        return content

    def dims(self, value: ir.Value) -> list[Dim]:
        return list(self.content(value).ravel().tolist())

    def scalar(self, value: ir.Value) -> float | None:
        """The number in a constant that adds no axis to a vector when the two broadcast."""
        content = self.contents.get(value)
        if content is None or content.dtype == object or content.shape not in ((), (1,)):
            return None
        return content.item()

    def axes(self, node: ir.Node) -> list[int]:
        """The axes of a node, which later opsets moved from an attribute to the second input."""
        if "axes" in node.attributes:
            return list(attribute(node, "axes"))
        return list(self.constant(operand(node, 1)).ravel().tolist())

    def slices(self, node: ir.Node) -> list[tuple[int, Dim, Dim, Dim]]:
        """The axis, start, end and step of each cut of a Slice."""
        starts, ends = self.dims(operand(node, 1)), self.dims(operand(node, 2))
        given_axes, given_steps = optional_input(node, 3), optional_input(node, 4)
        axes = range(len(starts)) if given_axes is None else self.constant(given_axes).tolist()
        steps = [1] * len(starts) if given_steps is None else self.dims(given_steps)
        return list(zip(axes, starts, ends, steps, strict=True))
