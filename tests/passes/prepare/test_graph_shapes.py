"""Opsets, types, names and sizes, as exporters leave them."""

import ml_dtypes
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

import goboc
from tests.graphs import encoder, encoder_inputs, run_kernel, run_stock
from tests.lossless import LosslessGraph, assert_compiles, assert_runs_alike, assert_small, distance

K, N = 96, 80


def _newest_opset():
    """That the installed ONNX and ONNX Runtime both know."""
    for opset in range(onnx.defs.onnx_opset_version(), 0, -1):
        g = LosslessGraph(opset)
        try:
            g.finish(g.op("Identity", g.x(1)))
        except Exception:
            continue
        return opset
    raise AssertionError


@pytest.fixture
def g():
    return LosslessGraph()


def network(g):
    """A lookup, a product with a bias, and a Gemm: three weights."""
    x = g.op("Gather", g.weight(100, K), g.input("ids", [4, 99, 0], ["tokens"]))
    x = g.op("Relu", g.op("Add", g.op("MatMul", x, g.weight(1, K, N)), g.normal(N)))
    x = g.op("Reshape", x, [-1, N])
    return g.op("Softmax", g.op("Gemm", x, g.weight(K, N), g.normal(K), transB=1))


@pytest.mark.parametrize("opset", range(7, _newest_opset() + 1))
def test_every_opset(opset):
    g = LosslessGraph(opset)
    result = assert_compiles(g.finish(network(g)), g.feeds, weights=3)
    assert {each.domain: each.version for each in result.model.opset_import}[""] == max(opset, 11)
    upgraded = (f"Upgraded from opset {opset} to 11; the outputs agree.",)
    assert result.notes == (upgraded if opset < 11 else ())


def test_an_upgrade_keeps_what_old_ops_meant():
    g = LosslessGraph(9)
    x = g.op("Clip", g.op("Slice", g.x(1, 2, 4, K), starts=[1], ends=[4], axes=[2]), min=-1.0)
    x = g.op("Pad", g.op("MatMul", x, g.weight(K, N)), pads=[0, 0, 1, 0, 0, 0, 0, 2], value=2.0)
    scales = np.array([1, 1, 2.5, 2], np.float32)
    outputs = [g.op("Upsample", x, scales, mode=mode) for mode in ("nearest", "linear")]
    assert_compiles(g.finish(*outputs), g.feeds)


def test_an_upgrade_that_changes_the_outputs_is_refused(monkeypatch):
    def forget(resize):  # As converters did that left the new defaults in force.
        resize.attributes.pop("coordinate_transformation_mode", None)

    monkeypatch.setattr("goboc.passes.prepare.upgrade_opset._keep_old_sampling", forget)
    g = LosslessGraph(10)
    y = g.op("MatMul", g.x(1, 1, 4, K), g.weight(K, N))
    y = g.op("Resize", y, np.array([1, 1, 2, 2], np.float32), mode="linear")
    with pytest.raises(goboc.ModelError, match=r"converter changes output .* opset 11 or later"):
        goboc.compile(g.finish(y), check=False)


def test_an_opset_before_7_is_refused():
    g = LosslessGraph(7)
    model = g.finish(g.op("MatMul", g.x(2, K), g.weight(K, N)))
    model.opset_import[0].version = 6
    with pytest.raises(goboc.ModelError, match="the oldest that goboc reads is 7"):
        goboc.compile(model)


def test_ir_version_3_lists_every_initializer_as_an_input():
    g = LosslessGraph(8)
    model = g.finish(network(g))
    model.ir_version = 3
    model.graph.input.extend(
        helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
        for tensor in model.graph.initializer
    )
    result = assert_compiles(model, g.feeds, weights=3)
    assert [value.name for value in result.model.graph.input] == ["ids"]


def test_the_default_domain_may_be_spelt_out(g):
    model = g.finish(network(g))
    model.opset_import[0].domain = "ai.onnx"
    for node in model.graph.node:
        node.domain = "ai.onnx"
    result = goboc.compile(model)
    assert len(result.tensors) == 3
    assert_runs_alike(
        result.model, g.feeds, run_stock(g.finish(model.graph.output[0].name), g.feeds)
    )


