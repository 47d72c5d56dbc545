"""Tensors whose bytes are checked on loading, and for large float ones, left in their file."""

import math
import mmap
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np
import onnx
import onnx_ir as ir

from goboc.core.errors import ModelError
from goboc.core.graphs import all_graphs, all_nodes
from goboc.core.io.foreign_files import LFS_POINTER, is_lfs_pointer
from goboc.core.io.wire import LARGE_BYTES, OWN_FILE

FLOAT_TYPES = (ir.DataType.FLOAT, ir.DataType.FLOAT16, ir.DataType.BFLOAT16, ir.DataType.DOUBLE)

TensorMap = Callable[[ir.TensorProtocol], ir.TensorProtocol]


def map_tensors(model: ir.Model, replace: TensorMap) -> None:
    """Replace the tensor of each initializer and attribute."""
    for graph in all_graphs(model):
        for value in graph.initializers.values():
            if value.const_value is not None:
                value.const_value = replace(value.const_value)
    for node in all_nodes(model):
        for name, attribute in list(node.attributes.items()):
            if attribute.type == ir.AttributeType.TENSOR and not attribute.is_ref():
                node.attributes[name] = ir.AttrTensor(name, replace(attribute.value))


def lazy_tensor(
    read: Callable[[], np.ndarray], dtype: ir.DataType, shape: tuple[int, ...], name: str | None
) -> ir.LazyTensor:
    """A tensor that calls `read` each time it is used, and so holds no memory."""
    return ir.LazyTensor(lambda: ir.Tensor(read(), dtype), dtype, ir.Shape(shape), name=name)


class TensorLoader:
    """A `TensorMap` to tensors that are whole, are not external, and can be renamed freely.

    Attributes:
        files: the model's file and the external data seen so far.
    """

    def __init__(self, model_path: Path | None) -> None:
        self._model_path = model_path
        self.files = {model_path} if model_path else set()

    def __call__(self, tensor: ir.TensorProtocol) -> ir.TensorProtocol:
        if tensor.dtype == ir.DataType.STRING:
            return tensor
        shape = tuple(tensor.shape.numpy())
        if tensor.dtype == ir.DataType.UNDEFINED or min(shape, default=0) < 0:
            raise _damaged(tensor)
        if isinstance(tensor, ir.ExternalTensor):
            return self._load_external(tensor)
        if _stays_lazy(tensor) or isinstance(tensor, ir.LazyTensor):
            return lazy_tensor(partial(_checked_array, tensor), tensor.dtype, shape, tensor.name)
        return ir.Tensor(_checked_array(tensor), tensor.dtype, name=tensor.name)

    def _load_external(self, tensor: ir.ExternalTensor) -> ir.TensorProtocol:
        path, offset = self._locate(tensor), tensor.offset or 0
        stamp = _stamp(path, tensor)
        if offset < 0 or tensor.length not in (None, 0, tensor.nbytes):
            raise _damaged(tensor)
        if offset + tensor.nbytes > stamp[0]:
            if is_lfs_pointer(path):
                raise ModelError(f"the external data {path} is {LFS_POINTER}")
            raise ModelError(
                f"the external data {path} is cut off: tensor {tensor.name!r} ends at byte "
                f"{offset + tensor.nbytes:,} of {stamp[0]:,}; copy or download it again"
            )
        self.files.add(path)
        shape = tensor.shape.numpy()
        if _stays_lazy(tensor):
            read = partial(_map_array, tensor, path, stamp)
            return lazy_tensor(read, tensor.dtype, shape, tensor.name)
        data = np.fromfile(path, np.uint8, tensor.nbytes, offset=offset)
        if tensor.dtype.bitwidth >= 8:
            return ir.Tensor(data.view(tensor.dtype.numpy()).reshape(shape), name=tensor.name)
        packed = onnx.TensorProto(
            name=tensor.name, data_type=tensor.dtype, dims=shape, raw_data=data.tobytes()
        )
        return ir.serde.deserialize_tensor(packed)

    def _locate(self, tensor: ir.ExternalTensor) -> Path:
        location = os.fspath(tensor.location)
        if self._model_path and location == OWN_FILE:
            return self._model_path
        # Judged by its text alone, since the Hugging Face cache links to files outside the folder.
        # Windows' rules know both separators.
        relative = PureWindowsPath(os.path.normpath(location))
        if relative.anchor or ".." in relative.parts or "\0" in location:
            raise ModelError(
                f"tensor {tensor.name!r} has its external data at {location!r}, outside the "
                "model's folder; save the model again with its data beside it"
            )
        if not self._model_path and not tensor.base_dir:
            raise ModelError(
                f"tensor {tensor.name!r} is external data that was not loaded; "
                "give the model's path instead"
            )
        folder = self._model_path.parent if self._model_path else Path(tensor.base_dir).absolute()
        return folder.joinpath(*relative.parts)


def _stays_lazy(tensor: ir.TensorProtocol) -> bool:
    return tensor.dtype in FLOAT_TYPES and tensor.nbytes >= LARGE_BYTES


def _damaged(tensor: ir.TensorProtocol) -> ModelError:
    return ModelError(
        f"tensor {tensor.name!r} is damaged: its data do not fit its type and its shape "
        f"{tensor.shape}; export the model again"
    )


def _checked_array(tensor: ir.TensorProtocol) -> np.ndarray:
    if isinstance(tensor, ir.serde.TensorProtoTensor) and tensor.size:
        fields = onnx.helper.tensor_dtype_to_field(tensor.dtype)
        if not tensor.raw.HasField("raw_data") and not getattr(tensor.raw, fields):
            raise _damaged(tensor)  # onnx-ir would make up zeros.
    try:
        return tensor.numpy()
    except (ValueError, AssertionError) as error:
        raise _damaged(tensor) from error


def _stamp(path: Path, tensor: ir.TensorProtocol) -> tuple[int, int]:
    """A readable file's size, and when it last changed."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113 (never raises)
        raise ModelError(
            f"the external data {path}, which holds tensor {tensor.name!r}, is missing or "
            "unreadable; copy it into the model's folder"
        )
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _map_array(tensor: ir.ExternalTensor, path: Path, stamp: tuple[int, int]) -> np.ndarray:
    """A read-only view of the file. Its pages count as memory only while the array lives."""
    if _stamp(path, tensor) != stamp:
        raise ModelError(f"{path} changed while it was being read; try again")
    offset, shape = tensor.offset or 0, tensor.shape.numpy()
    skipped = offset % mmap.ALLOCATIONGRANULARITY
    with path.open("rb") as file:
        view = mmap.mmap(
            file.fileno(), skipped + tensor.nbytes, access=mmap.ACCESS_READ, offset=offset - skipped
        )
    return np.frombuffer(view, tensor.dtype.numpy(), math.prod(shape), skipped).reshape(shape)
