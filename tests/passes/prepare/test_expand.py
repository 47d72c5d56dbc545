"""Ops that are taken apart, against ONNX Runtime's own kernels for them."""

import numpy as np
import onnx
import pytest

import goboc
from tests.graphs import encoder, encoder_inputs, run_stock
from tests.lossless import LosslessGraph, assert_compiles, distance

BATCH, TOKENS, WIDTH, HEADS = 2, 5, 64, 4
RUNTIME = "com.microsoft"

MASKS = {
    "none": None,
    "lengths": [5, 2],
    "ends and starts": [4, 5, 0, 2],
    "lengths and offsets": [5, 2, 1, 3, 10, 0, 5, 10],
    "keys": [[1, 1, 1, 0, 0], [0, 1, 1, 1, 1]],
    "pairs": np.triu(np.ones((BATCH, TOKENS, TOKENS)), -1),
}


@pytest.fixture(params=[11, 18])
def g(request):
    return LosslessGraph(request.param)


def attention(g, *rest, widths=(WIDTH,) * 3, outputs=1, **attributes):
    inputs = g.x(BATCH, TOKENS, WIDTH), g.weight(WIDTH, sum(widths)), g.normal(sum(widths))
    return g.op(
        "Attention", *inputs, *rest, outputs=outputs, domain=RUNTIME, num_heads=HEADS, **attributes
    )


def assert_standard(result):
    assert {node.domain for node in result.model.graph.node} <= {"", "ai.gobo"}


@pytest.mark.parametrize("causal", [0, 1])
@pytest.mark.parametrize("mask", MASKS)
def test_attention_with_every_mask(g, mask, causal):
    rest = [] if MASKS[mask] is None else [g.input("mask", np.array(MASKS[mask], np.int32))]
    # A mild filter, so that rows in which every key is masked are not lost to rounding.
    y = attention(g, *rest, unidirectional=causal, mask_filter_value=-30.0)
    assert_standard(assert_compiles(g.finish(y), g.feeds, weights=3))


@pytest.mark.parametrize("declared", ["fixed", ["rows", "columns"], [None, None]])
@pytest.mark.parametrize("mask", [[[0], [1]], [[0]], MASKS["keys"]])
def test_attention_ignores_a_mask_of_one_column(mask, declared):
    g = LosslessGraph()
    y = attention(g, g.input("mask", np.array(mask, np.int32), declared), mask_filter_value=-1e30)
    assert assert_compiles(g.finish(y), g.feeds, weights=3).fused == {"GoboAttention": 1}


def test_attention_with_one_small_projection_says_so(g):
    y = attention(g, widths=(80, 80, 32), qkv_hidden_sizes=[80, 80, 32])
    reason = r"is read in a part of shape \[64, 32\], which has fewer than 4,096 elements"
    with pytest.raises(goboc.ModelError, match=reason):
        goboc.compile(g.finish(y))


def test_a_matrix_that_is_read_as_a_vector_is_not_called_one(g):
    x = g.x(3, WIDTH * WIDTH)
    y = g.op("MatMul", x, g.op("Reshape", g.weight(WIDTH, WIDTH), [-1]))
    result = goboc.compile(g.finish(y, g.op("MatMul", x, g.weight(WIDTH * WIDTH, 16))), check=False)
    assert result.float_tensors[0].reason == "is read with shape [4096], which is a vector"


def test_attention_with_a_scale_a_bias_and_wider_values(g):
    widths, bias = (WIDTH, WIDTH, 2 * WIDTH), g.x(BATCH, HEADS, TOKENS, TOKENS, name="bias")
    y = attention(g, "", "", bias, widths=widths, qkv_hidden_sizes=widths, scale=0.4, name="att")
    result = assert_compiles(g.finish(y), g.feeds, weights=3)
    names = [tensor.name for tensor in result.tensors]
    assert names == ["att.query.weight", "att.key.weight", "att.value.weight"]


