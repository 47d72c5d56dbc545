"""`goboc lower --target onnx-int8`, of files and of folders."""

import json
import shutil

import numpy as np
import onnx
import pytest

import goboc
from tests.graphs import Graph, encoder, encoder_inputs, run_kernel, run_stock
from tests.weights import distance


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def compiled_folder(tmp_path_factory):
    """As Optimum exports one, with the model beside the configuration."""
    root = tmp_path_factory.mktemp("exported")
    onnx.save(encoder(), root / "model.onnx")
    settings = {"dtype": "fp16", "device_config": {"wasm": {"dtype": "q4"}}}
    (root / "config.json").write_text(json.dumps({"transformers.js_config": settings}))
    (root / "1_Pooling").mkdir()
    (root / "1_Pooling/config.json").write_text("{}")
    return goboc.compile(root, tmp_path_factory.mktemp("compiled"), check=False).path


@pytest.fixture
def folder(compiled_folder, tmp_path):
    return shutil.copytree(compiled_folder, tmp_path / "tiny")


def test_a_folder_is_laid_out_for_transformers_js(folder, run_goboc):
    facts = run_goboc("lower", folder, "--target", "onnx-int8", "--json").json()["facts"]
    result = folder.with_name("tiny-int8")
    model = result / "onnx/model_quantized.onnx"
    others = {"config.json", "1_Pooling/config.json", "goboc-int8.json"}
    assert files(result) == {"onnx/model_quantized.onnx", *others}
    settings = json.loads((result / "config.json").read_text())["transformers.js_config"]
    assert settings == {"dtype": "q8", "device_config": {"wasm": {}}}
    assert (facts["dtype"], facts["int8_matmuls"]) == ("q8", 13)
    assert facts["model_bytes"] == model.stat().st_size
    outputs = [run_stock(each, encoder_inputs())[0] for each in (model, folder / "model.onnx")]
    assert 0 < distance(*outputs) < 2 * facts["added_drift"] < 0.1

    alone = goboc.lower(folder, folder.with_name("alone.onnx"), target="onnx-int8").path
    assert alone.read_bytes() == model.read_bytes()


def test_every_model_of_a_folder_gets_the_same_ending(tmp_path):
    (source := tmp_path / "source/onnx").mkdir(parents=True)
    g = Graph()
    onnx.save(g.model({g.op("Neg", g.input("x", g.normal(1))): [1]}), source / "sign.onnx")
    for name in ("text", "query"):
        onnx.save(encoder(layers=1), source / f"{name}.onnx")
    compiled = goboc.compile(source.parent, tmp_path / "out", check=False).path
    result = goboc.lower(compiled, target="onnx-int8")
    assert files(result.path / "onnx") == {f"{n}_quantized.onnx" for n in ("sign", "text", "query")}
    assert result.facts["int8_matmuls"] == 14
    with pytest.raises(goboc.OptionError, match="for one model"):
        goboc.lower(compiled, target="onnx-int8", params={"inputs": "texts.txt"})
    with pytest.raises(goboc.ModelError, match="goboc compile"):
        goboc.lower(source.parent, target="onnx-int8")


def test_a_new_result_replaces_only_what_goboc_wrote(folder):
    result = goboc.lower(folder, target="onnx-int8").path
    (result / "index.html").write_text("mine")
    shutil.rmtree(folder / "1_Pooling")
    goboc.lower(folder, target="onnx-int8")
    assert {path.name for path in result.iterdir()} == {
        "config.json",
        "goboc-int8.json",
        "index.html",
        "onnx",
    }


@pytest.mark.parametrize("output", [".", "web", "..", "../other"])
def test_no_compiled_folder_is_written_into(folder, output):
    shutil.copytree(folder, folder.with_name("other"))
    before = files(folder.parent)
    with pytest.raises(goboc.OutputError):
        goboc.lower(folder, folder / output, target="onnx-int8")
    assert files(folder.parent) == before


def test_given_inputs_show_the_wide_channels(tmp_path, run_goboc):
    g = Graph()
    x = g.normal(8, 16, 384)
    x[:, 0, 77] = 500
    model = g.model(
        {g.op("MatMul", g.input("x", x, ["b", "t", 384]), g.weight(384, 384)): ["b", "t", 384]}
    )
    path = goboc.compile(model, tmp_path / "wide.gobo.onnx", check=False).path
    np.savez(tmp_path / "x.npz", x=x)
    errors = []
    for flags in ([], ["--param", f"inputs={tmp_path / 'x.npz'}"]):
        result = run_goboc("lower", path, "--target", "onnx-int8", "--json", *flags).json()
        outputs = (run_stock(each, g.feeds)[0][:, 1:] for each in (result["path"], path))
        errors.append(distance(*outputs))
    assert errors[0] > 0.2 > 0.02 > errors[1]
    outcome = run_goboc("lower", path, "--target", "onnx-int8", "--param", "inputs=absent.npz")
    assert "absent.npz" in outcome.error()


def test_a_model_that_runs_on_no_example_is_lowered_with_a_warning(tmp_path):
    g = Graph()
    y = g.op("MatMul", g.input("x", g.normal(3, 96), None), g.weight(96, 96))
    compiled = goboc.compile(g.model({y: None}), check=False).model
    with pytest.warns(UserWarning, match="unchecked.*inputs"):
        result = goboc.lower(compiled, tmp_path / "out.onnx", target="onnx-int8")
    assert "added_drift" not in result.facts
    assert distance(run_stock(result.path, g.feeds)[0], run_stock(compiled, g.feeds)[0]) < 0.02


def test_minilm_stays_small_and_drifts_little_more(
    minilm, compiled_minilm, minilm_tokenizer, tmp_path
):
    from tokenizers import Tokenizer

    path = goboc.lower(compiled_minilm, tmp_path / "int8.onnx", target="onnx-int8").path
    assert path.stat().st_size < 1.01 * compiled_minilm.stat().st_size
    text = "The ferry left the harbour an hour late. Nobody on board, it seemed, had been told why."
    ids = np.array([Tokenizer.from_file(str(minilm_tokenizer)).encode(text).ids])
    feeds = {"input_ids": ids, "attention_mask": np.sign(ids), "token_type_ids": 0 * ids}
    expected, ours, compiled = (
        run(each, feeds)[0][ids > 0]
        for run, each in ((run_stock, minilm), (run_stock, path), (run_kernel, compiled_minilm))
    )
    assert distance(ours, expected) < 1.15 * distance(compiled, expected)
