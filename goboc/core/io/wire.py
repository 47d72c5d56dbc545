"""Just enough of protobuf's wire format to keep big tensors out of its parser and serializer.

Protobuf copies a file once to parse it and again for each tensor read. Here, a tensor's bytes stay
in the file, and the parser sees a reference to them.
"""

from collections.abc import Iterator

import onnx

# The external-data location that means the model's own file. No real path holds a NUL.
OWN_FILE = "\0"
LARGE_BYTES = 1 << 16

# Field numbers, from onnx.proto.
MODEL_GRAPH = 7
GRAPH_INITIALIZER = 5
TENSOR_RAW_DATA = 9
_NESTED_MESSAGES = {
    "model": {MODEL_GRAPH: "graph", 25: "function"},
    "function": {7: "node"},
    "graph": {1: "node", GRAPH_INITIALIZER: "tensor"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph"},
    "tensor": {},
}
_VARINT, _SIZED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}
_MAX_DEPTH = 100  # Protobuf's own limit.


class WireError(ValueError):
    """Bytes that are not a protobuf message."""


class CutOffError(WireError):
    """A field that runs past the end of its message."""


def field_header(number: int, size: int) -> bytes:
    """What precedes the `size` bytes of a nested message or a bytes field."""
    return _encode_varint(number << 3 | _SIZED) + _encode_varint(size)


def without_large_tensors(model: memoryview) -> bytes:
    """A serialized model in which each large tensor is external data in `OWN_FILE`."""
    return _slim(model, 0, len(model), "model", 0)


def _slim(data: memoryview, start: int, end: int, message: str, depth: int) -> bytes:
    if depth > _MAX_DEPTH:
        raise WireError("nested too deeply")
    parts: list[bytes] = []
    reference = b""
    for number, payload, field_start, field_end in _large_fields(data, start, end):
        if nested := _NESTED_MESSAGES[message].get(number):
            body = _slim(data, payload, field_end, nested, depth + 1)
            replacement = field_header(number, len(body)) + body
        elif (message, number) == ("tensor", TENSOR_RAW_DATA):
            # It goes last, to override a `data_location` that the exporter spelt out.
            replacement, reference = b"", _reference(payload, field_end - payload)
        else:
            continue
        parts += [bytes(data[start:field_start]), replacement]
        start = field_end
    return b"".join([*parts, bytes(data[start:end]), reference])


def _reference(offset: int, length: int) -> bytes:
    tensor = onnx.TensorProto(data_location=onnx.TensorProto.EXTERNAL)
    for key, value in {"location": OWN_FILE, "offset": offset, "length": length}.items():
        tensor.external_data.add(key=key, value=str(value))
    return tensor.SerializeToString()


def _large_fields(data: memoryview, position: int, end: int) -> Iterator[tuple[int, int, int, int]]:
    """Each large field's number, and where its payload starts, it starts and it ends."""
    while position < end:
        start = position
        tag, position = _decode_varint(data, position, end)
        number, kind = divmod(tag, 8)
        if not number or kind not in (_VARINT, _SIZED, *_FIXED_BYTES):
            raise WireError(f"no field starts at byte {start}")
        size = _FIXED_BYTES.get(kind, 0)
        if not size:
            value, position = _decode_varint(data, position, end)
            size = value if kind == _SIZED else 0
        if position + size > end:
            raise CutOffError(f"a field ends at byte {position + size:,}")
        if size >= LARGE_BYTES:
            yield number, position, start, position + size
        position += size


def _decode_varint(data: memoryview, position: int, end: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        if position == end:
            raise CutOffError("a number is incomplete")
        byte = data[position]
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    raise WireError(f"no number ends at byte {position}")


def _encode_varint(value: int) -> bytes:
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])
