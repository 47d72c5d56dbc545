"""Pooling in the graph, against NumPy on the float model's token states."""

import numpy as np
import onnx
import pytest

import goboc
from tests.graphs import encoder, encoder_inputs, run_kernel, run_stock
from tests.lossless import LosslessGraph, distance

OUTPUT, WIDTH = "sentence_embedding", 64
# Whole, padded on the right, on the left, with holes, and empty.
MASK = np.array([[1, 1, 1, 1, 1], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [0, 1, 0, 1, 0], [0] * 5])
PICKS = {"mean": lambda x: x.mean(0), "cls": lambda x: x[0], "last": lambda x: x[-1]}


def pooled(states, mask, pooling, normalize=False):
    rows = [x[real != 0].astype(np.float64) for x, real in zip(states, mask, strict=True)]
    vectors = np.array([PICKS[pooling](x) if len(x) else np.zeros(x.shape[1]) for x in rows])
    norms = np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12) if normalize else 1
    return (vectors / norms).astype(states.dtype)


def dense(g, name="last_hidden_state", mask="attention_mask", width=WIDTH, scale=1.0):
    x = g.input("x", g.normal(*MASK.shape, WIDTH, scale=scale), ["batch", "tokens", WIDTH])
    if mask:
        g.input(mask, MASK, ["batch", "tokens"])
    g.op("MatMul", x, g.weight(WIDTH, WIDTH), outputs=[name])
    return g.model({name: ["batch", "tokens", width]})


def output_names(model):
    return [output.name for output in model.graph.output]


@pytest.mark.parametrize("pooling", PICKS)
@pytest.mark.parametrize(
    ("opset", "dtype", "normalize", "width"),
    [(9, np.float32, True, WIDTH), (11, np.float16, True, "width"), (18, np.float32, False, None)],
)
def test_only_real_tokens_count(pooling, opset, dtype, normalize, width):
    g = LosslessGraph(opset, dtype)
    model = dense(g, width=width, scale=300)  # Squares of these overflow float16.
    result = goboc.compile(model, pooling=pooling, normalize=normalize)
    onnx.checker.check_model(result.model, full_check=True)
    assert [each.name for each in result.check.outputs] == ["last_hidden_state", OUTPUT]
    expected = pooled(run_stock(model, g.feeds)[0], MASK, pooling, normalize)
    g.feeds["x"][-1] = np.nan  # As attention gives when it has no key.
    for outputs in (
        run_stock(result.model, g.feeds),
        run_kernel(result.model, g.feeds, exact=True),
    ):
        assert distance(outputs[1], expected) < (2e-3 if dtype == np.float16 else 1e-5)
        assert not outputs[1][-1].any()


@pytest.mark.parametrize("pooling", PICKS)
def test_without_a_mask_every_token_is_real(pooling):
    g = LosslessGraph()
    compiled = goboc.compile(dense(g, "output_0", mask=None), pooling=pooling, check=False).model
    states, vectors = run_stock(compiled, g.feeds)
    assert distance(vectors, pooled(states, np.ones_like(MASK), pooling)) < 1e-6


def test_alone_it_drops_what_only_the_other_outputs_need(run_goboc, tmp_path):
    onnx.save(encoder(layers=1), source := tmp_path / "model.onnx")
    flags = "--pooling", "mean", "--normalize", "--outputs", OUTPUT, "--json"
    result = run_goboc("compile", source, "-o", target := tmp_path / "out.onnx", *flags).json()
    assert output_names(onnx.load(target)) == [OUTPUT]
    assert not [tensor for tensor in result["tensors"] if "pooler" in tensor["name"]]
    assert result["fused"]["GoboAttention"] == 1

    feeds = encoder_inputs(4)
    expected = pooled(run_stock(source, feeds)[0], feeds["attention_mask"], "mean", True)
    drift = distance(run_kernel(target, feeds)[0], expected)
    comparison = goboc.compare(source, target, feeds)
    assert [each.name for each in comparison.outputs] == [OUTPUT]
    assert comparison.drift == pytest.approx(drift, rel=1e-3)
    assert len(comparison.layers) == len(result["tensors"])
    assert goboc.compare(target, source, feeds, layers=False).drift == pytest.approx(
        drift, rel=0.01
    )


@pytest.mark.filterwarnings("ignore:calibration did not lower")
def test_calibration_and_budgets_aim_at_it():
    model, examples = encoder(layers=1), encoder_inputs(200, 16)
    options = {"pooling": "mean", "outputs": [OUTPUT], "calibrate": examples, "widths": [3, 4]}
    result = goboc.compile(model, max_drift=0.1, **options)
    assert [each.name for each in result.check.outputs] == [OUTPUT]
    assert result.check.drift <= 0.1
    assert result.calibration.drift < result.calibration.uncalibrated_drift


def test_an_embedding_that_the_model_has_is_normalized_but_not_replaced():
    g = LosslessGraph()
    g.op("MatMul", g.x(3, WIDTH), g.weight(WIDTH, WIDTH), outputs=[OUTPUT])
    model = g.model({OUTPUT: [3, WIDTH]})
    with pytest.raises(goboc.ModelError, match="already has the output 'sentence_embedding'"):
        goboc.compile(model, pooling="mean")
    compiled = goboc.compile(model, normalize=True).model
    (before,), (after,) = run_stock(model, g.feeds), run_stock(compiled, g.feeds)
    assert distance(after, before / np.linalg.norm(before, axis=1, keepdims=True)) < 1e-6
    assert goboc.compare(model, compiled, layers=False).drift < 0.02


@pytest.mark.parametrize(
    ("form", "flags", "message"),
    [
        (
            {"name": "logits"},
            "--pooling mean",
            "gives logits [batch,tokens,64]; export its encoder",
        ),
        ({"mask": "key_padding_mask"}, "--pooling cls", "real tokens from key_padding_mask"),
        ({}, "--pooling max", "--pooling takes one of mean, cls, last, not 'max'"),
        ({}, "--normalize", "which the model lacks; add --pooling mean"),
        ({}, "--outputs sentence_embedding", "are last_hidden_state; add --pooling mean"),
        ({}, "--outputs ,", "--outputs takes the names of outputs"),
    ],
)
def test_refusals(form, flags, message, run_goboc, tmp_path):
    onnx.save(dense(LosslessGraph(), **form), source := tmp_path / "model.onnx")
    assert message in " ".join(run_goboc("compile", source, *flags.split()).error().split())
    assert list(tmp_path.iterdir()) == [source]
