import json
import shutil
from pathlib import Path, PurePosixPath
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import onnx
import pytest

import goboc
from goboc.sources import exports, hub
from goboc.sources.locating import locate
from tests import calibration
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


def add(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)


def as_released(out):
    """Release 0.1.0 wrote the same manifest without `files`."""
    manifest = json.loads((out / "goboc.json").read_text())
    del manifest["files"]
    (out / "goboc.json").write_text(json.dumps(manifest))


def test_another_model_leaves_nothing_of_the_earlier_one(export, pair, tmp_path):
    out = goboc.compile(export, tmp_path / "out", check=False).path
    add(out, {"notes.txt": "mine"})
    goboc.compile(pair, out, check=False)
    expected = [*files_in(pair), "goboc.json", "notes.txt"]
    assert sorted(path.name for path in out.iterdir()) == sorted(expected)


@pytest.mark.parametrize("mine", ["config.json", "README.md"], ids=["edited", "in the way"])
def test_the_users_file_is_neither_removed_nor_replaced(run_goboc, export, pair, tmp_path, mine):
    out = goboc.compile(export, tmp_path / "out", check=False).path
    add(out, {mine: "mine"})
    add(pair, {"README.md": "theirs"})
    before = files_in(out)
    assert f"holds {mine}, which" in run_goboc("compile", pair, "-o", out).error()
    assert (files_in(out), (out / mine).read_text()) == (before, "mine")


def test_a_manifest_cannot_have_a_file_outside_removed(export, pair, tmp_path):
    out = goboc.compile(export, tmp_path / "out", check=False).path
    manifest = json.loads((out / "goboc.json").read_text())
    manifest["files"]["../modèle/config.json"] = manifest["files"]["config.json"]
    (out / "goboc.json").write_text(json.dumps(manifest))
    goboc.compile(pair, out, check=False)
    assert (export / "config.json").exists()


def test_a_released_folder_takes_its_own_model_again_but_no_other(run_goboc, export, pair):
    out = goboc.compile(export, export.with_name("out"), check=False).path
    as_released(out)
    before = files_in(out)
    refusal = run_goboc("compile", pair, "-o", out).error()
    assert "1_Pooling/config.json, config.json, which may be yours" in refusal
    assert run_goboc("compile", export, "-o", out, "--no-check").code == 0
    assert files_in(out) == before


def test_a_released_folders_listed_models_are_replaced(pair, tmp_path):
    (pair / "postprocess.onnx").unlink()
    out = goboc.compile(pair, tmp_path / "out", check=False).path
    as_released(out)
    (pair / "decoder_model.onnx").unlink()
    goboc.compile(pair, out, check=False)
    assert files_in(out) == ["encoder_model.onnx", "goboc.json"]


def test_every_module_keeps_its_weights(export, tmp_path):
    kept = ["2_Router/query_0_Dense", "query_1_Dense", "query_0_SparseStaticEmbedding", "head"]
    folders = [*kept, "0_Transformer", "document_0_MLMTransformer"]
    add(export, {f"{folder}/model.safetensors": "" for folder in folders})
    add(export, {"modules.json": json.dumps([{"path": "0_Transformer"}, {"path": "head"}])})
    out = goboc.compile(export, tmp_path / "out", check=False).path
    assert {str(path.parent.relative_to(out)) for path in out.rglob("*.safetensors")} == {*kept}


def test_the_configuration_describes_the_result(export, tmp_path):
    def config(external, dtype):
        settings = {"use_external_data_format": external, "dtype": dtype}
        return {"n": 1, "transformers.js_config": settings | {"device_config": {"wasm": settings}}}

    add(export, {"config.json": json.dumps(config({"model.onnx": 1}, "q8"))})
    out = goboc.compile(export, tmp_path / "out", check=False).path
    assert json.loads((out / "config.json").read_text()) == config(False, "fp32")


def test_a_broken_link_is_named(run_goboc, export):
    (export / "vocab.txt").symlink_to("gone")
    assert "vocab.txt is a broken link" in run_goboc("compile", export).error()


@pytest.mark.parametrize(
    ("name", "is_variant"),
    [
        ("model_O3", True),
        ("model_qint8_avx512", True),
        ("model_q4f16", True),
        ("model_uint8f16", True),
        ("model_q8f16", True),
        ("model_bf16", True),
        ("model.gobo", True),
        ("model_merged", False),
        ("other_fp16", False),
    ],
)
def test_derived_forms_are_told_from_models(name, is_variant):
    files = [PurePosixPath("model.onnx"), PurePosixPath(f"{name}.onnx")]
    assert (files[1] in exports.sort_files(files, "x", Path).variants) == is_variant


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


@pytest.fixture
def repository(tmp_path, monkeypatch):
    """A hub of one repository, whose branch may move once it is listed, and an empty cache."""
    served, cache = tmp_path / "served", tmp_path / "cache" / "models--some--one"
    (served / "onnx").mkdir(parents=True)
    add(served, {"tokenizer.json": "{}", "onnx/other.pb": "", "onnx/photo.gif": ""})
    onnx.save(
        linear("w"), served / "onnx/a.onnx", save_as_external_data=True, location="weights.pb"
    )
    state = SimpleNamespace(served=served, head="a" * 40, moves=False)

    def model_info(*_, **__):
        siblings = [SimpleNamespace(rfilename=name) for name in files_in(served)]
        listing = SimpleNamespace(siblings=siblings, sha=state.head)
        state.head = "b" * 40 if state.moves else state.head
        return listing

    def download(_, file, revision):
        if revision is None:
            add(cache, {"refs/main": state.head})
        target = cache / "snapshots" / (revision or state.head) / file
        target.parent.mkdir(parents=True, exist_ok=True)
        return shutil.copy(served / file, target)

    monkeypatch.setattr(huggingface_hub.HfApi, "model_info", model_info)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(cache.parent))
    return state


