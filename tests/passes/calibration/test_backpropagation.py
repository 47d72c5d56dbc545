"""Gradients against central differences in a stock runtime, and what is made of them."""

import numpy as np
import pytest
from onnx import numpy_helper

import goboc
from goboc.compiler import pipeline
from goboc.core.io.models import load_model
from goboc.core.quant import container
from goboc.core.quant.quantizer import quantize
from goboc.passes.calibration.backpropagation import Backpropagation, NotDifferentiableError
from goboc.passes.calibration.gradient_rules import RULES
from goboc.passes.calibration.layers import blob_of, is_lookup
from goboc.passes.weights.find_weights import find_weights
from tests import graphs
from tests.lossless import LosslessGraph

SHAPE = (2, 3, 64)


def rewritten(model):
    loaded = load_model(model)
    pipeline.prepare(loaded)
    weights = find_weights(loaded).weights
    pipeline.rewrite(loaded, {w: container.encode(quantize(w.load(), 3)) for w in weights})
    return loaded


def assert_gradients_hold(model, feeds, stored_names):
    """Along one random direction of each weight. `stored_names` maps blobs to initializers."""
    passes = Backpropagation(rewritten(model))
    tape = passes.run(feeds)
    signs = {value: signs for value, signs, _ in passes.signs(feeds, tape, 0)}
    by_name = {value.name: array for value, array in signs.items()}
    layers = {blob_of(node).name: (node, x, g) for node, x, g in passes.pull(tape, signs)}
    for blob, stored in stored_names.items():
        node, x, gradient = layers[blob]
        (tensor,) = (each for each in model.graph.initializer if each.name == stored)
        weights = numpy_helper.to_array(tensor)
        step = np.random.default_rng(1).normal(0, 2e-4, weights.shape).astype(np.float32)
        ends = []
        for moved in (weights + step, weights - step, weights):
            tensor.CopyFrom(numpy_helper.from_array(moved, stored))
            outputs = zip(model.graph.output, graphs.run_stock(model, feeds), strict=True)
            ends.append(sum(np.sum(y * by_name[info.name], dtype=float) for info, y in outputs))
        terms = gradient * (step[x] if is_lookup(node) else x @ step)
        assert abs(terms.sum() - (ends[0] - ends[1]) / 2) < 0.03 * np.linalg.norm(terms), blob


def _positive(g, y):
    return g.op("Add", g.op("Mul", y, y), g.scalar(1))


def _flat(g, y):
    return g.op("Flatten", y, axis=2)


