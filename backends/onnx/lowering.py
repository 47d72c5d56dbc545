"""Replace the `ai.gobo` ops by MatMul, Add and Gather on weights made of standard ONNX."""

import onnx_ir as ir
from onnx_ir.passes.common import InlinePass, NameFixPass, RemoveUnusedOpsetsPass

from goboc.backends.containers import decode_container, find_containers
from goboc.backends.onnx.packed import WeightBuilder
from goboc.core import ops
from goboc.core.graphs import value_names
from goboc.core.ops.inlining import inline_fused
from goboc.core.progress import Progress, silent

WEIGHT_FORMS = ("packed", "float")


def lower_to_plain(model: ir.Model, weights: str = "packed", progress: Progress = silent) -> None:
    """Change `model` in place. `weights` is "packed", about as small as before, or "float"."""
    blobs = find_containers(model)
    inline_fused(model)
    names = value_names(model.graph)
    builders: dict[ir.Graph, WeightBuilder] = {}
    for done, blob in enumerate(blobs, 1):
        graph = blob.graph
        assert isinstance(graph, ir.Graph)
        builder = builders.setdefault(graph, WeightBuilder(graph, names))
        _replace_users(blob, builder, weights)
        graph.initializers.pop(str(blob.name))
        progress("rewriting weights", done, len(blobs))
    for graph, builder in builders.items():
        graph.insert_before(graph[0], builder.nodes)
    ops.add_functions(model)
    InlinePass()(model)
    RemoveUnusedOpsetsPass()(model)
    NameFixPass()(model)


def _needs_transpose(node: ir.Node) -> bool:
    return node.op_type == ops.MATMUL and not ops.is_transposed(node)


def _replace_users(blob: ir.Value, builder: WeightBuilder, form: str) -> None:
    """Store the weight the way round that its users read it, or once if they disagree."""
    name, users = str(blob.name), list(blob.consumers())
    turned = all(map(_needs_transpose, users))
    tensor = decode_container(blob, transposed=turned)
    if form == "packed":
        stored = builder.packed(name, tensor)
    else:
        stored = builder.constant(f"{name}/float", tensor.dequantize())
    dtype = ir.DataType.from_numpy(tensor.centroids.dtype)
    for node in users:
        weight = stored
        if _needs_transpose(node) and not turned:
            weight = builder.op(name, "Transpose", weight, perm=[1, 0])
        if node.op_type == ops.GATHER:
            _replace(node, _gather(node, weight, dtype))
            continue
        if (wanted := node.attributes.get_int("dtype", dtype)) != dtype:
            weight = builder.op(name, "Cast", weight, to=wanted)
        _replace(node, _matmul(node, weight))


def _gather(node: ir.Node, weight: ir.Value, dtype: ir.DataType) -> list[ir.Node]:
    axis = int(ops.is_transposed(node))
    gather = ir.node("Gather", [weight, node.inputs[1]], {"axis": axis}, name=node.name)
    if dtype == ir.DataType.FLOAT:
        return [gather]
    return [gather, ir.node("Cast", gather.outputs, {"to": int(ir.DataType.FLOAT)})]


def _matmul(node: ir.Node, weight: ir.Value) -> list[ir.Node]:
    x, _, bias = (*node.inputs, None)[:3]
    product = ir.node("MatMul", [x, weight], name=node.name)
    if bias is None:
        return [product]
    return [product, ir.node("Add", [product.outputs[0], bias])]


def _replace(node: ir.Node, nodes: list[ir.Node]) -> None:
    assert node.graph is not None
    ir.convenience.replace_nodes_and_values(
        node.graph, node, [node], nodes, node.outputs, nodes[-1].outputs
    )
