import numpy as np
import onnx
import onnxruntime
import pytest

from goboc.core.errors import runtime_cause


@pytest.mark.parametrize(
    ("size", "body", "start", "fact"),
    [
        ("N", "s = Constant<value_ints=[2, 5]>() y = Reshape(x, s)", "Reshape node. The ", "{2,5}"),
        ("N", "s = Constant<value_ints=[7]>() y = Gather(x, s)", "Gather node. indices", "idx=7"),
        ("2", "y = Relu(x)", "Got invalid dimensions", "Got: 3 Expected: 2"),
    ],
)
def test_the_runtimes_message_keeps_its_facts_and_loses_its_codes(size, body, start, fact):
    text = f'<ir_version: 8, opset_import: ["" : 17]> g(float[{size}] x) => (float[] y) {{{body}}}'
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    model = onnx.parser.parse_model(text).SerializeToString()
    with pytest.raises(Exception, match="ONNXRuntimeError") as failure:
        onnxruntime.InferenceSession(model, options).run(None, {"x": np.ones(3, np.float32)})
    cause = runtime_cause(failure.value)
    assert cause.startswith(start)
    assert fact in cause
    assert "\n" not in cause
