"""What a compiled model holds, read from the model alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import FormatError
from goboc.core.io.models import ModelSource
from goboc.core.ops.inlining import is_fused
from goboc.core.quant.container import read_header
from goboc.passes.constants import stored_tensor
from goboc.passes.weights.weight import FloatTensor


@dataclass(frozen=True)
class TensorInfo:
    """One compressed weight.

    Attributes:
        shape: [outputs, inputs], or [entries, features] for an embedding table.
        dtype: of its centroids and outliers.
        error: its relative L2 distance from the float weight.
        ops: the kinds of op that read it.
    """

    name: str
    shape: tuple[int, int]
    bits: int
    dtype: str
    outliers: int
    error: float
    bytes: int
    float_bytes: int
    ops: tuple[str, ...]


@dataclass(frozen=True)
class ModelInfo:
    """A compiled model.

    Attributes:
        bytes: of its file, with any external data.
        float_tensors: the weights and large matrices that stayed float.
        other_bytes: what is in neither list: biases, norms, small constants and the graph.
        fused: how many nodes there are of each fused op.
    """

    bytes: int
    tensors: tuple[TensorInfo, ...]
    float_tensors: tuple[FloatTensor, ...]
    other_bytes: int
    fused: dict[str, int]
    _stored: ModelSource | None = field(default=None, repr=False, compare=False)


def describe(model: ir.Model, size: int, floats: Iterable[FloatTensor]) -> ModelInfo:
    readers: dict[ir.Value, list[str]] = defaultdict(list)
    fused: Counter[str] = Counter()
    for node in model.graph.all_nodes():
        for blob in ops.blob_inputs(node):
            readers[blob].append(node.op_type)
        if is_fused(node):
            fused[node.op_type] += 1
    tensors = tuple(_tensor_info(blob, op_types) for blob, op_types in readers.items())
    floats = tuple(floats)
    listed = sum(tensor.bytes for tensor in tensors) + sum(tensor.bytes for tensor in floats)
    return ModelInfo(size, tensors, floats, max(size - listed, 0), dict(fused))


def _tensor_info(blob: ir.Value, op_types: list[str]) -> TensorInfo:
    tensor = stored_tensor(blob)
    try:
        if tensor is None:
            raise FormatError("the model stores no container for it; compile the model again")
        header = read_header(tensor.numpy())
    except FormatError as error:
        raise FormatError(f"{blob.name}: {error}") from error
    return TensorInfo(
        name=blob.name or "",
        shape=header.shape,
        bits=header.bits,
        dtype=header.dtype.name,
        outliers=header.outliers,
        error=header.error,
        bytes=tensor.nbytes,
        float_bytes=math.prod(header.shape) * header.dtype.itemsize,
        ops=tuple(dict.fromkeys(op_types)),
    )
