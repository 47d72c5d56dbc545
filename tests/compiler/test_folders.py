import json
from pathlib import Path, PurePosixPath
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import onnx
import pytest

import goboc
from goboc.sources import exports, hub
from tests.conftest import MINILM
from tests.graphs import Graph, encoder, encoder_inputs, run_stock


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def linear(name):
    g = Graph()
    x = g.input("x", g.normal(2, 64))
    g.op("MatMul", x, g.weight(64, 64, name=name), outputs=["y"])
    return g.model({"y": [2, 64]})


def weightless():
    g = Graph()
    g.op("Relu", g.input("x", g.normal(2)), outputs=["y"])
    return g.model({"y": [2]})


@pytest.fixture
def export(tmp_path):
    folder = tmp_path / "modèle"
    for name in ("config.json", "1_Pooling/config.json", "model.safetensors", ".git/HEAD"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    (folder / "onnx").mkdir()
    onnx.save(encoder(layers=1), folder / "onnx/model.onnx", save_as_external_data=True)
    onnx.save(weightless(), folder / "onnx/model_quantized.onnx")
    return folder


@pytest.fixture
def pair(tmp_path):
    folder = tmp_path / "pair"
    folder.mkdir()
    for name in ("encoder", "decoder"):
        onnx.save(linear(f"{name}.weight"), folder / f"{name}_model.onnx")
    onnx.save(weightless(), folder / "postprocess.onnx")
    return folder


def test_a_folder_gives_a_folder_with_the_same_layout(run_goboc, export):
    outcome = run_goboc("compile", export)
    out = export.with_name("modèle.gobo")
    assert "onnx/model_quantized.onnx" in outcome.stdout
    assert files_in(out) == [
        "1_Pooling/config.json",
        "config.json",
        "goboc.json",
        "onnx/model.onnx",
    ]
    assert (out / "config.json").read_text() == "config.json"
    alone = goboc.compile(export / "onnx/model.onnx", check=False).model
    assert onnx.load(out / "onnx/model.onnx") == alone
    assert np.isfinite(run_stock(out / "onnx/model.onnx", encoder_inputs())[0]).all()


def test_a_folder_of_one_model_can_give_one_file_or_none(export, tmp_path):
    written = goboc.compile(export, tmp_path / "one.onnx", check=False)
    assert onnx.load(written.path) == goboc.compile(export, check=False).model


def test_several_models_are_totalled_and_patterns_may_match_in_any(run_goboc, pair, tmp_path):
    out = tmp_path / "out"
    result = run_goboc("compile", pair, "-o", out, "--set", "encoder=5", "--json").json()
    assert {t["name"]: t["bits"] for t in result["tensors"]} == {
        "decoder.weight": 3,
        "encoder.weight": 5,
    }
    sizes = [Path(model["path"]).stat().st_size for model in result["models"]]
    assert result["output_bytes"] == sum(sizes)
    assert result["check"]["drift"] == max(model["check"]["drift"] for model in result["models"])
    assert onnx.load(out / "postprocess.onnx").graph.node[0].op_type == "Relu"
    manifest = json.loads((out / "goboc.json").read_text())
    assert manifest["models"] == ["decoder_model.onnx", "encoder_model.onnx"]


def test_a_pattern_must_match_in_some_model(run_goboc, pair):
    assert "'pooler' matches no weight" in run_goboc("compile", pair, "--set", "pooler=4").error()


def test_several_models_do_not_fit_one_file(run_goboc, pair, tmp_path):
    assert "several models" in run_goboc("compile", pair, "-o", tmp_path / "a.onnx").error()


def test_a_failure_leaves_the_earlier_result_whole(run_goboc, pair, tmp_path):
    out = goboc.compile(pair, tmp_path / "out", check=False).path
    before = {name: (out / name).read_bytes() for name in files_in(out)}
    failed = run_goboc("compile", pair, "-o", out, "--bits", 2, "--set", "encoder=float")
    assert "encoder_model.onnx: nothing to compress" in failed.error()
    assert {name: (out / name).read_bytes() for name in files_in(out)} == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "pair"]


def test_compiling_again_keeps_the_users_files_and_ignores_the_result(export):
    out = export / "small"
    goboc.compile(export, out, check=False)
    (out / "onnx/notes.txt").write_text("mine")
    assert len(goboc.compile(export, out, check=False).models) == 1
    assert (out / "onnx/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("output", [".", "..", "onnx"])
def test_the_input_is_never_overwritten(run_goboc, export, output):
    before = files_in(export)
    assert run_goboc("compile", export, "-o", export / output).code == 6
    assert files_in(export) == before


def test_a_broken_link_is_named(run_goboc, export):
    (export / "vocab.txt").symlink_to("gone")
    assert "vocab.txt is a broken link" in run_goboc("compile", export).error()


@pytest.mark.parametrize(
    ("name", "is_variant"),
    [
        ("model_O3", True),
        ("model_qint8_avx512", True),
        ("model_q4f16", True),
        ("model.gobo", True),
        ("model_merged", False),
        ("other_fp16", False),
    ],
)
def test_derived_forms_are_told_from_models(name, is_variant):
    files = [PurePosixPath("model.onnx"), PurePosixPath(f"{name}.onnx")]
    assert (files[1] in exports.sort_files(files, "x").variants) == is_variant


@pytest.mark.parametrize("source", ["a/b.onnx", "./a/b", "a/b/c", "model", "/a/b", Path("a/b")])
def test_a_mistyped_path_is_not_sent_to_the_hub(source):
    assert not hub.is_id(source)


def test_a_hub_id_gives_a_folder_ready_to_load(run_goboc, compiled_minilm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = run_goboc("compile", MINILM, "--no-check")
    assert (outcome.code, outcome.stderr) == (0, "")
    out = tmp_path / "all-MiniLM-L6-v2.gobo"
    assert {"config.json", "tokenizer.json", "vocab.txt"} < set(files_in(out))
    assert not any(path.is_symlink() for path in out.rglob("*"))
    assert (out / "onnx/model.onnx").read_bytes() == compiled_minilm.read_bytes()


def test_a_repository_without_onnx_gets_the_export_command(run_goboc, monkeypatch):
    listing = SimpleNamespace(siblings=[SimpleNamespace(rfilename="model.safetensors")])
    monkeypatch.setattr(huggingface_hub.HfApi, "model_info", lambda *_, **__: listing)
    assert "optimum-cli export onnx --model some/one" in run_goboc("compile", "some/one").error()


def test_an_unreachable_hub_falls_back_on_the_cache(run_goboc, export, monkeypatch):
    def fail(*_, **__):
        raise ConnectionError("no route")

    monkeypatch.setattr(huggingface_hub.HfApi, "model_info", fail)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: None)
    assert "no route; check the name" in run_goboc("compile", "some/one").error()

    config = str(export / "config.json")
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: config)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda _, file, **__: export / file)
    outcome = run_goboc("compile", "some/one", "-o", export.with_name("out"), "--no-check")
    assert outcome.code == 0
    assert "using the cached some/one" in outcome.stderr
