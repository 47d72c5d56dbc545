"""What the compiler knows about a weight: its matrix, its names, and the nodes that read it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import onnx_ir as ir

from goboc.passes.constants import Constant, stored_tensor

MIN_ELEMENTS = 4096  # Below this, a container's header and padding outweigh what it saves.
_META_KEY = "goboc.weight"


@dataclass(frozen=True, eq=False)
class Use:
    """An input of a MatMul, Gemm or Gather that is a constant matrix.

    Attributes:
        operand: which input it is.
        constant: that input, with any leading dimensions of one.
        transposed: whether it reads the transpose of the weight's matrix, as a tied weight may.
    """

    node: ir.Node
    operand: int
    constant: Constant
    transposed: bool = False

    @property
    def is_lookup(self) -> bool:
        return self.node.op_type == "Gather"

    @property
    def is_stored_turned(self) -> bool:
        """Whether the constant is [inputs, outputs], as for x·W, and not [outputs, inputs]."""
        flipped = self.node.attributes.get_int(("transA", "transB")[self.operand], 0)
        return not self.is_lookup and bool(flipped) != bool(self.operand)

    @property
    def stored_dtype(self) -> np.dtype:
        """Float16 if its values are, even when a Cast widens them; otherwise float32."""
        tensors = [stored_tensor(source) for source in self.constant.sources]
        stored = {tensor.dtype for tensor in tensors if tensor is not None}
        was_widened = stored == {ir.DataType.FLOAT16} and not self.constant.is_computed
        is_half = self.constant.dtype == ir.DataType.FLOAT16 or was_widened
        return np.dtype(np.float16 if is_half else np.float32)


@dataclass(eq=False)
class Weight:
    """One matrix, however many times the model stores and reads it.

    Attributes:
        name: unique in the model, and the name of its blob.
        aliases: the tensor names, node names and module paths that patterns match.
        shape: [outputs, inputs], or [entries, features] for an embedding table.
        dtype: float32 or float16.
        load: reads the matrix. The array may be a read-only or transposed view of the model's
            file, and holds memory only while it lives.
        uses: the float graph's nodes. After the rewrite, ask the blob for its uses instead.
    """

    name: str
    aliases: list[str]
    shape: tuple[int, int]
    dtype: np.dtype
    load: Callable[[], np.ndarray] = field(repr=False)
    uses: list[Use] = field(repr=False)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_embedding(self) -> bool:
        return any(use.is_lookup for use in self.uses)

    @property
    def is_multiplied(self) -> bool:
        return not all(use.is_lookup for use in self.uses)


@dataclass(frozen=True)
class FloatTensor:
    """A tensor that stays in floating point, and why."""

    name: str
    shape: tuple[int, ...]
    bytes: int
    reason: str
    aliases: tuple[str, ...] = field(default=(), repr=False)


def attach_weight(blob: ir.Value, weight: Weight) -> None:
    blob.meta[_META_KEY] = weight


def weight_of(blob: ir.Value) -> Weight:
    """The float weight behind a blob, for passes that follow the rewrite in the same run."""
    return blob.meta[_META_KEY]
