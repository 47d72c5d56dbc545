import itertools

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest

from goboc.core import ops
from goboc.core.errors import ModelError
from goboc.core.ops.fused import FUSED
from goboc.core.ops.inlining import inline_fused
from tests.fused import attention_case, feed_forward_case, linear_norm_case, normal
from tests.general_ops import FORMS
from tests.graphs import require_opset

X = normal(2, 5, 40)
CASES = {
    "attention": lambda opset: attention_case(X, normal(2, 1, 1, 5), opset=opset),
    "linear_norm": lambda opset: linear_norm_case(X, epsilon=0.5, opset=opset),
    "feed_forward": lambda opset: feed_forward_case(X, opset=opset),
    "feed_forward_norm": lambda opset: feed_forward_case(X, epsilon=0.5, opset=opset),
}


def check_both_forms(case):
    inlined = inline_fused(ir.from_proto(case.model))
    assert not any(node.op_type in FUSED for node in inlined.graph)
    assert not {"If", "EyeLike", "LeakyRelu"} & {node.op_type for node in inlined.graph}
    for model in (case.model, ir.to_proto(inlined)):
        onnx.checker.check_model(model, full_check=True)
        (actual,) = onnxruntime.InferenceSession(model.SerializeToString()).run(["y"], case.feeds)
        np.testing.assert_allclose(actual, case.expected, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("opset", [11, 13, 18, 23])
@pytest.mark.parametrize("name", CASES)
def test_the_function_and_its_inlined_form_match_numpy(name, opset):
    require_opset(opset)
    check_both_forms(CASES[name](opset))


@pytest.mark.parametrize(("name", "opset"), [*zip(FORMS, itertools.cycle([11, 18, 13]))])
def test_the_functions_of_the_general_ops_match_numpy(name, opset):
    check_both_forms(FORMS[name](X, opset=opset))


@pytest.mark.parametrize("shape", [(), (5,), (5, 5), (2, 4, 5, 5)])
def test_a_mask_of_any_rank_broadcasts(shape):
    check_both_forms(attention_case(X, np.asarray(normal(*shape))))


@pytest.mark.parametrize("nan_to_zero", [0, 1])
def test_a_row_with_every_key_masked(nan_to_zero):
    mask = np.array([0, -np.inf], np.float32).reshape(2, 1, 1, 1)
    case = attention_case(X, mask, nan_to_zero=nan_to_zero, opset=11)
    assert np.isnan(case.expected[1]).all() != bool(nan_to_zero)
    check_both_forms(case)


def test_inlining_keeps_only_the_functions_still_in_use():
    model = inline_fused(ir.from_proto(CASES["attention"](17).model))
    assert {name for _, name, _ in model.functions} == {ops.DECODE, ops.MATMUL}
    blobs = [blob.name for node in model.graph for blob in ops.blob_inputs(node)]
    assert blobs == ["wq", "wk", "wv"]


def test_a_node_without_its_attribute_is_refused():
    model = ir.from_proto(CASES["attention"](17).model)
    del model.graph[0].attributes["heads"]
    with pytest.raises(ModelError, match="wrong inputs or attributes"):
        inline_fused(model)
