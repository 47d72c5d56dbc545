"""What the fused ops compute, in standard ONNX from opset 11 on. See docs/ops.md.

Each body keeps to the patterns that a stock runtime fuses into its own kernels.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir
from onnxscript import OpBuilder

from goboc.core.ops.decode_body import constant

MAX_HEADS = 1023
LAYER_NORM_OPSET = 17
_FLOAT, _INT = ir.AttributeType.FLOAT, ir.AttributeType.INT


@dataclass(frozen=True)
class Body:
    """Writes a fused op's nodes.

    Attributes:
        linear: writes the GoboMatMul of an input, a weight and a bias.
        known: one node's attributes, to write them as plain constants. Without them, the nodes
            refer to the attributes of whichever node calls the function.
    """

    op: OpBuilder
    linear: Callable[[OpBuilder, ir.Value, ir.Value, ir.Value], ir.Value]
    known: Mapping[str, Any] | None = None

    def attention(self, x: ir.Value, *rest: ir.Value) -> ir.Value:
        """softmax(scale · Q Kᵀ + mask) · V, for each head."""
        op, weights, biases, mask = self.op, rest[:3], rest[3:6], rest[6]
        keep, width, heads = constant(op, [0, 0]), op.Shape(biases[0]), self._integer("heads")
        split = op.Concat(keep, heads, op.Div(width, heads), axis=0)
        query, key, value = (
            op.Reshape(self.linear(op, x, weight, bias), split)
            for weight, bias in zip(weights, biases, strict=True)
        )
        scores = op.MatMul(
            op.Transpose(query, perm=[0, 2, 1, 3]), op.Transpose(key, perm=[0, 2, 3, 1])
        )
        scores = op.Add(op.Mul(scores, self._real("scale")), mask)
        probabilities = self._replace_nan(op.Softmax(scores, axis=3))
        context = op.MatMul(probabilities, op.Transpose(value, perm=[0, 2, 1, 3]))
        return op.Reshape(op.Transpose(context, perm=[0, 2, 1, 3]), op.Concat(keep, width, axis=0))

    def linear_norm(self, *inputs: ir.Value) -> ir.Value:
        """LayerNorm(x · Wᵀ + bias + residual)"""
        x, weight, bias, residual, gamma, beta = inputs
        return self.norm(self.op.Add(self.linear(self.op, x, weight, bias), residual), gamma, beta)

    def feed_forward(self, *inputs: ir.Value) -> ir.Value:
        """gelu(x · W1ᵀ + b1) · W2ᵀ + b2, where gelu(h) = h · (erf(h / √2) + 1) / 2"""
        op, (x, w1, b1, w2, b2) = self.op, inputs
        hidden = self.linear(op, x, w1, b1)
        gate = op.Add(op.Erf(op.Div(hidden, self._number(np.sqrt(2)))), self._number(1))
        return self.linear(op, op.Mul(op.Mul(hidden, gate), self._number(0.5)), w2, b2)

    def feed_forward_norm(self, *inputs: ir.Value) -> ir.Value:
        """LayerNorm(feed_forward(x) + x)"""
        return self.norm(self.op.Add(self.feed_forward(*inputs[:5]), inputs[0]), *inputs[5:])

    def norm(self, x: ir.Value, gamma: ir.Value, beta: ir.Value) -> ir.Value:
        op = self.op
        if op.builder.graph.opset_imports[""] >= LAYER_NORM_OPSET:
            reference = ir.RefAttr("epsilon", "epsilon", _FLOAT)
            epsilon = reference if self.known is None else self.known["epsilon"]
            return op.LayerNormalization(x, gamma, beta, axis=-1, epsilon=epsilon)
        centred = op.Sub(x, op.ReduceMean(x, axes=[-1]))
        variance = op.ReduceMean(op.Pow(centred, self._number(2)), axes=[-1])
        deviation = op.Sqrt(op.Add(variance, self._real("epsilon")))
        return op.Add(op.Mul(op.Div(centred, deviation), gamma), beta)

    def _replace_nan(self, x: ir.Value) -> ir.Value:
        def replaced(op: OpBuilder) -> ir.Value:
            return op.Where(op.IsNaN(x), constant(op, 0, np.float32), x)

        if self.known is not None:
            return replaced(self.op) if self.known["nan_to_zero"] else x
        # A runtime folds this If, so that only the graphs that ask for the test pay for it.
        branch = self.op.builder.subgraph
        return self.op.If(
            self.op.Cast(self._integer("nan_to_zero"), to=int(ir.DataType.BOOL)),
            then_branch=branch(replaced, [], [ir.Value(name="replaced")], name="replace"),
            else_branch=branch(lambda op: op.Identity(x), [], [ir.Value(name="kept")], name="keep"),
        )

    def _number(self, value: float) -> ir.Value:
        return constant(self.op, value, np.float32)

    # Before opset 12, Constant cannot take a float or an int attribute. These two pass it to an
    # op that can, and whose result reveals it.

    def _real(self, name: str) -> ir.Value:
        if self.known is not None:
            return self._number(self.known[name])
        alpha = ir.RefAttr("alpha", name, _FLOAT)
        return self.op.Neg(self.op.LeakyRelu(self._number(-1), alpha=alpha))

    def _integer(self, name: str) -> ir.Value:
        """A vector of one element, from 0 to `MAX_HEADS`."""
        op = self.op
        if self.known is not None:
            return constant(op, [self.known[name]])
        row = op.ConstantOfShape(constant(op, [1, MAX_HEADS + 1]))
        return op.ArgMax(op.EyeLike(row, k=ir.RefAttr("k", name, _INT)), axis=1, keepdims=0)
