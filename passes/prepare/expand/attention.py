"""ONNX Runtime's Attention, which holds the weights of Q, K and V side by side in one matrix."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.graphs import optional_input, rank_of, required_input, wants_output
from goboc.passes.constants import trace_constant

DEFAULT_FILTER = -10000.0
_GPU_ONLY_ATTRIBUTES = ("do_rotary", "past_present_share_buffer")


def attention(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """softmax(scale · Q Kᵀ + mask + bias) · V for each head, after any past keys and values."""
    packed, heads = trace_constant(optional_input(node, 1)), node.attributes.get_int("num_heads", 0)
    mask, past, score_bias = (optional_input(node, index) for index in (3, 4, 5))
    if packed is None or len(packed.shape) != 2 or heads <= 0:
        return None
    widths = list(node.attributes.get_ints("qkv_hidden_sizes", [packed.shape[1] // 3] * 3))
    if len(widths) != 3 or any(width <= 0 or width % heads for width in widths):
        return None
    if any(node.attributes.get_int(name, 0) for name in _GPU_ONLY_ATTRIBUTES):
        return None
    if mask is not None and rank_of(mask) not in (1, 2, 3):
        return None

    query, key, value = _projections(build, node, widths, heads)
    if past is not None:
        key, value = (
            build.op("Concat", build.op("Gather", past, np.array(index, np.int64)), new, axis=2)
            for index, new in enumerate((key, value))
        )
    scale = node.attributes.get_float("scale", 0.0) or 1 / math.sqrt(widths[0] // heads)
    scores = build.op("MatMul", query, build.op("Transpose", key, perm=[0, 1, 3, 2]))
    scores = build.scale(scores, scale, packed.dtype)
    for term in (_additive_mask(build, node, key, packed.dtype), score_bias):
        scores = scores if term is None else build.op("Add", scores, term)
    context = build.op("MatMul", build.op("Softmax", scores, axis=3), value)
    output = build.op(
        "Reshape", build.op("Transpose", context, perm=[0, 2, 1, 3]), [0, 0, widths[2]]
    )
    if not wants_output(node, 1):
        return [output]
    present = (build.with_axes("Unsqueeze", half, [0]) for half in (key, value))
    return [output, build.op("Concat", *present, axis=0)]


def _projections(build: Builder, node: ir.Node, widths: list[int], heads: int) -> list[ir.Value]:
    """Q, K and V as [batch, heads, tokens, width of a head], each from a weight of its own."""
    x, weights, biases = required_input(node, 0), required_input(node, 1), optional_input(node, 2)
    bounds = itertools.pairwise(itertools.accumulate(widths, initial=0))
    results = []
    for role, (start, end) in zip(("query", "key", "value"), bounds, strict=True):
        y = build.op("MatMul", x, build.op("Slice", weights, [start], [end], [1]), part=role)
        if biases is not None:
            y = build.op("Add", y, build.op("Slice", biases, [start], [end]))
        y = build.op("Reshape", y, [0, 0, heads, (end - start) // heads])
        results.append(build.op("Transpose", y, perm=[0, 2, 1, 3]))
    return results


def _additive_mask(
    build: Builder, node: ir.Node, key: ir.Value, dtype: ir.DataType
) -> ir.Value | None:
    """What is added to the scores: it broadcasts to [batch, 1, queries, keys]."""
    x, mask = required_input(node, 0), optional_input(node, 3)
    causal, lowest, added = node.attributes.get_int("unidirectional", 0), float(dtype.min), None
    # The keys are counted at x where possible, so that K is left to fusion alone.
    counted = (x, 1) if optional_input(node, 4) is None else (key, 2)
    if mask is not None:
        hidden = build.op("Not", visible_keys(build, mask, x, counted))
        fill = max(node.attributes.get_float("mask_filter_value", DEFAULT_FILTER), lowest)
        added = build.scale(build.op("Cast", hidden, to=int(dtype)), fill, dtype)
    if not causal:
        return added
    keys, queries = build.dimension(*counted), build.dimension(x, 1)
    last_seen = build.op("Add", build.arange(queries), build.op("Sub", keys, queries))
    future = build.op("Greater", build.arange(keys), build.with_axes("Unsqueeze", last_seen, [1]))
    rest = build.scalar(0, dtype) if added is None else added
    return build.op("Where", future, build.scalar(lowest, dtype), rest)


def visible_keys(
    build: Builder, mask: ir.Value, x: ir.Value, counted: tuple[ir.Value, int]
) -> ir.Value:
    """Booleans that broadcast to [batch, 1, queries, keys]."""
    mask64 = build.op("Cast", mask, to=int(ir.DataType.INT64))
    if rank_of(mask) != 1:
        visible = build.op("Greater", mask64, np.array(0, np.int64))
        if rank_of(mask) == 2 and not _has_a_column_for_each_key(mask, *counted):
            # The runtime ignores a mask of one column, in whose fill the scores would be lost.
            is_ignored = build.op("Equal", build.dimension(mask, 1), np.array(1, np.int64))
            visible = build.op("Or", visible, is_ignored)
        return build.with_axes("Unsqueeze", visible, [1, 2] if rank_of(mask) == 2 else [1])
    # Each row's end, and then each row's start if the vector is just twice as long as the batch.
    # One of 3 · batch + 2 values goes on with offsets that only the GPU kernels read.
    batch = build.op("Slice", build.op("Shape", x), [0], [1])
    twice = build.op("Add", batch, batch)
    has_starts = build.op("Equal", build.op("Shape", mask), twice)
    padded = build.op("Concat", mask64, build.op("Expand", [0], batch), axis=0)
    starts = build.op("Where", has_starts, build.op("Slice", padded, batch, twice), [0])
    ends, starts = (
        build.with_axes("Unsqueeze", vector, [1, 2, 3])
        for vector in (build.op("Slice", mask64, [0], batch), starts)
    )
    keys = build.arange(build.dimension(*counted))
    started = build.op("Not", build.op("Less", keys, starts))
    return build.op("And", started, build.op("Less", keys, ends))


def _has_a_column_for_each_key(mask: ir.Value, keys: ir.Value, axis: int) -> bool:
    """Whether the declared shapes say so."""
    assert mask.shape is not None
    if isinstance(columns := mask.shape[1], int):
        return columns > 1
    return columns.value is not None and keys.shape is not None and columns == keys.shape[axis]
