"""Have ONNX Runtime unpack a model's weights a few at a time.

It frees the steps of what it folds only between its passes over the graph. Those take 8 bytes a
weight, so a single pass would peak at twice the float model's size.
"""

from typing import Any

import onnx_ir as ir

from goboc.core.builder import Builder

_WEIGHTS_PER_PASS = 12_000_000
_MOST_PASSES = 7  # The runtime stops after ten.


class Stages:
    """Hands out gates: vectors [1] that become constants in one pass after another."""

    def __init__(self, build: Builder, graph: ir.Graph, weights: int) -> None:
        self._build, self._graph = build, graph
        self._per_pass = max(_WEIGHTS_PER_PASS, weights // _MOST_PASSES + 1)
        self._in_pass = 0
        self._gate: ir.Value | None = None

    def gate(self, weights: int) -> ir.Value | None:
        """For the next so many weights. The first pass needs none."""
        if self._in_pass >= self._per_pass:
            self._gate, self._in_pass = self._next_gate(), 0
        self._in_pass += weights
        return self._gate

    def _next_gate(self) -> ir.Value:
        """The shape of an If that is never folded, and whose branches have the last gate's shape.

        The runtime folds a Shape that it has inferred, and infers through an If only between
        passes. It then drops the If and the random number, which never run.
        """
        build = self._build.at_end_of(self._graph)
        shape = build.op("Abs", self._gate or [1], name="stage")  # Hides its value.
        either = build.op("RandomUniform", shape=[1], seed=0.0)
        either = build.cast(either, ir.DataType.FLOAT, ir.DataType.BOOL)
        branches: dict[str, Any] = {}
        for name in ("then_branch", "else_branch"):
            branches[name] = graph = ir.Graph([], [], nodes=[], name=name)
            graph.outputs.append(build.at_end_of(graph).op("Expand", either, shape))
            graph.outputs[0].dtype, graph.outputs[0].shape = ir.DataType.BOOL, ir.Shape([None])
        build.at_end_of(self._graph)
        return build.op("Shape", build.op("If", either, **branches))
