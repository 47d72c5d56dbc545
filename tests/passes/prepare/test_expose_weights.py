"""The weights that only presets and budgets compress."""

import json

import numpy as np
import onnx_ir as ir
import pytest

import goboc
from goboc.compiler.pipeline import expose_weights, prepare
from tests import graphs
from tests.lossless import distance

pytestmark = pytest.mark.filterwarnings("ignore:goboc's own examples")


def vit(image=(24, 32), kernel=(8, 8), opset=17, dtype=np.float32, bias=True, **attributes):
    g = graphs.Graph(opset, dtype)
    free = ["height", "width"][: len(image)]
    x = g.input("pixel_values", g.normal(2, 6, *image), ["batch", 6, *free])
    weight = g.weight(128, 6 // attributes.get("group", 1), *kernel, name="patch.weight")
    x = g.op("Conv", x, weight, *[g.weight(128)] * bias, **{"strides": kernel, **attributes})
    x = g.op("Transpose", g.op("Reshape", x, [0, 128, -1]), perm=[0, 2, 1])
    y = g.op("MatMul", x, g.weight(128, 64, name="head.weight"))
    return g.model({y: ["batch", "patches", 64]}), g.feeds


def deberta(opset):
    g = graphs.Graph(opset)
    x, table = g.input("x", g.normal(3, 64), ["batch", 64]), g.weight(256, 64, name="relative")
    if opset >= 17:
        table = g.op("LayerNormalization", table, g.weight(64))
    else:
        table = g.op("Sub", table, g.with_axes("ReduceMean", table, [-1]))
    keys = g.op("Transpose", g.op("MatMul", table, g.weight(64, 64, name="key.weight")))
    return g.model({g.op("MatMul", x, keys): ["batch", 256]}), g.feeds


def exposed(model):
    graph = ir.from_proto(model)
    prepare(graph)
    expose_weights(graph)
    return ir.to_proto(graph)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"opset": 11, "bias": False},
        {"image": (27, 39), "kernel": (4, 7), "auto_pad": "VALID"},
        {"image": (50,), "kernel": (16,), "dilations": [1]},
        {"dtype": np.float16},
    ],
    ids=str,
)
def test_a_patch_projection_becomes_an_equal_matmul(form):
    model, feeds = vit(**form)
    changed = exposed(model)
    assert "Conv" not in {node.op_type for node in changed.graph.node}
    outputs = (graphs.run_stock(each, feeds)[0] for each in (changed, model))
    assert distance(*outputs) < (2e-3 if "dtype" in form else 1e-6)


@pytest.mark.parametrize(
    "form",
    [
        {"strides": [4, 4]},
        {"pads": [1, 1, 1, 1]},
        {"auto_pad": "SAME_UPPER"},
        {"dilations": [2, 2]},
        {"group": 2},
    ],
    ids=str,
)
def test_other_convolutions_stay(form):
    assert "Conv" in {node.op_type for node in exposed(vit(**form)[0]).graph.node}


@pytest.mark.parametrize(
    ("made", "name"),
    [(vit(), "patch.weight"), (deberta(17), "relative"), (deberta(13), "relative")],
)
def test_presets_compress_them_and_plans_replay_with_or_without(made, name, tmp_path):
    model, feeds = made
    plans = tmp_path / "plain.json", tmp_path / "faithful.json"
    plain = goboc.compile(model, save_plan=plans[0])
    (kept,) = plain.float_tensors
    assert (kept.name, "only a preset or a budget" in kept.reason) == (name, True)
    assert name not in json.loads(plans[0].read_text())["widths"]

    faithful = goboc.compile(model, preset="faithful", save_plan=plans[1])
    assert name in [tensor.name for tensor in faithful.tensors]
    assert faithful.output_bytes < plain.output_bytes
    expected = graphs.run_stock(model, feeds)[0]
    assert distance(graphs.run_kernel(faithful.model, feeds)[0], expected) < 0.2
    for plan, result in zip(plans, (plain, faithful), strict=True):
        assert goboc.compile(model, plan=plan).model == result.model


def test_a_budget_compresses_the_patches_and_the_accelerator_runs_them(tmp_path):
    model, feeds = vit()
    result = goboc.compile(model, target_size="50kB", widths="accelerator")
    assert not result.float_tensors
    shapes = {name: array.shape for name, array in feeds.items()}
    lowered = goboc.lower(result.model, tmp_path, target="gobo-accel", shapes=shapes)
    assert goboc.simulate(lowered.path).check.passed