@pytest.mark.parametrize("seen", [0, 3])
def test_attention_with_a_cache(g, seen):
    mask = g.input("mask", np.tril(np.ones((BATCH, seen + TOKENS), np.int32), seen + 3))
    past = g.x(2, BATCH, HEADS, seen, WIDTH // HEADS, name="past")
    outputs = attention(g, mask, past, outputs=2, unidirectional=1)
    assert_standard(assert_compiles(g.finish(*outputs), g.feeds, weights=3))


def test_attention_that_cannot_be_taken_apart_is_reported(g):
    y = g.op("MatMul", attention(g, do_rotary=1), g.weight(WIDTH, WIDTH))
    result = goboc.compile(g.model({y: [BATCH, TOKENS, WIDTH]}))
    [kept] = result.float_tensors
    assert kept.reason == "is read by Attention, in a form that goboc cannot take apart"


@pytest.mark.parametrize("extras", ["", "segments", "segments mask", "mask positions"])
def test_embed_layer_norm(g, extras):
    def optional(name, array):
        return g.input(name, np.array(array, np.int32)) if name in extras else ""

    inputs = [
        g.input("ids", np.array([[3, 99, 0], [7, 7, 1]], np.int32)),
        optional("segments", [[0, 0, 1], [0, 1, 1]]),
        g.weight(100, WIDTH),
        g.weight(64, WIDTH),
        g.weight(2, WIDTH) if "segments" in extras else "",
        g.normal(WIDTH),
        g.normal(WIDTH),
        optional("mask", [[1, 1, 1], [1, 1, 0]]),
        optional("positions", [[4, 2, 63]]),
    ]
    outputs = g.op("EmbedLayerNormalization", *inputs, outputs=3, domain=RUNTIME, epsilon=1e-3)
    model = g.finish(*outputs)
    assert_standard(assert_compiles(model, g.feeds, weights=2, floats=int("segments" in extras)))


@pytest.mark.parametrize("product_first", [False, True])
def test_skip_layer_norm_and_bias_gelu(g, product_first):
    x = g.x(BATCH, TOKENS, WIDTH)
    y = g.op("BiasGelu", g.op("MatMul", x, g.weight(WIDTH, 96)), g.normal(96), domain=RUNTIME)
    terms = [x, g.op("MatMul", y, g.weight(96, WIDTH))][:: -1 if product_first else 1]
    vectors = [g.normal(WIDTH) for _ in range(3)]
    outputs = ["y", "", "", "sum"]
    g.op("SkipLayerNormalization", *terms, *vectors, outputs=outputs, domain=RUNTIME, epsilon=0.01)
    assert_standard(assert_compiles(g.finish("y", "sum"), g.feeds, weights=2))


@pytest.mark.parametrize(("turn_a", "turn_b"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_fused_matmul(g, turn_a, turn_b):
    x = g.x(2, *(5, WIDTH)[:: -1 if turn_a else 1])
    weight = g.weight(*(WIDTH, 96)[:: -1 if turn_b else 1])
    y = g.op("FusedMatMul", x, weight, transA=turn_a, transB=turn_b, alpha=0.3, domain=RUNTIME)
    assert_standard(assert_compiles(g.finish(y), g.feeds))


def test_a_fused_matmul_left_alone_keeps_its_weight(g):
    weight, x = g.weight(96, WIDTH), g.x(WIDTH, 5, declared=None)
    y = g.op("FusedMatMul", weight, x, transA=0, transB=0, domain=RUNTIME)
    turned = g.op("FusedMatMul", g.weight(5, 900), x, transA=1, transB=1, domain=RUNTIME)
    assert_compiles(g.finish(y, turned), g.feeds, floats=1, valid=False)


def test_fused_gemm(g):
    inputs = g.x(5, WIDTH), g.weight(96, WIDTH), g.normal(96)
    activation = {"activation": "LeakyRelu", "activation_alpha": 0.3}
    y = g.op("FusedGemm", *inputs, transB=1, domain=RUNTIME, **activation)
    assert_standard(assert_compiles(g.finish(y), g.feeds))


@pytest.mark.parametrize(
    ("equation", "x", "weight"),
    [
        ("bfnd,ndh->bfh", (2, 3, 4, 16), (4, 16, 80)),
        ("ibh,hnd->ibnd", (2, 3, 64), (64, 4, 20)),
        ("ibnd, hnd -> ibh", (2, 3, 4, 16), (80, 4, 16)),
        ("...i,oi->...o", (2, 3, 64), (80, 64)),
    ],
)
def test_einsum_as_a_linear_layer(equation, x, weight):
    g = LosslessGraph()
    y = g.op("Einsum", g.x(*x), g.weight(*weight), equation=equation)
    assert_compiles(g.finish(y), g.feeds)


def test_einsum_with_a_matrix_for_each_head_stays_float():
    g = LosslessGraph()
    y = g.op("Einsum", g.x(2, 4, 32), g.weight(4, 32, 64), equation="bhi,hio->bho")
    assert_compiles(g.finish(g.op("MatMul", y, g.weight(64, 64))), g.feeds, floats=1)


@pytest.mark.parametrize("opset", [12, 17])
def test_an_encoder_after_the_runtimes_optimizer(opset, tmp_path):
    from onnxruntime.transformers.optimizer import optimize_model

    path = tmp_path / "model.onnx"  # Old runtimes take only a path.
    path.write_bytes(encoder(opset=opset).SerializeToString())
    optimized = optimize_model(str(path), num_heads=4, hidden_size=64, opt_level=0).model
    assert RUNTIME in {node.domain for node in optimized.graph.node}
    plain, result = (
        goboc.compile(model, check=False) for model in (encoder(opset=opset), optimized)
    )
    assert_standard(result)
    assert result.fused == plain.fused
    onnx.checker.check_model(result.model, full_check=True)
    feeds = encoder_inputs()
    assert distance(run_stock(result.model, feeds)[0], run_stock(plain.model, feeds)[0]) < 1e-4
