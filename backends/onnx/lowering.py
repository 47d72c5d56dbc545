"""Replace the `ai.gobo` ops by MatMul, Add and Gather on weights made of standard ONNX."""

import numpy as np
import onnx_ir as ir
from onnx_ir.passes.common import InlinePass, RemoveUnusedNodesPass, RemoveUnusedOpsetsPass

from goboc.backends.containers import decode_container, find_containers
from goboc.backends.onnx.packed import Packer
from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.graphs import UniqueNamesPass, optional_input, required_input
from goboc.core.ops.inlining import inline_fused
from goboc.core.progress import Progress, silent

WEIGHT_FORMS = ("packed", "float")


def lower_to_plain(model: ir.Model, weights: str = "packed", progress: Progress = silent) -> None:
    """Change `model` in place. `weights` is "packed", about as small as before, or "float"."""
    blobs = find_containers(model)
    inline_fused(model)
    build = Builder(model)
    packers = {graph: Packer(build) for graph in model.graphs() if weights == "packed"}
    for done, blob in enumerate(blobs, 1):
        graph = blob.graph
        assert isinstance(graph, ir.Graph)
        _replace_users(blob, build.at_end_of(graph), packers.get(graph))
        graph.initializers.pop(str(blob.name))
        progress("rewriting weights", done, len(blobs))
    finish(model)


def finish(model: ir.Model) -> None:
    """Tidy a model whose last GOBO op has been replaced."""
    model.graph.sort()
    ops.add_functions(model)
    InlinePass()(model)
    RemoveUnusedNodesPass()(model)  # A runtime warns of each unused constant.
    RemoveUnusedOpsetsPass()(model)
    UniqueNamesPass()(model)


def _needs_transpose(node: ir.Node) -> bool:
    return node.op_type == ops.MATMUL and not ops.is_transposed(node)


def _replace_users(blob: ir.Value, build: Builder, packer: Packer | None) -> None:
    """Store the weight the way round that its users read it, or once if they disagree."""
    name, users = str(blob.name), list(blob.consumers())
    turned = all(map(_needs_transpose, users))
    tensor = decode_container(blob, transposed=turned)
    if packer:
        stored = packer.packed(name, tensor)
    else:
        stored = build.initializer(f"{name}/float", np.ascontiguousarray(tensor.dequantize()))
    dtype = ir.DataType.from_numpy(tensor.centroids.dtype)
    # Beside the weight, and not in a user's subgraph, where a runtime would not fold them.
    forms = [_as_read_by(node, build, stored, dtype, turned) for node in users]
    for node, weight in zip(users, forms, strict=True):
        build.before(node)
        if node.op_type == ops.GATHER:
            axis = int(ops.is_transposed(node))
            rows = build.op("Gather", weight, required_input(node, 1), axis=axis, heir=True)
            build.replace([build.cast(rows, dtype, ir.DataType.FLOAT)])
        else:
            y = build.op("MatMul", required_input(node, 0), weight, heir=True)
            bias = optional_input(node, 2)
            build.replace([y if bias is None else build.op("Add", y, bias)])


def _as_read_by(
    node: ir.Node, build: Builder, weight: ir.Value, dtype: ir.DataType, turned: bool
) -> ir.Value:
    if _needs_transpose(node) and not turned:
        weight = build.swap_last_axes(weight)
    return build.cast(weight, dtype, ir.DataType(node.attributes.get_int("dtype", dtype)))
