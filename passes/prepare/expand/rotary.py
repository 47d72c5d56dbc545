"""ONNX's RotaryEmbedding and the runtime's, which differ in the order of their inputs."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from goboc.core.builder import END, Builder
from goboc.core.graphs import optional_input, rank_of, required_input
from goboc.passes.constants import trace_constant


def onnx_rotary(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """Without positions, the tables have a row for each token already."""
    tables, positions = [required_input(node, at) for at in (1, 2)], optional_input(node, 3)
    if positions is not None:
        tables = [build.op("Gather", table, positions) for table in tables]
    heads = node.attributes.get_int("num_heads", 0)
    return [_turned(build, node, tables, rank_of(required_input(node, 0)) or 4 - bool(heads))]


def runtime_rotary(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """A single position is that of the first token."""
    x, positions, *tables = (required_input(node, at) for at in range(4))
    rank, known = _rank(x), trace_constant(positions)
    is_packed = node.attributes.get_int("is_packed_batching", 0)
    position_rank = len(known.shape) if known else rank_of(positions)
    if rank is None or position_rank is None or is_packed:
        return None
    if position_rank < 2:
        places = build.op("Add", build.arange(build.dimension(x, rank - 2)), positions)
        positions = build.with_axes("Unsqueeze", places, [0])
    return [_turned(build, node, [build.op("Gather", table, positions) for table in tables], rank)]


def _rank(x: ir.Value) -> int | None:
    """ONNX infers none after an op of the runtime's. A linear layer's result has no heads yet."""
    node = x.producer()
    if rank_of(x) is not None or node is None:
        return rank_of(x)
    if node.op_type == "Reshape" and (sizes := required_input(node, 1).shape):
        return sizes[0] if isinstance(sizes[0], int) else None
    if node.op_type == "Transpose":
        return len(node.attributes.get_ints("perm", [])) or None
    return 3 if node.op_type in ("MatMul", "Add", "Split") else None


def _turned(build: Builder, node: ir.Node, tables: list[ir.Value], rank: int) -> ir.Value:
    """x is [batch, heads, tokens, depth] or [batch, tokens, heads · depth].

    The tables are [batch, tokens, pairs].
    """
    x, attributes = required_input(node, 0), node.attributes
    pairs: ir.Value | list[int] = build.op("Slice", build.op("Shape", tables[0]), [-1], [END])
    if width := attributes.get_int("rotary_embedding_dim", 0):
        pairs = [width // 2]
        tables = [build.op("Slice", table, [0], pairs, [-1]) for table in tables]
    end = build.op("Mul", pairs, [2])
    if rank == 3:
        heads = attributes.get_int("num_heads", 0)
        split = build.op("Concat", *([[0, 0, heads, -1]] if heads else [[0, 0, -1], end]), axis=0)
        x = build.op("Reshape", x, split)
    cos, sin = (build.with_axes("Unsqueeze", table, [1 if rank == 4 else 2]) for table in tables)
    if is_interleaved := attributes.get_int("interleaved", 0):
        a, b = (build.op("Slice", x, [start], end, [-1], [2]) for start in (0, 1))
    else:
        a, b = build.op("Slice", x, [0], pairs, [-1]), build.op("Slice", x, pairs, end, [-1])
    parts = [
        build.op("Sub", build.op("Mul", a, cos), build.op("Mul", b, sin)),
        build.op("Add", build.op("Mul", b, cos), build.op("Mul", a, sin)),
    ]
    if is_interleaved:
        stack = build.op("Concat", *(build.with_axes("Unsqueeze", y, [4]) for y in parts), axis=4)
        parts = [build.op("Reshape", stack, build.op("Concat", np.zeros(3, np.int64), end, axis=0))]
    y = build.op("Concat", *parts, build.op("Slice", x, end, [END], [-1]), axis=-1)
    return y if rank == 4 else build.op("Reshape", y, [0, 0, -1])
