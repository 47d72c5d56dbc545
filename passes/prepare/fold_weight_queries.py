"""Answer the nodes that ask only for a weight's shape or type, so they do not keep it float."""

import math

import numpy as np
import onnx_ir as ir

from goboc.passes.builder import Builder, is_standard, optional_input
from goboc.passes.constants import trace_constant
from goboc.passes.weights.weight import MIN_ELEMENTS


class FoldWeightQueriesPass(ir.passes.InPlacePass):
    """Shape and Size become constants, and CastLike becomes Cast."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        modified = False
        for node in list(model.graph.all_nodes()):
            if not is_standard(node, "Shape", "Size", "CastLike"):
                continue
            build = Builder(model, node)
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
    if node.op_type == "Size":
        return build.constant(np.array(math.prod(shape), np.int64))
    start, end = node.attributes.get_int("start"), node.attributes.get_int("end")
    return build.constant(list(shape[start:end]))


def _cast(build: Builder, node: ir.Node) -> ir.Value | None:
    x, like = optional_input(node, 0), optional_input(node, 1)
    if x is None or like is None or like.dtype is None or "saturate" in node.attributes:
        return None
    if not (_weight_shape(x) or _weight_shape(like)):
        return None
    return build.op("Cast", x, to=int(like.dtype))
