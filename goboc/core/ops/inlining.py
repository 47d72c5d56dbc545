"""The fused ops, and the way back from them to GoboMatMul and standard ops."""

from typing import Any

import onnx_ir as ir

from goboc.core import ops
from goboc.core.graphs import UniqueNamesPass
from goboc.core.ops.fused import general_of


def inline_encoder(model: ir.Model) -> ir.Model:
    """Replace the GoboEncoder of `model`, if any, by its steps, in place, and return `model`."""
    encoders = [node for node in model.graph.all_nodes() if ops.is_op(node, ops.ENCODER)]
    for node in encoders:
        _inline(node, ops.encoder_function(node, model.opset_imports[""]))
    return _tidied(model) if encoders else model


def inline_fused(model: ir.Model) -> ir.Model:
    """Replace each fused node of `model` by its body, in place, and return `model`."""
    nodes = inline_encoder(model).graph.all_nodes()
    fused = [node for node in nodes if node.domain == ops.DOMAIN and general_of(node.op_type)]
    for node in fused:
        inline_node(node, model.opset_imports[""])
    return _tidied(model) if fused else model


def inline_node(node: ir.Node, opset: int) -> None:
    """Replace a fused node by its body. The new names may repeat others."""
    _inline(node, ops.known_function(ops.form_of(node), opset))


def _tidied(model: ir.Model) -> ir.Model:
    UniqueNamesPass()(model)
    ops.add_functions(model)
    return model


def _inline(call: ir.Node, body: ir.Function) -> None:
    values: dict[ir.Value | None, Any] = dict(zip(body.inputs, call.inputs, strict=True))
    nodes = []
    for number, template in enumerate(body):
        inputs = [values[value] for value in template.inputs]
        name = f"{call.name or call.op_type}/{template.op_type}_{number}"
        node = ir.Node(
            template.domain, template.op_type, inputs, template.attributes.values(), name=name
        )
        node.outputs[0].name = f"{name}_output"
        if template.domain == ops.DOMAIN:
            node.outputs[0].dtype = ir.DataType.FLOAT
        values[template.outputs[0]] = node.outputs[0]
        nodes.append(node)
    results = [values[output] for output in body.outputs]
    assert call.graph is not None
    ir.convenience.replace_nodes_and_values(call.graph, call, [call], nodes, call.outputs, results)