def test_a_repository_without_onnx_gets_the_export_command(run_goboc, repository):
    (repository.served / "onnx/a.onnx").unlink()
    assert "optimum-cli export onnx --model some/one" in run_goboc("compile", "some/one").error()
    add(repository.served, {"modules.json": json.dumps([{"type": "Pooling"}])})
    assert 'S("some/one", backend="onnx").save_pre' in run_goboc("compile", "some/one").error()


def test_an_encoder_downloads_only_the_model_that_it_runs(repository):
    for name in ("model.onnx", "onnx/model.onnx", "onnx/model_O3.onnx"):
        onnx.save(linear("w"), repository.served / name)
    path, root = locate("some/one", None, lambda *_: None)
    assert files_in(root) == ["onnx/model.onnx", "tokenizer.json"]
    assert path == root / "onnx/model.onnx"


def test_the_data_that_a_model_names_is_fetched_from_the_commit_that_was_listed(repository):
    repository.moves = True
    root, _ = hub.download("some/one", lambda *_: None)
    assert root.name == "a" * 40
    assert files_in(root) == ["onnx/a.onnx", "onnx/weights.pb", "tokenizer.json"]


def test_an_unreachable_hub_falls_back_on_the_cache(run_goboc, repository, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise ConnectionError("no route")

    def offline():
        with monkeypatch.context() as patch:
            patch.setattr(huggingface_hub.HfApi, "model_info", fail)
            patch.setattr(huggingface_hub, "hf_hub_download", fail)
            return run_goboc("compile", "some/one", "-o", tmp_path / "out", "--no-check")

    assert "no route; check the name" in offline().error()
    hub.download("some/one", lambda *_: None)
    assert "using the cached some/one" in offline().stderr
    assert files_in(tmp_path / "out") == ["goboc.json", "onnx/a.onnx", "tokenizer.json"]


@pytest.fixture
def unlike(tmp_path):
    """Two models that take `x`, and between them one that does not."""
    folder = tmp_path / "unlike"
    folder.mkdir()
    models = {"a": calibration.perceptron(), "b": encoder(layers=1), "c": calibration.perceptron()}
    for name, model in models.items():
        onnx.save(model, folder / f"{name}.onnx")
    return folder


def test_several_models_calibrate_where_the_examples_fit(unlike, tmp_path):
    batches = iter([calibration.examples()])
    with pytest.warns(UserWarning, match="b.onnx: compiled without your examples"):
        result = goboc.compile(unlike, tmp_path / "out", calibrate=batches)
    assert result.notes[:2] == ("Calibrated: a.onnx, c.onnx.", "Not calibrated: b.onnx.")
    assert "b.onnx: the examples have no array for the input 'input_ids'" in result.notes[2]
    fitted = calibration.compile(unlike / "a.onnx").model
    plain = goboc.compile(unlike / "b.onnx", check=False).model
    assert [each.model for each in result.models] == [fitted, plain, fitted]


def test_examples_that_fit_no_model_are_refused(run_goboc, unlike, tmp_path):
    np.savez(tmp_path / "other.npz", z=np.ones((4, 4)))
    outcome = run_goboc("compile", unlike, "--calibrate", tmp_path / "other.npz")
    assert (outcome.code, "have no array for the input" in outcome.error()) == (5, True)
    assert not unlike.with_suffix(".gobo").exists()


def test_every_command_takes_the_compiled_folder(run_goboc, export, monkeypatch):
    out = goboc.compile(export, export.with_suffix(".gobo"), check=False).path
    file = out / "onnx/model.onnx"
    onnx.save(weightless(), out / "mine.onnx")  # The manifest tells it from the compiled one.
    for command in (["inspect"], ["compare", export, "--no-layers"]):
        by_folder, by_file = (run_goboc(*command, x, "--json").json() for x in (out, file))
        assert by_folder == by_file
    feeds = encoder_inputs()
    np.testing.assert_array_equal(*(goboc.session(x).run(None, feeds)[0] for x in (out, file)))
    timed = goboc.bench(out, seq_len=4, seconds=0.01, loads=1).models[0]
    assert (timed.path, timed.runtime) == (file, "kernel")
    assert goboc.sweep(out, targets="gobo-accel", seq_len=4, timing_only=True, jobs=1).points
    monkeypatch.chdir(out)
    assert goboc.lower(".", target="ort").path == export.with_name("modèle-ort")


def test_a_folder_of_several_is_inspected_whole_and_run_by_name(run_goboc, pair, tmp_path):
    out = goboc.compile(pair, tmp_path / "out", check=False).path
    info = run_goboc("inspect", out, "--json").json()
    assert [tensor["name"] for tensor in info["tensors"]] == ["decoder.weight", "encoder.weight"]
    assert info["bytes"] == sum(Path(model["path"]).stat().st_size for model in info["models"])
    page = tmp_path / "page.html"
    printed = run_goboc("inspect", out, "--report", page).stdout
    assert all("encoder_model.onnx" in text for text in (printed, page.read_text()))
    with pytest.raises(goboc.ModelError, match=r"name one of them: .*decoder_model\.onnx"):
        goboc.session(out)
    add(tmp_path, {"bare/config.json": "{}"})
    assert "folder with no .onnx file" in run_goboc("inspect", tmp_path / "bare").error()
