"""The checker that follows every pass in these tests does catch a broken graph."""

import onnx_ir as ir
import pytest

import goboc
from goboc.passes.weights.fold_bias import FoldBiasPass
from tests.graphs import encoder


def unsorted(model):
    model.graph.append(next(iter(model.graph)))


def mistyped(model):
    cast = next(node for node in model.graph if node.op_type == "Cast")
    cast.attributes.add(ir.AttrInt64("to", ir.DataType.INT32))


def break_in_a_pass(monkeypatch, damage, *, admitted=True):
    def call(self, model):
        damage(model)
        return ir.passes.PassResult(model, modified=admitted)

    monkeypatch.setattr(FoldBiasPass, "call", call)


@pytest.mark.parametrize(
    ("damage", "admitted"), [(unsorted, True), (unsorted, False), (mistyped, True)]
)
def test_a_pass_that_breaks_the_graph_is_named(monkeypatch, damage, admitted):
    break_in_a_pass(monkeypatch, damage, admitted=admitted)
    with pytest.raises(pytest.fail.Exception, match="invalid after FoldBiasPass"):
        goboc.compile(encoder(layers=1), check=False)


def test_a_model_that_was_invalid_to_start_with_is_exempt():
    model = encoder(layers=1)
    model.graph.output[0].type.tensor_type.ClearField("shape")
    assert goboc.compile(model, check=False).fused["GoboAttention"] == 1
