"""One file of each format that release 0.1.0 wrote gives the values and cycles of its day."""

import csv
import dataclasses
import json

import numpy as np
import onnx
import pytest

import goboc
from goboc.backends import dram
from goboc.core.quant import container
from tests.compatibility.released import FOLDER, OVERRIDES, SIZE, SWEEP, float_model
from tests.graphs import run_kernel, run_stock
from tests.weights import distance

MODEL = FOLDER / "model.onnx"
FEEDS, OUTPUTS = (dict(np.load(FOLDER / f"{name}.npz")) for name in ("inputs", "outputs"))


def containers(model):
    tensors = (each for each in model.graph.initializer if each.data_type == each.UINT8)
    return {tensor.name: tensor.raw_data for tensor in tensors}


def assert_holds(now, then):
    """Every figure of `then` is in `now`, which may have more."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(then, rel=1e-12, abs=0) if isinstance(then, float) else then)


def test_the_model_has_every_op_and_gives_its_outputs(tmp_path):
    assert len(onnx.load(MODEL).functions) == 7
    plain = goboc.lower(MODEL, tmp_path / "plain.onnx", target="onnx").path
    assert distance(run_stock(MODEL, FEEDS)[0], OUTPUTS["stock"]) < 1e-5
    assert distance(run_stock(plain, FEEDS)[0], OUTPUTS["stock"]) < 1e-5
    assert distance(run_kernel(MODEL, FEEDS, exact=True)[0], OUTPUTS["exact"]) < 1e-5
    # Each CPU path quantizes activations in its own way. None may be much worse than it was.
    then = distance(OUTPUTS["kernel"], OUTPUTS["exact"])
    assert distance(run_kernel(MODEL, FEEDS)[0], OUTPUTS["exact"]) < 2 * then


@pytest.mark.parametrize("options", [{"overrides": OVERRIDES}, {"plan": FOLDER / "plan.json"}])
def test_the_same_options_and_the_plan_give_the_same_weights_and_outputs(options):
    compiled = goboc.compile(float_model(), **options).model
    assert containers(compiled) == containers(onnx.load(MODEL))
    assert distance(run_kernel(compiled, FEEDS, exact=True)[0], OUTPUTS["exact"]) < 1e-5


def test_the_image_holds_the_weights_and_is_written_again(tmp_path):
    image, blobs = dram.read_image(FOLDER / "image"), containers(onnx.load(MODEL))
    assert image.weights.keys() == blobs.keys()
    for name, blob in blobs.items():
        weights = container.decode(np.frombuffer(blob, np.uint8)).dequantize()
        np.testing.assert_array_equal(image.weights[name].tensor().dequantize(), weights)
    again = goboc.lower(MODEL, tmp_path / "image", target="dram").path
    assert (again / "image.bin").read_bytes() == (FOLDER / "image" / "image.bin").read_bytes()


@pytest.mark.parametrize("start", ["program", "compiled model", "float model"])
def test_values_cycles_and_energy_on_the_accelerator(start, tmp_path):
    folder = FOLDER / "program"
    if start != "program":
        model = MODEL
        if start == "float model":
            model = goboc.compile(float_model(), overrides=OVERRIDES).model
        folder = goboc.lower(model, tmp_path / "program", target="gobo-accel", **SIZE).path
    run = goboc.simulate(folder, FEEDS)
    assert distance(run.outputs["y"], OUTPUTS["simulated"]) < 1e-6
    figures = dataclasses.asdict(run) | {"layer_cycles": [layer.cycles for layer in run.layers]}
    assert_holds(figures, json.loads((FOLDER / "simulation.json").read_text()))


def test_the_sweep_gives_the_same_tables(tmp_path):
    goboc.sweep(MODEL, tmp_path, timing_only=True, jobs=1, **SIZE, **SWEEP)
    folders = tmp_path, FOLDER / "sweep"
    assert_holds(*(json.loads((folder / "sweep.json").read_text()) for folder in folders))
    now, then = (
        list(csv.DictReader((folder / "sweep.csv").read_text().splitlines())) for folder in folders
    )
    assert then[0].keys() <= now[0].keys()
    assert [row["cycles"] for row in now] == [row["cycles"] for row in then]
