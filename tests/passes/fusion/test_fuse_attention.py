import numpy as np
import pytest
from onnx import TensorProto

import goboc
from tests.graphs import run_stock
from tests.layers import BATCH, DEPTH, HEADS, LOWEST, TOKENS, WIDTH, Layers
from tests.lossless import assert_runs_alike


def eager(g):
    return g.attention(g.tokens(), g.additive(g.padding()))


def unmasked(g):
    return g.attention(g.tokens())


def fixed_shapes(g):
    return g.attention(g.tokens(declared="fixed"), g.additive(g.padding("fixed")))


def one_example(g):
    return g.attention(g.x(1, TOKENS, WIDTH))


def one_token(g):
    return g.attention(g.x(BATCH, 1, WIDTH))


def sizes_named_apart(g):
    """As TorchScript's exporter names them when `dynamic_axes` holds lists."""
    x = g.tokens()
    scores = g.op("Add", g.scores(x), g.additive(g.padding(["mask_1", "mask_2"])))
    context = g.op("MatMul", g.op("Softmax", scores, axis=3), g.heads(g.linear(x)))
    return g.reshape(g.op("Transpose", context, perm=[0, 2, 1, 3]), g.size(x, 0), g.size(x, 1), -1)


def sdpa(g):
    """Q and K each take the root of the scale, and a row without any key gives zeros."""
    x = g.tokens()
    query, key, value = (g.heads(g.linear(x, bias=False)) for _ in range(3))
    depth = g.op("Cast", g.op("Slice", g.op("Shape", query), [-1], [4]), to=TensorProto.FLOAT)
    root = g.op("Sqrt", g.op("Div", g.scalar(1), g.op("Sqrt", depth)))
    key = g.op("Mul", g.op("Transpose", key, perm=[0, 1, 3, 2]), root)
    mask = g.input("mask", np.array([[True] * TOKENS, [False] * TOKENS]), ["batch", "tokens"])
    mask = g.op("Where", g.with_axes("Unsqueeze", mask, [1, 2]), g.scalar(0), g.scalar(-np.inf))
    shares = g.op("Softmax", g.op("Add", g.op("MatMul", g.op("Mul", query, root), key), mask))
    shares = g.op("Where", g.op("IsNaN", shares), g.scalar(0), shares)
    return g.merged(g.op("MatMul", shares, value))


def filled(g, fill=LOWEST):
    """`masked_fill`, as DistilBERT had it."""
    x = g.tokens()
    scores = g.scores(x)
    hidden = g.with_axes("Unsqueeze", g.op("Equal", g.padding(), np.array(0)), [1, 2])
    scores = g.op("Where", g.op("Expand", hidden, g.op("Shape", scores)), g.scalar(fill), scores)
    return g.mixed(g.op("Softmax", scores, axis=-1), x)


def square_mask(g):
    """How `transformers` 4 prepares a mask for SDPA, and cuts it to the keys."""
    x = g.tokens()
    scores, tokens = g.scores(x), g.size(x, 1)
    square = g.op("Concat", g.size(x, 0), [1], tokens, tokens, axis=0)
    mask = g.op("Expand", g.with_axes("Unsqueeze", g.padding(), [1, 2]), square)
    hidden = g.op("Sub", g.scalar(1), g.op("Cast", mask, to=TensorProto.FLOAT))
    mask = g.op("Where", g.op("Cast", hidden, to=TensorProto.BOOL), g.scalar(LOWEST), hidden)
    mask = g.op("Slice", mask, [0], g.size(scores, 3), [3])
    return g.mixed(g.op("Softmax", g.op("Add", scores, mask)), x)


