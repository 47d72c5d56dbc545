"""A model without its weights' data, for the ONNX tools that take and copy a whole message."""

import os

import onnx
import onnx_ir as ir

from goboc.core.io.stored_tensors import map_tensors

_MAX_INLINE_BYTES = 1024  # Shape inference reads the small tensors.
_IN_MEMORY = "#"  # ONNX's checker looks for no file at a location that starts with this.


class Skeleton:
    """`proto` is the model, with each large tensor as external data that exists nowhere."""

    def __init__(self, model: ir.Model) -> None:
        self._tensors: list[ir.TensorProtocol] = []
        map_tensors(model, self._placeholder)
        try:
            self.proto = ir.to_proto(model)
        finally:
            map_tensors(model, self._original)

    def restore(self, proto: onnx.ModelProto) -> ir.Model:
        """The model that a tool made of the skeleton, with the tensors put back."""
        model = ir.from_proto(proto)
        map_tensors(model, self._original)
        return model

    def _placeholder(self, tensor: ir.TensorProtocol) -> ir.TensorProtocol:
        if tensor.dtype == ir.DataType.STRING or tensor.nbytes <= _MAX_INLINE_BYTES:
            return tensor
        self._tensors.append(tensor)
        number, name = f"{_IN_MEMORY}{len(self._tensors) - 1}", tensor.name or ""
        shape = ir.Shape(tensor.shape.numpy())
        return ir.ExternalTensor(number, None, None, tensor.dtype, shape=shape, name=name)

    def _original(self, tensor: ir.TensorProtocol) -> ir.TensorProtocol:
        if not isinstance(tensor, ir.ExternalTensor):
            return tensor
        return self._tensors[int(os.fspath(tensor.location).removeprefix(_IN_MEMORY))]
