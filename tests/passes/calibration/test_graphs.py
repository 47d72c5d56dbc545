"""Calibration on each kind of graph, judged in a stock runtime on fresh examples."""

import numpy as np
import onnx
import onnxruntime
import pytest

import goboc
from goboc.passes.calibration.lockstep import Lockstep
from tests import graphs
from tests.calibration import (
    WIDTH,
    compile,
    drift,
    drift_ratio,
    examples,
    finish,
    linear,
    perceptron,
    start,
)


def test_it_cuts_the_drift_and_changes_only_blobs_and_biases():
    model = perceptron()
    plain, fitted = goboc.compile(model), compile(model)
    assert drift(model, fitted.model) < 0.45 * drift(model, plain.model)
    assert fitted.output_bytes <= plain.output_bytes
    assert fitted.model.graph.node == plain.model.graph.node
    assert fitted.calibration.weights == 3
    onnx.checker.check_model(fitted.model, full_check=True)
    assert compile(model).model == fitted.model


@pytest.mark.parametrize("bits", [3, 5])
def test_the_kernel_holds_the_centroids_exactly(bits):
    fitted, feeds = compile(perceptron(), bits=bits).model, examples(20, seed=2)
    (stock,), (kernel,) = graphs.run_stock(fitted, feeds), graphs.run_kernel(fitted, feeds)
    assert np.linalg.norm(kernel - stock) < 0.01 * np.linalg.norm(stock)


def test_float16_stays_float16():
    model, feeds = perceptron(np.float16), {"x": examples(50, seed=2)["x"].astype(np.float16)}
    assert drift_ratio(model, feeds) < 0.5
    assert {tensor.dtype for tensor in compile(model).tensors} == {"float16"}


@pytest.mark.parametrize("bits", [2, 7])
def test_the_extreme_widths_gain_too(bits):
    outcome = compile(perceptron(), bits=bits).calibration
    assert outcome.drift < 0.9 * outcome.uncalibrated_drift


@pytest.mark.parametrize("share", [0, 0.02, 0.99])
def test_outliers_stay_within_the_share(share):
    result = goboc.compile(perceptron(), calibrate=examples(), outlier_share=share, bits=2)
    assert all(t.outliers <= round(share * np.prod(t.shape)) for t in result.tensors)
    assert result.check.drift <= result.calibration.uncalibrated_drift


def test_a_weight_on_the_left_without_a_bias():
    g, x = start()
    y = g.op("MatMul", g.weight(WIDTH, WIDTH), g.op("Transpose", x, perm=[0, 2, 1]))
    assert drift_ratio(finish(g, g.op("Transpose", y, perm=[0, 2, 1]))) < 0.5


def test_a_layer_that_is_used_twice_keeps_its_shared_bias():
    g, x = start()
    weight, bias = g.weight(WIDTH, WIDTH), g.weight(WIDTH, name="bias")
    for _ in range(2):
        x = g.op("Add", g.op("Add", g.op("MatMul", x, weight), bias), x)
    model = finish(g, x)
    assert drift_ratio(model) < 0.6
    biases = [
        next(tensor.raw_data for tensor in each.graph.initializer if tensor.name == "bias")
        for each in (model, compile(model).model)
    ]
    assert biases[0] == biases[1]


def test_a_table_that_is_also_the_output_head():
    g = graphs.Graph()
    ids = g.input("ids", np.zeros((1, 16), np.int64), ["batch", "sequence"])
    table = g.weight(128, WIDTH, scale=1)
    narrow = g.op("MatMul", g.op("Gather", table, ids), g.normal(WIDTH, 4))
    hidden = g.op("Add", g.op("MatMul", narrow, g.normal(4, WIDTH, scale=0.001)), g.normal(WIDTH))
    g.op("MatMul", hidden, g.op("Transpose", table), outputs=["y"])
    model = g.model({"y": ["batch", "sequence", 128]})
    seen, fresh = ({"ids": np.random.default_rng(n).integers(128, size=(200, 16))} for n in (1, 2))
    assert drift_ratio(model, fresh, calibrate=seen) < 0.5


