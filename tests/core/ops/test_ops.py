"""The functions, run by a stock runtime, against the NumPy decoder."""

import dataclasses

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest
from onnx.reference import ReferenceEvaluator

from goboc.core import ops
from tests.graphs import require_opset
from tests.weights import distance, gather_model, matmul_model, random_tensor


def run_stock(model, x):
    onnx.checker.check_model(model, full_check=True)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x})[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("bits", range(2, 8))
def test_gather_gives_every_weight_exactly(bits, dtype):
    weight = random_tensor(37, 75, bits, dtype=dtype, share=0.05)
    rows = np.arange(37)
    assert np.array_equal(run_stock(gather_model(weight, rows), rows), weight.dequantize())


@pytest.mark.parametrize("share", [0, 0.9])
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 1), (32, 64)])
def test_edge_shapes_and_outlier_shares(shape, share):
    weight = random_tensor(*shape, share=share)
    columns = np.arange(-shape[1], 0, dtype=np.int32)
    actual = run_stock(gather_model(weight, columns, axis=1), columns)
    assert np.array_equal(actual, weight.dequantize())


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_extreme_floats_survive(dtype):
    limits = np.finfo(dtype)
    extremes = [limits.min, -limits.tiny, -limits.smallest_subnormal, 0, limits.tiny / 2, 1 / 3]
    centroids = np.array([*extremes, 1 + limits.eps, limits.max], dtype)
    weight = dataclasses.replace(random_tensor(16, 32, dtype=dtype), centroids=centroids)
    rows = np.arange(16)
    assert np.array_equal(run_stock(gather_model(weight, rows), rows), weight.dequantize())


@pytest.mark.parametrize("with_bias", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_matmul(dtype, transposed, with_bias):
    weight = random_tensor(40, 50, dtype=dtype)
    matrix = weight.dequantize().astype(np.float64)
    matrix = matrix if transposed else matrix.T
    random = np.random.default_rng(0)
    x = random.normal(size=(2, 3, len(matrix))).astype(dtype)
    bias = random.normal(size=matrix.shape[1]).astype(dtype) if with_bias else None
    actual = run_stock(matmul_model(weight, x, bias, transposed=transposed), x)
    assert actual.dtype == dtype
    assert distance(actual, x @ matrix + (bias if with_bias else 0)) < 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("opset", [11, 12, 13, 14, 18, 19, 21, 23])
def test_bodies_are_valid_at_each_opset(opset):
    require_opset(opset)
    weight = random_tensor(20, 40)
    x = np.eye(40, dtype=np.float32)
    assert np.array_equal(run_stock(matmul_model(weight, x, opset=opset), x), weight.dequantize().T)


def test_onnx_reference_evaluator_agrees():
    weight, rows = random_tensor(20, 40, share=0.05), np.arange(20)
    (actual,) = ReferenceEvaluator(gather_model(weight, rows)).run(None, {"x": rows})
    assert np.array_equal(actual, weight.dequantize())


def test_a_model_carries_only_the_functions_it_uses():
    model = ir.from_proto(gather_model(random_tensor(16, 32), np.arange(2)))
    ops.add_functions(model)
    assert [name for _, name, _ in model.functions] == [ops.DECODE, ops.GATHER]


@pytest.mark.parametrize("opset", [11, 21])
def test_a_stock_runtime_decodes_once_at_load(opset, tmp_path):
    require_opset(opset)
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "left.onnx"), 3
    x = np.ones((2, 3, 75), np.float32)
    model = matmul_model(random_tensor(37, 75), x, np.ones(37, np.float32), opset=opset)
    onnxruntime.InferenceSession(model.SerializeToString(), options)
    left = {node.op_type for node in onnx.load(tmp_path / "left.onnx").graph.node}
    assert left == {"MatMul", "Add"}
