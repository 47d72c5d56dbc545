"""`preset`, and budgets without data."""

import json
import shutil

import numpy as np
import onnx
import pytest
from tokenizers import Tokenizer

import goboc
from tests import calibration, graphs
from tests.lossless import distance

VOCABULARY = 3000
SENTENCES = [
    "The harbour froze in January, so the ferry stayed in port.",
    "how to descale a kettle without vinegar",
    "Gradient clipping keeps recurrent networks from diverging during training.",
    "I would not buy these headphones again: the left side died within a week.",
]


@pytest.fixture(scope="module")
def bare():
    return graphs.encoder(layers=1, hidden=128, vocabulary=VOCABULARY)


@pytest.fixture(scope="module")
def small(bare, tmp_path_factory):
    plan = tmp_path_factory.mktemp("small") / "plan.json"
    return goboc.compile(bare, preset="small", save_plan=plan), plan


def drift(model, result, feeds):
    """In a stock runtime, without goboc's own measure."""
    return distance(*(graphs.run_stock(each, feeds)[0] for each in (result.model, model)))


def fresh_tokens():
    ids = np.random.default_rng(5).zipf(1.3, (8, 24)) % VOCABULARY
    return {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}


def test_paper_is_the_default(bare):
    assert goboc.compile(bare, preset="paper").model == goboc.compile(bare).model


def test_small_is_no_larger_drifts_less_and_runs_on_the_accelerator(bare, small, tmp_path):
    paper, (result, _) = goboc.compile(bare), small
    assert result.output_bytes <= paper.output_bytes
    assert drift(bare, result, fresh_tokens()) < 0.8 * drift(bare, paper, fresh_tokens())
    assert {tensor.bits for tensor in result.tensors} <= {2, 3, 4}
    lowered = goboc.lower(result.model, tmp_path, target="gobo-accel", seq_len=8)
    assert goboc.simulate(lowered.path).check.passed


def test_without_a_tokenizer_a_note_says_that_one_does_better(small):
    result, _ = small
    assert any("generated token ids" in note and "`tokenizer`" in note for note in result.notes)
    assert result.check.inputs.endswith("held-out generated examples")


def test_a_preset_gives_zeros_at_padding_unless_told_otherwise(bare, small):
    feeds = graphs.encoder_inputs()
    padding = feeds["attention_mask"] == 0
    kept = goboc.compile(bare, plan=small[1], skip_padding=False)
    assert not graphs.run_kernel(small[0].model, feeds)[0][padding].any()
    assert graphs.run_kernel(kept.model, feeds)[0][padding].all()


def test_a_saved_plan_replays_a_preset(bare, small):
    result, plan = small
    assert json.loads(plan.read_text())["version"] == 2
    assert goboc.compile(bare, plan=plan).model == result.model


def test_a_budget_calibrates_without_data_too(bare):
    result = goboc.compile(bare, max_drift=0.08, fast=True)
    assert result.calibration.used
    assert 0.05 < result.check.drift <= 0.08
    assert max(t.bits for t in result.tensors if "embeddings" not in t.name) <= 5


def test_the_users_examples_take_the_place_of_the_built_in_ones(bare):
    examples = graphs.encoder_inputs(150, 24)
    result = goboc.compile(bare, preset="small", calibrate=examples, overrides={"pooler": "float"})
    assert (result.calibration.examples, result.check.inputs) == (120, "30 held-out examples")
    assert [tensor.name for tensor in result.float_tensors if "pooler" in tensor.name]
    assert not any("generated" in note for note in result.notes)


