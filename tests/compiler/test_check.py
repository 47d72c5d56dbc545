"""The closing check."""

import numpy as np
import onnx
import pytest

import goboc
from goboc.compiler import pipeline
from goboc.core import sessions
from goboc.core.generated_inputs import generate_inputs
from goboc.core.io.models import load_model
from tests.graphs import Graph, encoder, run_kernel, run_stock
from tests.lossless import distance


def product(g, x):
    return g.op("MatMul", x, g.weight(64, 64))


def test_the_drift_is_that_between_the_float_model_and_the_kernel():
    model = encoder(layers=1)
    result, feeds = goboc.compile(model), generate_inputs(load_model(model), batch=2)
    pairs = zip(run_kernel(result.model, feeds), run_stock(model, feeds), strict=True)
    expected = [distance(*pair) for pair in pairs]
    assert [output.name for output in result.check.outputs] == [
        "last_hidden_state",
        "pooler_output",
    ]
    assert [output.drift for output in result.check.outputs] == pytest.approx(expected, rel=1e-3)
    assert result.check.drift == pytest.approx(max(expected), rel=1e-3)
    assert 0 < goboc.compile(model, bits=6).check.drift < result.check.drift / 3


def test_a_graph_that_takes_one_row_at_a_time():
    g = Graph()
    x = g.op("Reshape", g.input("x", g.normal(1, 64), ["batch", 64]), [1, 64])
    assert goboc.compile(g.model({product(g, x): [1, 64]})).check.drift > 0


def _no_shape(g):
    return g.input("x", g.normal(1, 64), None)


def _text(g):
    return g.op("Cast", g.input("x", np.full((1, 64), "1", object)), to=1)


def _picky(g):
    return g.op("Reshape", g.input("x", g.normal(192), ["values"]), [3, 64])


def _absurd(g):
    return g.input("x", g.normal(1, 64), [2**40, 64])


@pytest.mark.parametrize(
    ("make_input", "reason"),
    [
        (_no_shape, "whose shape the model leaves out"),
        (_text, "not a tensor of numbers"),
        (_picky, "fails on generated inputs"),
        (_absurd, "is too large"),
    ],
)
def test_a_graph_that_cannot_be_fed_is_written_unchecked(tmp_path, make_input, reason):
    g = Graph()
    result = goboc.compile(g.model({product(g, make_input(g)): [None, 64]}), tmp_path / "out.onnx")
    assert (result.check.drift, result.path.exists()) == (None, True)
    assert reason in result.check.unchecked


def test_random_numbers_are_not_taken_for_drift_or_for_a_failed_upgrade():
    g = Graph(10)
    y = product(g, g.input("x", g.normal(1, 64)))
    result = goboc.compile(g.model({g.op("Add", y, g.op("RandomNormalLike", y)): [1, 64]}))
    assert "draws random numbers" in result.check.unchecked
    assert "draws random numbers" in result.notes[0]


def test_an_output_whose_length_depends_on_the_values(run_goboc, tmp_path):
    g = Graph()
    positive = g.op("NonZero", g.op("Relu", product(g, g.input("x", g.normal(99, 64)))))
    onnx.save(g.model({g.op("Cast", positive, to=1): [2, None]}), tmp_path / "model.onnx")
    assert (
        "inf: the output changed its shape" in run_goboc("compile", tmp_path / "model.onnx").stdout
    )


def test_the_runtimes_refusal_is_given_without_its_source_lines():
    model = encoder(layers=1)
    model.ir_version = 99
    unchecked = goboc.compile(model).check.unchecked
    assert "Unsupported model IR version: 99" in unchecked
    assert ".cc:" not in unchecked


def test_a_float_model_too_large_for_memory_is_not_loaded(monkeypatch):
    monkeypatch.setattr(sessions, "available_memory", lambda: 100_000)
    monkeypatch.setattr(sessions, "create_session", lambda *_: pytest.fail("a session was opened"))
    unchecked = goboc.compile(encoder(layers=1)).check.unchecked
    assert unchecked.endswith("of memory, and 100 kB is free")


def test_a_loop_that_never_ends_is_stopped(monkeypatch):
    monkeypatch.setenv("GOBOC_TIME_LIMIT", "0.2")
    g = Graph()
    body = g.subgraph("body")
    body.input("step", np.array(0)), body.input("going", True)
    state = body.op("Tanh", product(body, body.input("state", g.normal(1, 64))))
    graph = body.graph({body.op("Identity", "going"): np.array(True), state: [1, 64]})
    y = g.op("Loop", "", np.array(True), g.input("x", g.normal(1, 64)), body=graph)
    assert "still running after" in goboc.compile(g.model({y: [1, 64]})).check.unchecked


def test_a_graph_that_breaks_a_pass_is_reported_as_invalid():
    g = Graph()
    y = g.op("Gemm", g.input("x", g.normal(1, 64)), g.weight(64, 64), transB=[1, 1])
    with pytest.raises(goboc.ModelError, match=r"the model is not valid: .*transB"):
        goboc.compile(g.model({y: [1, 64]}), check=False)


def test_a_fault_of_the_compiler_is_not_blamed_on_a_valid_model(monkeypatch):
    monkeypatch.setattr(pipeline, "rewrite", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        goboc.compile(encoder(layers=1))
