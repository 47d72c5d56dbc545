import numpy as np
import onnx
import pytest

import goboc
from tests import graphs
from tests.calibration import compile, drift, examples, perceptron


def test_the_drift_and_each_layers_part_in_it():
    model, feeds = perceptron(), examples(30, seed=2)
    compiled = goboc.compile(model, overrides={"down": 2}).model
    result = goboc.compare(model, compiled, feeds)
    assert result.drift == pytest.approx(drift(model, compiled, feeds), rel=0.01)
    assert [(one.name, one.bits) for one in result.layers] == [("down", 2), ("up", 3), ("faint", 3)]
    assert sum(layer.share for layer in result.layers) == pytest.approx(1)
    for layer in result.layers:
        alone = goboc.compile(model, overrides={"*": "float", layer.name: layer.bits}).model
        assert layer.drift == pytest.approx(drift(model, alone, feeds), rel=1e-3)


def test_a_calibrated_layer_is_measured_with_its_bias():
    model, feeds = perceptron(), examples(30, seed=2)
    compiled = compile(model, overrides={"*": "float", "down": 3}).model
    (layer,) = goboc.compare(model, compiled, feeds).layers
    assert layer.drift == pytest.approx(drift(model, compiled, feeds), rel=1e-3)


def test_two_fused_models_differ_only_in_the_weight_that_was_changed():
    model = graphs.encoder()
    first, second = (goboc.compile(model, overrides={"layer.1.output": n}).model for n in (3, 2))
    worst, *others = goboc.compare(first, second, graphs.encoder_inputs(8)).layers
    assert worst.name == "encoder.layer.1.output.dense.weight"
    assert len(others) > 12
    assert {layer.drift for layer in others} == {0}


def test_models_that_goboc_did_not_make_have_no_layers():
    result = goboc.compare(perceptron(), perceptron())
    assert (result.drift, result.layers, result.inputs) == (0, (), "generated inputs")
    assert "no GOBO weights" in result.notes[0]


def test_the_command(run_goboc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onnx.save(perceptron(), "a.onnx")
    onnx.save(graphs.encoder(), "other.onnx")
    goboc.compile("a.onnx", "b.onnx")
    np.savez("data.npz", **examples(5))
    result = run_goboc("compare", "a.onnx", "b.onnx", "--inputs", "data.npz", "--json").json()
    assert list(result["outputs"][0]) == ["name", "drift", "cosine", "top1_agreement"]
    assert result["inputs"] == "5 examples"
    assert "faint" in run_goboc("compare", "a.onnx", "b.onnx").stdout
    assert "faint" not in run_goboc("compare", "a.onnx", "b.onnx", "--no-layers").stdout
    assert "different inputs" in run_goboc("compare", "a.onnx", "other.onnx").error()
    assert "does not exist" in run_goboc("compare", "a.onnx", "absent.onnx").error()
