import json
import shutil
from dataclasses import replace

import numpy as np
import onnx
import pytest

import goboc
from goboc.backends import accel
from goboc.backends.accel.simulator.checks import check_outputs
from tests import graphs
from tests.backends.accel import samples
from tests.weights import distance


@pytest.fixture(scope="module")
def program():
    return accel.lower(samples.encoder()[0], samples.small_machine("gobo-accel"))


@pytest.fixture(scope="module")
def folder(program, tmp_path_factory):
    path = tmp_path_factory.mktemp("lowered")
    accel.write_program(program, path)
    return path


@pytest.fixture
def inputs(tmp_path):
    np.savez(tmp_path / "in.npz", **graphs.encoder_inputs())
    return tmp_path / "in.npz"


def test_inputs_and_outputs_are_keyed_by_the_models_names(run_goboc, folder, inputs, tmp_path):
    out = tmp_path / "new" / "out.npz"
    result = run_goboc("simulate", folder, "--inputs", inputs, "--outputs", out, "--json").json()
    expected = graphs.run_stock(samples.compiled_encoder(), graphs.encoder_inputs())
    with np.load(out) as outputs:
        assert list(outputs) == ["last_hidden_state", "pooler_output"]
        assert max(map(distance, outputs.values(), expected)) < 1e-5
    assert type(result["cycles"]) is type(result["dram_bytes"]) is int
    assert result["cycles"] == sum(layer["cycles"] for layer in result["layers"])
    assert result["energy_joules"] == pytest.approx(sum(result["energy"].values()))
    assert result["check"]["passed"] is True
    assert result["host_parts"][1]["operators"]["Softmax"] == 1
    assert "outputs" not in result


def test_the_text_has_each_layer_the_host_and_the_check(run_goboc, folder):
    outcome, result = run_goboc("simulate", folder), goboc.simulate(folder)
    assert (outcome.code, outcome.stderr) == (0, "")
    assert all(layer.name in outcome.stdout for layer in result.layers)
    for text in (f"{result.cycles:,} cycles", "Softmax 2", "(seeded)", "match ONNX Runtime"):
        assert text in outcome.stdout


def test_timing_only_gives_the_same_figures(run_goboc, folder):
    full, timed = (
        run_goboc("simulate", folder, "--json", *f).json() for f in ([], ["--timing-only"])
    )
    assert timed == full | {"check": None}


def test_the_timeline_and_the_dram_trace_are_written(run_goboc, folder, tmp_path):
    files = "--timeline", tmp_path / "t.json", "--dram-trace", tmp_path / "d.trace"
    result = run_goboc("simulate", folder, "--no-check", "--json", *files).json()
    assert len(json.loads(files[1].read_text())["traceEvents"]) > result["instructions"]
    assert len(files[3].read_text().splitlines()) == result["dram_bytes"] // 64


def test_disassembly_has_a_line_for_each_instruction(run_goboc, folder, program):
    lines = run_goboc("simulate", folder, "--disassemble").stdout.splitlines()
    assert len(lines) == len(program.trace) + len(program.graph.layers)
    assert lines[0] == f"; layer 0: {program.graph.layers[0].name}"


def test_outputs_that_do_not_match_are_reported_and_fail(run_goboc, program, tmp_path):
    dropped = [n for n, each in enumerate(program.trace) if each.opcode == 9][-1]
    trace = program.trace[:dropped] + program.trace[dropped + 1 :]
    accel.write_program(replace(program, trace=trace), tmp_path)
    outcome = run_goboc("simulate", tmp_path)
    assert outcome.code == 1
    assert "DO NOT MATCH" in outcome.stdout
    assert "over the limit of 0.0001" in outcome.stderr


def test_what_is_not_a_lowered_folder_is_explained(run_goboc, folder, tmp_path):
    assert "does not exist" in run_goboc("simulate", tmp_path / "nothing").error()
    assert "holds no program.json" in run_goboc("simulate", tmp_path).error()
    assert "--target gobo-accel" in run_goboc("simulate", folder / "model.onnx").error()
    copy = shutil.copytree(folder, tmp_path / "copy")
    text = (copy / "machine.toml").read_text()
    (copy / "machine.toml").write_text(text.replace("tiles = 12", "tiles = 24"))
    assert "--param" in run_goboc("simulate", copy).error()


def test_no_output_overwrites_an_input(run_goboc, folder, inputs, tmp_path):
    before = inputs.read_bytes()
    for flags in (
        ("--inputs", inputs, "--outputs", inputs),
        ("--timeline", folder / "program.json"),
        ("--timeline", tmp_path / "x", "--dram-trace", tmp_path / "x"),
    ):
        assert "name another file" in run_goboc("simulate", folder, *flags).error()
    assert inputs.read_bytes() == before


def test_bad_input_files_and_flags_are_explained(run_goboc, folder, inputs):
    assert (
        "--timing-only"
        in run_goboc("simulate", folder, "--inputs", inputs, "--timing-only").error()
    )
    assert "runs nothing" in run_goboc("simulate", folder, "--disassemble", "--json").error()
    inputs.write_text("a sentence")
    assert "numpy.savez" in run_goboc("simulate", folder, "--inputs", inputs).error()


def test_a_loop_that_is_endless_on_these_inputs_is_stopped(run_goboc, tmp_path, monkeypatch):
    g = graphs.Graph()
    body = g.subgraph("body")
    body.input("step", np.array(0)), body.input("going", True)
    state = body.op("Tanh", body.input("state", g.normal(1, 64)))
    graph = body.graph({body.op("Identity", "going"): np.array(True), state: [1, 64]})
    x = g.input("x", g.normal(1, 64))
    steps = g.op("Cast", g.op("ReduceMax", x, keepdims=0), to=onnx.TensorProto.INT64)
    y = g.op("MatMul", g.op("Loop", steps, np.array(True), x, body=graph), g.weight(64, 64))
    compiled = goboc.compile(g.model({y: [1, 64]}), check=False).model
    folder = goboc.lower(compiled, tmp_path / "run", target="gobo-accel").path
    np.savez(tmp_path / "x.npz", x=np.full((1, 64), 1e15, np.float32))
    monkeypatch.setenv("GOBOC_TIME_LIMIT", "0.1")
    outcome = run_goboc("simulate", folder, "--inputs", tmp_path / "x.npz")
    assert "still running after 0.1 seconds" in outcome.error()
    assert outcome.code == 3
    # The check runs the whole model, and its time running out is no sign of a damaged folder.
    with pytest.raises(goboc.ModelError, match="still running"):
        check_outputs(accel.read_program(folder), dict(np.load(tmp_path / "x.npz")), {})


def test_the_api_takes_arrays_and_reports_progress(folder):
    stages = []
    result = goboc.simulate(
        str(folder), graphs.encoder_inputs(), progress=lambda stage, *_: stages.append(stage)
    )
    assert isinstance(result, goboc.Simulation)
    assert result.outputs["pooler_output"].shape == (2, 64)
    assert stages.count("simulating") > 10
