"""Answer the nodes that ask only for a weight's shape or type, so they do not keep it float."""

import math

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.graphs import is_standard, optional_input
from goboc.passes.constants import trace_constant
from goboc.passes.weights.weight import MIN_ELEMENTS


class FoldWeightQueriesPass(ir.passes.InPlacePass):
    """Shape and Size become constants, and CastLike becomes Cast.

    A weight's shape and type are fixed, even where its values could be fed as an input.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        build, modified = Builder(model), False
        for node in list(model.graph.all_nodes()):
            if not is_standard(node, "Shape", "Size", "CastLike"):
                continue
            build.before(node)
            answer = _cast(build, node) if node.op_type == "CastLike" else _measure(build, node)
            if answer is not None:
                build.replace([answer])
                modified = True
        return ir.passes.PassResult(model, modified=modified)


def _weight_shape(value: ir.Value | None) -> tuple[int, ...] | None:
    constant = trace_constant(value)
    return constant.shape if constant and math.prod(constant.shape) >= MIN_ELEMENTS else None


def _measure(build: Builder, node: ir.Node) -> ir.Value | None:
    shape = _weight_shape(optional_input(node, 0))
    if shape is None:
        return None
    start, end = node.attributes.get_int("start"), node.attributes.get_int("end")
    answer = math.prod(shape) if node.op_type == "Size" else shape[start:end]
    return build.op("Constant", value=ir.Tensor(np.array(answer, np.int64)))


def _cast(build: Builder, node: ir.Node) -> ir.Value | None:
    x, like = optional_input(node, 0), optional_input(node, 1)
    if x is None or like is None or like.dtype is None or "saturate" in node.attributes:
        return None
    if not (_weight_shape(x) or _weight_shape(like)):
        return None
    return build.op("Cast", x, to=int(like.dtype))
