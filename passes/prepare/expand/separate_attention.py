"""ONNX's Attention and the runtime's MultiHeadAttention, which take Q, K and V as inputs.

A node with a cache stays as it is: it would not fuse, and the runtime's kernel for it is faster.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from goboc.core.builder import END, Builder, Operand
from goboc.core.graphs import is_used, optional_input, rank_of, required_input
from goboc.passes.prepare.expand.attention import DEFAULT_FILTER, visible_keys
from goboc.passes.prepare.expand.layers import float_type

_HEADS_FIRST = [0, 2, 1, 3]


def onnx_attention(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """A query that may see no key gives zeros."""
    attributes, mask = node.attributes, optional_input(node, 3)
    query, key, value = (required_input(node, at) for at in range(3))
    dtype = float_type(query, key, value)
    softcap = attributes.get_float("softcap", 0.0)
    if dtype is None or _has_more(node, 4) or softcap:
        return None
    counts = [attributes.get_int(f"{role}_num_heads", 0) for role in ("q", "kv")]
    is_flat = (rank_of(query) or 4 - all(counts)) == 3
    if (mask is not None and mask.dtype is None) or (is_flat and not all(counts)):
        return None
    if is_flat:
        query, key, value = (
            _split(build, x, counts[at > 0]) for at, x in enumerate((query, key, value))
        )
    else:
        counts = [_declared_heads(x) for x in (query, key)]
    if not 0 < counts[0] == counts[1]:
        key, value = (_for_each_query_head(build, x, query) for x in (key, value))

    limits = [attributes.get_int(f"{side}_window_size", -1) for side in ("left", "right")]
    limits[1] = 0 if attributes.get_int("is_causal", 0) else limits[1]
    hidden = build.scalar(-math.inf, dtype)
    if mask is not None and mask.dtype == ir.DataType.BOOL:
        mask = build.op("Where", mask, build.scalar(0, dtype), hidden)
    elif mask is not None:
        mask = build.cast(mask, mask.dtype, dtype)
    mask = _within(build, mask, query, key, limits, hidden, dtype)
    scores = _scores(build, query, key, attributes.get_float("scale", 0.0), dtype)
    shares = build.op("Softmax", scores if mask is None else build.op("Add", scores, mask), axis=3)
    if mask is not None:
        shares = build.op("Where", build.op("IsNaN", shares), build.scalar(0, dtype), shares)
    context = build.op("MatMul", shares, value)
    return [_merged(build, context) if is_flat else context]


def multi_head_attention(build: Builder, node: ir.Node) -> Sequence[ir.Value | None] | None:
    """For Q, K and V of [batch, tokens, width]. One bias holds those of all three."""
    attributes, heads = node.attributes, node.attributes.get_int("num_heads", 0)
    given = [x for at in range(3) if (x := optional_input(node, at)) is not None]
    bias, mask, score_bias = (optional_input(node, at) for at in (3, 4, 5))
    dtype = float_type(*given, bias)
    if dtype is None or heads <= 0 or len(given) < 3 or _has_more(node, 6):
        return None
    if not all(map(_is_flat, given)) or (mask is not None and rank_of(mask) not in (1, 2, 3)):
        return None

    if bias is not None:
        given = _biased(build, given, bias)
    query, key, value = (_split(build, x, heads) for x in given)
    added, lowest = None, float(dtype.min)
    if mask is not None:
        hidden = build.op("Not", visible_keys(build, mask, given[0], (given[1], 1)))
        fill = max(attributes.get_float("mask_filter_value", DEFAULT_FILTER), lowest)
        added = build.scale(build.op("Cast", hidden, to=int(dtype)), fill, dtype)
    limits = [-1, 0 if attributes.get_int("unidirectional", 0) else -1]
    added = _within(build, added, query, key, limits, build.scalar(lowest, dtype), dtype)
    scores = _scores(build, query, key, attributes.get_float("scale", 0.0), dtype)
    for term in (added, score_bias):
        scores = scores if term is None else build.op("Add", scores, term)
    return [_merged(build, build.op("MatMul", build.op("Softmax", scores, axis=3), value))]


def _has_more(node: ir.Node, inputs: int) -> bool:
    """Whether it has a cache, or gives more than its first output."""
    return any(node.inputs[inputs:]) or any(map(is_used, node.outputs[1:]))


def _is_flat(x: ir.Value) -> bool:
    """ONNX infers no rank after an op of the runtime's, and then the maker tells."""
    node = x.producer()
    if rank_of(x) is not None or node is None:
        return rank_of(x) == 3
    if node.op_type != "Reshape":
        return node.op_type in ("Add", "MatMul", "Split")
    return required_input(node, 1).shape == ir.Shape([3])


