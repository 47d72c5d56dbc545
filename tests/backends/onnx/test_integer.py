"""Lowering to int8 matmuls, against NumPy's products of the exact weights."""

from collections import Counter
from dataclasses import replace

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx.reference import ReferenceEvaluator

from goboc.backends.onnx import Range, lower_to_int8, staging
from goboc.backends.onnx.levels import round_to_levels
from goboc.core import ops
from goboc.core.io.models import load_model
from tests.fused import encoder_feeds, encoder_model, normal
from tests.graphs import run_stock
from tests.weights import (
    distance,
    gather_model,
    graph_input,
    initializer,
    matmul_model,
    random_tensor,
)


def lowered(proto, *, standard=False, **inputs):
    """`inputs` are the examples by which channels are kept in float."""
    model = load_model(proto)
    ranges = {name: Range.of(x.reshape(-1, x.shape[-1])) for name, x in inputs.items()}
    lower_to_int8(model, ranges, standard=standard)
    result = ir.to_proto(model)
    onnx.checker.check_model(result, full_check=True)
    assert not result.functions
    return result


def run(proto, **feeds):
    return run_stock(proto, feeds)[0]


def ops_after_loading(proto, folder):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(folder / "loaded.onnx")
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    onnxruntime.InferenceSession(proto.SerializeToString(), options)
    return Counter(node.op_type for node in onnx.load(folder / "loaded.onnx").graph.node)


def with_outlier(weight, row, column, value):
    outliers = dict(zip(weight.outlier_positions, weight.outlier_values, strict=True))
    outliers[row * weight.shape[1] + column] = value
    positions, indexes = np.array(sorted(outliers)), weight.indexes.copy()
    indexes[row, column] = 0
    values = np.array([outliers[at] for at in positions], weight.centroids.dtype)
    return replace(weight, indexes=indexes, outlier_positions=positions, outlier_values=values)


def model_with(nodes, inputs, blobs):
    for number, node in enumerate(nodes):
        (y,) = node.outputs
        y.name, y.dtype, y.shape = f"y{number}", ir.DataType.FLOAT, ir.Shape([None, None])
    outputs = [node.outputs[0] for node in nodes]
    graph = ir.Graph(
        inputs, outputs, nodes=nodes, initializers=blobs, opset_imports={"": 13}, name="shared"
    )
    ops.add_functions(model := ir.Model(graph, ir_version=8))
    return ir.to_proto(model)


@given(
    st.integers(1, 20),
    st.integers(1, 40),
    st.integers(2, 7),
    st.sampled_from([np.float32, np.float16]),
    st.sampled_from([0, 0.05]),
    st.sampled_from([0, 1]),
)
def test_a_tables_values_are_within_half_a_level(rows, columns, bits, dtype, share, axis):
    weight = random_tensor(rows, columns, bits, dtype=dtype, share=share)
    everything, expected = np.arange(weight.shape[axis]), weight.dequantize().astype(np.float32)
    model = lowered(gather_model(weight, everything, axis=axis, opset=11 + 6 * axis))
    table = run(model, x=everything)
    np.testing.assert_array_equal(ReferenceEvaluator(model).run(None, {"x": everything})[0], table)
    # A scale is at most twice the finest that would do, and then up to √2 more for the centroids.
    largest = np.abs(expected).max(axis=1 - axis, keepdims=True)
    finest = np.maximum(largest / 127, np.abs(weight.centroids).max() / 64)
    assert (np.abs(table - expected) <= 2 * 2**0.5 * finest / 2).all()


@pytest.mark.parametrize("bits", range(2, 8))
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_products_match_numpy(bits, transposed, dtype):
    weight = random_tensor(45, 67, bits, dtype=dtype, share=0.01)
    matrix = weight.dequantize() if transposed else weight.dequantize().T
    x, bias = normal(2, 3, len(matrix)).astype(dtype), normal(matrix.shape[1]).astype(dtype)
    y = run(lowered(matmul_model(weight, x, bias, transposed=transposed)), x=x)
    assert y.dtype == dtype
    assert distance(y, x.astype(float) @ matrix + bias) < 0.02