@pytest.mark.parametrize("axis", [0, 1])
def test_the_common_entries_of_a_table_get_its_outliers(axis):
    g = graphs.Graph()
    ids = g.input("ids", np.zeros((1, 16), np.int64), ["batch", "sequence"])
    g.op("Gather", g.weight(200, 200), ids, axis=axis, outputs=["y"])
    model = g.model({"y": ["a", "b", "c"]})
    seen, fresh = ({"ids": np.random.default_rng(n).integers(-1, 2, (200, 16))} for n in (1, 2))
    options = {"outlier_share": 0.02, "embedding_bits": 3}
    plain, fitted = goboc.compile(model, **options), compile(model, calibrate=seen, **options)
    assert drift(model, fitted.model, fresh) < 0.2 * drift(model, plain.model, fresh)


def test_the_branch_that_the_examples_take_is_calibrated():
    g, x = start()
    branches = {}
    for name in ("then_branch", "else_branch"):
        branch = g.subgraph(name)
        branches[name] = branch.graph({linear(branch, x, f"{name}.weight"): None})
    flag = g.op("Greater", g.op("ReduceMax", x, keepdims=0), g.scalar(0))
    model = finish(g, g.op("If", flag, **branches))
    assert drift_ratio(model) < 0.5
    assert compile(model).calibration.weights == 1


def test_the_layers_around_a_loop_are_calibrated():
    g, x = start()
    body = g.subgraph("body")
    body.input("step", np.array(0))
    going = body.op("Identity", body.input("going", np.array(True)))
    state = body.input("state", g.feeds["x"], None)
    step = body.op("Add", state, body.op("Mul", linear(body, state, "inner"), body.scalar(0.05)))
    body = body.graph({going: np.array(True), step: None})
    looped = g.op("Loop", np.array(2), "", linear(g, x, "before"), body=body)
    model = finish(g, linear(g, looped, "after"))
    assert drift_ratio(model) < 0.6
    assert compile(model).calibration.weights == 2
    assert compile(model, max_drift=0.03).check.drift <= 0.03


def test_a_layer_whose_input_never_changes_is_left_as_it_was():
    g, x = start()
    dead = linear(g, g.op("Mul", x, g.scalar(0)), "dead")
    assert compile(finish(g, g.op("Add", dead, linear(g, x, "live")))).calibration.weights == 1


def test_padding_does_not_count_even_where_it_cannot_be_cut_off():
    g, x = start()
    g.input("attention_mask", np.ones((1, 16), np.int64), ["batch", 16])
    model = finish(g, linear(g, x, "weight"))
    mask = np.tile(np.arange(16) >= 3, (200, 1))
    clean = examples() | {"attention_mask": mask}
    noisy = clean | {"x": np.where(mask[..., None], clean["x"], 1e3 * clean["x"][::-1])}
    first, second = (compile(model, calibrate=each) for each in (clean, noisy))
    assert first.model == second.model
    assert first.check.drift == second.check.drift
    assert first.calibration.tokens == 160 * 13


def test_each_node_runs_twice_however_deep_the_model_is(monkeypatch):
    runs, run_stream = [], Lockstep._run_stream
    make_session = Lockstep._session
    stretches: dict[onnxruntime.InferenceSession, list[str]] = {}

    def session(self, stretch, *others):
        made = make_session(self, stretch, *others)
        stretches[made] = [step.proto.output[0] for step in stretch]
        return made

    def run(self, session, *others):
        runs.extend(stretches[session])
        return run_stream(self, session, *others)

    monkeypatch.setattr(Lockstep, "_session", session)
    monkeypatch.setattr(Lockstep, "_run_stream", run)
    result = compile(graphs.encoder(layers=3), calibrate=graphs.encoder_inputs(200, 20))
    assert result.calibration.used
    assert len(runs) > 100
    assert len(runs) == 2 * len(set(runs))
