"""Change a graph while keeping the facts about it true."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.graphs import value_names
from goboc.passes.builder import AXES_BECOME_INPUTS
from goboc.passes.symbolic.facts import Facts, require


class Editor:
    """Appends nodes to a graph. Whoever uses it sorts the graph and removes dead nodes after."""

    def __init__(self, graph: ir.Graph) -> None:
        self.graph = graph
        self._taken = value_names(graph) | {node.name for node in graph}
        self._constants: dict[tuple[str, tuple[int, ...], bytes], ir.Value] = {}

    def add(self, op_type: str, *inputs: ir.Value, domain: str = "", **attributes: Any) -> ir.Value:
        names = (f"{op_type}_{number}" for number in itertools.count())
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        node = ir.node(op_type, inputs, attributes, domain=domain, name=name)
        node.outputs[0].name = name
        self.graph.append(node)
        return node.outputs[0]

    def constant(self, array: np.ndarray) -> ir.Value:
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self._constants:
            self._constants[key] = self.add("Constant", value=ir.tensor(array))
        return self._constants[key]

    def vector(self, value: ir.Value | None, length: int) -> ir.Value:
        """`value`, or zeros if there is none."""
        return self.constant(np.zeros(length, np.float32)) if value is None else value

    def unsqueeze(self, value: ir.Value, axes: list[int]) -> ir.Value:
        if self.graph.opset_imports[""] < AXES_BECOME_INPUTS:
            return self.add("Unsqueeze", value, axes=axes)
        return self.add("Unsqueeze", value, self.constant(np.array(axes, np.int64)))

    def fuse(
        self, facts: Facts, old: ir.Value, op_type: str, inputs: Sequence[ir.Value], **attrs: Any
    ) -> None:
        """Compute `old` with one of our ops. The nodes that did so far are left dead."""
        new = self.add(op_type, *inputs, domain=ops.DOMAIN, **attrs)
        new.dtype = ir.DataType.FLOAT
        self.succeed(facts, old, new)

    def succeed(self, facts: Facts, old: ir.Value, new: ir.Value) -> None:
        """Give `new` the name and the users of `old`."""
        new.name, old.name = old.name, new.name
        new.shape, new.doc_string = old.shape, old.doc_string
        new.metadata_props.update(old.metadata_props)
        if old in facts.shapes:
            facts.shapes[new] = facts.shapes[old]
        old.replace_all_uses_with(new, replace_graph_outputs=True)


def require_private(starts: Iterable[ir.Value], end: ir.Value, kept: Iterable[ir.Value]) -> None:
    """Require that nothing but `end` depends on `starts`, so that replacing it leaves them dead.

    `kept` are the inputs of the node that will replace it.
    """
    pending, seen, needed = list(starts), {end}, set(kept)
    while pending:
        if (value := pending.pop()) in seen:
            continue
        seen.add(value)
        require(not value.is_graph_output() and value not in needed)
        for node in value.consumers():
            require(node.graph is end.graph)
            pending += node.outputs
