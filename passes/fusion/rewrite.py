"""The loop that every fusion pass shares, and the edits that keep its facts true."""

import abc
import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder, replace_value
from goboc.core.ops.fused import MULTI_HEAD, Fused, general_of
from goboc.passes.cleanup import remove_unused
from goboc.passes.symbolic.facts import Facts, UnknownError, kind, require
from goboc.passes.symbolic.shapes import infer

_SHARED = "a value inside it is an output, or another node reads it"


class RewritePass(ir.passes.InPlacePass):
    """Tries `rewrite` at each node of the main graph whose kind is in `anchors`.

    New nodes go to the end of the graph. Afterwards it is sorted, and dead nodes are removed.
    """

    anchors: tuple[str, ...]
    trusting = True  # As `infer` takes it.

    @abc.abstractmethod
    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        """Raise `UnknownError` before any edit, or replace a value."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        graph, modified = model.graph, False
        if not (anchors := [node for node in graph if kind(node) in self.anchors]):
            return ir.passes.PassResult(model, modified)
        facts, build = infer(graph, self.trusting), Builder(model)
        for node in anchors:
            with contextlib.suppress(UnknownError):
                self.rewrite(node, facts, build)
                modified = True
        if modified:
            graph.sort()
            remove_unused(model)
        return ir.passes.PassResult(model, modified)


def replace_with_op(
    build: Builder,
    facts: Facts,
    old: ir.Value,
    op_type: str,
    inputs: Sequence[ir.Value],
    **attributes: Any,
) -> ir.Value:
    """Compute `old` with an `ai.gobo` op. The nodes that did so until now are left dead."""
    new = build.op(op_type, *inputs, domain=ops.DOMAIN, **attributes)
    replace_value(old, new)
    if new.type is None:
        new.dtype = ir.DataType(attributes.get("dtype", ir.DataType.FLOAT))
    if old in facts.shapes:
        facts.shapes[new] = facts.shapes[old]
    return new


def replace_with_fused(build: Builder, facts: Facts, old: ir.Value, call: Fused) -> ir.Value:
    inputs, attributes = call.signature()
    return replace_with_op(build, facts, old, call.op_type, inputs, **attributes)


def or_zeros(build: Builder, vector: ir.Value | None, length: int) -> ir.Value:
    return build.constant(np.zeros(length, np.float32)) if vector is None else vector


def is_attention(node: ir.Node) -> bool:
    return node.domain == ops.DOMAIN and general_of(node.op_type) == MULTI_HEAD


def require_private(starts: Iterable[ir.Value], end: ir.Value, kept: Iterable[ir.Value]) -> None:
    """Require that nothing but `end` depends on `starts`, so that replacing it leaves them dead.

    `kept` are the inputs of the node that will replace it.
    """
    pending, seen, needed = list(starts), {end}, set(kept)
    while pending:
        if (value := pending.pop()) in seen:
            continue
        seen.add(value)
        require(not value.is_graph_output() and value not in needed, _SHARED)
        for node in value.consumers():
            require(node.graph is end.graph, _SHARED)
            pending += node.outputs
