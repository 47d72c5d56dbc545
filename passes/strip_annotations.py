"""Drop what exporters note about each node, such as stack traces, which can fill megabytes."""

import onnx_ir as ir

from goboc.passes.prepare.infer_shapes import INFERRED

_TOOL_KEYS = ("pkg.", "goboc.", "namespace")


class StripAnnotationsPass(ir.passes.InPlacePass):
    """The metadata of the model, its graph, its inputs and its outputs stays, as do users' keys.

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
