"""Read and write ONNX models without copying their weights, and say what is wrong with bad ones."""

import logging
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import onnx
import onnx_ir as ir
from google.protobuf.message import DecodeError

from goboc.core.errors import ModelError, root_cause
from goboc.core.graphs import all_nodes
from goboc.core.io import wire
from goboc.core.io.atomic import atomic_file
from goboc.core.io.foreign_files import HEAD_BYTES, describe_foreign_file
from goboc.core.io.model_writer import model_bytes, remove_stale_data, write_model
from goboc.core.io.stored_tensors import TensorLoader, map_tensors

ModelSource = str | os.PathLike[str] | onnx.ModelProto | ir.Model

_FILES, _FROM_PATH = "goboc.files", "goboc.from_path"
_IR_VERSION_TAG = 0x08  # Every writer puts this field first.
_AGAIN = "export or download it again"

# What onnx-ir would print about a bad graph is raised here as an error instead.
logging.getLogger("onnx_ir").addHandler(logging.NullHandler())


def load_model(source: ModelSource) -> ir.Model:
    """A model that the caller may change freely; `source` is never touched.

    Large float tensors stay in their files until they are used. No tensor is external, so the
    model can be serialized as it is.
    """
    path = None
    if isinstance(source, ir.Model):
        model = source.clone()
    elif isinstance(source, onnx.ModelProto):
        model = _deserialize(source, "the model")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).absolute()
        try:
            model = _deserialize(_parse(Path(source)), os.fspath(source))
        except ModelError as error:
            error.path = path
            raise
    else:
        raise ModelError(
            f"cannot read a model from an object of type {type(source).__name__}; "
            "give a path, an onnx.ModelProto or an onnx_ir.Model"
        )
    loader = TensorLoader(path)
    map_tensors(model, loader)
    inherited = source_files(source) if isinstance(source, ir.Model) else frozenset()
    model.meta[_FILES] = inherited | loader.files
    model.meta[_FROM_PATH] = path is not None
    return model


def source_files(model: ir.Model) -> frozenset[Path]:
    """The files that `load_model` read `model` from: its own, and its external data."""
    return model.meta.get(_FILES, frozenset())


def external_locations(path: Path) -> set[str]:
    """The files that the model at `path` names for its data, which need not be there yet."""
    locations = set()

    def collect(tensor: ir.TensorProtocol) -> ir.TensorProtocol:
        if isinstance(tensor, ir.ExternalTensor):
            locations.add(os.fspath(tensor.location))
        return tensor

    map_tensors(_deserialize(_parse(path), os.fspath(path)), collect)
    return locations - {wire.OWN_FILE}


def stored_bytes(model: ir.Model) -> int:
    """The size of a model that has just been loaded: of its files, if it came from any."""
    if not model.meta.get(_FROM_PATH):
        return model_bytes(model)
    return sum(path.stat().st_size for path in source_files(model))


def save_model(model: ir.Model, path: str | os.PathLike[str]) -> None:
    """Write `model` atomically. Past 2 GB, its large tensors go to a second file beside it."""
    with staged_model(model, Path(path)):
        pass


@contextmanager
def staged_model(model: ir.Model, path: Path) -> Iterator[Path]:
    """Write `model` and yield the draft's path; it becomes `path` if the block succeeds."""
    with atomic_file(path) as draft:
        data = write_model(model, draft)
        yield draft
        # Data is named by its digest, so an earlier model keeps its own until it is replaced.
        if data:
            data.replace(path.parent / data.name)
    remove_stale_data(path, keep=data.name if data else None)


def staged_bytes(draft: Path) -> int:
    """The size of a draft of `staged_model`, with any external data."""
    return sum(file.stat().st_size for file in draft.parent.iterdir())


def _parse(path: Path) -> onnx.ModelProto:
    try:
        if path.is_dir():
            raise ModelError(f"{path} is a folder; name the .onnx file in it")
        if path.exists() and not path.is_file():
            raise ModelError(f"{path} is not a regular file; save the model to a file first")
        with path.open("rb") as file:
            if not file.read(1):
                raise ModelError(f"{path} is empty; {_AGAIN}")
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                return _parse_bytes(mapped, path)
    except FileNotFoundError as error:
        raise ModelError(f"{path} does not exist; check the path") from error
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}; check the path") from error


def _parse_bytes(data: mmap.mmap, path: Path) -> onnx.ModelProto:
    failure = None
    try:
        with memoryview(data) as view:
            proto = onnx.ModelProto.FromString(wire.without_large_tensors(view))
        if proto.HasField("graph"):
            return proto
    except (wire.WireError, DecodeError) as error:
        failure = type(error)
    # Only now, since a model's first bytes may spell another format's signature.
    if description := describe_foreign_file(data[:HEAD_BYTES]):
        raise ModelError(f"{path} is {description}")
    if data[0] != _IR_VERSION_TAG:
        raise ModelError(f"{path} is not an ONNX model; name an .onnx file")
    if failure in (None, wire.CutOffError):
        raise ModelError(f"{path} is cut off at byte {len(data):,}; {_AGAIN}")
    raise ModelError(f"{path} is damaged, or nested over 30 graphs deep; {_AGAIN}")


def _deserialize(proto: onnx.ModelProto, label: str) -> ir.Model:
    if not proto.HasField("graph"):
        raise ModelError(f"{label} has no graph: it is cut off or not an ONNX model; {_AGAIN}")
    if not proto.opset_import:
        raise ModelError(f"{label} names no opset: it is cut off or damaged; {_AGAIN}")
    if proto.graph.sparse_initializer:
        raise ModelError(f"{label} has sparse initializers; export it with dense ones")
    try:
        model = ir.from_proto(proto)
    except (ir.serde.SerdeError, ValueError, TypeError) as error:
        raise ModelError(f"{label} is not valid ONNX: {root_cause(error)}; {_AGAIN}") from error
    # An input that is also an output is one value, and what may be fed matters more.
    for info, value in zip(proto.graph.input, model.graph.inputs, strict=True):
        if value.is_graph_output():
            ir.serde.deserialize_value_info_proto(info, value)
    if "ai.onnx" in model.opset_imports:
        model.opset_imports[""] = model.opset_imports.pop("ai.onnx")
    _check_values(model, label)
    _check_attributes(model, label)
    return model


def _check_attributes(model: ir.Model, label: str) -> None:
    constant_forms = set(onnx.defs.get_schema("Constant").attributes)
    for node in all_nodes(model):
        # protobuf gives bytes for a name that is not UTF-8, and then refuses to write them.
        if not all(isinstance(name, str) for name in (node.domain, node.op_type, *node.attributes)):
            raise ModelError(f"{label} is damaged: an operator's name is not text; {_AGAIN}")
        is_constant = (node.domain, node.op_type) == ("", "Constant")
        if is_constant and (
            len(node.attributes) != 1 or constant_forms.isdisjoint(node.attributes)
        ):
            raise ModelError(f"{label} is not valid ONNX: a Constant node has no value; {_AGAIN}")
        for name, attribute in node.attributes.items():
            if attribute.type == ir.AttributeType.UNDEFINED:
                raise ModelError(
                    f"{label} is not valid ONNX: attribute {name!r} of a {node.op_type} node has "
                    f"no type; {_AGAIN}"
                )


def _check_values(model: ir.Model, label: str) -> None:
    values = [value for node in all_nodes(model) for value in node.inputs if value is not None]
    for value in (*values, *model.graph.outputs):
        if not (value.producer() or value.is_graph_input() or value.is_initializer()):
            raise ModelError(f"{label} is not valid ONNX: nothing makes {value.name!r}; {_AGAIN}")