CASES = {
    **{op: lambda g, y, op=op: g.op(op, y) for op in ("Abs", "Erf", "Exp", "Gelu", "Neg", "Relu")},
    **{op: lambda g, y, op=op: g.op(op, y) for op in ("Sigmoid", "Tanh", "Identity", "Dropout")},
    **{op: lambda g, y, op=op: g.op(op, _positive(g, y)) for op in ("Log", "Reciprocal", "Sqrt")},
    **{op: lambda g, y, op=op: g.op(op, y, axis=1) for op in ("Softmax", "LogSoftmax", "Flatten")},
    **{
        op: lambda g, y, op=op: g.op(op, g.op("Tanh", y), g.with_axes("ReduceMean", y, [1]))
        for op in ("Add", "Sub", "Sum", "Mul", "Max", "Min")
    },
    **{
        op: lambda g, y, op=op: g.op(op, y, [-2], keepdims=0)
        for op in ("ReduceL2", "ReduceMean", "ReduceSum")
    },
    "Cast": lambda g, y: g.op("Cast", g.op("Cast", y, to=11), to=1),
    "CastLike": lambda g, y: g.op("Mul", g.op("CastLike", y, y), g.op("CastLike", [2], y)),
    "Tile": lambda g, y: g.op("Tile", y, [3, 1, 2]),
    "Clip": lambda g, y: g.op("Clip", y, g.scalar(-0.6), g.scalar(0.9)),
    "Concat": lambda g, y: g.op("Concat", y, g.normal(2, 1, 64), g.op("Neg", y), axis=-2),
    "Div": lambda g, y: g.op("Div", y, _positive(g, g.with_axes("ReduceMean", y, [-1]))),
    "Expand": lambda g, y: g.op("Expand", y, [3, 1, 1, 1]),
    "Gather": lambda g, y: g.op(
        "Add", g.op("Gather", y, [2, 2], axis=1), g.op("Gather", y, [0], axis=-2)
    ),
    "GatherElements": lambda g, y: g.op(
        "GatherElements", y, np.arange(256).reshape(2, 2, 64) % 3, axis=1
    ),
    "GatherND": lambda g, y: g.op("GatherND", y, [[2], [0]], batch_dims=1),
    "Gemm": lambda g, y: g.op("Gemm", _flat(g, y), _flat(g, y), transB=1, alpha=0.5),
    "LayerNormalization": lambda g, y: g.op("LayerNormalization", y, g.normal(64), g.normal(64)),
    "LpNormalization": lambda g, y: g.op("LpNormalization", y),
    "MatMul": lambda g, y: g.op(
        "MatMul", g.op("MatMul", y, g.op("Transpose", y, perm=[0, 2, 1])), g.normal(3)
    ),
    "Pow": lambda g, y: g.op("Pow", y, g.scalar(3)),
    "RMSNormalization": lambda g, y: g.op("RMSNormalization", y, g.normal(64)),
    "Reshape": lambda g, y: g.op("Reshape", y, g.op("Gather", g.op("Shape", y), [2, 0, 1])),
    "Slice": lambda g, y: g.op("Slice", y, [50], [3], [2], [-2]),
    "Split": lambda g, y: g.op("Split", y, [10, 20, 34], axis=2, outputs=3)[1],
    "Squeeze": lambda g, y: g.op("Squeeze", g.op("Unsqueeze", y, [0, 2]), [2]),
    "Transpose": lambda g, y: g.op("Transpose", y, perm=[2, 0, 1]),
    "Unsqueeze": lambda g, y: g.op("Unsqueeze", y, [1]),
    "Where": lambda g, y: g.op("Where", g.op("Less", y, g.scalar(0)), g.op("Mul", y, y), y),
}


def test_every_rule_has_a_case():
    assert CASES.keys() == RULES.keys()


@pytest.mark.parametrize("op_type", CASES)
def test_each_rule(op_type):
    opset = {"Gelu": 20, "RMSNormalization": 23}.get(op_type, 18)
    graphs.require_opset(opset)
    g = LosslessGraph(opset)
    y = CASES[op_type](g, g.op("MatMul", g.x(*SHAPE), g.weight(64, 64, name="weight")))
    assert_gradients_hold(g.finish(y), g.feeds, {"weight": "weight"})


@pytest.mark.parametrize("opset", [11, 17])
def test_through_an_encoder_with_padding(opset):
    model = graphs.encoder(opset=opset)
    stored = {
        f"{node.name[1:].removesuffix('/MatMul').replace('/', '.')}.weight": node.input[1]
        for node in model.graph.node
        if node.name.endswith("/MatMul")
    }
    table = "embeddings.word_embeddings.weight"
    assert len(stored) == 12
    assert_gradients_hold(model, graphs.encoder_inputs(), stored | {table: table})


def test_an_op_without_a_rule_is_refused_only_if_a_weight_moves_it():
    g = LosslessGraph()
    y = g.op("MatMul", g.op("Softsign", g.x(*SHAPE)), g.weight(64, 64))
    Backpropagation(rewritten(g.finish(y)))
    with pytest.raises(NotDifferentiableError):
        Backpropagation(rewritten(g.finish(g.op("Softsign", y))))


def test_rounding_spares_the_directions_that_reach_the_output():
    """Of 64 features only two are read. The refit knows nothing of that."""
    g = graphs.Graph()
    x = g.input("x", g.normal(1, 16, 64), ["batch", "tokens", 64])
    y = g.op("MatMul", g.op("MatMul", x, g.weight(64, 64)), g.normal(64, 2))
    model, data = g.model({y: ["batch", "tokens", 2]}), {"x": g.normal(400, 16, 64)}
    refitted = goboc.compile(model, calibrate=data, bits=4)
    rounded = goboc.compile(model, calibrate=data, preset="faithful", overrides={"*": 4})
    assert rounded.check.drift < 0.4 * refitted.check.drift