def test_missing_shapes_and_types(g):
    y = g.op("MatMul", g.x(2, 3, K, declared=None), g.weight(K, N))
    model = g.model({g.op("Add", y, g.normal(N)): None, g.op("Neg", y): None})
    model.graph.output[1].ClearField("type")
    assert_compiles(model, g.feeds, valid=False)


def test_stale_shapes_of_intermediate_values_do_not_matter(g):
    y = g.op("MatMul", g.x(2, K, declared=["rows", K]), g.weight(K, N))
    model = g.finish(g.op("Relu", g.op("Add", y, g.normal(N))))
    model.graph.value_info.append(helper.make_tensor_value_info(y, TensorProto.FLOAT, [1, N]))
    model.graph.value_info.append(helper.make_tensor_value_info("gone", TensorProto.FLOAT, [1]))
    assert_compiles(model, g.feeds)


def test_nodes_out_of_order(g):
    y = network(g)
    g.nodes.reverse()
    assert_compiles(g.finish(y), g.feeds, weights=3)


def test_an_unknown_custom_op_is_kept_with_its_weight(g):
    own = g.weight(K, K, name="own")
    x = g.op("Mystery", g.x(2, K), own, domain="com.example", name="mystery", level=3)
    model = g.model({g.op("MatMul", x, g.weight(K, N)): [2, N]})
    result = goboc.compile(model)
    assert [tensor.reason for tensor in result.float_tensors] == [
        "is read by Mystery, which has no compressed form"
    ]
    assert "does not load" in result.check.unchecked
    onnx.checker.check_model(result.model, full_check=True)
    assert_small(result)
    compiled = result.model
    assert compiled.graph.node[0] == model.graph.node[0]
    for each in (model, compiled):  # With a meaning for the op, both run and agree.
        node = each.graph.node[0]
        node.CopyFrom(helper.make_node("MatMul", node.input, node.output))
    assert_runs_alike(compiled, g.feeds, run_stock(model, g.feeds))


def test_a_custom_op_named_like_a_standard_one_is_left_alone(g):
    x = g.op("MatMul", g.x(2, K), g.weight(K, K), domain="com.example")
    result = goboc.compile(g.model({g.op("MatMul", x, g.weight(K, N)): [2, N]}), check=False)
    assert (len(result.tensors), len(result.float_tensors)) == (1, 1)


def test_names_that_collide_with_ours(g):
    x = g.x(2, K, name="layer.weight")
    y = g.op("MatMul", x, g.weight(K, K, name="onnx::MatMul_1"), name="/layer/MatMul")
    y = g.op("Add", y, g.tensor(g.normal(1, K), "t0"), outputs=["layer.bias"])
    y = g.op(
        "Gemm", y, g.weight(K, N, name="weight"), alpha=2.0, outputs=["val_0"], name="node_Mul_0"
    )
    y = g.op("Relu", y, outputs=["val_1"], name="GoboMatMul")
    assert_compiles(g.finish(g.op("Neg", y, outputs=["layer.weight_2"])), g.feeds, weights=2)


def test_intermediate_values_that_are_outputs(g):
    product = g.op("MatMul", g.x(2, K, declared=[None, None]), g.weight(K, N))
    total = g.op("Add", product, g.normal(N))
    assert_compiles(g.finish(product, total, g.op("Relu", total), "x"), g.feeds)


def test_metadata_is_kept(g):
    g.op(
        "Add", g.op("MatMul", g.x(2, K), g.weight(K, N), name="product"), g.normal(N), outputs=["y"]
    )
    model = g.finish("y")
    model.producer_name, model.producer_version, model.domain = "maker", "1.2", "org.example"
    model.model_version, model.doc_string, model.graph.doc_string = 7, "Modèle", "the graph"
    model.graph.input[0].doc_string, model.graph.output[0].doc_string = "rows", "scores"
    model.graph.input[0].type.denotation = "TENSOR"
    helper.set_model_props(model, {"labels": '["no", "yes"]', "pkg.mine": "kept"})
    compiled = assert_compiles(model, g.feeds).model
    for field in ("producer_name", "producer_version", "domain", "model_version", "doc_string"):
        assert getattr(compiled, field) == getattr(model, field)
    assert list(compiled.metadata_props) == list(model.metadata_props)
    assert (compiled.graph.name, compiled.graph.doc_string) == ("main", "the graph")
    assert [node.name for node in compiled.graph.node] == ["product"]


