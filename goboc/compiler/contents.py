"""What a compiled model holds, read from the model alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import FormatError
from goboc.core.io.models import ModelSource
from goboc.core.ops.encoder import MASK_INPUT, Encoder
from goboc.core.ops.fused import FUSED, MULTI_HEAD, general_of
from goboc.core.quant.container import read_header
from goboc.passes.constants import stored_tensor
from goboc.passes.fusion.unfused import UnfusedLayer, find_unfused
from goboc.passes.weights.weight import FloatTensor

if TYPE_CHECKING:
    from goboc.compiler.result import CompileResult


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
        skipped: what the kernel leaves out of the encoder's work: "padding", and "unread tokens"
            if its last layer is needed for one token alone.
        unfused: the attention and feed-forward layers that are not fused, each with its reason.
        path: its file or folder; None for a model in memory.
        models: for a folder of several models, each of them; the other figures are their totals.
    """

    bytes: int
    tensors: tuple[TensorInfo, ...]
    float_tensors: tuple[FloatTensor, ...]
    other_bytes: int
    fused: dict[str, int]
    skipped: tuple[str, ...] = field(default=(), kw_only=True)
    unfused: tuple[UnfusedLayer, ...] = field(default=(), kw_only=True)
    path: Path | None = field(default=None, kw_only=True)
    models: tuple["ModelInfo", ...] = field(default=(), kw_only=True)
    _stored: ModelSource | None = field(default=None, repr=False, compare=False)


def describe(model: ir.Model, size: int, floats: Iterable[FloatTensor]) -> ModelInfo:
    readers: dict[ir.Value, list[str]] = defaultdict(list)
    fused: Counter[str] = Counter()
    for call in (call for node in model.graph.all_nodes() for call in ops.calls(node)):
        for blob in filter(None, call.blobs):
            readers[blob].append(call.op_type)
        if call.op_type in FUSED:
            fused[call.op_type] += 1
    tensors = tuple(_tensor_info(blob, op_types) for blob, op_types in readers.items())
    floats = tuple(floats)
    listed = sum(tensor.bytes for tensor in tensors) + sum(tensor.bytes for tensor in floats)
    other_bytes = max(size - listed, 0)
    skipped, unfused = _skipped(model), find_unfused(model)
    return ModelInfo(
        size, tensors, floats, other_bytes, dict(fused), skipped=skipped, unfused=unfused
    )


def totals(models: "Sequence[ModelInfo | CompileResult]") -> dict[str, Any]:
    """The fields that both kinds of result have, for a folder of `models`."""
    return {
        "tensors": tuple(tensor for model in models for tensor in model.tensors),
        "float_tensors": tuple(tensor for model in models for tensor in model.float_tensors),
        "other_bytes": sum(model.other_bytes for model in models),
        "fused": dict(sum((Counter(model.fused) for model in models), Counter())),
        "skipped": tuple(dict.fromkeys(name for model in models for name in model.skipped)),
        "unfused": tuple(layer for model in models for layer in model.unfused),
        "models": tuple(models),
    }


def _skipped(model: ir.Model) -> tuple[str, ...]:
    node = next((node for node in model.graph if ops.is_op(node, ops.ENCODER)), None)
    if node is None:
        return ()
    encoder, mask = Encoder.of(node), node.inputs[MASK_INPUT]
    has_mask = mask is not None and stored_tensor(mask) is None
    layers = (at for at, step in enumerate(encoder.steps) if general_of(step.op_type) == MULTI_HEAD)
    last = max(layers, default=0)
    skips = {
        "padding": has_mask and all(view != "all" for _, view in encoder.outputs),
        "unread tokens": all(view == "picked" for at, view in encoder.outputs if at >= last),
    }
    return tuple(name for name, holds in skips.items() if holds)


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
