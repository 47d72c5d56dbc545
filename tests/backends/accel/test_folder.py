import json
import shutil
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from goboc.backends import accel
from goboc.core.errors import FormatError, GobocError, OutputError
from tests.backends.accel import samples

FILES = (
    *("program.json", "machine.toml", "trace.bin", "image.json", "image.bin"),
    *("model.onnx", "host/1.onnx"),
)


def lowered(name="gobo-accel", hidden=64):
    workload, _ = samples.encoder(hidden)
    return accel.lower(workload, samples.small_machine(name, buffer__bytes="32KiB"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("program")
    accel.write_program(lowered(), path)
    return path


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "déplacé")


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    path = tmp_path_factory.mktemp("foreign")
    accel.write_program(lowered("tpu+", hidden=80), path)
    return path


def test_a_moved_folder_runs_as_the_program_does(folder):
    expected, result = accel.simulate(lowered()), accel.simulate(accel.read_program(folder))
    assert result == expected
    assert result.check.passed


def test_writing_again_gives_the_same_bytes_and_keeps_other_files(original, folder):
    (folder / "notes.txt").write_text("mine")
    stale = folder / f"host/{len(lowered().host_models)}.onnx"
    stale.write_text("of an earlier program")
    accel.write_program(lowered(), folder)
    assert all((folder / name).read_bytes() == (original / name).read_bytes() for name in FILES)
    assert (folder / "notes.txt").read_text() == "mine"
    assert not stale.exists()


def test_someone_elses_folder_is_not_replaced(tmp_path):
    (tmp_path / "model.onnx").write_text("mine")
    with pytest.raises(OutputError, match="other files"):
        accel.write_program(lowered(), tmp_path)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("harm", ["missing", "empty", "cut", "changed", "foreign"])
def test_a_harmed_file_is_caught(folder, foreign, name, harm):
    data = (folder / name).read_bytes()
    at = data.find(b"64") if name.endswith((".json", ".toml")) else len(data) // 2
    harmed = {
        "empty": b"",
        "cut": data[: len(data) // 2],
        "changed": data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :],
        "foreign": (foreign / name).read_bytes(),
    }
    (folder / name).unlink()
    if harm != "missing":
        (folder / name).write_bytes(harmed[harm])
    named = "" if (name, harm) == ("program.json", "foreign") else name
    with pytest.raises(FormatError, match=f"{named}.*(goboc lower|lower the model again)"):
        accel.read_program(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_that_went_through_windows_still_reads(folder, encoding):
    for name in ("program.json", "machine.toml", "image.json"):
        (folder / name).write_text((folder / name).read_text(), encoding, newline="\r\n")
    assert accel.read_program(folder).trace == lowered().trace


def test_below_the_checksums_the_files_decide_the_result(folder):
    weight = next(iter(accel.read_program(folder).image.weights.values()))
    with (folder / "image.bin").open("r+b") as image:
        image.seek(weight.index_address)
        image.write(b"\xff\xff\xff")
    assert not accel.simulate(accel.read_program(folder, verify=False)).check.passed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda whole: whole.update(version=2), "version 2.*upgrade goboc"),
        (lambda whole: whole.update(format="other"), "not a goboc-accelerator-program"),
        (lambda whole: whole["program"].update(spill_bytes=2**39), "more DRAM"),
        (lambda whole: whole["program"]["graph"]["tensors"][0].update(shape=[2**39] * 2), "shape"),
        (lambda whole: whole["program"]["graph"]["layers"][0].update(x=999), "do not agree"),
        (lambda whole: whole["program"]["graph"]["layers"][1].update(x=-1), "layers.1.x must be"),
        (lambda whole: whole["program"]["graph"].pop("outputs"), "graph.outputs is missing"),
        (lambda whole: whole["program"].update(blockings="rcw"), "blockings must be a list"),
        (lambda whole: whole.update(program=None), "program must be a table"),
    ],
)
def test_a_newer_or_absurd_manifest_is_refused(folder, change, message):
    whole = json.loads((folder / "program.json").read_text())
    change(whole)
    (folder / "program.json").write_text(json.dumps(whole))
    with pytest.raises(FormatError, match=message):
        accel.read_program(folder, verify=False)


def test_deep_nesting_is_refused(folder):
    (folder / "program.json").write_text("[" * 100_000)
    with pytest.raises(FormatError, match="nested too deeply"):
        accel.read_program(folder)


@pytest.fixture(scope="module")
def scratch(original, tmp_path_factory):
    return shutil.copytree(original, tmp_path_factory.mktemp("fuzz") / "program")


def survives(folder, name, data):
    """Without the checksums' help, the folder gives a result or a message."""
    before = (folder / name).read_bytes()
    (folder / name).write_bytes(data)
    try:
        with suppress(GobocError):
            assert accel.simulate(accel.read_program(folder, verify=False)).cycles > 0
    finally:
        (folder / name).write_bytes(before)


@settings(max_examples=50)
@given(st.data())
def test_any_manifest_runs_or_is_refused(scratch, data):
    whole = json.loads((scratch / "program.json").read_text())
    parent, key = whole["program"], data.draw(st.sampled_from(["graph"] * 5 + ["blockings"]))
    while isinstance(parent[key], list | dict) and parent[key] and data.draw(st.integers(0, 9)):
        parent = parent[key]
        key = data.draw(
            st.sampled_from(list(parent) if type(parent) is dict else range(len(parent)))
        )
    odd = [None, True, -1, 0, 1, 3, 2**30, 2**70, 0.5, "", "int8", "float16", "input_ids", [], {}]
    parent[key] = data.draw(st.sampled_from(odd))
    survives(scratch, "program.json", json.dumps(whole).encode())


@settings(max_examples=50)
@given(st.sampled_from(FILES[1:5]), st.floats(0, 1), st.binary(min_size=1, max_size=3))
def test_any_bytes_run_or_are_refused(scratch, name, where, patch):
    data = (scratch / name).read_bytes()
    at = int(where * len(data))
    survives(scratch, name, data[:at] + patch + data[at + len(patch) :])
