"""GoboMatMul and GoboGather in NumPy, with the float weight or any candidate in its place."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import DataError
from goboc.core.graphs import optional_input, required_input
from goboc.core.quant import container
from goboc.core.quant.tensor import QuantizedTensor
from goboc.passes.constants import stored_tensor
from goboc.passes.weights.weight import weight_of

MAX_INPUTS = 16_384  # A layer's Hessian has the square of this many floats: 1 GiB.
# A matrix that is also read another way must stay close to the float one in every direction.
TIED_DAMPING = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A weight's container, and the bias that goes with it if that is not the model's own."""

    blob: np.ndarray
    bias: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Layer:
    """`matrix` is float32, and [outputs, inputs] or [entries, features] as this node reads it."""

    node: ir.Node
    matrix: np.ndarray
    bias: np.ndarray | None

    @classmethod
    def original(cls, node: ir.Node) -> "Layer":
        """With the weight as it was before this run of the compiler."""
        blob = blob_of(node)
        try:
            return cls.of(node, weight_of(blob).load())
        except KeyError:
            return cls.fitted(node, Fit(array_of(blob)))

    @classmethod
    def fitted(cls, node: ir.Node, fit: Fit) -> "Layer":
        return cls.of(node, container.decode(fit.blob).dequantize(), fit.bias)

    @classmethod
    def of(cls, node: ir.Node, stored: np.ndarray, bias: np.ndarray | None = None) -> "Layer":
        matrix = stored.astype(np.float32, copy=False)
        if bias is None and (own := optional_input(node, 2)) is not None:
            bias = array_of(own)
        return cls(node, matrix.T if ops.is_transposed(node) else matrix, bias)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._look_up(x) if is_lookup(self.node) else self._multiply(x)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        outputs, inputs = self.matrix.shape
        if x.shape[-1:] != (inputs,):
            raise _misfit(self.node, f"takes vectors of {inputs}, not the shape {list(x.shape)}")
        y = x.reshape(-1, inputs).astype(np.float32, copy=False) @ self.matrix.T
        if self.bias is not None:
            y += self.bias
        return y.reshape(*x.shape[:-1], outputs).astype(x.dtype, copy=False)

    def _look_up(self, indexes: np.ndarray) -> np.ndarray:
        entries = len(self.matrix)
        if (stray := indexes[(indexes < -entries) | (indexes >= entries)]).size:
            raise _misfit(self.node, f"has {entries:,} entries, and they ask for {stray[0]:,}")
        rows = self.matrix[indexes]
        return np.ascontiguousarray(
            np.moveaxis(rows, -1, 0) if ops.is_transposed(self.node) else rows
        )


def is_lookup(node: ir.Node) -> bool:
    return node.op_type == ops.GATHER


def blob_of(node: ir.Node) -> ir.Value:
    return required_input(node, 0 if is_lookup(node) else 1)


def operand_of(node: ir.Node) -> ir.Value:
    """The rows that a matmul multiplies, or the indexes of a lookup."""
    return required_input(node, 1 if is_lookup(node) else 0)


def owns_bias(node: ir.Node) -> bool:
    bias = optional_input(node, 2)
    return bias is not None and len(bias.uses()) == 1 and not bias.is_graph_output()


def encode(layer: Layer, tensor: QuantizedTensor) -> np.ndarray | None:
    """The blob of `layer`, from [inputs, outputs] or [entries, features]. None unless finite."""
    original = layer.matrix if is_lookup(layer.node) else layer.matrix.T
    change, energy = 0.0, 0.0
    for rows, rounded in tensor.strips():
        exact = original[rows].astype(np.float32)
        change += float(np.square(rounded - exact).sum(dtype=np.float64))
        energy += float(np.square(exact).sum(dtype=np.float64))
    if not (math.isfinite(change) and np.isfinite(tensor.centroids).all()):
        return None
    tensor = replace(tensor, error=math.sqrt(change / (energy or 1)))
    as_stored = is_lookup(layer.node) != ops.is_transposed(layer.node)
    return container.encode(tensor if as_stored else tensor.transposed())


def array_of(value: ir.Value) -> np.ndarray:
    tensor = stored_tensor(value)
    assert tensor is not None
    return tensor.numpy()


def readers(model: ir.Model) -> dict[str, list[ir.Node]]:
    """The nodes that read each blob, by its name, in the order of first use."""
    found = defaultdict(list)
    for node in model.graph.all_nodes():
        if ops.blob_inputs(node):
            found[str(blob_of(node).name)].append(node)
    return dict(found)


def stored_fits(model: ir.Model) -> dict[str, Fit]:
    """What a model without fused ops holds."""
    fits = {}
    for name, (node, *others) in readers(model).items():
        bias = None if others else optional_input(node, 2)
        tensor = None if bias is None else stored_tensor(bias)
        fits[name] = Fit(array_of(blob_of(node)), None if tensor is None else tensor.numpy())
    return fits


def apply_fits(model: ir.Model, fits: Mapping[str, Fit]) -> None:
    nodes = readers(model)
    for name, fit in fits.items():
        _store(blob_of(nodes[name][0]), fit.blob)
        if fit.bias is not None:
            _store(required_input(nodes[name][0], 2), fit.bias)


def _store(value: ir.Value, array: np.ndarray) -> None:
    value.const_value = ir.Tensor(array, name=value.name)
    value.shape = ir.Shape(array.shape)


def _misfit(node: ir.Node, cause: str) -> DataError:
    return DataError(
        f"the model does not run on the examples: {blob_of(node).name} {cause}; "
        "check that they, and any tokenizer, are meant for it"
    )
