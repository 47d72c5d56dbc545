"""Inline the model's local functions, so that the weights in and passed to them can be found."""

import onnx_ir as ir
from onnx_ir.passes.common import InlinePass

from goboc.core.errors import ModelError, root_cause
from goboc.core.graphs import all_nodes, is_used
from goboc.passes.weights.names import CALLER_KEY

MAX_INLINED_NODES = 1_000_000
_OMITTED_KEY = "goboc.omitted"  # On a node: the indexes of the outputs that it leaves out.


class InlineFunctionsPass(ir.passes.InPlacePass):
    """Replaces each call by the function's body, which is what ONNX defines the call to be.

    The inlined nodes remember their callers' names, which patterns of weights can then match.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        if not model.functions:
            return ir.passes.PassResult(model, modified=False)
        for function in model.functions.values():
            _prepare(model, function)
        for node in all_nodes(model):
            if node.op_identifier() in model.functions and node.name:
                node.metadata_props[CALLER_KEY] = f"{node.name}/{node.op_type}"
            _note_omitted_outputs(model, node)
        try:
            if _inlined_size(model, model.graph, {}) > MAX_INLINED_NODES:
                raise ValueError(f"they come to over {MAX_INLINED_NODES:,} nodes")
            InlinePass()(model)
        except RecursionError as error:
            raise _refusal("they call each other without end") from error
        except (ValueError, RuntimeError, KeyError) as error:
            raise _refusal(root_cause(error)) from error
        model.functions.clear()
        for node in model.graph.all_nodes():
            for index in node.metadata_props.pop(_OMITTED_KEY, "").split():
                if not is_used(output := node.outputs[int(index)]):
                    output.name = ""
        return ir.passes.PassResult(model, modified=True)


def _note_omitted_outputs(model: ir.Model, node: ir.Node) -> None:
    """The inliner names a body's omitted outputs, and hands a call's empty name to its body."""
    if node.op_identifier() not in model.functions:
        if omitted := [str(at) for at, output in enumerate(node.outputs) if not output.name]:
            node.metadata_props[_OMITTED_KEY] = " ".join(omitted)
        return
    for output in node.outputs:
        output.name = output.name or None


def _refusal(cause: str) -> ModelError:
    return ModelError(f"cannot inline the local functions: {cause}; export the model without them")


def _prepare(model: ir.Model, function: ir.Function) -> None:
    # ONNX lets a function name another opset only if its ops are the same in both.
    for domain, version in function.opset_imports.items():
        function.opset_imports[domain] = model.opset_imports.setdefault(domain, version)
    # The inliner renames what a function returns, which must not be the caller's own value.
    for index, value in enumerate(function.outputs):
        if value.is_graph_input():
            function.append(copy := ir.node("Identity", [value]))
            function.outputs[index] = copy.outputs[0]


def _inlined_size(
    model: ir.Model, graph: ir.Graph | ir.Function, sizes: dict[ir.OperatorIdentifier, int]
) -> int:
    size = 0
    for node in graph.all_nodes():
        callee = node.op_identifier()
        if callee in model.functions and callee not in sizes:
            sizes[callee] = _inlined_size(model, model.functions[callee], sizes)
        size += sizes.get(callee, 1)
    return size