def test_a_calibration_that_does_harm_leaves_the_papers_weights(bare, monkeypatch):
    monkeypatch.setattr(
        "goboc.passes.calibration.round_weights._fit",
        lambda found, capacity: None,
    )
    with pytest.warns(UserWarning, match="did not lower the drift.*`calibrate`"):
        result = goboc.compile(bare, preset="small")
    assert not result.calibration.used
    assert result.model == goboc.compile(bare, skip_padding=True).model


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_a_model_without_tokens_gets_what_is_safe_and_is_told_to_bring_examples(dtype):
    g = graphs.Graph(dtype=dtype)
    y = g.input("x", g.normal(4, 512), ["batch", 512])
    for _ in range(3):
        y = g.op("Add", g.op("MatMul", y, g.weight(512, 512)), g.weight(512))
    model = g.model({y: ["batch", 512]})
    with pytest.warns(UserWarning, match="not calibrated.*`calibrate`"):
        small, faithful = (goboc.compile(model, preset=name) for name in ("small", "faithful"))
    assert small.model == goboc.compile(model).model
    assert {tensor.bits for tensor in faithful.tensors} == {4, 5}
    assert faithful.ratio * 4 / np.dtype(dtype).itemsize >= 6.5
    assert faithful.calibration is None
    assert drift(model, faithful, g.feeds) < drift(model, goboc.compile(model, bits=4), g.feeds)


def test_a_graph_without_a_backward_pass_is_refitted():
    g, x = calibration.start()
    hidden = g.op("Softsign", calibration.linear(g, x, "up", outputs=256))
    model = calibration.finish(g, calibration.linear(g, hidden, "down", inputs=256))
    result = calibration.compile(model, preset="faithful")
    assert result.check.drift < 0.6 * result.calibration.uncalibrated_drift
    assert "less than 6.5 times smaller" in result.notes[-1]


def test_faithful_on_minilm(minilm, minilm_tokenizer, run_goboc, tmp_path):
    (tmp_path / "model.onnx").symlink_to(minilm)
    shutil.copy(minilm_tokenizer, tmp_path)
    result = run_goboc("compile", tmp_path / "model.onnx", "--preset", "faithful", "--json").json()
    assert result["ratio"] >= 6.5
    assert any("built-in" in note for note in result["notes"])
    tables = [tensor for tensor in result["tensors"] if "embeddings" in tensor["name"]]
    assert {t["bits"] for t in result["tensors"] if t not in tables} <= {3, 4, 5}
    onnx.checker.check_model(result["path"])

    tokenizer = Tokenizer.from_file(str(minilm_tokenizer))
    tokenizer.no_padding()
    pairs = []
    for sentence in SENTENCES:
        ids = np.array([tokenizer.encode(sentence).ids])
        feeds = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}
        pairs.append(
            (graphs.run_kernel(result["path"], feeds)[0], graphs.run_stock(minilm, feeds)[0])
        )
    assert distance(*(np.hstack(side) for side in zip(*pairs, strict=True))) < 0.1


def test_a_model_that_goboc_cannot_feed_still_compiles():
    g = graphs.Graph()
    y = g.op("MatMul", g.input("x", g.normal(1, 64), None), g.weight(64, 64))
    with pytest.warns(UserWarning, match="whose shape the model leaves out.*`calibrate`"):
        result = goboc.compile(g.model({y: [None, 64]}), preset="faithful")
    assert [tensor.bits for tensor in result.tensors] == [4]


def tiny(name="input_ids", shape=("batch", "tokens"), positions=0, tied=False):
    g = graphs.Graph()
    ids = g.input(name, np.ones((1, 4), np.int64), list(shape))
    g.input("attention_mask", np.ones((1, 4), np.int64), list(shape))
    table = g.weight(1000, 64, scale=1)
    x = g.op("Gather", table, ids)
    if positions:
        length = g.op("Gather", g.op("Shape", ids), [1])
        x = g.op("Add", x, g.op("Slice", g.weight(positions, 64), [0], length, [0]))
    x = g.op("Tanh", calibration.linear(g, x, "layer"))
    y = g.op("MatMul", x, g.op("Transpose", table) if tied else g.weight(64, 64))
    return g.model({y: [*shape, 1000 if tied else 64]})


