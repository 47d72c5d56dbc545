"""Read a node, walk a model and its nested graphs, and keep their names apart."""

import itertools
from collections.abc import Container, Iterator

import onnx_ir as ir

from goboc.core.errors import ModelError


def is_standard(node: ir.Node | None, *op_types: str) -> bool:
    return node is not None and node.domain == "" and node.op_type in op_types


def optional_input(node: ir.Node, index: int) -> ir.Value | None:
    return node.inputs[index] if index < len(node.inputs) else None


def required_input(node: ir.Node, index: int) -> ir.Value:
    value = optional_input(node, index)
    if value is None:
        raise ModelError(
            f"node {node.name!r} ({node.op_type}) lacks input {index}; export the model again"
        )
    return value


def is_used(value: ir.Value) -> bool:
    return bool(value.uses()) or value.is_graph_output()


def wants_output(node: ir.Node, index: int) -> bool:
    return index < len(node.outputs) and is_used(node.outputs[index])


def rank_of(value: ir.Value) -> int | None:
    return None if value.shape is None else len(value.shape)


def all_nodes(model: ir.Model) -> Iterator[ir.Node]:
    """The nodes of the main graph, the local functions and all their subgraphs."""
    yield from model.graph.all_nodes()
    for function in model.functions.values():
        yield from function.all_nodes()


def all_graphs(model: ir.Model) -> Iterator[ir.Graph]:
    yield from model.graphs()
    for function in model.functions.values():
        yield from function.subgraphs()


def subgraphs(node: ir.Node) -> Iterator[ir.Graph]:
    """The graphs in the node's own attributes."""
    for attribute in node.attributes.values():
        if attribute.type == ir.AttributeType.GRAPH:
            yield attribute.as_graph()
        elif attribute.type == ir.AttributeType.GRAPHS:
            yield from attribute.as_graphs()


def with_nested(node: ir.Node) -> list[ir.Node]:
    """The node, and those in its subgraphs at any depth."""
    return [node, *(inner for graph in subgraphs(node) for inner in graph.all_nodes())]


def value_names(graph: ir.Graph) -> set[str | None]:
    """Of the graph and its subgraphs."""
    values = [value for node in graph.all_nodes() for value in node.outputs]
    for each in (graph, *graph.subgraphs()):
        values += [*each.inputs, *each.initializers.values()]
    return {value.name for value in values}


def unused_name(name: str, taken: Container[str | None]) -> str:
    candidates = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(candidate for candidate in candidates if candidate not in taken)


class UniqueNamesPass(ir.passes.InPlacePass):
    """Renames each value and node whose name an earlier one has, in any of the model's graphs.

    The model's inputs and outputs keep their names, and after them, the initializers. An empty
    name stays: it marks an optional output that a node leaves out. onnx-ir's NameFixPass would
    name that too, which asks the runtime to compute it.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        graphs = list(model.graphs())
        nodes = [node for graph in graphs for node in graph]
        values = [*model.graph.inputs, *model.graph.outputs]
        values += [value for graph in graphs for value in graph.initializers.values()]
        values += [value for graph in graphs for value in graph.inputs]
        values += [value for node in nodes for value in node.outputs]
        renamed = _rename_repeats(list(dict.fromkeys(values))) + _rename_repeats(nodes)
        return ir.passes.PassResult(model, modified=bool(renamed))


def _rename_repeats(items: list[ir.Value] | list[ir.Node]) -> int:
    taken = {item.name for item in items if item.name}
    seen, renamed = set(), 0
    for item in items:
        if item.name and item.name in seen:
            renamed += 1
            item.name = unused_name(f"{item.name}_{renamed}", taken)
            taken.add(item.name)
        seen.add(item.name)
    return renamed
