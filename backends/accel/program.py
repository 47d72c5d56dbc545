"""A lowered model: all that a machine and its host need to run it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

from goboc.backends.accel.isa import Instruction
from goboc.backends.accel.machine import Machine
from goboc.backends.dram import Image
from goboc.core.errors import FormatError
from goboc.core.records import Between, Items

MAX_COUNT = 2**40
Count = Annotated[int, Between(0, MAX_COUNT)]


@dataclass(frozen=True)
class Tensor:
    """A value of the model, at the shape that it was lowered for. `dtype` is NumPy's name."""

    name: str
    shape: Items[Count]
    dtype: str

    @property
    def tokens(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def columns(self) -> int:
        return self.shape[-1]


@dataclass(frozen=True)
class HostPart:
    """Operators that the host runs in one go, counted by type."""

    operators: Mapping[str, Count]
    inputs: Items[str]
    outputs: Items[str]


@dataclass(frozen=True)
class Layer:
    """A matmul that the machine runs. `x` and `y` are numbers of tensors."""

    name: str
    weight: str
    x: Count
    y: Count
    bits: Count
    outliers: Count


@dataclass(frozen=True)
class Graph:
    """A model cut into the host's parts and the machine's layers, which exchange `tensors`."""

    inputs: Items[Tensor]
    outputs: Items[str]
    tensors: Items[Tensor]
    layers: Items[Layer]
    host_parts: Items[HostPart]


@dataclass(frozen=True)
class Blocking:
    """The size of a layer's blocks.

    Attributes:
        words: the tokens in a block. The files and results keep the paper's name for them.
        order: the loops over blocks, outermost first, by their initials: "rcw" has words inside.
    """

    words: Count
    rows: Count
    columns: Count
    order: str


@dataclass(frozen=True, eq=False)
class Program:
    """An image and a trace for one machine.

    Attributes:
        blockings: one for each layer. They are for reports: the trace alone says what is done.
        spill_bytes: the DRAM that activations use, right after the image.
        model: the compiled model, which the outputs are checked against, as ONNX.
        host_models: each of the host's parts, as ONNX.
    """

    machine: Machine
    graph: Graph = field(repr=False)
    blockings: tuple[Blocking, ...] = field(repr=False)
    image: Image = field(repr=False)
    spill_bytes: int
    trace: tuple[Instruction, ...] = field(repr=False)
    model: bytes = field(repr=False)
    host_models: tuple[bytes, ...] = field(repr=False)


def damaged(cause: str) -> FormatError:
    return FormatError(f"the lowered folder is damaged: {cause}; run `goboc lower` again")
