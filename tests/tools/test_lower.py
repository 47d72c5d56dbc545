import json
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest

import goboc
from goboc.backends import accel
from goboc.backends.containers import decode_container, find_containers
from goboc.backends.dram import Layout, read_image
from goboc.core.io.models import load_model
from tests.graphs import encoder, encoder_inputs, run_stock
from tests.weights import distance

TARGETS = ["ort", "onnx", "onnx-int8", "dram", "gobo-accel"]

# Runs in an interpreter that never imports goboc.
USE_THE_FOLDER = """
import json, sys, numpy, onnx, onnxruntime
manifest = json.load(open("goboc-ort.json"))
options = onnxruntime.SessionOptions()
options.register_custom_ops_library("./" + manifest["library"])
model = onnx.load(manifest["model"])
del model.functions[:]  # Only the library can run it now.
session = onnxruntime.InferenceSession(model.SerializeToString(), options)
numpy.save("y.npy", session.run(None, dict(numpy.load("x.npz")))[0])
assert "goboc" not in sys.modules
"""


@pytest.fixture(scope="module")
def compiled():
    return goboc.compile(encoder(), check=False).model


@pytest.fixture
def model(compiled, tmp_path):
    path = tmp_path / "modèle.gobo.onnx"
    onnx.save(compiled, path)
    return path


def test_the_ort_folder_runs_elsewhere_without_goboc(model, tmp_path):
    moved = shutil.move(goboc.lower(model, target="ort").path, tmp_path / "moved")
    np.savez(moved / "x.npz", **encoder_inputs())
    subprocess.run([sys.executable, "-c", USE_THE_FOLDER], cwd=moved, check=True)
    assert distance(np.load(moved / "y.npy"), run_stock(model, encoder_inputs())[0]) < 0.05


@pytest.mark.parametrize("weights", ["packed", "float"])
def test_plain_onnx_is_standard_and_gives_the_same_outputs(model, weights):
    result = goboc.lower(model, target="onnx", params={"weights": weights})
    plain = onnx.load(result.path)
    onnx.checker.check_model(plain, full_check=True)
    assert not plain.functions
    assert {node.domain for node in plain.graph.node} == {""}
    assert result.facts["model_bytes"] == result.path.stat().st_size
    outputs = (run_stock(each, encoder_inputs()) for each in (plain, model))
    for actual, expected in zip(*outputs, strict=True):
        assert distance(actual, expected) < 1e-5


def test_an_image_holds_the_models_weights_in_the_layout_asked_for(model, run_goboc):
    params = ["form=indexed", "blocks=diagonal", "submatrix=32", "row_bytes=1KiB"]
    flags = [f"--param={param}" for param in params]
    result = run_goboc("lower", model, "--target", "dram", "--json", *flags).json()
    image = read_image(model.parent / "modèle-dram")
    assert image.layout == Layout("indexed", "diagonal", "fp32", 32, 1024)
    assert result["facts"]["image_bytes"] == image.data.size
    blobs = find_containers(load_model(model))
    assert list(image.weights) == [blob.name for blob in blobs]
    for blob in blobs:
        expected = decode_container(blob).dequantize()
        np.testing.assert_array_equal(image.weights[blob.name].dense(), expected, strict=True)