@pytest.mark.parametrize("shape", [(64,), (0, 64), (1, 1, 1, 64)])
def test_any_rank_and_no_rows(shape):
    weight, x = random_tensor(8, 64), normal(*shape)
    y = run(lowered(matmul_model(weight, x)), x=x)
    np.testing.assert_allclose(y, x @ weight.dequantize().T, atol=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_no_sum_of_two_products_passes_16_bits(sign):
    """Inputs at the top of their range would saturate on AVX2, and only there."""
    weight = random_tensor(64, 96, share=0.2)
    weight = replace(weight, outlier_values=sign * np.abs(weight.outlier_values))
    levels = round_to_levels(weight, paired=True)
    matrix = np.take_along_axis(levels.centroids[levels.grades], weight.indexes.astype(int), 1)
    np.put(matrix, weight.outlier_positions, levels.outliers)
    assert 64 < np.abs(matrix.reshape(-1, 2).sum(axis=1, dtype=int)).max() <= 128

    x = np.ones((5, 96), np.float32)
    exact = x @ (matrix * levels.scales[levels.grades, None]).T
    assert distance(run(lowered(matmul_model(weight, x)), x=x), exact) < 1e-6


def test_centroids_on_the_calibrations_grid_stay_exact():
    weight = random_tensor(30, 50, 4, share=0)
    steps = np.rint(weight.centroids / np.abs(weight.centroids).max() * 64)
    weight = replace(weight, centroids=(steps * 0.0123).astype(np.float32))
    levels = round_to_levels(weight, paired=True)
    np.testing.assert_allclose(levels.centroids[0] * levels.scales[0], weight.centroids, 1e-6)


@pytest.mark.parametrize("size", [60, 1e6, 1e30])
def test_an_outlier_keeps_its_worth_and_blurs_no_other_channel(size):
    weight, x = with_outlier(random_tensor(32, 64, share=0), 5, 9, size), normal(20, 64)
    y, expected = run(lowered(matmul_model(weight, x)), x=x), x @ weight.dequantize().T
    assert distance(y[:, 5].astype(float), expected[:, 5]) < 0.03
    assert distance(np.delete(y, 5, 1), np.delete(expected, 5, 1)) < 0.02


def test_a_weight_of_zeros():
    weight, x = random_tensor(8, 200, share=0), normal(3, 200)
    weight = replace(weight, centroids=np.zeros_like(weight.centroids))
    assert not run(lowered(matmul_model(weight, x), x=x), x=x).any()


def test_a_wide_input_channel_stays_in_float_and_only_if_there_is_one(tmp_path):
    weight, x = random_tensor(384, 384), normal(50, 384)
    model = matmul_model(weight, x, normal(384))
    assert ops_after_loading(lowered(model, x=x), tmp_path) == {"DynamicQuantizeMatMul": 1}
    x[0, 77] = 500
    expected = (x @ weight.dequantize().T + normal(384))[1:]
    assert distance(run(lowered(model), x=x)[1:], expected) > 0.2
    assert distance(run(lowered(model, x=x), x=x)[1:], expected) < 0.02


def test_without_examples_a_heavy_weight_marks_its_channel():
    weight, x = with_outlier(random_tensor(32, 384), 5, 77, 20), normal(50, 384)
    x[0, 77] = 500
    y = run(lowered(matmul_model(weight, x)), x=x)
    assert distance(y[1:], x[1:] @ weight.dequantize().T) < 0.02


def test_a_weight_that_is_read_in_every_way_is_stored_once():
    weight = with_outlier(random_tensor(200, 300), 5, 77, 1.5)
    feeds = {"ids": np.array([5, 199]), "x": normal(4, 300), "z": normal(4, 200)}
    feeds["x"][0, 77] = 500
    blob, (ids, x, z) = initializer("table", weight), [graph_input(*f) for f in feeds.items()]
    nodes = [
        ops.gather(blob, ids),
        ops.gather(blob, ids, axis=1),
        ops.matmul(x, blob, dtype=ir.DataType.FLOAT),
        ops.matmul(z, blob, dtype=ir.DataType.FLOAT, transposed=True),
    ]
    model, w = lowered(model_with(nodes, [ids, x, z], [blob]), x=feeds["x"]), weight.dequantize()
    assert model.ByteSize() < 1.5 * w.size * 3 / 8 + 4 * 2**12  # And a table of digits.
    expected = w[feeds["ids"]], w[:, feeds["ids"]], feeds["x"] @ w.T, feeds["z"] @ w
    for actual, wanted in zip(run_stock(model, feeds), expected, strict=True):
        assert distance(actual, wanted) < 0.05


def test_a_weight_that_a_branch_captures():
    weight, x = random_tensor(40, 64), normal(3, 64)
    model = matmul_model(weight, x)
    (node,) = model.graph.node
    node.output[0] = "inner"
    result = onnx.helper.make_tensor_value_info("inner", onnx.TensorProto.FLOAT, [None, None])
    branch = onnx.helper.make_graph([node], "branch", [], [result])
    node.CopyFrom(onnx.helper.make_node("If", ["c"], ["y"], then_branch=branch, else_branch=branch))
    model.graph.input.append(onnx.helper.make_tensor_value_info("c", onnx.TensorProto.BOOL, []))
    for c in (True, False):
        assert distance(run(lowered(model), x=x, c=np.array(c)), x @ weight.dequantize().T) < 0.02


@pytest.mark.parametrize("bits", [2, 3, 4, 5, 6])
def test_packed_weights_cost_their_bits(bits):
    weight = random_tensor(1024, 1024, bits, share=0.001)
    model = lowered(matmul_model(weight, np.zeros((1, 1024), np.float32)))
    assert bits < 8 * model.ByteSize() / 1024**2 < bits + 0.25


@pytest.mark.parametrize(("form", "fill"), [("linear", -1e4), ("one", -np.inf), ("nonzero", -3)])
@pytest.mark.parametrize("standard", [False, True])
def test_an_encoder_keeps_its_mask(form, fill, standard):
    model = encoder_model("real", form=form, fill=fill)
    feeds = encoder_feeds([[1] * 7, [1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 1, 1]])
    result = lowered(model, standard=standard)
    assert {opset.domain for opset in result.opset_import} == {"", "com.microsoft" * (not standard)}
    (expected,), real = run_stock(model, feeds), feeds["mask"] == 1
    error = distance(run(result, **feeds), expected)
    unmasked = run(result, **feeds | {"mask": np.ones_like(feeds["mask"])})
    assert error < 0.03 and distance(unmasked[real], expected[real]) > 2 * error


def test_the_runtime_folds_every_stage_one_after_another(tmp_path, monkeypatch, capfd):
    model = encoder_model("all")
    at_once = ops_after_loading(lowered(model), tmp_path)
    assert (at_once["QAttention"], at_once["DynamicQuantizeMatMul"]) == (2, 7)
    assert not {"ScatterND", "Transpose", "MatMul", "MatMulInteger"} & set(at_once)

    monkeypatch.setattr(staging, "_WEIGHTS_PER_PASS", 1)
    staged = lowered(model)
    stages = 1 + sum(node.op_type == "If" for node in staged.graph.node)
    assert ops_after_loading(staged, tmp_path) == at_once
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 1
    capfd.readouterr()
    onnxruntime.InferenceSession(staged.SerializeToString(), options)
    assert capfd.readouterr().err.count("ConstantFolding modified: 1") >= stages >= 5
    assert "If" not in {node.op_type for node in lowered(model, standard=True).graph.node}
