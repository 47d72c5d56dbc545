"""The loop that every fusion pass shares."""

import abc
import contextlib

import onnx_ir as ir

from goboc.passes.fusion.editing import Editor
from goboc.passes.remove_unused import remove_unused
from goboc.passes.symbolic.facts import Facts, UnknownError, kind
from goboc.passes.symbolic.shapes import infer


class RewritePass(ir.passes.InPlacePass):
    """Tries `rewrite` at each node of the main graph whose kind is in `anchors`."""

    anchors: tuple[str, ...]
    trusting = True  # As `infer` takes it.

    @abc.abstractmethod
    def rewrite(self, node: ir.Node, facts: Facts, editor: Editor) -> None:
        """Raise `UnknownError` before any edit, or replace a value."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        graph, modified = model.graph, False
        if not (anchors := [node for node in graph if kind(node) in self.anchors]):
            return ir.passes.PassResult(model, modified)
        facts, editor = infer(graph, self.trusting), Editor(graph)
        for node in anchors:
            with contextlib.suppress(UnknownError):
                self.rewrite(node, facts, editor)
                modified = True
        if modified:
            graph.sort()
            remove_unused(model)
        return ir.passes.PassResult(model, modified)
