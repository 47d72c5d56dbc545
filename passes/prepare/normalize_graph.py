"""Settle what old or careless exporters leave loose: the order of nodes, and the IR version."""

import onnx_ir as ir

from goboc.core.errors import ModelError

# Before this version every initializer had to be listed as an input, and none could be fed.
_INPUTS_MEAN_DEFAULTS = 4


class NormalizeGraphPass(ir.passes.InPlacePass):
    def call(self, model: ir.Model) -> ir.passes.PassResult:
        if model.ir_version < _INPUTS_MEAN_DEFAULTS:
            for graph in model.graphs():
                for value in [value for value in graph.inputs if value.is_initializer()]:
                    graph.inputs.remove(value)
            model.ir_version = _INPUTS_MEAN_DEFAULTS
        for graph in model.graphs():
            graph.name = graph.name or "graph"
        try:
            model.graph.sort()
        except ValueError as error:
            raise ModelError("the model's nodes form a cycle; export it again") from error
        return ir.passes.PassResult(model, modified=True)