@pytest.mark.parametrize("form", [{}, {"name": "tokens"}, {"positions": 77}, {"shape": (24, 512)}])
def test_any_model_of_tokens_is_calibrated_and_no_larger(form):
    result = goboc.compile(tiny(**form), preset="small")
    assert result.calibration.used
    assert result.output_bytes <= goboc.compile(tiny(**form)).output_bytes


@pytest.mark.parametrize("kind", ["built-in", "generated"])
def test_a_classifier_that_needs_as_many_end_tokens_in_every_row(kind, minilm_tokenizer):
    g = graphs.Graph()
    ids = g.input("input_ids", np.array([[101, 102]]), ["batch", "tokens"])
    g.input("attention_mask", np.ones((1, 2), np.int64), ["batch", "tokens"])
    x = g.op("Gather", g.weight(30_522, 32, scale=1), ids)
    x = g.op("MatMul", g.op("Add", x, g.with_axes("ReduceMean", x, [1])), g.weight(32, 128))
    ends = g.op("Transpose", g.op("NonZero", g.op("Equal", ids, np.array(102))))
    shape = g.op("Concat", g.op("Gather", g.op("Shape", ids), [0]), [-1, 128], axis=0)
    last = g.op("Gather", g.op("Reshape", g.op("GatherND", x, ends), shape), np.array(-1), axis=1)
    tokenizer = minilm_tokenizer if kind == "built-in" else None
    result = goboc.compile(g.model({last: ["batch", 128]}), preset="small", tokenizer=tokenizer)
    assert result.calibration.used
    assert kind in result.check.inputs


def test_the_uniform_widths_are_calibrated_where_they_just_fit():
    result = goboc.compile(tiny(tied=True), preset="small", skip_padding=False)
    assert ([tensor.bits for tensor in result.tensors], result.calibration.used) == ([4, 3], True)


def test_a_tokenizer_of_another_model(minilm_tokenizer, tmp_path):
    onnx.save(tiny(), tmp_path / "model.onnx")
    with pytest.raises(goboc.DataError, match="table has 1,000 rows; name the model's own"):
        goboc.compile(tmp_path / "model.onnx", preset="small", tokenizer=minilm_tokenizer)
    shutil.copy(minilm_tokenizer, tmp_path)
    with pytest.warns(UserWarning, match="built-in text is not used: the tokenizer"):
        assert goboc.compile(tmp_path / "model.onnx", preset="small").calibration.used


@pytest.mark.filterwarnings("ignore:goboc's own examples")
@pytest.mark.parametrize("form", ["additive", "true for padding"])
def test_a_mask_that_means_the_opposite_zeroes_nothing(form):
    g = graphs.Graph()
    x, declared = g.input("x", g.normal(1, 5, 64), ["batch", "tokens", 64]), ["batch", "tokens"]
    if form == "additive":
        mask = g.input("attention_mask", np.array([[0, 0, 0, -1e4, -1e4]], "f"), declared)
    else:
        padding = g.input("mask", np.arange(5)[None] > 2, declared)
        mask = g.op("Mul", g.op("Cast", padding, to=1), g.scalar(-1e4))
    keys = g.op("Transpose", x, perm=[0, 2, 1])
    scores = g.op("MatMul", g.op("MatMul", x, g.weight(64, 64, scale=0.01)), keys)
    weights = g.op("Softmax", g.op("Add", scores, g.op("Unsqueeze", mask, [1])), axis=-1)
    model = g.model({g.op("MatMul", g.op("MatMul", weights, x), g.weight(64, 64)): [*declared, 64]})
    assert drift(model, goboc.compile(model, preset="faithful"), g.feeds) < 0.3


def test_warnings_name_their_model_in_a_folder(run_goboc, tmp_path):
    (tmp_path / "export").mkdir()
    for name in ("first", "second"):
        onnx.save(calibration.perceptron(), tmp_path / "export" / f"{name}.onnx")
    warned = run_goboc("compile", tmp_path / "export", "--preset", "small").stderr
    assert "warning: first.onnx: goboc's own" in warned
    assert "warning: second.onnx: goboc's own" in warned
