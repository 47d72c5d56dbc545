"""Every run of a user's model has a time limit."""

import numpy as np
import onnx
import pytest

import goboc
from tests.graphs import Graph


@pytest.fixture
def endless(tmp_path, monkeypatch):
    """Work beside float.onnx and gobo.onnx, whose Loop never ends, and x.npz."""
    g = Graph()
    body = g.subgraph("body")
    body.input("step", np.array(0)), body.input("going", True)
    state = body.op("Tanh", body.input("state", g.normal(1, 64)))
    graph = body.graph({body.op("Identity", "going"): np.array(True), state: [1, 64]})
    y = g.op("Loop", "", np.array(True), g.input("x", g.normal(1, 64)), body=graph)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GOBOC_TIME_LIMIT", "0.1")
    onnx.save(g.model({g.op("MatMul", y, g.weight(64, 64)): [1, 64]}), "float.onnx")
    goboc.compile("float.onnx", "gobo.onnx", check=False)
    np.savez("x.npz", x=g.normal(10, 64))


@pytest.mark.parametrize(
    "line",
    [
        "compare float.onnx gobo.onnx",
        "compile float.onnx --inputs x.npz --target-size 1MB",
        "compile float.onnx --calibrate x.npz",
        "bench gobo.onnx --loads 1",
        "lower gobo.onnx --target gobo-accel",
        "sweep gobo.onnx --target gobo-accel --jobs 1",
    ],
)
def test_an_endless_loop_is_stopped(endless, run_goboc, line):
    outcome = run_goboc(*line.split())
    assert "still running after 0.1 seconds" in outcome.error()
    assert "GOBOC_TIME_LIMIT" in outcome.stderr
    assert outcome.code == 3


@pytest.mark.parametrize("limit", ["soon", "0", "-1", "nan"])
def test_a_limit_that_is_no_time_is_refused(endless, run_goboc, monkeypatch, limit):
    monkeypatch.setenv("GOBOC_TIME_LIMIT", limit)
    outcome = run_goboc("compile", "float.onnx")
    assert (outcome.code, "GOBOC_TIME_LIMIT takes seconds" in outcome.error()) == (2, True)