def heads_in_the_batch(g):
    """Three-dimensional products, as BART had them."""
    x = g.tokens()
    batch, tokens = g.size(x, 0), g.size(x, 1)
    stack = g.op("Mul", batch, [HEADS])
    query, key, value = (g.reshape(g.heads(g.linear(x)), stack, -1, DEPTH) for _ in range(3))
    scores = g.op(
        "MatMul", g.op("Mul", query, g.scalar(0.25)), g.op("Transpose", key, perm=[0, 2, 1])
    )
    scores = g.op("Add", g.reshape(scores, batch, HEADS, tokens, tokens), g.additive(g.padding()))
    shares = g.op("Softmax", g.reshape(scores, stack, tokens, tokens), axis=2)
    return g.merged(g.reshape(g.op("MatMul", shares, value), batch, HEADS, tokens, DEPTH))


def position_bias_and_causal(g):
    causal = np.triu(np.full((TOKENS, TOKENS), -1e9, np.float32), 1)
    masks = g.tensor(g.normal(1, HEADS, TOKENS, TOKENS)), g.tensor(causal), g.additive(g.padding())
    return g.attention(g.tokens(), *masks)


@pytest.mark.parametrize(
    "form",
    [
        eager,
        unmasked,
        fixed_shapes,
        one_example,
        one_token,
        sizes_named_apart,
        sdpa,
        filled,
        square_mask,
        heads_in_the_batch,
        position_bias_and_causal,
    ],
)
def test_attention_becomes_one_node(form):
    g = Layers()
    ops = g.compiled(form(g))
    assert ops["GoboAttention"] == 1
    assert not ops.keys() & {"GoboMatMul", "MatMul", "Softmax", "Transpose", "Reshape", "Shape"}


def probabilities_are_an_output(g):
    x = g.tokens()
    shares = g.op("Softmax", g.scores(x), axis=3)
    return [g.mixed(shares, x), shares]


def softmax_over_queries(g):
    x = g.tokens()
    return [g.mixed(g.op("Softmax", g.scores(x), axis=2), x)]


def scores_transposed(g):
    x = g.tokens()
    return [g.mixed(g.op("Softmax", g.op("Transpose", g.scores(x), perm=[0, 1, 3, 2])), x)]


def heads_interleaved(g):
    x = g.tokens()
    context = g.op("MatMul", g.op("Softmax", g.scores(x)), g.heads(g.linear(x)))
    return [g.merged(context, (0, 2, 3, 1))]


def mask_scaled_too(g):
    x = g.tokens()
    scores = g.op("Mul", g.op("Add", g.scores(x), g.normal(TOKENS)), g.scalar(2))
    return [g.mixed(g.op("Softmax", scores), x)]


def mask_enlarges_the_batch(g):
    return [g.attention(g.x(1, TOKENS, WIDTH), g.additive(g.padding()))]


def _expanded_mask(g, x, batch, queries):
    mask = g.additive(g.input("mask", np.array([[1] * x[1]]), ["batch", "tokens"]))
    mask = g.op("Expand", mask, g.op("Concat", batch, [1], queries, [1], axis=0))
    return [g.attention(g.x(*x, WIDTH, declared=["batch", "tokens", WIDTH]), mask)]


def _free_size(g):
    return g.op("Shape", g.input("copies", np.zeros(3), ["copies"]))


def mask_expanded_to_a_fixed_batch(g):
    return _expanded_mask(g, (1, TOKENS), [3], [1])


def mask_expanded_to_a_free_batch(g):
    return _expanded_mask(g, (1, TOKENS), _free_size(g), [1])


def mask_expanded_to_more_queries(g):
    return _expanded_mask(g, (1, 1), [1], _free_size(g))


def test_a_stored_mask_for_a_fixed_batch_enlarges_the_whole_layer():
    g = Layers()
    x = g.x(1, TOKENS, WIDTH, declared=["batch", "tokens", WIDTH])
    y = g.linear(g.attention(x, g.tensor(g.normal(3, 1, 1, TOKENS))))
    assert g.compiled(g.norm(g.op("Add", y, x)))["GoboMatMul"] == 4


def mild_fill(g):
    return [filled(g, fill=-1.0)]


