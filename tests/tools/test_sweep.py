import csv
import dataclasses
import json
import subprocess
import sys

import numpy as np
import onnx
import pytest

import goboc
from goboc.backends import accel
from goboc.backends.accel import PAPER_MACHINES
from goboc.tools.ranges import expand
from goboc.tools.sweep import plots
from tests.graphs import encoder

QUICK = {"seq_len": 8, "timing_only": True, "jobs": 1}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "small.gobo.onnx"
    goboc.compile(encoder(layers=1), path, check=False)
    return path


@pytest.fixture(scope="module")
def nine(model):
    return goboc.sweep(model, **QUICK)


@pytest.mark.parametrize(
    ("key", "given", "values"),
    [
        ("dram.channels", "1:4", [1, 2, 3, 4]),
        ("array.tiles", "128:400:128, 768", [128, 256, 384, "768"]),
        ("buffer.bytes", "512KiB:2 MiB:X2", [1 << 19, 1 << 20, 1 << 21]),
        ("buffer.bytes", "500kB:1MB:x2", [500_000, 1_000_000]),
        ("clock_ghz", "0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("host.policy", "buffer,dram", ["buffer", "dram"]),
        ("array.spus", range(1, 3), [1, 2]),
        ("array.spus", 2, [2]),
    ],
)
def test_lists_and_ranges(key, given, values):
    assert expand(key, given) == values


@pytest.mark.parametrize(
    "given",
    ["4:1", "1:4:0", "0:4:x2", "1:4:x1", "1:", "1:2:3:4", "a:b", "1,,2", "1:1e9", "1:1e999", []],
)
def test_a_wrong_range_is_refused_by_its_key(given):
    with pytest.raises(goboc.OptionError, match=r"array\.tiles"):
        expand("array.tiles", given)


def test_the_default_is_the_papers_nine_against_tensor_cores(nine):
    points = {point.label: point for point in nine.points}
    assert (tuple(points), nine.baseline) == (PAPER_MACHINES, "tensor-cores")
    for point in nine.points:
        assert point.speedup == pytest.approx(points["tensor-cores"].cycles / point.cycles)
        assert point.relative_energy == point.energy_joules / points["tensor-cores"].energy_joules
        assert point.distance is None


@pytest.mark.parametrize("target", ["gobo-accel", "tpu", "dlp+"])
def test_a_timed_point_is_what_lower_and_simulate_give(model, nine, tmp_path, target):
    run = goboc.simulate(goboc.lower(model, tmp_path / "run", target=target, seq_len=8).path)
    (point,) = (point for point in nine.points if point.target == target)
    assert (point.cycles, point.dram_bytes) == (run.cycles, run.dram_bytes)
    assert point.energy == dataclasses.asdict(run.energy)
    assert point.time == dataclasses.asdict(run.time)


def test_workers_compute_values_for_a_script_without_a_main_guard(model, nine, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import goboc, json, onnx, sys\n"
        "result = goboc.sweep(onnx.load(sys.argv[1]), seq_len=8, jobs=2)\n"
        "print(json.dumps([[point.cycles, point.distance] for point in result.points]))\n"
    )
    done = subprocess.run([sys.executable, script, model], capture_output=True, check=True)
    assert done.stderr == b""
    for (cycles, distance), point in zip(json.loads(done.stdout), nine.points, strict=True):
        assert cycles == point.cycles
        assert 1e-4 < distance < 0.05 if point.target.startswith("dlp") else distance < 1e-5


def test_a_key_is_swept_where_it_exists_and_each_size_has_its_baseline(model):
    params = {"array.tiles": "2,8", "buffer": {"bytes": ["64KiB", 65536]}}
    options = QUICK | {"seq_len": "4:8:4", "baseline": "dlp"}
    result = goboc.sweep(model, targets="gobo-accel", params=params, **options)
    assert result.varied == ("array.tiles", "seq_len")
    assert [point.label for point in result.points] == [
        f"{machine} seq_len={length}"
        for machine in ("dlp", "gobo-accel array.tiles=2", "gobo-accel array.tiles=8")
        for length in (4, 8)
    ]
    dlp, _, few, _, many, _ = result.points
    assert many.params == {"array.tiles": 8, "buffer.bytes": 65536}
    assert many.speedup == pytest.approx(dlp.cycles / many.cycles)
    assert many.speedup > 2 * few.speedup

    flat, _, line, _ = plots.speedup(result).axes[0].lines
    assert list(flat.get_ydata()) == [1, 1]
    assert line.get_xydata().tolist() == [[2, few.speedup], [8, many.speedup]]


def test_speedup_is_in_time_and_not_in_cycles(model):
    slow, fast = goboc.sweep(
        model, targets="eyeriss+", params={"clock_ghz": [1, 2]}, **QUICK
    ).points
    assert fast.speedup == pytest.approx(2 * slow.cycles / fast.cycles)


def test_the_command_writes_the_table_and_the_plots(model, tmp_path, run_goboc):
    mine = tmp_path / "=cmd|$x^$,名.toml"
    mine.write_text('extends = "gobo-accel"\n')
    flags = ["--target", "tpu, tpu+", "--target", mine, "--param", "array.spus=2", "--seq-len", 8]
    outcome = run_goboc("sweep", model, *flags, "--timing-only", "--jobs", 1, "--json")
    folder = model.with_name("small-sweep")
    points = outcome.json()["points"]
    assert outcome.stderr == ""
    assert json.loads((folder / "sweep.json").read_bytes())["points"] == points
    rows = list(csv.DictReader((folder / "sweep.csv").read_text("utf-8").splitlines()))
    assert [row["target"] for row in rows] == ["tpu", "tpu+", f"'{mine.stem}"]
    assert [row["params.array.spus"] for row in rows] == ["", "", "2"]
    assert [float(row["energy.dram"]) for row in rows] == [p["energy"]["dram"] for p in points]
    for name in ("speedup", "relative-energy", "time-breakdown", "energy-breakdown"):
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_wrong_outputs_fail_the_command_after_it_writes(model, tmp_path, run_goboc, monkeypatch):
    lower = accel.lower

    def lower_with_wrong_weights(workload, machine, **options):
        program = lower(workload, machine, **options)
        if machine.name == "tpu":
            program.image.data[:] = np.where(program.image.data == 0x3D, 0x3E, program.image.data)
        return program

    monkeypatch.setattr(accel, "lower", lower_with_wrong_weights)
    monkeypatch.setattr("goboc.tools.sweep.files.FIGURES", ())
    flags = ["--target", "gobo-accel,tpu", "--seq-len", 4, "--jobs", 1, "-o", tmp_path]
    outcome = run_goboc("sweep", model, *flags)
    assert outcome.code == 1
    assert "1 of 2 points are too far from ONNX Runtime's, first tpu" in outcome.stderr
    points = json.loads((tmp_path / "sweep.json").read_bytes())["points"]
    assert [point["passed"] for point in points] == [True, False]


def test_bars_show_the_points_figures(nine):
    bars = plots.relative_energy(nine).axes[0].containers[0]
    ends = [bar.get_x() + bar.get_width() for bar in bars]
    assert ends == pytest.approx([point.relative_energy for point in nine.points])
    parts = {bars.get_label(): bars for bars in plots.time_breakdown(nine).axes[0].containers}
    stalls = [point.time["memory_stalls"] / point.cycles for point in nine.points]
    assert [bar.get_width() for bar in parts["memory stalls"]] == pytest.approx(stalls)


def test_a_machine_that_cannot_run_the_model_is_skipped_unless_it_is_the_baseline(
    tmp_path, run_goboc
):
    path = goboc.compile(encoder(layers=1), tmp_path / "five.onnx", bits=5, check=False).path
    outcome = run_goboc("sweep", path, "--target", "dlp+,gobo-accel", "--seq-len", 4, "--jobs", 1)
    assert outcome.code == 0
    assert "skipped gobo-accel: " in outcome.stderr
    assert "Distance" in outcome.stdout
    with pytest.raises(goboc.GobocError, match=r"baseline gobo-accel .* not 5"):
        goboc.sweep(path, targets=["gobo-accel", "dlp+"], **QUICK)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--target", "tpus"], "did you mean tpu"),
        (["--param", "dram.chanels=1,2"], "did you mean dram.channels"),
        (["--param", "dram.channels=1,0"], "dram.channels must be a whole number from 1"),
        (["--param", "dram.channels=1:1000", "--param", "dram.queue=1:1000"], "9,000,000 points"),
        (["--seq-len", "8,0"], "--seq-len"),
        (["--seq-len", 0, "--seq-len", 8], "--seq-len"),
        (["--batch", "1.5"], "batch"),
    ],
)
def test_wrong_options_are_refused_before_the_model_is_read(run_goboc, flags, message):
    assert message in run_goboc("sweep", "missing.onnx", *flags).error()


def test_a_float_model_and_a_strangers_folder_are_refused(model, tmp_path):
    onnx.save(encoder(), tmp_path / "float.onnx")
    with pytest.raises(goboc.ModelError, match="goboc compile"):
        goboc.sweep(tmp_path / "float.onnx")
    with pytest.raises(goboc.OutputError, match="other files"):
        goboc.sweep(model, tmp_path)