def test_the_ratio_counts_headers_indexes_counts_and_triplets(model):
    facts = goboc.lower(model, target="dram").facts
    tensors = goboc.inspect(model).tensors
    submatrices = [-(-t.shape[0] // 16) * -(-t.shape[1] // 16) for t in tensors]
    stored = sum(
        12 + (4 << t.bits) + count * (32 * t.bits + 1) + 5 * t.outliers
        for t, count in zip(tensors, submatrices, strict=True)
    )
    assert facts["stored_bytes"] == stored
    assert facts["ratio"] == 4 * sum(np.prod(t.shape) for t in tensors) / stored


def test_a_machine_takes_its_file_parameters_and_sizes(model, tmp_path, run_goboc):
    (tmp_path / "mine.toml").write_text('extends = "gobo-accel"\narray.tiles = 12\n')
    flags = ["--param", "dram.channels=1", "--seq-len", 5, "--batch", 3]
    outcome = run_goboc("lower", model, "--target", tmp_path / "mine.toml", *flags)
    assert "input_ids=3x5" in outcome.stdout
    machine = accel.read_program(tmp_path / "modèle-mine").machine
    assert (machine.name, machine.array.tiles, machine.dram.channels) == ("mine", 12, 1)


@pytest.mark.parametrize(
    ("target", "name"),
    [
        ("ort", "modèle-ort"),
        ("onnx", "modèle.plain.onnx"),
        ("onnx-int8", "modèle.int8.onnx"),
        ("dram", "modèle-dram"),
        ("tpu+", "modèle-tpu+"),
    ],
)
def test_the_default_output_is_beside_the_model_and_reproducible(model, run_goboc, target, name):
    def written():
        assert name in run_goboc("lower", model, "--target", target).stdout
        assert {path.name for path in model.parent.iterdir()} == {model.name, name}
        return {path: path.read_bytes() for path in model.parent.rglob("*") if path.is_file()}

    assert written() == written()


@pytest.mark.parametrize("target", TARGETS)
def test_a_float_model_is_told_to_compile(tmp_path, run_goboc, target):
    onnx.save(encoder(), tmp_path / "float.onnx")
    assert (
        "goboc compile" in run_goboc("lower", tmp_path / "float.onnx", "--target", target).error()
    )
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("target", TARGETS)
def test_a_damaged_weight_is_refused(compiled, tmp_path, target):
    damaged = onnx.ModelProto.FromString(compiled.SerializeToString())
    *_, blob = (each for each in damaged.graph.initializer if each.raw_data.startswith(b"GOBO"))
    blob.raw_data = blob.raw_data[:100] + bytes(8) + blob.raw_data[108:]
    with pytest.raises(goboc.FormatError, match="damaged"):
        goboc.lower(damaged, tmp_path / "out", target=target)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--target", "onxx"], "did you mean onnx"),
        (["--target", "gobo"], "gobo-accel"),
        (["--target", "ort", "--param", "a=1"], "no parameters"),
        (["--target", "onnx", "--param", "weights=int8"], "packed, float"),
        (["--target", "onnx-int8", "--param", "form=web"], "onnxruntime, standard"),
        (["--target", "dram", "--param", "submatrx=8"], "did you mean submatrix"),
        (["--target", "dram", "--param", "submatrix=12"], "power of two"),
        (["--target", "tpu", "--param", "array.tiles=4"], "array.tiles"),
    ],
)
def test_wrong_options_are_named(model, run_goboc, flags, message):
    outcome = run_goboc("lower", model, *flags)
    assert message in outcome.error()
    assert outcome.code == 2


@pytest.mark.parametrize("target", TARGETS)
def test_neither_the_input_nor_its_folder_is_overwritten(model, target):
    before = model.read_bytes()
    for output in (model, model.parent, model.parent / "new" / ".." / model.name):
        with pytest.raises(goboc.OutputError):
            goboc.lower(model, output, target=target)
    assert model.read_bytes() == before


@pytest.mark.parametrize("target", ["ort", "gobo-accel"])
def test_a_folder_is_not_written_over_the_model_in_it(model, target):
    folder = goboc.lower(model, target=target).path
    inside = shutil.copy(model, folder / "model.onnx")
    with pytest.raises(goboc.OutputError, match="input"):
        goboc.lower(inside, folder, target=target)


def test_an_image_does_not_replace_that_of_a_trace(model):
    folder = goboc.lower(model, target="gobo-accel", seq_len=4).path
    with pytest.raises(goboc.OutputError, match="trace"):
        goboc.lower(model, folder.parent / "new" / ".." / folder.name, target="dram")
    assert json.loads((folder / "image.json").read_bytes())["layout"]["blocks"] == "diagonal"


def test_a_model_in_memory_needs_an_output(compiled):
    with pytest.raises(goboc.OptionError, match="name an output"):
        goboc.lower(compiled, target="dram")


def test_minilm_as_plain_onnx_stays_small_and_agrees(compiled_minilm, tmp_path):
    plain = goboc.lower(compiled_minilm, tmp_path / "plain.onnx", target="onnx").path
    feeds = encoder_inputs(vocabulary=30_000)
    assert plain.stat().st_size < 1.1 * compiled_minilm.stat().st_size
    assert distance(run_stock(plain, feeds)[0], run_stock(compiled_minilm, feeds)[0]) < 1e-5
