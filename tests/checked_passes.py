"""Run ONNX's checker after every pass of goboc's, in whichever test calls one.

Many exports that run well fail the checker, so a pass need only leave a model as valid as it was.
The weights' data is left out, and a graph that a pass did not change is not checked again.
"""

import onnx
import onnx_ir as ir
import pytest

from goboc.passes.prepare.skeleton import Skeleton

INVALID, WELL_FORMED, WELL_TYPED = range(3)
_KEY = "tests.checked"


def checked(call):
    """Wraps `PassBase.__call__`."""

    def run(self, given):
        model = given.model if isinstance(given, ir.passes.PassResult) else given
        if type(self).__module__.startswith("onnx_ir"):
            return call(self, given)
        # Kept from the last pass, so that a step between two passes is held to it as well.
        level, outline = model.meta.get(_KEY) or (_validity(model)[0], _outline(model))
        result = call(self, given)
        after = _outline(result.model)
        if result.modified or after != outline:
            reached, complaint = _validity(result.model)
            if reached < level:  # Not an Exception, which the compiler could blame on the model.
                pytest.fail(f"the graph is invalid after {type(self).__name__}: {complaint}")
            level = reached
        result.model.meta[_KEY] = level, after
        return result

    return run


def _outline(model):
    """Changes with the graph's wiring, whatever a pass says of itself."""
    nodes = ((node, node.op_type, node.inputs) for node in model.graph.all_nodes())
    return hash((*nodes, *model.graph.initializers, *model.graph.outputs))


def _validity(model):
    level = INVALID
    try:
        onnx.checker.check_model(proto := Skeleton(model).proto)
        level = WELL_FORMED
        onnx.shape_inference.infer_shapes(
            _without_gobo_ops(proto), check_type=True, strict_mode=True
        )
    except Exception as error:
        return level, error
    return WELL_TYPED, None


def _without_gobo_ops(proto):
    """Their results become inputs, since inference reports nothing after an op that it lacks."""
    graph = proto.graph
    declared = {info.name: info for info in (*graph.value_info, *graph.output)}
    for at, node in reversed(list(enumerate(graph.node))):
        if node.domain == "ai.gobo" and all(name in declared for name in node.output):
            graph.input.extend(declared[name] for name in node.output)
            del graph.node[at]
    return proto
