"""Which tokens an encoder may leave out, against the float model under every kind of padding."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto

import goboc
from tests.graphs import encoder, encoder_inputs, run_kernel, run_stock
from tests.layers import LOWEST, WIDTH, Layers, count_ops
from tests.lossless import assert_runs_alike

# Whole, padded on the right, on the left, with holes, and empty.
MASK = np.array([[1, 1, 1, 1, 1], [1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [0, 1, 0, 1, 0], [0] * 5])
PADDING, BOTH = ("padding",), ("padding", "unread tokens")


class Heads(Layers):
    """An attention and its LayerNorm, and ways to read their result `y`."""

    def __init__(self, opset=17, mask=MASK, declared=("batch", "tokens")):
        super().__init__(opset)
        self.source = self.x(*MASK.shape, WIDTH, declared=("batch", "tokens", WIDTH))
        self.mask = self.input("attention_mask", mask, declared)
        context = self.attention(self.source, self.additive(self.mask))
        self.y = self.norm(self.op("Add", self.linear(context), self.source))

    def real(self, axes=(2,), to=TensorProto.FLOAT):
        return self.op("Cast", self.with_axes("Unsqueeze", self.mask, list(axes)), to=to)

    def spread(self):
        return self.op("Expand", self.real(), self.op("Shape", self.y))

    def total(self, x, axis=1):
        return self.op("ReduceSum", x, [axis], keepdims=0)

    def mean(self, x):
        count = self.op("Clip", self.total(self.spread()), self.scalar(1e-9))
        return self.op("Div", self.total(self.op("Mul", x, self.spread())), count)

    def filled(self, x, fill=0):
        padded = self.op("Not", self.real(to=TensorProto.BOOL))
        return self.op("Where", padded, self.scalar(fill), x)

    def last(self):
        """Reads padding, unless all of it is on the right."""
        return self.op("Sub", self.op("ReduceSum", self.mask, [1]), np.array(1))

    def gathered(self, x, index):
        spread = self.op("Tile", self.with_axes("Unsqueeze", index, [2]), [1, 1, WIDTH])
        return self.op("GatherElements", x, spread, axis=1)

    def examples(self):
        count = self.op("Range", np.array(0), self.dimension(self.mask, 0), np.array(1))
        return self.with_axes("Unsqueeze", count, [1])

    def unit(self, x):
        return self.op("Div", x, self.op("ReduceL2", x, axes=[2]))

    def skipped(self, *outputs, **options):
        model = self.finish(*outputs)
        result = goboc.compile(model, check=False, **options)
        onnx.checker.check_model(result.model, full_check=True)
        assert list(result.model.graph.output) == list(model.graph.output)
        assert_runs_alike(result.model, self.feeds, run_stock(model, self.feeds))
        return result.skipped


HEADS = {
    "first token": (BOTH, lambda g: g.op("Gather", g.y, np.array(0), axis=1)),
    "first token by Slice": (BOTH, lambda g: g.op("Slice", g.y, [0], [1], [1])),
    "first token of a dense layer": (BOTH, lambda g: g.op("Gather", g.linear(g.y), [0], axis=-2)),
    "last position": (BOTH, lambda g: g.op("Gather", g.y, np.array(-1), axis=1)),
    "token by length": (
        BOTH,
        lambda g: g.op(
            "GatherElements",
            g.y,
            g.op("Expand", g.with_axes("Unsqueeze", g.last(), [2]), [WIDTH]),
            axis=1,
        ),
    ),
    "token by GatherND": (BOTH, lambda g: g.op("GatherND", g.y, g.last(), batch_dims=1)),
    "token by coordinates": (
        BOTH,
        lambda g: g.op("GatherND", g.y, g.op("Concat", g.examples(), g.last(), axis=-1)),
    ),
    "masked mean": (PADDING, lambda g: g.mean(g.y)),
    "masked mean of Tanh": (PADDING, lambda g: g.mean(g.op("Tanh", g.y))),
    "sum by MatMul": (PADDING, lambda g: g.op("MatMul", g.real([1]), g.y)),
    "sum after masked_fill": (PADDING, lambda g: g.total(g.filled(g.y))),
    "maximum": (PADDING, lambda g: g.op("ReduceMax", g.filled(g.y, -9), axes=[1])),
    "masked token": (PADDING, lambda g: g.gathered(g.op("Mul", g.y, g.spread()), g.last())),
    "weights by position": (
        PADDING,
        lambda g: g.op("Mul", g.y, g.op("Mul", g.real(), g.normal(5, 1))),
    ),
    "unit vectors, filled": (PADDING, lambda g: g.filled(g.unit(g.y))),
    # Zeros at the padding would turn to NaN, which no factor removes.
    "unit vectors, multiplied": ((), lambda g: g.mean(g.unit(g.y))),
    "all tokens": ((), lambda g: g.y),
    "plain sum": ((), lambda g: g.total(g.y)),
    "two tokens": ((), lambda g: g.op("Slice", g.y, [0], [2], [1])),
    "first example": ((), lambda g: g.op("Gather", g.y, np.array(0), axis=0)),
    "another example's token": (
        (),
        lambda g: g.op("GatherND", g.y, g.op("Concat", g.last(), g.last(), axis=-1)),
    ),
    "a token for each feature": (
        (),
        lambda g: g.op(
            "GatherElements",
            g.y,
            g.op("Min", g.with_axes("Unsqueeze", g.last(), [2]), np.arange(WIDTH) % 5),
            axis=1,
        ),
    ),
    "the padding alone": ((), lambda g: g.op("Mul", g.y, g.op("Sub", g.scalar(1), g.real()))),
    "a mask along the examples": (
        (),
        lambda g: g.op("Mul", g.y, g.op("Transpose", g.real(), perm=[1, 0, 2])),
    ),
    "softmax over tokens": ((), lambda g: g.mean(g.op("Softmax", g.y, axis=1))),
    "running sum": ((), lambda g: g.mean(g.op("CumSum", g.y, np.array(1)))),
}


@pytest.mark.parametrize("name", HEADS)
def test_what_a_head_lets_the_kernel_skip(name):
    skipped, head = HEADS[name]
    g = Heads()
    assert g.skipped(head(g)) == skipped


def test_heads_together_get_what_each_needs():
    g = Heads()
    assert g.skipped(HEADS["first token"][1](g), g.mean(g.y)) == PADDING
    g = Heads()
    assert g.skipped(HEADS["first token"][1](g), HEADS["last position"][1](g)) == ()


def test_a_token_that_the_result_itself_chooses_is_not_picked():
    g = Heads()
    # Constant, but not provably so.
    zeros = g.op("ArgMax", g.op("Mul", g.total(g.y, 2), g.scalar(0)), axis=1)
    assert g.skipped(g.op("GatherND", g.y, zeros, batch_dims=1)) == ()


def test_a_reader_in_a_subgraph_gets_every_token():
    g = Heads()
    inner = g.subgraph("inner")
    branch = inner.graph({inner.op("Neg", g.y): None})
    flag = g.input("flag", np.array(True))
    assert g.skipped(g.mean(g.op("If", flag, then_branch=branch, else_branch=branch))) == ()


@pytest.mark.parametrize("form", ["linear", "nonzero", "one", "other"])
def test_masks_of_other_values_than_0_and_1_keep_their_meaning(form):
    g = Layers()
    x, mask = g.tokens(), g.input("mask", [[1, 2, 0, 1, 5], [0, 5, 1, 0, 0]], ("batch", "tokens"))
    spread, fill, zero = g.with_axes("Unsqueeze", mask, [1, 2]), g.scalar(LOWEST / 8), g.scalar(0)
    inverted = g.op("Sub", g.scalar(1), g.op("Cast", spread, to=TensorProto.FLOAT))
    additive = {
        "linear": g.op("Mul", inverted, fill),
        "nonzero": g.op("Where", g.op("Cast", spread, to=TensorProto.BOOL), zero, fill),
        "one": g.op("Where", g.op("Cast", inverted, to=TensorProto.BOOL), fill, inverted),
        "other": g.op("Where", g.op("Equal", spread, np.array(5)), fill, zero),
    }
    ops = g.compiled(g.op("Gather", g.attention(x, additive[form]), np.array(0), axis=1))
    assert ("Unsqueeze" in ops) == (form == "other")


def test_layers_after_a_detour_stay_outside():
    g = Heads()
    y = g.attention(g.op("Neg", g.y), g.additive(g.mask))
    assert g.skipped(g.mean(g.op("Add", y, g.y))) == ()


@pytest.mark.parametrize("opset", [11, 13, 18])
def test_embeddings_and_their_layer_norm_are_steps(opset):
    compiled = goboc.compile(encoder(opset=opset), check=False).model
    nodes = [node.op_type for node in compiled.graph.node if node.op_type != "Constant"]
    assert nodes[: nodes.index("GoboEncoder")] == ["Shape", "Gather", "Slice"]
    assert count_ops(compiled)["LayerNormalization"] == 1
    assert {each.domain: each.version for each in compiled.opset_import}["ai.gobo"] == 2


def test_a_model_without_an_encoder_stays_at_version_1():
    compiled = goboc.compile(encoder(), fuse=False, check=False).model
    assert {each.domain: each.version for each in compiled.opset_import}["ai.gobo"] == 1


@pytest.mark.parametrize("pooling", ["mean", "cls", "last"])
def test_pooling_by_flag_is_proved(pooling):
    options = {"pooling": pooling, "outputs": ["sentence_embedding"], "check": False}
    result = goboc.compile(encoder(layers=1, opset=11), **options)
    assert result.skipped == (PADDING if pooling == "mean" else BOTH)
    # No value of the size of the padded batch leaves the node.
    (node,) = (node for node in result.model.graph.node if node.op_type == "GoboEncoder")
    assert next(each.s for each in node.attribute if each.name == "views") in (b"sum", b"picked")
    feeds = encoder_inputs(*MASK.shape) | {"attention_mask": MASK}
    plain = goboc.compile(encoder(layers=1, opset=11), fuse=False, **options).model
    assert_runs_alike(result.model, feeds, run_stock(plain, feeds))


@pytest.mark.parametrize("fuse", [True, False])
def test_skip_padding_gives_zeros_there_on_every_backend(fuse, tmp_path):
    model, feeds = encoder(), encoder_inputs(*MASK.shape) | {"attention_mask": MASK}
    states, pooled = run_stock(goboc.compile(model, fuse=False, check=False).model, feeds)
    result = goboc.compile(model, tmp_path / "model.onnx", skip_padding=True, fuse=fuse)
    assert result.skipped == goboc.inspect(result.path).skipped == (PADDING if fuse else ())
    expected = [states * MASK[..., None].astype(np.float32), pooled]
    assert_runs_alike(result.model, feeds, expected)
    plain = goboc.lower(result.path, tmp_path / "plain.onnx", target="onnx").path
    for outputs in (run_stock(plain, feeds), run_kernel(result.path, feeds)):
        assert np.array_equal(outputs[0] == 0, expected[0] == 0)


@pytest.mark.parametrize("declared", [("batch", "tokens"), ("batch", 5)])
def test_skip_padding_covers_scores_by_token_and_no_other_output(declared):
    g = Heads(declared=declared)
    g.inputs[0].type.tensor_type.shape.dim[1].CopyFrom(g.inputs[1].type.tensor_type.shape.dim[1])
    start, end = g.op("Split", g.op("MatMul", g.y, g.normal(WIDTH, 2)), axis=-1, outputs=2)
    first = g.op("Gather", g.y, np.array(0), axis=1)
    model = g.finish(g.with_axes("Squeeze", start, [2]), end, first)
    result = goboc.compile(model, skip_padding=True, check=False)
    start, end, first = run_stock(model, g.feeds)
    real = MASK.astype(np.float32)
    assert_runs_alike(result.model, g.feeds, [start * real, end * real[..., None], first])
    assert result.skipped == PADDING


def test_skip_padding_leaves_features_that_are_as_many_as_the_tokens():
    g = Layers()
    x = g.x(2, WIDTH, WIDTH)
    g.input("attention_mask", np.tri(2, WIDTH, dtype=np.int64))
    model = g.finish(g.linear(g.op("Gather", x, np.array(0), axis=1)))
    compiled = goboc.compile(model, skip_padding=True, check=False).model
    assert_runs_alike(compiled, g.feeds, run_stock(model, g.feeds))


def test_the_command_says_what_is_skipped(run_goboc, tmp_path):
    onnx.save(encoder(layers=1), source := tmp_path / "model.onnx")
    assert "Skipped" not in run_goboc("compile", source, "--no-check").stdout
    printed = run_goboc("compile", source, "--no-check", "--skip-padding").stdout
    assert "Skipped in the kernel: padding." in printed


@pytest.mark.parametrize("options", [{}, {"outputs": ["pooler_output"]}, {"skip_padding": True}])
def test_skipping_takes_no_cycle_from_the_accelerator(options, tmp_path):
    def cycles(fuse):
        model = goboc.compile(encoder(), check=False, fuse=fuse, **options).model
        folder = tmp_path / str(fuse)
        goboc.lower(model, folder, target="gobo-accel", seq_len=12, batch=2)
        return goboc.simulate(folder).cycles

    assert cycles(fuse=True) == cycles(fuse=False)