@pytest.mark.parametrize(
    "form",
    [
        probabilities_are_an_output,
        softmax_over_queries,
        scores_transposed,
        heads_interleaved,
        mask_scaled_too,
        mask_enlarges_the_batch,
        mask_expanded_to_a_fixed_batch,
        mask_expanded_to_a_free_batch,
        mask_expanded_to_more_queries,
        mild_fill,
    ],
)
def test_what_only_looks_like_self_attention_is_left_alone(form):
    g = Layers()
    ops = g.compiled(*form(g))
    assert ops["GoboMatMul"] == 3


def test_an_old_softmax_flattens_from_the_second_axis_by_default():
    g = Layers(opset=11)
    x = g.tokens()
    assert "GoboAttention" not in g.compiled(g.mixed(g.op("Softmax", g.scores(x)), x))


def _gathered_mask(g, x, offset):
    """How `transformers` 5 spreads a mask: by indexing it with ranges."""
    batch, tokens = (g.op("Range", np.array(0), g.dimension(x, at), np.array(1)) for at in (0, 1))
    mask = g.op("Cast", g.padding(), to=TensorProto.BOOL)
    rows = g.op("Mul", g.with_axes("Unsqueeze", batch, [1, 2, 3]), g.size(mask, 1))
    places = g.op("Add", g.with_axes("Unsqueeze", tokens, [0, 1, 2]), rows)
    places = g.op("Add", places, np.array(offset)) if offset else places
    picked = g.op("Gather", g.op("Reshape", mask, [-1]), places)
    square = g.op("Concat", g.size(x, 0), [1], g.size(x, 1), g.size(x, 1), axis=0)
    return g.op("Where", g.op("Expand", picked, square), g.scalar(0), g.scalar(LOWEST))


def test_a_mask_spread_by_indexing_is_rebuilt_from_its_input():
    g = Layers()
    x = g.tokens()
    ops = g.compiled(g.attention(x, _gathered_mask(g, x, offset=0)))
    assert ops == {"GoboAttention": 1}


def test_a_mask_that_indexing_moves_is_kept():
    g = Layers()
    x = g.tokens()
    ops = g.compiled(g.attention(x, _gathered_mask(g, x, offset=-1)))
    assert (ops["GoboAttention"], ops["Range"]) == (1, 2)


def test_a_padding_mask_that_proves_larger_than_the_scores_enlarges_them():
    g = Layers()
    model = g.finish(g.attention(g.tokens(), g.additive(g.padding(["mask_1", "mask_2"]))))
    feeds = g.feeds | {"x": g.feeds["x"][:1]}
    assert_runs_alike(goboc.compile(model, check=False).model, feeds, run_stock(model, feeds))


def test_a_bias_that_takes_its_size_from_the_keys_does_not_stop_fusion():
    g = Layers()
    x = g.tokens()
    earlier = g.size(x, 1)
    query, key = g.heads(g.linear(x)), g.heads(g.linear(x), (0, 2, 3, 1))
    bias = g.op("Slice", g.normal(20), [0], g.size(key, 3))
    scores = g.op("Add", g.op("MatMul", query, key), bias)
    y = g.mixed(g.op("Softmax", scores), x)
    assert g.compiled(y, earlier)["GoboAttention"] == 1


@pytest.mark.parametrize("source", ["Div", "Gather", "Where"])
def test_a_constant_that_is_folded_into_a_mask_keeps_its_type(source):
    g = Layers()
    x = g.tokens()
    sizes = g.op("Cast", g.op("Shape", x), to=TensorProto.INT32)
    if source == "Div":
        number = g.op("Div", np.array(8, np.int32), np.array(2, np.int32))
    elif source == "Gather":
        number = g.op("Gather", sizes, np.array(2))
    else:
        number = g.op("Where", np.array(False), g.op("Gather", sizes, np.array(0)), np.int32(7))
    mask = g.op("Mul", g.op("Cast", g.padding(), to=TensorProto.INT32), number)
    mask = g.op("Cast", g.with_axes("Unsqueeze", mask, [1, 2]), to=TensorProto.FLOAT)
    assert g.compiled(g.attention(x, mask))["GoboAttention"] == 1
