"""Every place where exporters put a weight."""

import itertools

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper

from tests.graphs import run_stock
from tests.lossless import LosslessGraph, assert_compiles, assert_runs_alike

K, N = 96, 80


@pytest.fixture
def g():
    return LosslessGraph()


def constant(g, array):
    return g.op("Constant", value=numpy_helper.from_array(array))


DISGUISES = {
    "initializer": lambda g: g.weight(K, N),
    "transpose": lambda g: g.op("Transpose", g.weight(N, K)),
    "identity": lambda g: g.op("Identity", g.op("Identity", g.weight(K, N))),
    "cast from float16": lambda g: g.op("Cast", g.matrix(K, N).astype(np.float16), to=1),
    "cast from double": lambda g: g.op("Cast", g.matrix(K, N).astype(np.float64), to=1),
    "cast like": lambda g: g.op("CastLike", g.matrix(K, N).astype(np.float16), "x"),
    "reshape of a vector": lambda g: g.op("Reshape", g.weight(K * N), [K, -1]),
    "reshape of heads": lambda g: g.op("Reshape", g.weight(K, 4, N // 4), [0, N]),
    "flatten": lambda g: g.op("Flatten", g.weight(K, 4, N // 4)),
    "flatten from the end": lambda g: g.op("Flatten", g.weight(4, K // 4, N), axis=-1),
    "squeeze": lambda g: g.op("Squeeze", g.weight(K, N, 1, 1)),
    "slice": lambda g: g.op("Slice", g.weight(K, N + 9), [-2], [6], [1], [-1]),
    "concat": lambda g: g.op("Concat", g.weight(K, 30), g.weight(K, N - 30), axis=1),
    "a scale": lambda g: g.op("Div", g.weight(K, N), g.op("Sub", g.scalar(1), g.scalar(4))),
    "a pruning mask": lambda g: g.op("Mul", g.op("Cast", g.matrix(K, N) > 0, to=1), g.weight(K, N)),
    "a scale past float16": lambda g: g.op(
        "Mul", g.op("Cast", g.matrix(K, N).astype(np.float16), to=1), g.scalar(1e9)
    ),
    "constant node": lambda g: constant(g, g.matrix(K, N)),
    "float_data": lambda g: g.op(
        "Constant", value=helper.make_tensor("", TensorProto.FLOAT, [K, N], g.matrix(K, N).ravel())
    ),
    "value_floats": lambda g: g.op(
        "Reshape", g.op("Constant", value_floats=g.matrix(K * N).tolist()), [K, N]
    ),
    "all at once": lambda g: g.op(
        "Transpose",
        g.op(
            "Reshape",
            g.op("Cast", g.op("Identity", constant(g, g.matrix(N * K).astype(np.float16))), to=1),
            g.op("Concat", constant(g, np.array([N])), [K], axis=0),
        ),
    ),
}


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_weight_is_found_behind(g, disguise):
    y = g.op("MatMul", g.x(2, 5, K), DISGUISES[disguise](g))
    assert_compiles(g.finish(y), g.feeds)


def test_each_part_of_a_split_weight_is_a_weight(g):
    x = g.x(3, K)
    parts = g.op("Split", g.weight(K, 3 * N), axis=1, outputs=3)
    assert_compiles(g.finish(*(g.op("MatMul", x, part) for part in parts)), g.feeds, weights=3)


def test_a_scale_may_serve_others_but_one_that_can_be_fed_is_not_folded(g):
    x, shared, fed = g.x(3, K), g.scalar(3), g.scalar(5)
    products = [g.op("MatMul", x, g.op("Mul", g.weight(K, N), scale)) for scale in (shared, fed)]
    model = g.finish(*products, g.op("Mul", x, shared))
    model.graph.input.append(helper.make_tensor_value_info(fed, TensorProto.FLOAT, []))
    assert_compiles(model, g.feeds | {fed: np.array(-2, np.float32)}, floats=1)


def test_asking_for_a_weights_shape_does_not_keep_it_float(g):
    weight = g.weight(K, N)
    y = g.op("MatMul", g.x(3, K), weight)
    assert_compiles(g.finish(y, g.op("Shape", weight, start=1), g.op("Size", weight)), g.feeds)


@pytest.mark.parametrize("declared", ["fixed", None])
@pytest.mark.parametrize(
    ("leading", "batch"),
    [((), None), ((), ()), ((), (2, 3)), ((1,), None), ((1,), ()), ((1, 1), (2,)), ((1,), (2, 3))],
)
@pytest.mark.parametrize("side", ["left", "right"])
def test_either_side_of_a_matmul_at_any_rank(g, side, batch, leading, declared):
    if side == "right":
        x = g.x(*([K] if batch is None else [*batch, 5, K]), declared=declared)
        y = g.op("MatMul", x, g.weight(*leading, K, N))
    else:
        x = g.x(*([K] if batch is None else [*batch, K, 5]), declared=declared)
        y = g.op("MatMul", g.weight(*leading, N, K), x)
    assert_compiles(g.finish(y), g.feeds, valid=bool(declared))


@pytest.mark.parametrize(("side", "turn_a", "turn_b"), [*itertools.product("AB", (0, 1), (0, 1))])
def test_gemm_with_every_attribute(g, side, turn_a, turn_b):
    rows, columns = (N, 5) if side == "A" else (5, N)
    a, b = (rows, K)[:: -1 if turn_a else 1], (K, columns)[:: -1 if turn_b else 1]
    operands = (g.weight(*a), g.x(*b)) if side == "A" else (g.x(*a), g.weight(*b))
    bias = g.normal(columns)
    y = g.op("Gemm", *operands, bias, transA=turn_a, transB=turn_b, alpha=-0.7, beta=1.5)
    assert_compiles(g.finish(y), g.feeds)


@pytest.mark.parametrize(
    ("shape", "beta"),
    [
        *itertools.product([None, "fed", (), (1,), (N,), (1, N), (5, 1), (5, N)], [1.0, 0.5]),
        ((N,), 0.0),
    ],
)
def test_gemm_with_every_bias(g, shape, beta):
    bias = [] if shape is None else [g.x(5, N, name="c") if shape == "fed" else g.normal(*shape)]
    y = g.op("Gemm", g.x(5, K), g.weight(N, K), *bias, transB=1, beta=beta)
    assert_compiles(g.finish(y), g.feeds)


@pytest.mark.parametrize("shape", [(N,), (1, N), (1, 1, 1, N), (5, 1), (1,)])
def test_an_added_bias_keeps_its_broadcasting(g, shape):
    y = g.op("Add", g.normal(*shape), g.op("MatMul", g.x(5, K), g.weight(K, N)))
    compiled = assert_compiles(g.finish(y), g.feeds).model
    folded = shape in ((N,), (1, N))
    assert ("Add" not in {node.op_type for node in compiled.graph.node}) == folded


@pytest.mark.parametrize("leading", [(), (1,)])
@pytest.mark.parametrize("axis", [-2, -1])
@pytest.mark.parametrize("indices", [np.array(3), np.array([[0, -1, 7], [-N, 2, 2]], np.int32)])
def test_gather_along_either_axis(g, indices, axis, leading):
    y = g.op("Gather", g.weight(*leading, K, N), g.input("ids", indices), axis=axis)
    assert assert_compiles(g.finish(y), g.feeds).tensors[0].bits == 4


def test_weights_listed_as_inputs_are_compiled_and_other_defaults_stay(g):
    y = g.op("MatMul", g.x(3, K), g.weight(K, N, name="w"))
    model = g.finish(g.op("Add", y, g.tensor(g.normal(N), "bias")))
    for name, shape in {"w": [K, N], "bias": [N]}.items():
        model.graph.input.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
    result = assert_compiles(model, g.feeds)
    assert [value.name for value in result.model.graph.input] == ["x", "bias"]
    assert "can no longer be fed: w." in result.notes[0]
    assert "no op that reads one is fused: bias." in result.notes[1]
    feeds = g.feeds | {"bias": g.normal(N)}
    assert_runs_alike(result.model, feeds, run_stock(model, feeds))


class TestStoredOnce:
    def test_a_weight_used_twice(self, g):
        weight = g.weight(K, K)
        y = g.op("MatMul", g.op("Tanh", g.op("MatMul", g.x(3, K), weight)), weight)
        assert_compiles(g.finish(y), g.feeds)

    def test_copies_under_other_names_in_any_form(self, g):
        matrix, x = g.matrix(K, N), g.x(3, K)
        outputs = [
            g.op("MatMul", x, matrix),
            g.op("MatMul", x, constant(g, matrix)),
            g.op("Gemm", x, matrix.T.copy(), transB=1, alpha=2.0),
            g.op("MatMul", matrix, g.x(N, 2, name="right")),
        ]
        assert_compiles(g.finish(*outputs), g.feeds)

    def test_not_weights_that_differ_in_one_place(self, g):
        matrix, x = g.matrix(K, N), g.x(3, K)
        other = matrix.copy()
        other[-1, 0], other[-2, 1] = -matrix[-1, 0], matrix[-2, 1]
        outputs = [g.op("MatMul", x, matrix), g.op("MatMul", x, other)]
        assert_compiles(g.finish(*outputs), g.feeds, weights=2)

    @pytest.mark.parametrize("head", ["transpose", "gemm", "copy"])
    @pytest.mark.parametrize(("bits", "table_bits"), [(3, 4), (5, 2)])
    def test_a_tied_head_at_the_wider_width(self, g, head, bits, table_bits):
        matrix = g.matrix(200, K)
        table = g.tensor(matrix)
        x = g.op("Gather", table, g.input("ids", [5, 199, 0]))
        if head == "gemm":
            y = g.op("Gemm", x, table, transB=1)
        else:
            y = g.op("MatMul", x, matrix.T.copy() if head == "copy" else g.op("Transpose", table))
        result = assert_compiles(g.finish(y), g.feeds, bits=bits, embedding_bits=table_bits)
        assert result.tensors[0].bits == max(bits, table_bits)
        assert result.tensors[0].ops == ("GoboGather", "GoboMatMul")

    @pytest.mark.parametrize("axis", [0, 1])
    def test_a_table_and_its_transpose(self, g, axis):
        table, ids = g.weight(K, N), g.input("ids", [[5, -1, 0], [1, 1, 70]])
        turned = g.op("Gather", g.op("Transpose", table), ids, axis=axis)
        assert_compiles(g.finish(g.op("Gather", table, ids), turned), g.feeds)


@pytest.mark.parametrize("captured", [False, True], ids=["owned", "captured"])
class TestSubgraphs:
    @pytest.mark.parametrize("condition", [False, True])
    def test_if(self, g, captured, condition):
        x, branches = g.x(3, K), {}
        for name in ("then_branch", "else_branch"):
            inner = g.subgraph(name)
            y = inner.op("MatMul", x, (g if captured else inner).weight(K, N))
            y = inner.op("Add", y, (g if captured else inner).tensor(g.normal(N)))
            branches[name] = inner.graph({y: [3, N]})
        y = g.op("If", g.input("condition", condition), **branches)
        assert_compiles(g.finish(y), g.feeds, weights=2)

    def test_one_weight_in_both_branches(self, g, captured):
        x, ids, matrix = g.x(3, K), g.input("ids", [1, 2, 3]), g.matrix(K, N)
        shared = g.tensor(matrix) if captured else matrix
        then, otherwise = g.subgraph("then"), g.subgraph("else")
        product, rows = then.op("MatMul", x, shared), otherwise.op("Gather", shared, ids)
        y = g.op(
            "If",
            g.input("condition", True),
            then_branch=then.graph({product: [3, N]}),
            else_branch=otherwise.graph({rows: [3, N]}),
        )
        model = g.finish(y)
        compiled = assert_compiles(model, g.feeds).model
        feeds = g.feeds | {"condition": np.array(False)}
        assert_runs_alike(compiled, feeds, run_stock(model, feeds))

    def test_loop_around_an_if(self, g, captured):
        body, then, otherwise = g.subgraph("body"), g.subgraph("then"), g.subgraph("else")
        body.input("step", np.array(0)), body.input("going", True)
        state = body.x(3, K, name="state")
        weight = (g if captured else body).weight(K, K)
        y = then.op("MatMul", state, then.op("Transpose", weight))
        chosen = body.op(
            "If",
            body.op("Less", "step", np.array(2)),
            then_branch=then.graph({y: [3, K]}),
            else_branch=otherwise.graph({otherwise.op("Tanh", state): [3, K]}),
        )
        outputs = {body.op("Identity", "going"): np.array(True), chosen: [3, K]}
        y = g.op("Loop", np.array(3), np.array(True), g.x(3, K), body=body.graph(outputs))
        assert_compiles(g.finish(y), g.feeds)

    def test_scan(self, g, captured):
        body = g.subgraph("body")
        state, step = body.x(1, K, name="state"), body.x(1, N, name="step")
        owner = g if captured else body
        y = body.op("MatMul", state, owner.weight(K, K))
        y = body.op("Tanh", body.op("Gemm", step, owner.weight(N, K), y))
        graph = body.graph({y: [1, K], body.op("Neg", y): [1, K]})
        inputs = g.x(1, K), g.x(4, 1, N, name="steps")
        outputs = g.op("Scan", *inputs, body=graph, num_scan_inputs=1, outputs=2)
        assert_compiles(g.finish(*outputs), g.feeds, weights=2)


class TestLocalFunctions:
    @staticmethod
    def define(g, name, inputs, body, output, attributes=()):
        opsets = [helper.make_opsetid("", g.opset), helper.make_opsetid("local", 1)]
        function = helper.make_function("local", name, inputs, [output], body.nodes, opsets)
        function.attribute.extend(attributes)
        g.functions.append(function)

    def test_a_weight_passed_through_nested_calls(self, g):
        inner, outer = g.subgraph("inner"), g.subgraph("outer")
        self.define(g, "Linear", ["a", "w"], inner, inner.op("MatMul", "a", "w"))
        y = outer.op("Relu", outer.op("Linear", "a", "w", domain="local"))
        self.define(g, "Layer", ["a", "w"], outer, y)
        y = g.op("Layer", g.x(3, K), g.weight(K, N), domain="local")
        y = g.op("Layer", y, g.weight(N, K), domain="local")
        assert_compiles(g.finish(y), g.feeds, weights=2)

    def test_a_constant_in_a_function_called_twice(self, g):
        body = g.subgraph("body")
        self.define(g, "Mix", ["a"], body, body.op("MatMul", "a", constant(body, g.matrix(K, K))))
        y = g.op("Mix", g.op("Mix", g.x(3, K), domain="local"), domain="local")
        assert_compiles(g.finish(y), g.feeds)

    def test_a_weight_given_as_an_attribute(self, g):
        body = g.subgraph("body")
        y = body.op("MatMul", "a", body.op("Constant"))
        body.nodes[0].attribute.add(name="value", ref_attr_name="w", type=4)
        self.define(g, "Mix", ["a"], body, y, ["w"])
        y = g.op("Mix", g.x(3, K), domain="local", w=numpy_helper.from_array(g.matrix(K, N)))
        assert_compiles(g.finish(y), g.feeds)
