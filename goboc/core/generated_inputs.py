"""Seeded inputs for a graph, made from nothing but its inputs' names, types and shapes."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import DataError, OptionError, option
from goboc.core.quant.container import read_header

MAX_ELEMENTS = 1 << 28

_FIRST_ORDINARY_TOKEN = 1000  # Vocabularies start with special and unused tokens.
_IMAGE_DIMENSIONS = {"num_channels": 3, "channels": 3, "height": 224, "width": 224}
_AUDIO_DIMENSIONS = {"feature_size": 80, "encoder_sequence_length": 3000}
# Ops through which an integer stays an index into the same table.
_INDEX_PRESERVING = {"Cast", "Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose"}


def required_inputs(model: ir.Model) -> list[ir.Value]:
    """The graph's inputs that have no default."""
    return [value for value in model.graph.inputs if not value.is_initializer()]


def check_shapes(shapes: Mapping[str, Sequence[int]], inputs: Sequence[ir.Value]) -> None:
    """Refuse a shape that names none of `inputs`, or that an input of its name cannot take."""
    names = dict.fromkeys(str(value.name) for value in inputs)
    for name, shape in shapes.items():
        if name not in names:
            raise OptionError(
                f"{option('shapes')} names {name!r}, but the inputs are {', '.join(names)}"
            )
        for value in inputs:
            if value.name == name and not _fits(shape, value.shape):
                raise OptionError(
                    f"{option('shapes')} gives {name} the shape {list(shape)}, "
                    f"but the model takes {value.shape}"
                )


def is_size(size: object) -> bool:
    return isinstance(size, Integral) and not isinstance(size, bool) and int(size) >= 0


def _fits(shape: Sequence[int], declared: ir.Shape | None) -> bool:
    if not all(map(is_size, shape)):
        return False
    return declared is None or (
        len(shape) == len(declared)
        and all(
            size == fixed for size, fixed in zip(shape, declared, strict=True) if is_size(fixed)
        )
    )


def generate_inputs(
    model: ir.Model,
    *,
    batch: int = 1,
    length: int = 32,
    seed: int = 0,
    shapes: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, np.ndarray]:
    """An array for each required input of a float or a compiled model.

    A free first dimension is `batch`, a cache starts empty, and other free dimensions are `length`,
    unless `shapes` gives the input's shape. Masks are all ones, and token ids fit their table.
    """
    generator = np.random.default_rng(seed)
    sizes: dict[str, int] = {}
    feeds = {}
    for value in required_inputs(model):
        name = value.name or ""
        if not isinstance(value.type, ir.TensorType) or value.dtype == ir.DataType.STRING:
            raise DataError(f"cannot generate input {name!r}, which is not a tensor of numbers")
        given = (shapes or {}).get(name)
        shape = tuple(given) if given is not None else _shape(value, batch, length, sizes)
        if math.prod(shape) > MAX_ELEMENTS:
            raise DataError(f"cannot generate input {name!r}: its shape {shape} is too large")
        feeds[name] = np.asarray(_values(value, shape, generator)).astype(value.type.dtype.numpy())
    return feeds


def _shape(value: ir.Value, batch: int, length: int, sizes: dict[str, int]) -> tuple[int, ...]:
    """`sizes` remembers the named dimensions, which inputs share."""
    if value.shape is None:
        raise DataError(f"cannot generate input {value.name!r}, whose shape the model leaves out")
    shape = []
    for axis, dimension in enumerate(value.shape):
        if isinstance(dimension, int) and dimension >= 0:
            shape.append(dimension)
            continue
        label = "" if isinstance(dimension, int) else dimension.value or ""
        size = _free_size(value, axis, label.lower(), batch, length)
        shape.append(sizes.setdefault(label, size) if label else size)
    return tuple(shape)


def _free_size(value: ir.Value, axis: int, label: str, batch: int, length: int) -> int:
    name = (value.name or "").lower()
    if "batch" in label or (axis == 0 and not re.search("seq|len", label)):
        return batch
    if "past" in name and "encoder" not in name and "mask" not in name:
        return 0
    if "features" in name and label in _AUDIO_DIMENSIONS:
        return _AUDIO_DIMENSIONS[label]
    return _IMAGE_DIMENSIONS.get(label, length)


def _values(value: ir.Value, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    name = (value.name or "").lower()
    assert value.dtype is not None
    if "use_cache" in name or re.search("token_type|segment", name):
        return np.zeros(shape)
    if "mask" in name or value.dtype == ir.DataType.BOOL:
        return np.ones(shape)
    if not value.dtype.is_integer():
        return generator.standard_normal(shape, np.float32)
    entries = table_entries(value)
    if "position" in name and shape:
        return np.broadcast_to(np.arange(shape[-1]) % (entries or shape[-1] or 1), shape)
    if not entries:
        return np.ones(shape)
    first = _FIRST_ORDINARY_TOKEN if entries > 4 * _FIRST_ORDINARY_TOKEN else 0
    limit = min(entries, int(value.dtype.max) + 1)
    return generator.integers(first if first < limit else 0, limit, shape)


def table_entries(index: ir.Value) -> int | None:
    """The size of the smallest constant table that `index` looks up."""
    sizes, pending, seen = [], [index], {index}
    while pending:
        for node, position in pending.pop().uses():
            if node.op_type in _INDEX_PRESERVING and position == 0 and node.outputs[0] not in seen:
                seen.add(node.outputs[0])
                pending.append(node.outputs[0])
            elif size := _entries_read(node, position):
                sizes.append(size)
    return min(sizes, default=None)


def _entries_read(node: ir.Node, position: int) -> int | None:
    op_type = node.op_type
    if op_type == "EmbedLayerNormalization" and position == 0:
        table, axis = node.inputs[2], 0
    elif op_type in ("Gather", ops.GATHER) and position == 1:
        table, axis = node.inputs[0], node.attributes.get_int("axis", 0)
    elif ops.is_op(node, ops.ENCODER):
        sizes = [
            _entries(call.op_type, call.inputs[0], 0)
            for call in ops.calls(node)
            if call.op_type in ("Gather", ops.GATHER) and call.inputs[1] is node.inputs[position]
        ]
        return min(filter(None, sizes), default=None)
    else:
        return None
    return _entries(op_type, table, axis)


def _entries(op_type: str, table: ir.Value | None, axis: int) -> int | None:
    tensor = ir.convenience.get_const_tensor(table) if table is not None else None
    if tensor is not None and op_type == ops.GATHER:
        header = read_header(tensor.numpy())
        return (header.rows, header.columns)[axis]
    shape = tensor.shape if tensor is not None else table and table.shape
    size = shape[axis] if shape and -len(shape) <= axis < len(shape) else None
    return size if isinstance(size, int) else None


def size_options() -> str:
    """The options that change the size of generated inputs, for a message."""
    return f"{option('seq_len')}, {option('batch')} or {option('shapes')}"
