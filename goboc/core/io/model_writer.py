"""Serialize a model one large tensor at a time, so that memory never holds a second copy."""

import hashlib
import mmap
import os
import re
from collections.abc import Container, Iterator, Mapping, MutableSequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath

import numpy as np
import onnx
import onnx_ir as ir

from goboc.core.errors import GobocError, OutputError
from goboc.core.io import wire

MAX_FILE_BYTES = 2**31 - 1  # Protobuf's limit.
_DATA_ALIGNMENT = 1 << 16  # Lets every platform map a tensor in place.
_DIGEST_DIGITS = 16


def write_model(model: ir.Model, path: Path) -> Path | None:
    """Write `model` to `path`; return the file of external data, if it needed one."""
    proto, large = _outline(model)
    if _size(proto, large) <= MAX_FILE_BYTES:
        with path.open("wb") as file:
            for part in _parts(proto, large):
                file.write(part if isinstance(part, bytes) else part.tobytes())
        return None
    if _size(proto, {}) > MAX_FILE_BYTES:
        raise OutputError(
            "the model's subgraphs and Constant nodes hold over 2 GB; "
            "export it with its weights as initializers of the main graph"
        )
    data = _write_data(proto, large, path)
    path.write_bytes(proto.SerializeToString())
    return data


def model_bytes(model: ir.Model) -> int:
    """The size of `model` as one file."""
    return _size(*_outline(model))


def to_proto(model: ir.Model) -> onnx.ModelProto:
    """The message that `write_model` writes, with all its data."""
    proto, large = _outline(model)
    for name, tensor in large.items():
        proto.graph.initializer.append(_header(name, tensor))
        proto.graph.initializer[-1].raw_data = tensor.tobytes()
    return proto


def remove_stale_data(path: Path, keep: str | None) -> None:
    """Delete the external data that `write_model` gave earlier models at `path`.

    Data stays if a renamed copy of such a model, in the same folder, still refers to it.
    """
    with suppress(OSError):
        entries = [entry for entry in path.parent.iterdir() if entry != path]
        models = [entry for entry in entries if entry.suffix != ".data" and entry.is_file()]
        for entry in entries:
            is_stale = entry.name != keep and is_data_of(entry, path)
            if is_stale and not any(_refers_to(model, entry.name) for model in models):
                entry.unlink()


def is_data_of(file: PurePath, model: PurePath) -> bool:
    """Whether `file` has a name that `write_model` gives to the external data of `model`."""
    pattern = rf"{re.escape(model.name)}\.[0-9a-f]{{{_DIGEST_DIGITS}}}\.data"
    return file.parent == model.parent and re.fullmatch(pattern, file.name) is not None


def _refers_to(model: Path, data_name: str) -> bool:
    if not 0 < model.stat().st_size <= MAX_FILE_BYTES:
        return False
    with model.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(os.fsencode(data_name)) >= 0


@contextmanager
def _hidden_tensors(values: list[ir.Value]) -> Iterator[None]:
    """Make these initializers empty for a while."""
    tensors = [value.const_value for value in values]
    try:
        for value in values:
            value.const_value = ir.Tensor(np.empty(0, np.uint8))
        yield
    finally:
        for value, tensor in zip(values, tensors, strict=True):
            value.const_value = tensor


def _outline(model: ir.Model) -> tuple[onnx.ModelProto, dict[str, ir.TensorProtocol]]:
    """The model without its large initializers, and those."""
    large = {
        name: tensor
        for name, value in model.graph.initializers.items()
        if (tensor := value.const_value) is not None
        and tensor.dtype != ir.DataType.STRING
        and tensor.nbytes >= wire.LARGE_BYTES
    }
    with _hidden_tensors([model.graph.initializers[name] for name in large]):
        proto = _serialize(model)
    _remove_named(proto.graph.initializer, large)
    # onnx-ir repeats each initializer's name, type and shape here.
    _remove_named(proto.graph.value_info, model.graph.initializers)
    return proto, large


def _serialize(model: ir.Model) -> onnx.ModelProto:
    try:
        return ir.to_proto(model)
    except ir.serde.SerdeError as error:
        cause: BaseException = error
        while isinstance(cause, ir.serde.SerdeError) and cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, GobocError | MemoryError):  # From reading a tensor.
            raise cause from None
        raise


def _remove_named(entries: MutableSequence, names: Container[str]) -> None:
    for index in reversed(range(len(entries))):
        if entries[index].name in names:
            del entries[index]


def _header(name: str, tensor: ir.TensorProtocol) -> onnx.TensorProto:
    return onnx.TensorProto(name=name, data_type=tensor.dtype, dims=tensor.shape.numpy())


def _parts(
    proto: onnx.ModelProto, large: Mapping[str, ir.TensorProtocol]
) -> list[bytes | ir.TensorProtocol]:
    """The file's contents in order, with each large tensor standing for its raw data."""
    graph: list[bytes | ir.TensorProtocol] = [proto.graph.SerializeToString()]
    for name, tensor in large.items():
        header = _header(name, tensor).SerializeToString()
        header += wire.field_header(wire.TENSOR_RAW_DATA, tensor.nbytes)
        field = wire.field_header(wire.GRAPH_INITIALIZER, len(header) + tensor.nbytes)
        graph += [field + header, tensor]
    rest = onnx.ModelProto(
        **{field.name: value for field, value in proto.ListFields() if field.name != "graph"}
    )
    return [rest.SerializeToString(), wire.field_header(wire.MODEL_GRAPH, _total(graph)), *graph]


def _total(parts: list[bytes | ir.TensorProtocol]) -> int:
    return sum(len(part) if isinstance(part, bytes) else part.nbytes for part in parts)


def _size(proto: onnx.ModelProto, large: Mapping[str, ir.TensorProtocol]) -> int:
    return _total(_parts(proto, large))


def _write_data(proto: onnx.ModelProto, large: Mapping[str, ir.TensorProtocol], path: Path) -> Path:
    """Write the large tensors beside `path`, and add references to them to `proto`."""
    draft, digest, offsets = path.with_name(f"{path.name}.data"), hashlib.sha256(), {}
    with draft.open("wb") as file:
        for name, tensor in large.items():
            file.write(bytes(-file.tell() % _DATA_ALIGNMENT))
            offsets[name] = file.tell()
            data = tensor.tobytes()
            digest.update(f"{offsets[name]}:".encode())
            digest.update(data)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())
    location = f"{path.name}.{digest.hexdigest()[:_DIGEST_DIGITS]}.data"
    for name, tensor in large.items():
        header = _header(name, tensor)
        header.data_location = onnx.TensorProto.EXTERNAL
        place = {"location": location, "offset": offsets[name], "length": tensor.nbytes}
        for key, value in place.items():
            header.external_data.add(key=key, value=str(value))
        proto.graph.initializer.append(header)
    return draft.replace(path.with_name(location))
