"""Add nodes to a graph, in the form that its opset wants, and put them in the place of others."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core.graphs import unused_name, value_names

END = np.iinfo(np.int64).max  # A Slice that stops here runs to the end of its axis.
_AXES_BECOME_INPUTS = 13
_RESHAPE_ALLOWS_ZERO = 14

# A list stands for an int64 constant.
Operand = ir.Value | np.ndarray | list[int]


class Builder:
    """Inserts each node at once, under a name that nothing else in the model has.

    Nodes go to the end of the main graph, until `before` or `at_end_of` says otherwise. Make one
    builder for a whole pass, since it starts by reading every name.
    """

    def __init__(self, model: ir.Model) -> None:
        self.opset = model.opset_imports[""]
        self._graph = model.graph
        self._next: ir.Node | None = None
        self._taken = value_names(model.graph) | {node.name for node in model.graph.all_nodes()}
        self._numbers = itertools.count()
        self._constants: dict[Hashable, ir.Value] = {}

    def before(self, node: ir.Node) -> "Builder":
        """Insert ahead of `node`, in whichever graph it is, as for `replace`."""
        assert isinstance(node.graph, ir.Graph)
        self._graph, self._next = node.graph, node
        return self

    def at_end_of(self, graph: ir.Graph) -> "Builder":
        """Append to `graph`. If an earlier node comes to read the new ones, sort it afterwards."""
        self._graph, self._next = graph, None
        return self

    def add(self, node: ir.Node, *, heir: bool = False, part: str = "") -> ir.Value:
        """Insert `node`, and return its first output.

        An `heir` takes the name and metadata, by which users refer to it, of the node that is being
        replaced. A `part` is one of several heirs, and is named like a module inside that node.
        """
        node.name = self._claim(node.name or f"{node.op_type}_{next(self._numbers)}")
        for index, output in enumerate(node.outputs):
            output.name = self._claim(node.name) if index else node.name
        if heir or part:
            old = self._next
            assert old is not None
            module = (old.name or old.op_type).strip("/")
            node.name = f"/{module}/{part}/{node.op_type}" if part else old.name
            node.metadata_props.update(old.metadata_props)
        if self._next is None:
            self._graph.append(node)
        else:
            self._graph.insert_before(self._next, node)
        return node.outputs[0]

    def op(
        self,
        op_type: str,
        *inputs: Operand,
        domain: str = "",
        name: str | None = None,
        heir: bool = False,
        part: str = "",
        **attributes: Any,
    ) -> ir.Value:
        values = [x if isinstance(x, ir.Value) else self.constant(x) for x in inputs]
        node = ir.node(op_type, values, attributes, domain=domain, name=name)
        return self.add(node, heir=heir, part=part)

    def constant(self, given: np.ndarray | list[int]) -> ir.Value:
        """A Constant at the start of the graph. Equal ones are shared, so do not rename it."""
        array = np.array(given, np.int64) if isinstance(given, list) else given
        key = self._graph, array.dtype, array.shape, array.tobytes()
        if key not in self._constants:
            place, self._next = self._next, next(iter(self._graph), None)
            value = self.op("Constant", value=(tensor := ir.Tensor(array)))
            value.dtype, value.shape = tensor.dtype, tensor.shape
            self._constants[key], self._next = value, place
        return self._constants[key]

    def initializer(self, name: str, array: np.ndarray) -> ir.Value:
        """Store `array` as `name`, with a suffix if that is taken."""
        tensor = ir.Tensor(array, name=self._claim(name))
        value = ir.val(tensor.name, tensor.dtype, array.shape, const_value=tensor)
        self._graph.register_initializer(value)
        return value

    def scalar(self, number: float, dtype: ir.DataType) -> ir.Value:
        return self.constant(np.array(number, dtype.numpy()))

    def cast(self, x: ir.Value, source: ir.DataType | None, target: ir.DataType) -> ir.Value:
        return x if source == target else self.op("Cast", x, to=int(target))

    def scale(self, x: ir.Value, factor: float, dtype: ir.DataType) -> ir.Value:
        return x if factor == 1 else self.op("Mul", x, self.scalar(factor, dtype))

    def with_axes(self, op_type: str, x: ir.Value, axes: list[int], **attributes: Any) -> ir.Value:
        """Squeeze, Unsqueeze or ReduceSum."""
        if self.opset >= _AXES_BECOME_INPUTS:
            return self.op(op_type, x, axes, **attributes)
        return self.op(op_type, x, axes=axes, **attributes)

    def reshape(self, x: ir.Value, *sizes: Operand) -> ir.Value:
        """To the joined vectors of sizes. Where the opset can say so, a 0 means an empty axis."""
        literal: dict[str, Any] = {"allowzero": 1} if self.opset >= _RESHAPE_ALLOWS_ZERO else {}
        return self.op("Reshape", x, self.op("Concat", *sizes, axis=0), **literal)

    def swap_last_axes(self, x: ir.Value, rank: int = 2) -> ir.Value:
        return self.op("Transpose", x, perm=[*range(rank - 2), rank - 1, rank - 2])

    def dimension(self, x: ir.Value, axis: int) -> ir.Value:
        """The size of one axis, as a scalar."""
        return self.op("Gather", self.op("Shape", x), np.array(axis, np.int64))

    def arange(self, end: ir.Value) -> ir.Value:
        return self.op("Range", np.array(0, np.int64), end, np.array(1, np.int64))

    def replace(self, outputs: Sequence[ir.Value | None]) -> None:
        """Remove the node given to `before`. `outputs` stand for its own, or None if unused."""
        node = self._next
        assert node is not None
        for old, new in zip(node.outputs, outputs, strict=False):
            if new is not None and old.name:
                replace_value(old, new)
        self._graph.remove(node, safe=True)
        self._next = None

    def _claim(self, name: str) -> str:
        name = unused_name(name, self._taken)
        self._taken.add(name)
        return name


def replace_value(old: ir.Value, new: ir.Value) -> None:
    """Give `new` the readers and the name of `old`, and what the model said of that."""
    old.replace_all_uses_with(new, replace_graph_outputs=True)
    new.name, old.name, new.doc_string = old.name, new.name, old.doc_string
    new.metadata_props.update(old.metadata_props)
    new.meta.clear()
    new.meta.update(old.meta)
    if old.type is not None or new.is_graph_output():
        new.type = old.type
    if old.shape is not None or new.is_graph_output():
        new.shape = old.shape
