"""An optional output that a node leaves out has the empty name, and must keep it."""

import onnx
import pytest
from onnx import helper

import goboc
from tests.graphs import run_stock
from tests.layers import WIDTH, Layers
from tests.lossless import distance


def _model(g, in_function):
    y = g.feed_forward(g.x(2, 5, WIDTH))
    inputs, outputs = [y, g.tensor(g.normal(WIDTH))], ["normal", "", "inverse"]
    if not in_function:
        g.op("LayerNormalization", *inputs, outputs=outputs)
        return g.finish("normal", "inverse")
    body = [helper.make_node("LayerNormalization", ["x", "scale"], outputs)]
    opsets = [helper.make_opsetid("", g.opset)]
    g.functions.append(
        helper.make_function("local", "Norm", ["x", "scale"], outputs[::2], body, opsets)
    )
    calls = [g.op("Norm", *inputs, outputs=2, domain="local") for _ in range(2)]
    return g.finish(*calls[0], *calls[1])


def _omitted(paths):
    nodes = [node for path in paths for node in onnx.load(path).graph.node]
    return {node.output[1] for node in nodes if node.op_type == "LayerNormalization"}


@pytest.mark.parametrize("in_function", [False, True])
def test_it_stays_omitted_in_every_target(in_function, tmp_path):
    g = Layers()
    model, compiled = _model(g, in_function), tmp_path / "compiled.onnx"
    assert goboc.compile(model, compiled, check=False).fused == {"GoboFeedForward": 1}
    goboc.lower(compiled, plain := tmp_path / "plain.onnx", target="onnx")
    goboc.lower(compiled, program := tmp_path / "program", target="gobo-accel")
    for paths in ([compiled], [plain], program.glob("host/*.onnx")):
        assert _omitted(paths) == {""}
    for actual, expected in zip(run_stock(plain, g.feeds), run_stock(model, g.feeds), strict=True):
        assert distance(actual, expected) < 1e-4


def test_a_call_may_omit_a_result_that_its_body_reads():
    g = Layers()
    body = [helper.make_node("Neg", ["x"], ["a"]), helper.make_node("Relu", ["a"], ["b"])]
    opsets = [helper.make_opsetid("", g.opset)]
    g.functions.append(helper.make_function("local", "Both", ["x"], ["a", "b"], body, opsets))
    y = g.linear(g.x(2, WIDTH))
    g.op("Both", y, outputs=["", "z"], domain="local")
    compiled = goboc.compile(g.model({y: [2, WIDTH], "z": [2, WIDTH]}), check=False).model
    before, after = run_stock(compiled, g.feeds)
    assert (after == (-before).clip(0)).all()
