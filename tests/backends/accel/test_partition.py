import numpy as np
import onnx
import pytest

import goboc
from goboc.backends import accel
from goboc.core.errors import DataError, ModelError, OptionError
from tests import graphs
from tests.backends.accel import samples
from tests.graphs import Graph
from tests.weights import distance, gather_model, matmul_model, random_tensor


def run(model, feeds, tolerance=1e-5, **params):
    """Simulate a compiled model, hold it to the stock runtime, and return the program."""
    workload = accel.partition(model, shapes={name: x.shape for name, x in feeds.items()})
    program = accel.lower(workload, samples.small_machine("gobo-accel", **params))
    result = accel.simulate(program, feeds)
    assert result.check.passed
    for actual, expected in zip(
        result.outputs.values(), graphs.run_stock(model, feeds), strict=True
    ):
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        assert not expected.size or distance(actual, expected) < tolerance
    return program


def compiled(g, *outputs):
    return goboc.compile(g.model(dict.fromkeys(outputs)), check=False).model


def test_an_encoder_alternates_between_the_host_and_the_machine():
    workload, _ = samples.encoder()
    assert [len(stage.layers) for stage in workload.stages] == [3, 1, 1, 1, 3, 1, 1, 1, 1, 0]
    query, key, value = workload.graph.layers[:3]
    assert query.x == key.x == value.x
    assert workload.graph.tensors[query.x].shape == (2, 9, 64)
    attention = workload.graph.host_parts[1].operators
    assert (attention["Softmax"], attention["MatMul"]) == (1, 2)
    assert not any("GoboMatMul" in part.operators for part in workload.graph.host_parts)
    for model in workload.host_models:
        graph = onnx.load_from_string(model).graph
        assert all(value.type.tensor_type.elem_type for value in (*graph.input, *graph.output))


@pytest.mark.parametrize("shape", [(40,), (3, 40), (2, 1, 3, 40)])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("has_bias", [False, True])
def test_a_matmul_of_any_rank_and_orientation(shape, transposed, has_bias):
    weight = samples.clustered_tensor(*((40, 23) if transposed else (23, 40)))
    x = np.random.default_rng(0).normal(0, 1, shape).astype(np.float32)
    bias = np.linspace(-1, 1, 23, dtype=np.float32) if has_bias else None
    program = run(matmul_model(weight, x, bias, transposed=transposed), {"x": x})
    assert len(program.graph.host_parts) == has_bias


def test_a_float16_model():
    model = goboc.compile(graphs.encoder(dtype=np.float16), check=False).model
    run(model, graphs.encoder_inputs(), tolerance=1e-2)


def test_opset_11_with_matmuls_back_to_back_and_outputs_from_anywhere():
    g = Graph(11)
    x = g.input("x", g.normal(5, 64))
    hidden = g.op("MatMul", x, g.weight(64, 80))
    y = g.op("MatMul", hidden, g.weight(80, 64))
    constant = g.op("Constant", value=onnx.numpy_helper.from_array(g.normal(3)))
    assert len(run(compiled(g, y, hidden, constant, x), g.feeds).graph.layers) == 2


def test_layers_that_share_a_weight_in_other_blocks_each_get_their_own_order():
    g = Graph()
    weight = g.weight(256, 256, name="shared")
    outputs = [g.op("MatMul", g.input(f"x{n}", g.normal(n, 256)), weight) for n in (1, 300)]
    program = run(compiled(g, *outputs), g.feeds, buffer__bytes="8KiB", array__tiles=48)
    assert len(program.image.weights) == 2


def test_layers_that_share_a_weight_in_like_blocks_store_it_once():
    g = Graph()
    weight, x = g.weight(64, 64), g.input("x", g.normal(4, 64))
    y = g.op("MatMul", g.op("Tanh", g.op("MatMul", x, weight)), weight)
    program = run(compiled(g, y), g.feeds)
    assert (len(program.graph.layers), len(program.image.weights)) == (2, 1)


def test_an_empty_matmul_takes_no_cycles():
    g = Graph()
    x, past = g.input("x", g.normal(2, 64)), g.input("past", g.normal(0, 64), ["n", 64])
    parts = [g.op("MatMul", each, g.weight(64, 64)) for each in (past, x)]
    program = run(compiled(g, g.op("Concat", *parts, axis=0), parts[0]), g.feeds)
    assert accel.simulate(program).layers[0].cycles == 0


def test_a_matmul_inside_an_if_stays_on_the_host_with_what_it_captures():
    g = Graph()
    hidden = g.op("MatMul", g.input("x", g.normal(3, 64)), g.weight(64, 64))
    then, other = g.subgraph("then"), g.subgraph("else")
    branches = {
        "then_branch": then.graph({then.op("MatMul", hidden, g.weight(64, 64)): None}),
        "else_branch": other.graph({other.op("Neg", "x"): None}),
    }
    y = g.op("If", g.input("flag", np.array(True)), **branches)
    with pytest.warns(UserWarning, match="1 matmul inside If, Loop or Scan"):
        program = run(compiled(g, y), g.feeds)
    assert len(program.graph.layers) == 1
    assert program.graph.host_parts[0].operators["GoboMatMul"] == 1


def test_a_sequence_passes_between_host_parts():
    g = Graph()
    x = g.input("x", g.normal(4, 64))
    pieces = g.op("SplitToSequence", x, axis=0)
    grown = g.op("SequenceInsert", pieces, g.op("MatMul", x, g.weight(64, 64)))
    run(compiled(g, g.op("ConcatFromSequence", grown, axis=0)), g.feeds)


def test_a_shape_that_depends_on_the_data_is_refused_when_it_changes():
    g = Graph()
    rows = g.op(
        "Compress", g.input("x", g.normal(4, 64)), g.input("keep", np.ones(4, bool)), axis=0
    )
    program = run(compiled(g, g.op("MatMul", rows, g.weight(64, 64))), g.feeds)
    with pytest.raises(DataError, match=r"\[2, 64\], but the trace is for \[4, 64\]"):
        accel.simulate(program, g.feeds | {"keep": np.arange(4) < 2})


def test_a_float_model_is_told_to_compile():
    with pytest.raises(ModelError, match="goboc compile"):
        accel.partition(graphs.encoder())


def test_a_model_of_look_ups_alone_is_refused():
    with pytest.raises(ModelError, match="no matmul"):
        accel.partition(gather_model(random_tensor(20, 20), np.arange(3)))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seq_len": 0}, OptionError, "`seq_len` must be"),
        ({"batch": 1.5}, OptionError, "`batch` must be"),
        ({"batch": 10**9}, OptionError, "too large"),
        ({"shapes": {"ids": (1, 2)}}, OptionError, "the inputs are input_ids, attention_mask"),
        ({"shapes": {"input_ids": (4,)}}, OptionError, r"the model takes \[batch,sequence\]"),
        ({"seq_len": 129}, ModelError, r"does not run on input_ids \[1, 129\].*seq_len"),
    ],
)
def test_impossible_shapes_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        accel.partition(samples.compiled_encoder(), **options)
