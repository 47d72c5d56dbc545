"""Replace the `ai.gobo` ops by the ONNX that ONNX Runtime fuses into its own int8 matmuls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.backends.containers import decode_container, find_containers
from goboc.backends.onnx import attention, float_channels
from goboc.backends.onnx.float_channels import NONE, Range
from goboc.backends.onnx.levels import round_to_levels
from goboc.backends.onnx.lowering import finish
from goboc.backends.onnx.packed_levels import Int8Matrix, LevelPacker
from goboc.backends.onnx.staging import Stages
from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.graphs import optional_input, required_input
from goboc.core.ops.inlining import inline_fused
from goboc.core.progress import Progress, silent
from goboc.core.quant.container import read_header

_FLOAT = ir.DataType.FLOAT


@dataclass(frozen=True)
class _FloatPart:
    """Some input channels of a matmul, out of `width`, and their rows of the weight."""

    channels: np.ndarray
    width: int
    weight: ir.Value


@dataclass(frozen=True)
class _Input:
    """What DynamicQuantizeLinear gives for a matmul's input, and the channels left out of that."""

    quantized: Sequence[ir.Value]
    floats: ir.Value | None


def lower_to_int8(
    model: ir.Model,
    ranges: Mapping[str, Range],
    *,
    standard: bool = False,
    progress: Progress = silent,
) -> dict[str, int]:
    """Change `model` in place, and count what became of its matmuls.

    `ranges` are of the GoboMatMuls' inputs, by the names that those have after `inline_fused`.
    With `standard`, nothing is written that only ONNX Runtime knows or needs.
    """
    find_containers(model)
    attentions = [] if standard else attention.open_encoder(model)
    blobs = find_containers(inline_fused(model))
    build = Builder(model)
    lowering = _Lowering(model, build, _choose_channels(blobs, ranges))
    stages = Stages(build, model.graph, sum(map(_size, blobs)))
    for done, blob in enumerate(blobs, 1):
        waits = not standard and blob.graph is model.graph
        lowering.replace_users(blob, f"w{done}", stages.gate(_size(blob)) if waits else None)
        progress("rewriting weights", done, len(blobs))
    lowering.fuse(attentions)
    finish(model)
    return lowering.counts


def _choose_channels(
    blobs: Sequence[ir.Value], ranges: Mapping[str, Range]
) -> dict[ir.Value, np.ndarray]:
    """For each weight of a matmul. Those with the same inputs agree, and so quantize them once."""
    by_inputs: dict[frozenset[str], dict[ir.Value, bool]] = {}
    for blob in blobs:
        if matmuls := _int8_matmuls(blob):
            names = frozenset(str(required_input(node, 0).name) for node in matmuls)
            by_inputs.setdefault(names, {})[blob] = ops.is_transposed(matmuls[0])
    chosen: dict[ir.Value, np.ndarray] = {}
    for names, turned in by_inputs.items():
        weights = [decode_container(blob, transposed=turned[blob]) for blob in turned]
        known = [ranges[name] for name in names if name in ranges]
        chosen |= dict.fromkeys(turned, float_channels.choose(known, weights))
    return chosen


def _size(blob: ir.Value) -> int:
    assert blob.const_value is not None
    header = read_header(blob.const_value.numpy())
    return header.rows * header.columns


def _int8_matmuls(blob: ir.Value) -> list[ir.Node]:
    """Those that read a weight the same way round as the first does."""
    nodes = [node for node in blob.consumers() if node.op_type == ops.MATMUL]
    return [node for node in nodes if ops.is_transposed(node) == ops.is_transposed(nodes[0])]


