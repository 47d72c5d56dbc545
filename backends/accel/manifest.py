"""program.json: a program's graph, and the checksums of the folder's other files."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from goboc.backends.accel.program import MAX_COUNT, Blocking, Count, Graph, Tensor, damaged
from goboc.core.io.manifests import Format
from goboc.core.records import Items, RecordError, validate

PROGRAM_FILE = "program.json"
FORMAT = Format("goboc-accelerator-program", version=1)

_MAX_RANK = 32
_FLOATS = ("float16", "float32", "float64")
_INPUT_TYPES = (*_FLOATS, "bool", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


@dataclass(frozen=True)
class Manifest:
    """`files` has the SHA-256 of each file, but for image.bin, whose own map has it."""

    graph: Graph
    blockings: Items[Blocking]
    spill_bytes: Count
    files: Mapping[str, str]


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def encode(manifest: Manifest) -> bytes:
    body = dataclasses.asdict(manifest)
    return FORMAT.encode({"sha256": _body_checksum(body), "program": body})


def decode(data: bytes, verify: bool = True) -> Manifest:
    whole = FORMAT.decode(data, PROGRAM_FILE, "run `goboc lower` again")
    try:
        manifest = validate(Manifest, whole.get("program"), "program")
    except RecordError as error:
        raise damaged(f"in {PROGRAM_FILE}, {error}") from error
    if verify and _body_checksum(dataclasses.asdict(manifest)) != whole.get("sha256"):
        raise damaged(f"{PROGRAM_FILE} does not match its checksum")
    _check(manifest)
    return manifest


def _body_checksum(body: Mapping[str, Any]) -> str:
    """Of the content, so that an editor's or Git's changes of layout do no harm."""
    return checksum(json.dumps(body, sort_keys=True).encode())


def _check(manifest: Manifest) -> None:
    graph = manifest.graph
    numbers = [tensor for layer in graph.layers for tensor in (layer.x, layer.y)]
    if not numbers or max(numbers) >= len(graph.tensors):
        raise damaged(f"the layers and tensors of {PROGRAM_FILE} do not agree")
    if len(manifest.blockings) != len(graph.layers):
        raise damaged(f"the layers and blockings of {PROGRAM_FILE} do not agree")
    sound = all(_is_sound(tensor, _INPUT_TYPES) for tensor in graph.inputs) and all(
        _is_sound(tensor, _FLOATS) and tensor.shape and tensor.columns for tensor in graph.tensors
    )
    if not sound:
        raise damaged(f"{PROGRAM_FILE} gives a tensor an impossible shape or type")


def _is_sound(tensor: Tensor, dtypes: tuple[str, ...]) -> bool:
    if tensor.dtype not in dtypes or len(tensor.shape) > _MAX_RANK:
        return False
    return math.prod(size or 1 for size in tensor.shape) <= MAX_COUNT