@pytest.mark.parametrize("opset", [11, 17])
def test_float16_keeps_float16_centroids_and_outliers(opset):
    g = LosslessGraph(opset, np.float16)
    result = assert_compiles(g.finish(network(g)), g.feeds, weights=3)
    assert {tensor.dtype for tensor in result.tensors} == {"float16"}


def test_double_is_computed_in_float32():
    g = LosslessGraph(dtype=np.float64)
    assert_compiles(g.finish(network(g)), g.feeds, weights=3)


def test_bfloat16_is_computed_in_float32():
    g = LosslessGraph(dtype=ml_dtypes.bfloat16)
    x, matrix = g.normal(3, K).astype(np.float32), g.matrix(K, N)
    y = g.op("MatMul", g.op("Cast", g.input("x", x), to=TensorProto.BFLOAT16), matrix)
    expected = x @ matrix.astype(np.float32)
    result = goboc.compile(g.model({g.op("Cast", y, to=TensorProto.FLOAT): expected}))
    assert_small(result)
    onnx.checker.check_model(result.model, full_check=True)
    for run in (run_stock, run_kernel):
        assert distance(run(result.model, g.feeds)[0], expected) < 0.02


@pytest.mark.parametrize("shape", [(9, 457), (1001, 9), (67, 63), (129, 33)])
def test_ragged_sizes(g, shape):
    y = g.op("Add", g.op("MatMul", g.x(3, shape[0]), g.weight(*shape)), g.normal(shape[1]))
    rows = g.op("Gather", g.weight(*shape), g.input("ids", [0, -1]))
    assert_compiles(g.finish(y, rows), g.feeds, weights=2)


@pytest.mark.parametrize("shape", [(0, 4), (4, 0)])
def test_empty_batches(g, shape):
    ids = g.input("ids", np.zeros(shape, np.int64), ["batch", "tokens"])
    table = g.weight(100, K)
    x = g.op("Gather", table, ids)
    outputs = [
        g.op("Add", g.op("MatMul", x, g.weight(K, N)), g.normal(N)),
        g.op("MatMul", g.weight(N, K), g.x(2, K, 0, name="known")),
        g.op("MatMul", g.weight(N, K), g.x(2, K, 0, declared=None)),
        g.op("Gather", g.op("Transpose", table), ids),
        g.op("Gather", g.op("Transpose", table), ids, axis=1),
    ]
    assert_compiles(g.finish(*outputs), g.feeds, weights=4, valid=False)


@pytest.mark.parametrize("run", [run_stock, run_kernel])
@pytest.mark.parametrize("index", [100, -101])
def test_an_index_out_of_range_is_an_error(g, run, index):
    model = g.finish(g.op("Gather", g.weight(100, K), g.input("ids", [1])))
    with pytest.raises(Exception, match=f"{index}"):
        run(goboc.compile(model, check=False).model, {"ids": np.array([index])})


@pytest.mark.parametrize("run", [run_stock, run_kernel])
def test_a_row_that_is_not_finite_spoils_only_itself(g, run):
    model = g.finish(g.op("MatMul", g.x(4, K), g.weight(K, N)))
    compiled, x = goboc.compile(model, check=False).model, g.feeds["x"].copy()
    x[1, 5], x[2, 90] = np.nan, np.inf
    [clean], [spoilt] = run(compiled, g.feeds), run(compiled, {"x": x})
    np.testing.assert_array_equal(spoilt[[0, 3]], clean[[0, 3]])
    assert not np.isfinite(spoilt[[1, 2]]).any()


@pytest.mark.parametrize(("opset", "dtype"), [(11, np.float32), (17, np.float16)])
def test_an_encoder_with_ordinary_weights_stays_close_at_7_bits(opset, dtype):
    model, feeds = encoder(opset=opset, dtype=dtype), encoder_inputs()
    result = goboc.compile(model, bits=7, check=False)
    onnx.checker.check_model(result.model, full_check=True)
    for run in (run_stock, run_kernel):
        for actual, expected in zip(run(result.model, feeds), run_stock(model, feeds), strict=True):
            assert 0 < distance(actual, expected) < 0.1
