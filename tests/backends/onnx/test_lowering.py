import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx.reference import ReferenceEvaluator

from goboc.backends.onnx import WEIGHT_FORMS, lower_to_plain
from goboc.core import ops
from goboc.core.errors import ModelError
from goboc.core.io.models import load_model
from tests.graphs import runtime_has
from tests.weights import (
    distance,
    gather_model,
    graph_input,
    initializer,
    matmul_model,
    random_tensor,
)


def lowered(proto, form="packed"):
    model = load_model(proto)
    lower_to_plain(model, form)
    plain = ir.to_proto(model)
    onnx.checker.check_model(plain, full_check=True)
    assert not plain.functions
    assert [opset.domain for opset in plain.opset_import] == [""]
    return plain


def run(proto, **feeds):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(proto.SerializeToString(), options).run(None, feeds)


@given(
    st.integers(1, 20),
    st.integers(1, 40),
    st.integers(2, 7),
    st.sampled_from([np.float32, np.float16]),
    st.sampled_from([0, 0.05]),
    st.sampled_from(WEIGHT_FORMS),
    st.sampled_from([0, 1]),
)
def test_weights_are_exact_in_two_runtimes(rows, columns, bits, dtype, share, form, axis):
    weight = random_tensor(rows, columns, bits, dtype=dtype, share=share)
    everything = np.arange(weight.shape[axis])
    opset = 21 if axis == 0 and runtime_has(21) else 11
    plain = lowered(gather_model(weight, everything, axis=axis, opset=opset), form)
    expected = weight.dequantize().astype(np.float32)
    np.testing.assert_array_equal(run(plain, x=everything)[0], expected, strict=True)
    np.testing.assert_array_equal(
        ReferenceEvaluator(plain).run(None, {"x": everything})[0], expected
    )


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("with_bias", [False, True])
@pytest.mark.parametrize(
    ("stored", "used"),
    [(np.float32, np.float32), (np.float16, np.float16), (np.float16, np.float32)],
)
def test_products_match_numpy(transposed, with_bias, stored, used):
    weight, random = random_tensor(21, 35, dtype=stored, share=0.05), np.random.default_rng(0)
    matrix = weight.dequantize() if transposed else weight.dequantize().T
    x = random.normal(size=(2, 3, len(matrix))).astype(used)
    bias = random.normal(size=matrix.shape[1]).astype(used) if with_bias else None
    (y,) = run(lowered(matmul_model(weight, x, bias, transposed=transposed)), x=x)
    expected = x.astype(float) @ matrix + (bias if with_bias else 0)
    assert y.dtype == used
    assert distance(y, expected) < 4 * np.finfo(used).eps


@pytest.mark.parametrize("bits", [2, 3, 4, 5, 6])
def test_packed_weights_cost_their_bits(bits):
    weight = random_tensor(1024, 1024, bits, share=0.001)
    plain = lowered(matmul_model(weight, np.zeros((1, 1024), np.float32)))
    assert bits < 8 * plain.ByteSize() / 1024**2 < bits + 0.25


def test_a_tied_weight_captured_by_a_branch_is_stored_once():
    weight, ids = random_tensor(300, 200), np.array([5, 299])
    blob, chosen = initializer("table", weight), graph_input("chosen", np.array(True))
    look_up = ops.gather(blob, graph_input("ids", ids))
    look_up.outputs[0].name = "table/Gather"  # A name that lowering would like to use.
    head = ops.matmul(look_up.outputs[0], blob, dtype=ir.DataType.FLOAT)
    copy = ir.node("Identity", look_up.outputs)
    branches = {
        name: ir.Graph([], node.outputs, nodes=[node], name=name)
        for name, node in (("then_branch", head), ("else_branch", copy))
    }
    choice = ir.node("If", [chosen], branches)
    for node in (head, copy, choice):
        output = node.outputs[0]
        output.name, output.dtype, output.shape = (
            node.op_type,
            ir.DataType.FLOAT,
            ir.Shape([None] * 2),
        )
    graph = ir.Graph(
        [look_up.inputs[1], chosen],
        choice.outputs,
        nodes=[look_up, choice],
        initializers=[blob],
        opset_imports={"": 17},
        name="tied",
    )
    model = ir.Model(graph, ir_version=8)
    ops.add_functions(model)

    plain = lowered(ir.to_proto(model), "float")
    assert len(plain.graph.initializer) == 1
    table = weight.dequantize()
    for form in WEIGHT_FORMS:
        (y,) = run(lowered(ir.to_proto(model), form), ids=ids, chosen=np.array(True))
        assert distance(y, table[ids] @ table.T) < 1e-6


def test_a_weight_that_is_computed_is_refused():
    proto = gather_model(random_tensor(4, 4), np.arange(2))
    proto.graph.node[0].input[0] = "x"
    with pytest.raises(ModelError, match="not stored"):
        lowered(proto)
