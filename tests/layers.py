"""A transformer's layers in the forms that exporters write, and in forms that only look alike."""

from collections import Counter

import numpy as np
import onnx
import onnx_ir as ir

import goboc
from goboc.core import ops
from tests.graphs import run_stock
from tests.lossless import LosslessGraph, assert_runs_alike

BATCH, TOKENS, HEADS, DEPTH = 2, 5, 4, 16
WIDTH = HEADS * DEPTH
LOWEST = np.finfo(np.float32).min


class Layers(LosslessGraph):
    def tokens(self, name="x", declared=("batch", "tokens", WIDTH)):
        return self.x(BATCH, TOKENS, WIDTH, name=name, declared=declared)

    def padding(self, declared=("batch", "tokens")):
        """The usual attention mask, in which the second example ends in padding."""
        return self.input("mask", np.array([[1] * TOKENS, [1, 1, 1, 0, 0]]), declared)

    def additive(self, mask):
        spread = self.op("Cast", self.with_axes("Unsqueeze", mask, [1, 2]), to=self.element_type)
        hidden = self.op("Sub", self.scalar(1), spread)
        return self.op("Mul", hidden, self.scalar(np.finfo(self.dtype).min))

    @property
    def element_type(self):
        return onnx.helper.np_dtype_to_tensor_dtype(self.dtype)

    def size(self, x, axis):
        """One size of `x`, as a vector."""
        return self.with_axes("Unsqueeze", self.dimension(x, axis), [0])

    def dimension(self, x, axis):
        return self.op("Gather", self.op("Shape", x), np.array(axis))

    def reshape(self, x, *sizes):
        parts = [size if isinstance(size, str) else [size] for size in sizes]
        return self.op("Reshape", x, self.op("Concat", *parts, axis=0))

    def linear(self, x, inputs=WIDTH, outputs=WIDTH, *, bias=True):
        y = self.op("MatMul", x, self.weight(inputs, outputs))
        return self.op("Add", self.normal(outputs), y) if bias else y

    def heads(self, y, perm=(0, 2, 1, 3)):
        return self.op("Transpose", self.op("Reshape", y, [0, 0, HEADS, DEPTH]), perm=perm)

    def merged(self, context, perm=(0, 2, 1, 3)):
        return self.op("Reshape", self.op("Transpose", context, perm=perm), [0, 0, -1])

    def scores(self, x, keys=None):
        key = self.heads(self.linear(keys or x), (0, 2, 3, 1))
        return self.op("Div", self.op("MatMul", self.heads(self.linear(x)), key), self.scalar(4))

    def mixed(self, probabilities, x):
        return self.merged(self.op("MatMul", probabilities, self.heads(self.linear(x))))

    def attention(self, x, *masks):
        scores = self.scores(x)
        for mask in masks:
            scores = self.op("Add", scores, mask)
        return self.mixed(self.op("Softmax", scores, axis=3), x)

    def gelu(self, h, root=2**0.5):
        gate = self.op("Add", self.op("Erf", self.op("Div", h, self.scalar(root))), self.scalar(1))
        return self.op("Mul", self.op("Mul", h, gate), self.scalar(0.5))

    def feed_forward(self, x, activation=None, **options):
        hidden = (activation or self.gelu)(self.linear(x, WIDTH, 96, **options))
        return self.linear(hidden, 96, WIDTH, **options)

    def norm(self, x, axis=-1):
        gamma, beta = self.normal(WIDTH), self.normal(WIDTH)
        if self.opset >= 17 and axis == -1:
            return self.op("LayerNormalization", x, gamma, beta, epsilon=0.01)
        centred = self.op("Sub", x, self.with_axes("ReduceMean", x, [axis]))
        variance = self.with_axes("ReduceMean", self.op("Pow", centred, self.scalar(2)), [axis])
        deviation = self.op("Sqrt", self.op("Add", variance, self.scalar(0.01)))
        return self.op("Add", self.op("Mul", self.op("Div", centred, deviation), gamma), beta)

    def layer(self, x, mask):
        x = self.norm(self.op("Add", self.linear(self.attention(x, mask)), x))
        return self.norm(self.op("Add", self.feed_forward(x), x))

    def compiled(self, *outputs):
        """The ops left after compiling, once the result is shown to agree with the float graph."""
        model = self.finish(*outputs)
        result = goboc.compile(model, check=False).model
        onnx.checker.check_model(result, full_check=True)
        assert list(result.graph.output) == list(model.graph.output)
        assert_runs_alike(result, self.feeds, run_stock(model, self.feeds))
        return count_ops(result)


def count_ops(model):
    """An encoder counts as its steps, and not as the nodes that define its mask and its views."""
    nodes = ir.from_proto(model).graph
    calls = [call.op_type for node in nodes for call in ops.calls(node) or [node]]
    return Counter(op_type for op_type in calls if op_type != "Constant")
