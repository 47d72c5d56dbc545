"""The passes together, and the way users reach them."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, numpy_helper

import goboc
from tests.graphs import require_opset, run_kernel, run_stock
from tests.layers import BATCH, TOKENS, WIDTH, Layers, count_ops
from tests.lossless import distance

LAYER = "GoboAttention", "GoboLinearNorm", "GoboFeedForwardNorm"


def _encoder(g, layers=2):
    """Each layer makes its own copy of the mask, as some exports do."""
    x, mask = g.tokens(), g.padding()
    for _ in range(layers):
        x = g.layer(x, g.additive(mask))
    return x


@pytest.mark.parametrize("opset", [11, 13, 17, 18, 21])
def test_a_layer_becomes_three_steps_of_one_node(opset):
    require_opset(opset)
    g = Layers(opset)
    assert g.compiled(_encoder(g)) == dict.fromkeys(LAYER, 2)


def test_float16_fuses_between_two_casts():
    g = Layers(dtype=np.float16)
    assert g.compiled(_encoder(g, layers=1)) == dict.fromkeys(LAYER, 1) | {"Cast": 2}


def test_hidden_states_may_be_outputs():
    g = Layers()
    mask = g.additive(g.padding())
    first = g.layer(g.tokens(), mask)
    ops = g.compiled(first, g.layer(first, mask))
    assert [ops[name] for name in LAYER] == [2, 2, 2]


def test_a_value_that_a_subgraph_captures_stays():
    g = Layers()
    hidden = g.gelu(g.linear(g.tokens()))
    branches = {}
    for name, op_type in (("then_branch", "Neg"), ("else_branch", "Abs")):
        branch = g.subgraph(name)
        branches[name] = branch.graph({branch.op(op_type, hidden): None})
    chosen = g.op("If", g.input("flag", np.array(True)), **branches)
    assert g.compiled(g.linear(hidden), chosen)["GoboMatMul"] == 2


def test_equal_sizes_are_read_once():
    g = Layers()
    x = g.tokens()
    y = g.linear(x)
    sizes = g.op("Concat", g.size(x, 1), g.size(y, 1), axis=0)
    ops = g.compiled(g.op("Relu", g.op("Expand", y, g.op("Shape", y))), sizes)
    assert (ops["Shape"], ops["Gather"], ops["Expand"]) == (1, 1, 0)


def test_sizes_that_only_share_a_name_or_their_numbers_stay_apart():
    g = Layers()
    x, longer = g.tokens(), g.x(BATCH, 7, WIDTH, name="longer", declared=["batch", "tokens", WIDTH])
    narrow = g.op("Neg", g.op("Cast", g.size(x, 1), to=TensorProto.INT32))
    model = g.finish(g.linear(x), g.op("Concat", g.size(x, 1), g.size(longer, 1), axis=0), narrow)
    _, sizes, negated = run_stock(goboc.compile(model, check=False).model, g.feeds)
    assert sizes.tolist() == [TOKENS, 7]
    assert (negated.dtype, negated.tolist()) == (np.int32, [-TOKENS])


def _mutants(model):
    """Copies of `model`, each with one small constant, attribute, op or operand order changed."""
    swaps = {"Add": "Sub", "Sub": "Add", "Mul": "Div", "Div": "Mul", "Erf": "Tanh", "Sqrt": "Abs"}

    def copy():
        return onnx.ModelProto.FromString(model.SerializeToString())

    for at, tensor in enumerate(model.graph.initializer):
        if not tensor.dims and abs(number := numpy_helper.to_array(tensor)) < 10:
            mutant = copy()
            changed = numpy_helper.from_array(np.float32(number * 2), tensor.name)
            mutant.graph.initializer[at].CopyFrom(changed)
            yield tensor.name, mutant
    for at, node in enumerate(model.graph.node):
        if node.op_type in swaps:
            mutant = copy()
            mutant.graph.node[at].op_type = swaps[node.op_type]
            yield f"op of {node.output}", mutant
        if node.op_type in ("Sub", "Div"):
            mutant = copy()
            mutant.graph.node[at].input.reverse()
            yield f"order of {node.output}", mutant
        if node.op_type == "ReduceMean":
            mutant = copy()
            mutant.graph.node[at].attribute[0].ints[0] = 1
            yield f"axis of {node.output}", mutant


def test_no_change_to_a_layer_is_fused_away():
    g = Layers(opset=11)
    x = g.tokens()
    x = g.layer(x, g.tensor(g.normal(TOKENS, TOKENS)))
    compared = 0
    for change, mutant in _mutants(g.finish(x)):
        (expected,) = run_stock(mutant, g.feeds)
        if np.isfinite(expected).all():
            (actual,) = run_kernel(goboc.compile(mutant, check=False).model, g.feeds, exact=True)
            assert distance(actual, expected) < 2e-3, change
            compared += 1
    assert compared > 40


def test_no_fuse_and_inspect(run_goboc, tmp_path):
    g = Layers()
    onnx.save(g.finish(_encoder(g)), source := tmp_path / "model.onnx")
    fused, plain = tmp_path / "fused.onnx", tmp_path / "plain.onnx"
    assert run_goboc("compile", source, "-o", fused).code == 0
    assert run_goboc("compile", source, "-o", plain, "--no-fuse").code == 0
    assert run_goboc("inspect", fused, "--json").json()["fused"] == dict.fromkeys(LAYER, 2)
    assert "Fused: 2 GoboAttention" in run_goboc("inspect", fused).stdout
    assert run_goboc("inspect", plain, "--json").json()["fused"] == {}
    assert count_ops(onnx.load(plain))["GoboMatMul"] == 12


def test_minilm_fuses_whole_and_keeps_its_results(minilm, compiled_minilm):
    ops = count_ops(onnx.load(compiled_minilm))
    assert [ops[name] for name in LAYER] == [6, 6, 6]
    assert ops.total() <= 39
    ids = np.array([[101, 2023, 2003, 1037, 3231, 102], [101, 7592, 102, 0, 0, 0]])
    feeds = {"input_ids": ids, "attention_mask": np.sign(ids), "token_type_ids": 0 * ids}
    plain = goboc.compile(minilm, fuse=False, check=False).model
    (expected,), (actual,) = (run_kernel(m, feeds, exact=True) for m in (plain, compiled_minilm))
    assert distance(actual, expected) < 1e-4
