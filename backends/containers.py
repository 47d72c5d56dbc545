"""The quantized weights of a compiled model, as every backend finds them."""

import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import FormatError, ModelError
from goboc.core.ops.fused import general_of
from goboc.core.quant import container
from goboc.core.quant.tensor import QuantizedTensor


def find_containers(model: ir.Model) -> list[ir.Value]:
    """The initializers that hold containers, in order of first use. A float model is refused."""
    nodes = [node for node in model.graph.all_nodes() if node.domain == ops.DOMAIN]
    if not nodes:
        raise ModelError("the model has no GOBO weights; run `goboc compile` on it first")
    if model.opset_imports.get(ops.DOMAIN, 0) > ops.VERSION:
        raise FormatError(f"the model uses a newer version of {ops.DOMAIN}; upgrade goboc")
    for node in nodes:
        if node.op_type not in (ops.MATMUL, ops.GATHER, ops.ENCODER) and not general_of(
            node.op_type
        ):
            raise ModelError(f"the model has an unknown op {node.op_type}; compile it again")
        if not all(b and b.is_initializer() for call in ops.calls(node) for b in call.blobs):
            raise ModelError(
                f"the weights of {node.name!r} are not stored; compile the model again"
            )
    return list(dict.fromkeys(blob for node in nodes for blob in ops.blob_inputs(node)))


def decode_container(blob: ir.Value, *, transposed: bool = False) -> QuantizedTensor:
    assert blob.const_value is not None
    try:
        tensor = container.decode(blob.const_value.numpy())
    except FormatError as error:
        raise FormatError(f"{blob.name}: {error}") from error
    return tensor.transposed() if transposed else tensor
