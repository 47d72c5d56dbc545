"""Programs and scripts written against release 0.1.0 keep working."""

import json
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import EntryPoint

import numpy as np
import onnxruntime
import pytest

import goboc
from goboc.backends.accel import load_machine
from tests.compatibility import released
from tests.weights import distance

INTERFACE = json.loads((released.FOLDER / "interface.json").read_text())


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    shutil.copytree(released.FOLDER, tmp_path, dirs_exist_ok=True)
    released.write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_names_parameters_defaults_and_attributes():
    now = released.python_interface()
    for name, parts in INTERFACE["python"].items():
        assert set(parts) <= set(now[name]), name


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags(command, run_goboc):
    described = run_goboc(*command.split(), "--help").stdout
    assert set(INTERFACE["flags"][command]) <= set(released.flags(described))


def test_json_keys(users_folder, run_goboc):
    for command, line in released.COMMAND_LINES.items():
        printed = run_goboc(command, *line.split(), "--json").json()
        assert set(INTERFACE["json"][command]) <= set(released.json_keys(printed)), command


def test_machine_names():
    assert [load_machine(name).name for name in INTERFACE["machines"]] == INTERFACE["machines"]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("inspect model.onnx", 0),
        ("compile float.onnx --bits 9", 2),
        ("compile float.onnx --no-such-flag", 2),
        ("compile model.onnx", 3),
        ("simulate image", 4),
        ("compare float.onnx model.onnx --inputs outputs.npz", 5),
        ("compile float.onnx -o image", 6),
    ],
)
def test_exit_codes(line, code, users_folder, run_goboc):
    assert run_goboc(*line.split()).code == code


@pytest.mark.parametrize(
    ("failure", "code"),
    [
        (goboc.GobocError("no"), 1),
        (MemoryError, 7),
        (KeyboardInterrupt, 130),
        (BrokenPipeError, 141),
    ],
)
def test_exit_codes_of_what_may_befall_any_command(failure, code, run_goboc, monkeypatch):
    def fail(model):
        raise failure

    monkeypatch.setattr(goboc, "inspect", fail, raising=False)
    assert run_goboc("inspect", "model.onnx").code == code


@pytest.mark.parametrize("way", ["config entry", "environment"])
def test_session_options_for_a_library_that_the_user_registers(way, monkeypatch):
    options = onnxruntime.SessionOptions()
    monkeypatch.setenv("GOBOC_CPU_PATH", "portable")
    if way == "environment":
        monkeypatch.setenv("GOBOC_EXACT", "1")
    else:
        options.add_session_config_entry("ai.gobo.exact", "1")
    options.register_custom_ops_library(goboc.get_library_path())
    session = onnxruntime.InferenceSession(released.FOLDER / "model.onnx", options)
    (y,) = session.run(None, dict(np.load(released.FOLDER / "inputs.npz")))
    assert distance(y, np.load(released.FOLDER / "outputs.npz")["exact"]) < 1e-5


def test_the_module_and_the_console_script_start(capsys):
    project = tomllib.loads((released.FOLDER.parents[2] / "pyproject.toml").read_text())["project"]
    with pytest.raises(SystemExit, match=r"^0$"):
        EntryPoint("goboc", project["scripts"]["goboc"], "console_scripts").load()(["--version"])
    module = subprocess.check_output([sys.executable, "-m", "goboc", "--version"], text=True)
    assert module == capsys.readouterr().out
    assert module.startswith(f"goboc {goboc.__version__}")
