"""Attention, rotary positions, RMSNorm and GELU as single ops, against the runtime's kernels."""

import numpy as np
import onnxruntime
import pytest

from tests.graphs import require_opset
from tests.lossless import LosslessGraph, assert_compiles

BATCH, TOKENS, WIDTH, HEADS, DEPTH = 2, 5, 64, 4, 16
RUNTIME = "com.microsoft"
KEYS = np.array([[1, 1, 1, 0, 0], [0, 1, 1, 1, 1]])
new_runtime = pytest.mark.skipif(
    tuple(map(int, onnxruntime.__version__.split(".")[:2])) < (1, 24),
    reason="older runtimes lack some of these forms on a CPU",
)


def projections(g, key_width=WIDTH):
    x = g.x(BATCH, TOKENS, 2 * WIDTH, declared=["batch", "tokens", 2 * WIDTH])
    return [g.op("MatMul", x, g.weight(2 * WIDTH, n)) for n in (WIDTH, key_width, key_width)]


def by_head(g, y):
    return g.op("Transpose", g.op("Reshape", y, [0, 0, -1, DEPTH]), perm=[0, 2, 1, 3])


def fused(g, y, floats=0):
    result = assert_compiles(g.finish(y), g.feeds, weights=3, floats=floats)
    assert result.unfused == ()
    return list(result.fused)


@new_runtime
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("mask", "causal", "kv_heads"),
    [(None, 0, 2), (None, 1, 4), (KEYS.astype(bool), 1, 1), (KEYS.astype(np.float32), 0, 2)],
)
def test_attention(flat, mask, causal, kv_heads):
    require_opset(23)
    g = LosslessGraph(23)
    inputs = projections(g, kv_heads * DEPTH * 2 if kv_heads == 1 else kv_heads * DEPTH)
    counts = {"q_num_heads": HEADS, "kv_num_heads": max(kv_heads, 2)} if flat else {}
    inputs = inputs if flat else [by_head(g, y) for y in inputs]
    if mask is not None:
        square = np.repeat(mask[:, None, None], TOKENS, 2)
        inputs.append(g.input("mask", square, ["batch", 1, "tokens", "tokens2"]))
    y = g.op("Attention", *inputs, is_causal=causal, **counts)
    if not flat:
        y = g.op("Reshape", g.op("Transpose", y, perm=[0, 2, 1, 3]), [0, 0, WIDTH])
    assert fused(g, y) == ["GoboMultiHeadAttention"]


@new_runtime
@pytest.mark.parametrize("causal", [0, 1])
@pytest.mark.parametrize("mask", [None, [5, 2], [[1, 1, 1, 0, 0], [1, 0, 1, 1, 1]]])
def test_multi_head_attention(mask, causal):
    g = LosslessGraph()
    rest = (
        []
        if mask is None
        else [g.input("mask", np.array(mask, np.int32), ["batch", "tokens"][: np.ndim(mask)])]
    )
    inputs = *projections(g), g.normal(3 * WIDTH), *rest
    y = g.op("MultiHeadAttention", *inputs, domain=RUNTIME, num_heads=HEADS, unidirectional=causal)
    assert fused(g, y) == ["GoboMultiHeadAttention" if causal else "GoboAttention"]


@new_runtime
@pytest.mark.parametrize("domain", ["", RUNTIME])
@pytest.mark.parametrize("interleaved", [0, 1])
@pytest.mark.parametrize("width", [DEPTH, 8])
def test_rotary_embedding(domain, interleaved, width):
    g = LosslessGraph(17 if domain else 23)
    query, key, value = projections(g)
    angles = g.normal(20, width // 2)
    tables = g.tensor(np.cos(angles)), g.tensor(np.sin(angles))
    places = np.array([3]) if domain and interleaved else KEYS.cumsum(1)
    places = g.input("places", places, ["batch", "tokens"] if places.ndim == 2 else [1])
    rest = (places, *tables) if domain else (*tables, places)
    options = {
        "num_heads": HEADS,
        "interleaved": interleaved,
        "rotary_embedding_dim": width % DEPTH,
    }
    query, key = (g.op("RotaryEmbedding", y, *rest, domain=domain, **options) for y in (query, key))
    y = g.op("MultiHeadAttention", query, key, value, domain=RUNTIME, num_heads=HEADS)
    assert fused(g, y, floats=2) == ["GoboMultiHeadAttention"]


@new_runtime  # 1.17 ignores the bias of SkipSimplifiedLayerNormalization.
@pytest.mark.parametrize("opset", [14, 18])
@pytest.mark.parametrize("activation", ["FastGelu", "QuickGelu"])
def test_a_feed_forward_of_the_runtimes_ops(opset, activation):
    g = LosslessGraph(opset)
    x = g.x(BATCH, TOKENS, WIDTH)
    h = g.op(
        "MatMul", g.op("SimplifiedLayerNormalization", x, g.normal(WIDTH)), g.weight(WIDTH, 96)
    )
    h = g.op(activation, h, *[g.normal(96)] * (activation == "FastGelu"), domain=RUNTIME)
    rest = x, g.normal(WIDTH), g.normal(WIDTH)
    y = g.op("MatMul", h, g.weight(96, WIDTH))
    y = g.op("SkipSimplifiedLayerNormalization", y, *rest, domain=RUNTIME, epsilon=1e-5)
    result = assert_compiles(g.finish(y), g.feeds, weights=2)
    assert [node.op_type for node in result.model.graph.node] == ["GoboDense"]
