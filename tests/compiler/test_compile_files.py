"""What `compile` reads and writes, and that a failure loses nothing."""

import errno
import os
import resource
import subprocess
import sys

import onnx
import pytest

import goboc
from goboc.compiler import check
from tests.graphs import encoder, encoder_inputs, run_kernel, run_stock
from tests.lossless import distance

EARLIER = b"an earlier result"


@pytest.fixture
def model(tmp_path):
    onnx.save(encoder(layers=1), tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


@pytest.fixture
def output(tmp_path):
    """An earlier result, alone in its folder, which must still be so after the test."""
    path = tmp_path / "out" / "model.gobo.onnx"
    path.parent.mkdir()
    path.write_bytes(EARLIER)
    yield path
    assert path.read_bytes() == EARLIER
    assert list(path.parent.iterdir()) == [path]


def hub_cache(folder):
    """A model and its data as the Hugging Face cache keeps them: links to blobs elsewhere."""
    blobs, snapshot = folder / "blobs", folder / "snapshots" / "main"
    blobs.mkdir(parents=True)
    snapshot.mkdir(parents=True)
    onnx.save(encoder(layers=1), blobs / "model.onnx", save_as_external_data=True, location="data")
    for number, name in enumerate(("model.onnx", "data")):
        (blobs / name).rename(blobs / f"hash{number}")
        (snapshot / name).symlink_to(f"../../blobs/hash{number}")
    return snapshot / "model.onnx"


def test_linked_external_data_gives_the_same_file_and_is_checked(model, tmp_path):
    plain = goboc.compile(model, tmp_path / "plain.onnx")
    linked = goboc.compile(hub_cache(tmp_path / "cache"), tmp_path / "linked.onnx")
    assert linked.check.drift == pytest.approx(plain.check.drift)
    assert linked.path.read_bytes() == plain.path.read_bytes()


def test_another_process_writes_the_same_bytes(model, tmp_path):
    command = [sys.executable, "-m", "goboc", "compile", model, "--no-check", "-o"]
    environment = os.environ | {"PYTHONHASHSEED": "77"}
    subprocess.run(
        [*command, tmp_path / "a.onnx"], check=True, env=environment, capture_output=True
    )
    goboc.compile(model, tmp_path / "b.onnx", check=False)
    assert (tmp_path / "a.onnx").read_bytes() == (tmp_path / "b.onnx").read_bytes()


@pytest.mark.parametrize(
    "name", ["модель 模型 [é]", os.fsdecode(b"latin-\xe9")], ids=["utf8", "not"]
)
def test_paths_that_are_not_ascii(run_goboc, tmp_path, name):
    folder = tmp_path / "folder"
    folder.mkdir()
    onnx.save(encoder(layers=1), folder / "m.onnx", save_as_external_data=True, location="données")
    source = (
        folder.rename(tmp_path / name).joinpath("m.onnx").rename(tmp_path / name / f"{name}.onnx")
    )
    assert run_goboc("compile", source, "--json").json()["check"]["drift"] > 0
    assert run_goboc("compile", source).code == 0
    assert run_goboc("inspect", source.with_name(f"{name}.gobo.onnx")).code == 0


def test_the_output_runs_both_ways_in_a_new_folder(model, tmp_path):
    path, feeds = goboc.compile(model, tmp_path / "a" / "b" / "out.onnx").path, encoder_inputs()
    assert distance(run_kernel(path, feeds, exact=True)[0], run_stock(path, feeds)[0]) < 1e-4


@pytest.mark.parametrize("alias", ["itself", "dots", "link", "hard link", "data", "blob"])
def test_the_input_is_never_overwritten(run_goboc, tmp_path, alias):
    source = hub_cache(tmp_path)
    (tmp_path / "link").symlink_to(source)
    (tmp_path / "hard link").hardlink_to(source.resolve())
    target = {
        "itself": source,
        "dots": source.parent / "new" / ".." / "model.onnx",
        "data": source.with_name("data"),
        "blob": tmp_path / "blobs" / "hash1",
    }.get(alias, tmp_path / alias)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert "is an input" in run_goboc("compile", source, "-o", target).error()
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_an_output_that_cannot_be_a_file_is_refused_before_the_work(model, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    cases = {"is a folder": tmp_path, "a pipe": tmp_path / "pipe", "Not a directory": model / "out"}
    for message, target in cases.items():
        stages = []
        with pytest.raises(goboc.OutputError, match=message):
            goboc.compile(model, target, progress=lambda stage, *_, s=stages: s.append(stage))
        assert stages == ["reading"]


def test_a_private_output_stays_private(model, tmp_path):
    (tmp_path / "out.onnx").touch(0o600)
    assert goboc.compile(model, tmp_path / "out.onnx", check=False).path.stat().st_mode & 0o77 == 0


def test_a_write_that_stops_halfway(run_goboc, model, output):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        outcome = run_goboc("compile", model, "-o", output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large; free some space" in outcome.error()


def test_a_disk_that_is_found_full_on_flushing(run_goboc, model, output, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left on device" in run_goboc("compile", model, "-o", output).error()


@pytest.mark.parametrize("stage", ["quantizing", "checking"])
def test_ctrl_c(model, output, stage):
    def interrupt(name, done, total):
        if name == stage and done:
            raise KeyboardInterrupt  # Not by a signal: a background job ignores SIGINT.

    for target in (output, output.parent / "new" / "folders" / "model.onnx"):
        with pytest.raises(KeyboardInterrupt):
            goboc.compile(model, target, progress=interrupt)


def test_a_compiled_model_that_does_not_run_is_not_written(model, output, monkeypatch):
    real = check.open_model
    monkeypatch.setattr(check, "open_model", lambda source, kernel=False: real(source))
    monkeypatch.setattr("goboc.core.ops.add_functions", lambda model: None)
    with pytest.raises(goboc.ModelError, match="the compiled one does not, so it was not written"):
        goboc.compile(model, output)


def test_a_bad_input(run_goboc, model, output):
    model.write_bytes(model.read_bytes()[:-1000])
    message = run_goboc("compile", model, "-o", output).error()
    assert "is cut off" in message
    assert message.count("\n") == 1
