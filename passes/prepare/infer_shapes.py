"""Give values the types and shapes that ONNX can infer, without reading any weight."""

from collections.abc import Iterator

import onnx
import onnx_ir as ir

from goboc.passes.prepare.skeleton import Skeleton

# Marks a value's `meta` when the model did not declare its type, so that saving can drop it.
INFERRED = "goboc.inferred"


class InferShapesPass(ir.passes.InPlacePass):
    """Annotates the values that have no shape. What the model declares stays as it is.

    Results come back by name, so the names must be unique in the whole model.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        try:
            inferred = onnx.shape_inference.infer_shapes(Skeleton(model).proto)
        except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError):
            return ir.passes.PassResult(model, modified=False)  # Every pass works without shapes.
        types = {info.name: info.type for info in _value_infos(inferred.graph)}
        for node in model.graph.all_nodes():
            for value in node.outputs:
                if value.name in types and value.shape is None and not value.is_graph_output():
                    _annotate(value, types[value.name])
        return ir.passes.PassResult(model, modified=True)


def _value_infos(graph: onnx.GraphProto) -> Iterator[onnx.ValueInfoProto]:
    yield from graph.value_info
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.type == onnx.AttributeProto.GRAPH:
                yield from _value_infos(attribute.g)


def _annotate(value: ir.Value, inferred: onnx.TypeProto) -> None:
    tensor = inferred.tensor_type
    if not tensor.elem_type:
        return
    if value.type is None:
        value.meta[INFERRED] = True
        value.dtype = ir.DataType(tensor.elem_type)
    if tensor.HasField("shape"):
        value.shape = ir.Shape([_dimension(dimension) for dimension in tensor.shape.dim])


def _dimension(dimension: onnx.TensorShapeProto.Dimension) -> int | str | None:
    if dimension.HasField("dim_value"):
        return dimension.dim_value
    # A later inference would make up the same names for other sizes.
    return None if dimension.dim_param.startswith("unk__") else dimension.dim_param or None
