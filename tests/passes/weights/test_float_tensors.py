"""What stays float and why, and the models in which nothing can be compressed."""

import numpy as np
import onnx
import pytest
from onnxruntime.quantization import quantize_dynamic

import goboc
from tests.graphs import encoder
from tests.lossless import LosslessGraph, assert_compiles

K, N = 96, 80


def _shared(g, x, other):
    weight = g.weight(K, N, name="kept")
    return [g.op("MatMul", x, weight), other(weight)]


REASONS = {
    "has fewer than 4,096 elements": lambda g, x: [g.op("MatMul", x, g.weight(K, 42, name="kept"))],
    "is a vector": lambda g, x: [g.op("MatMul", g.x(4096, name="v"), g.weight(4096, name="kept"))],
    "is a stack of matrices": lambda g, x: [g.op("MatMul", x, g.weight(2, K, N, name="kept"))],
    "is too thin to gain from packing": lambda g, x: [
        g.op("MatMul", g.x(2048, name="v"), g.weight(2048, 2, name="kept"))
    ],
    "is also an output": lambda g, x: _shared(g, x, lambda weight: g.op("Transpose", weight)),
    "is also read by Abs": lambda g, x: _shared(g, x, lambda weight: g.op("Abs", weight)),
    "is read by Conv, which has no compressed form": lambda g, x: [
        g.op("Conv", g.x(1, K, 4, name="signal"), g.weight(N, K, 3, name="kept"))
    ],
    "is read by Gemm, but not as its weight": lambda g, x: [
        g.op("Gemm", g.x(N, 2, name="a"), g.x(2, K, name="b"), g.weight(N, K, name="kept"))
    ],
}


@pytest.mark.parametrize("reason", REASONS)
def test_a_tensor_stays_float_because_it(reason):
    g = LosslessGraph()
    x = g.x(3, K)
    model = g.finish(g.op("MatMul", x, g.weight(K, N)), *REASONS[reason](g, x))
    result = assert_compiles(model, g.feeds, floats=1)
    for report in (result, goboc.inspect(result.model)):
        assert [(each.name, each.reason) for each in report.float_tensors] == [("kept", reason)]


def test_a_tensor_of_exactly_4096_elements_is_compiled_and_an_unused_one_is_dropped():
    g = LosslessGraph()
    g.weight(K, N)
    assert_compiles(g.finish(g.op("MatMul", g.x(2, 64), g.weight(64, 64))), g.feeds)


def test_an_unused_branch_keeps_no_weight_float():
    g = LosslessGraph()
    weight, branches = g.weight(K, N), {}
    for name in ("then_branch", "else_branch"):
        inner = g.subgraph(name)
        branches[name] = inner.graph({inner.op("Add", weight, g.weight(K, N)): [K, N]})
    g.op("If", g.input("condition", True), **branches)
    assert_compiles(g.finish(g.op("MatMul", g.x(2, K), weight)), g.feeds)


def test_a_table_of_integers_is_no_weight():
    g = LosslessGraph()
    ids = g.op("Gather", np.arange(4096, dtype=np.int8).reshape(64, 64), g.input("ids", [3]))
    y = g.op("MatMul", g.op("Cast", ids, to=1), g.weight(64, 64))
    assert_compiles(g.finish(y), g.feeds)


def test_nothing_to_compress_says_why():
    g = LosslessGraph()
    y = g.op("MatMul", g.x(2, 8), g.weight(8, 8, name="tiny"))
    with pytest.raises(goboc.ModelError, match="nothing to compress: 'tiny' has fewer than 4,096"):
        goboc.compile(g.finish(y))


def test_a_model_without_weights_has_nothing_to_compress():
    g = LosslessGraph()
    with pytest.raises(goboc.ModelError, match=r"nothing to compress: .* no float weight matrix"):
        goboc.compile(g.finish(g.op("MatMul", g.x(N, K), g.x(K, N, name="other"))))


def test_a_compiled_model_is_already_quantized():
    with pytest.raises(goboc.ModelError, match="already quantized: goboc compiled it"):
        goboc.compile(goboc.compile(encoder(layers=1), check=False).model)


def test_the_runtimes_int8_model_is_already_quantized(tmp_path):
    onnx.save(encoder(layers=1), tmp_path / "float.onnx")
    quantize_dynamic(tmp_path / "float.onnx", tmp_path / "int8.onnx")
    with pytest.raises(goboc.ModelError, match="already quantized: it has MatMulInteger nodes"):
        goboc.compile(tmp_path / "int8.onnx")


def test_dequantized_weights_are_already_quantized():
    g = LosslessGraph()
    weight = g.op("DequantizeLinear", np.ones((K, N), np.int8), g.scalar(0.1))
    with pytest.raises(goboc.ModelError, match="already quantized: it has DequantizeLinear"):
        goboc.compile(g.finish(g.op("MatMul", g.x(2, K), weight)))


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_weight_that_is_not_finite_is_named_with_a_way_out(value):
    g = LosslessGraph()
    matrix = g.matrix(N, K)
    matrix[3, 4] = value
    y = g.op("MatMul", g.op("MatMul", g.x(2, K), g.weight(K, N)), g.tensor(matrix, "broken"))
    with pytest.raises(
        goboc.ModelError, match=r"broken: .*NaN or infinity.* `overrides={'broken': 'float'}`$"
    ):
        goboc.compile(g.finish(y))
    assert len(goboc.compile(g.finish(y), overrides={"broken": "float"}).tensors) == 1
