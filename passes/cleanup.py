"""Passes that tidy a graph and change none of its results."""

import onnx_ir as ir

from goboc.core.errors import ModelError
from goboc.core.graphs import is_used, subgraphs, with_nested
from goboc.passes.prepare.infer_shapes import INFERRED

# Before this version every initializer had to be listed as an input, and none could be fed.
_INPUTS_MEAN_DEFAULTS = 4
_TOOL_KEYS = ("pkg.", "goboc.", "namespace")


class NormalizeGraphPass(ir.passes.InPlacePass):
    """Sorts the nodes, names the graphs, and raises an IR version below 4.

    Such a model lists its initializers as inputs only because it had to. From version 4 on that
    would let a caller override them, so they stop being inputs.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        if model.ir_version < _INPUTS_MEAN_DEFAULTS:
            for graph in model.graphs():
                for value in [value for value in graph.inputs if value.is_initializer()]:
                    graph.inputs.remove(value)
            model.ir_version = _INPUTS_MEAN_DEFAULTS
        for graph in model.graphs():
            graph.name = graph.name or "graph"
        try:
            model.graph.sort()
        except ValueError as error:
            raise ModelError("the model's nodes form a cycle; export it again") from error
        return ir.passes.PassResult(model, modified=True)


def remove_unused(model: ir.Model) -> None:
    """Remove the nodes and initializers that no output depends on, in subgraphs too.

    onnx-ir's pass leaves the initializers of subgraphs, and the nodes in a removed node's subgraphs
    go on counting as readers of what they captured.
    """
    _prune(model.graph)


def _prune(graph: ir.Graph) -> None:
    """From the end of a sorted graph, so that a node is judged after all its readers."""
    for node in reversed(graph):
        if any(map(is_used, node.outputs)):
            for subgraph in subgraphs(node):
                _prune(subgraph)
            continue
        for inner in with_nested(node)[1:]:
            inner.resize_inputs(0)
        graph.remove(node, safe=True)
    for name, value in list(graph.initializers.items()):
        if not is_used(value) and not value.is_graph_input():
            del graph.initializers[name]


class StripAnnotationsPass(ir.passes.InPlacePass):
    """Drops what exporters note about each node, such as stack traces, which can fill megabytes.

    The metadata of the model, its graph, its inputs and its outputs stays, as do users' keys.
    Of the inferred shapes, those stay that a runtime cannot infer again: the ones after custom ops.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        for node in model.graph.all_nodes():
            _strip(node)
            for value in node.outputs:
                if value.is_graph_output():
                    continue
                _strip(value)
                if node.domain == "" and value.meta.get(INFERRED):
                    value.type = value.shape = None
        return ir.passes.PassResult(model, modified=True)


def _strip(item: ir.Node | ir.Value) -> None:
    item.doc_string = None
    for key in [key for key in item.metadata_props if key.startswith(_TOOL_KEYS)]:
        del item.metadata_props[key]