class _Lowering:
    def __init__(
        self, model: ir.Model, build: Builder, channels: Mapping[ir.Value, np.ndarray]
    ) -> None:
        self._model, self._channels, self._build = model, channels, build
        self._packers = {graph: LevelPacker(self._build) for graph in model.graphs()}
        # By graph, the input's name and its float channels.
        self._inputs: dict[tuple[object, str | None, bytes], _Input] = {}
        self._whole: dict[ir.Value, Int8Matrix] = {}  # Matmuls' weights with no float part.
        self.counts = {"int8_matmuls": 0, "float_matmuls": 0, "float_channels": 0}

    def replace_users(self, blob: ir.Value, name: str, gate: ir.Value | None) -> None:
        """Store the weight once, the way round that its first matmul reads it."""
        graph, users = blob.graph, list(blob.consumers())
        assert isinstance(graph, ir.Graph)
        build, packer = self._build.at_end_of(graph), self._packers[graph]
        matmuls = _int8_matmuls(blob)
        turned, multiplied = ops.is_transposed((matmuls or users)[0]), bool(matmuls)
        tensor, part = decode_container(blob, transposed=turned), None
        if len(channels := self._channels.get(blob, NONE)):
            rest, apart = float_channels.split(tensor, channels)
            tensor = rest if matmuls == users else tensor  # The others need every outlier.
            rows = packer.packed(f"{name}/float", apart.transposed())
            rows = build.cast(rows, ir.DataType.from_numpy(apart.centroids.dtype), _FLOAT)
            part = _FloatPart(channels, tensor.shape[1], rows)
        levels = round_to_levels(tensor, paired=multiplied)
        matrix = packer.packed_levels(name, tensor, levels, gate)
        # Beside the weight, and not in a user's subgraph, where a runtime would not fold them.
        forms = [self._as_read_by(node, matrix, turned) for node in users]
        for node, form in zip(users, forms, strict=True):
            if node in matmuls and not turned and not part and isinstance(form, Int8Matrix):
                self._whole[blob] = form
            build.before(node)
            is_gather = node.op_type == ops.GATHER
            y = self._gather(node, form) if is_gather else self._matmul(node, form, part)
            build.replace([y])
        graph.initializers.pop(str(blob.name))

    def fuse(self, attentions: Sequence[attention.Attention]) -> None:
        """Those that have no float channels. What they replace is left unused."""
        graph, build, mask = self._model.graph, self._build, None
        makers = {value.name: node for node in graph for value in node.outputs}
        for each in attentions:
            if all(blob in self._whole for blob in each.blobs):
                build.before(makers[each.output_name])
                mask = mask or attention.key_mask(build, each.mask)
                quantized = self._inputs[graph, each.input_name, b""].quantized
                weights = [self._whole[blob] for blob in each.blobs]
                build.replace([attention.fused(build, each, quantized, weights, mask)])
                self._model.opset_imports[attention.DOMAIN] = 1

    def _as_read_by(self, node: ir.Node, matrix: Int8Matrix, turned: bool) -> Int8Matrix | ir.Value:
        """Levels, or floats if `node` reads the weight the other way round than it is stored."""
        build, as_stored = self._build, ops.is_transposed(node) == turned
        # Where `node` wants a matmul's outputs or a table's entries, and so the channels.
        wanted = int(node.op_type == ops.MATMUL or ops.is_transposed(node))
        axis = wanted if as_stored else 1 - wanted
        levels, scales = matrix.levels, matrix.scales
        if axis:
            levels, scales = build.swap_last_axes(levels), build.op("Reshape", scales, [-1])
        if as_stored:
            return Int8Matrix(levels, scales)
        # A scale for each input does not factor out of a sum.
        return build.op("Mul", build.cast(levels, None, _FLOAT), scales)

    def _gather(self, node: ir.Node, table: Int8Matrix | ir.Value) -> ir.Value:
        build, indices, axis = self._build, required_input(node, 1), int(ops.is_transposed(node))
        if isinstance(table, ir.Value):
            return build.op("Gather", table, indices, axis=axis, heir=True)
        levels = build.op("Gather", table.levels, indices, axis=axis, heir=True)
        # Along axis 1 the scales are a vector, and so broadcast against [features, *indices].
        return build.op(
            "Mul", build.cast(levels, None, _FLOAT), build.op("Gather", table.scales, indices)
        )

    def _matmul(
        self, node: ir.Node, weight: Int8Matrix | ir.Value, part: _FloatPart | None
    ) -> ir.Value:
        build, dtype = self._build, ir.DataType(node.attributes.get_int("dtype", _FLOAT))
        x, bias, floats = required_input(node, 0), optional_input(node, 2), None
        if isinstance(weight, ir.Value):
            self.counts["float_matmuls"] += 1
            y = build.op("MatMul", build.cast(x, dtype, _FLOAT), weight, heir=True)
        else:
            channels = part.channels if part else NONE
            self.counts["int8_matmuls"] += 1
            self.counts["float_channels"] += len(channels)
            if (key := (node.graph, x.name, channels.tobytes())) not in self._inputs:
                self._inputs[key] = self._quantize(build.cast(x, dtype, _FLOAT), part)
            (levels, scale, zero), floats = self._inputs[key].quantized, self._inputs[key].floats
            sums = build.op("MatMulInteger", levels, weight.levels, zero, heir=True)
            scales = build.op("Mul", scale, weight.scales)
            y = build.op("Mul", build.cast(sums, None, _FLOAT), scales)
        if bias is not None:  # First, so that it is fused.
            y = build.op("Add", y, build.cast(bias, dtype, _FLOAT))
        if part and floats is not None:
            y = build.op("Add", y, build.op("MatMul", floats, part.weight))
        return build.cast(y, _FLOAT, dtype)

    def _quantize(self, x: ir.Value, part: _FloatPart | None) -> _Input:
        build, floats = self._build, None
        if part:
            floats = build.op("Gather", x, part.channels, axis=-1)
            zeros = np.zeros(len(part.channels), np.float32)
            ones = build.op("Expand", build.scalar(1, _FLOAT), [part.width])
            x = build.op("Mul", x, build.op("ScatterElements", ones, part.channels, zeros))
        node = ir.node("DynamicQuantizeLinear", [x], num_outputs=3)
        build.add(node)
        return _Input(node.outputs, floats)