def _biased(build: Builder, parts: list[ir.Value], bias: ir.Value) -> list[ir.Value]:
    """Q and K are as wide as each other."""
    width = build.op("Slice", build.op("Shape", parts[0]), [2], [3])
    edges: list[Operand] = [[0], width, build.op("Mul", width, [2]), [END]]
    bounds = itertools.pairwise(edges)
    return [
        build.op("Add", x, build.op("Slice", bias, *each))
        for x, each in zip(parts, bounds, strict=True)
    ]


def _declared_heads(x: ir.Value) -> int:
    return x.shape[1] if x.shape and isinstance(x.shape[1], int) else 0


def _split(build: Builder, x: ir.Value, heads: int) -> ir.Value:
    return build.op("Transpose", build.op("Reshape", x, [0, 0, heads, -1]), perm=_HEADS_FIRST)


def _merged(build: Builder, x: ir.Value) -> ir.Value:
    return build.op("Reshape", build.op("Transpose", x, perm=_HEADS_FIRST), [0, 0, -1])


def _for_each_query_head(build: Builder, x: ir.Value, query: ir.Value) -> ir.Value:
    own, wanted = build.op("Shape", x), build.op("Shape", query)
    heads, all_heads = (build.op("Slice", shape, [1], [2]) for shape in (own, wanted))
    copies = build.op("Concat", build.op("Div", all_heads, heads), [1, 1], axis=0)
    spread = build.op("Expand", build.with_axes("Unsqueeze", x, [2]), copies)
    return build.reshape(
        spread, build.op("Slice", own, [0], [1]), all_heads, build.op("Slice", own, [2], [4])
    )


def _scores(
    build: Builder, query: ir.Value, key: ir.Value, scale: float, dtype: ir.DataType
) -> ir.Value:
    """Q is scaled first, since the plain product may overflow float16."""
    if scale:
        query = build.scale(query, scale, dtype)
    else:
        depth = build.op("Cast", build.dimension(query, 3), to=int(dtype))
        query = build.op("Div", query, build.op("Sqrt", depth))
    return build.op("MatMul", query, build.op("Transpose", key, perm=[0, 1, 3, 2]))


def _within(
    build: Builder,
    mask: ir.Value | None,
    query: ir.Value,
    key: ir.Value,
    limits: list[int],
    fill: ir.Value,
    dtype: ir.DataType,
) -> ir.Value | None:
    """`fill` for the keys more than the limits before or after their query. -1 is no limit."""
    if max(limits) < 0:
        return mask
    queries, keys = (build.arange(build.dimension(x, 2)) for x in (query, key))
    ahead = build.op("Sub", keys, build.with_axes("Unsqueeze", queries, [1]))
    mask = build.scalar(0, dtype) if mask is None else mask
    for op_type, sign, limit in zip(("Less", "Greater"), (-1, 1), limits, strict=True):
        if limit >= 0:
            beyond = build.op(op_type, ahead, np.array(sign * limit, np.int64))
            mask = build.op("Where", beyond, fill, mask)
    return mask
