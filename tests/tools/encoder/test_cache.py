import os
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest

import goboc
from goboc.tools.encoder import cache, worker
from tests.embedders import float_model, means, modules, sentences, write_folder
from tests.graphs import Graph
from tests.weights import distance


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("GOBOC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path / "model", float_model())


@pytest.fixture
def compiles(monkeypatch):
    """The jobs so far. They run in this process, and without calibration."""
    jobs = []

    def quickly(job, target, progress):
        jobs.append(job)
        worker.compile_job(job, target, progress)

    def uncalibrated(*paths, preset, tokenizer, **options):
        goboc.compile(*paths, **options)

    monkeypatch.setattr(cache, "_compile_apart", quickly)
    monkeypatch.setattr(worker, "compile", uncalibrated)
    return jobs


def test_two_processes_that_start_at_once_compile_once(folder, place):
    script = (
        "import goboc, sys; stages = set()\n"
        "encoder = goboc.Encoder(sys.argv[1], progress=lambda stage, *_: stages.add(stage))\n"
        "print('compiling: writing' in stages, encoder.path)"
    )
    command = [sys.executable, "-W", "ignore", "-c", script, folder]
    started = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    said = sorted(process.communicate()[0].split() for process in started)
    encoder = goboc.Encoder(folder)
    assert said == [["False", str(encoder.path)], ["True", str(encoder.path)]]
    assert [entry for entry in place.iterdir() if entry.is_dir()] == [encoder.path.parent]
    info = goboc.inspect(encoder.path)
    assert "padding" in info.skipped
    assert max(tensor.bits for tensor in info.tensors) > 3
    texts = sentences(20)
    assert 0 < distance(encoder.encode(texts), means(float_model(), texts)) < 0.15


def test_the_compiles_error_reaches_the_user_and_leaves_nothing(run_goboc, folder, place):
    g = Graph()
    g.op("MatMul", g.input("pixels", g.normal(2, 64)), g.weight(64, 64), outputs=["y"])
    onnx.save(g.model({"y": [2, 64]}), folder / "onnx/model.onnx")
    (folder / "texts.txt").write_text("w1")
    outcome = run_goboc("embed", folder, folder / "texts.txt")
    assert (outcome.code, outcome.error().count("\n")) == (3, 1)
    assert (
        "takes pixels, and so not text alone; name its text encoder with --file" in outcome.stderr
    )
    assert not [entry for entry in place.iterdir() if entry.is_dir()]


def test_an_entry_is_kept_until_what_it_was_made_from_changes(folder, compiles, monkeypatch):
    def save(seed):  # The graph's file and the times stay the same.
        (folder / "onnx/weights").unlink(missing_ok=True)
        model = onnx.ModelProto.FromString(float_model(seed=seed).SerializeToString())
        external = {"save_as_external_data": True, "location": "weights", "size_threshold": 100}
        onnx.save(model, folder / "onnx/model.onnx", **external)
        for file in (folder / "onnx").iterdir():
            os.utime(file, (0, 0))

    changes = [
        lambda: None,
        lambda: save(0),
        lambda: save(1),
        lambda: (folder / "tokenizer_config.json").write_text('{"model_max_length": 64}'),
        lambda: monkeypatch.setattr(cache, "_code_digest", lambda: "another goboc"),
        lambda: write_folder(folder, float_model(), modules(pooling_mode="cls")),
    ]
    for count, change in enumerate(changes, 1):
        change()
        assert goboc.Encoder(folder).path == goboc.Encoder(folder).path
        assert len(compiles) == count
    goboc.Encoder(shutil.copytree(folder, folder.with_name("moved")))
    assert [job.pooling for job in compiles] == ["mean"] * 5 + ["cls"]


def test_any_change_to_the_compilers_code_counts(monkeypatch):
    read = []
    monkeypatch.setattr(cache, "_file_digest", lambda file: read.append(file.name) or file.name)
    before = cache._code_digest.__wrapped__()
    assert {"rounding.py", "builtin_text.jsonl", "budgets.py", "container.py"} < set(read)
    monkeypatch.setattr(cache, "_file_digest", lambda file: file.name.replace("budgets", "other"))
    assert cache._code_digest.__wrapped__() != before


def test_a_damaged_entry_and_a_killed_draft_are_replaced(folder, place, compiles):
    first = goboc.Encoder(folder)
    first.path.write_bytes(first.path.read_bytes()[:5000])
    (draft := place / f".{first.path.parent.name}-killed").mkdir()
    np.testing.assert_array_equal(goboc.Encoder(folder).encode("w1"), first.encode("w1"))
    assert (len(compiles), draft.exists()) == (2, False)


def test_a_model_that_is_quantized_already_runs_as_it_is(folder, compiles):
    from onnxruntime.quantization import quantize_dynamic

    path = folder / "onnx/model_quantized.onnx"
    quantize_dynamic(folder / "onnx/model.onnx", path)
    with pytest.warns(UserWarning, match="already quantized"):
        vector = goboc.Encoder(folder, file=path.name).encode("w1 w2")
    np.testing.assert_allclose(vector, means(path, ["w1 w2"])[0], atol=1e-5)


def test_a_cache_that_cannot_be_written_names_the_variable(folder, place):
    place.write_text("a file")
    with pytest.raises(goboc.OutputError, match="set GOBOC_CACHE to another folder"):
        goboc.Encoder(folder)
