"""The host: it runs its parts of the model, and hands tensors to the machine and back."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from goboc.backends.accel import isa, runtime
from goboc.backends.accel.program import Program, Tensor
from goboc.backends.accel.simulator.memories import Fault, from_panels, to_panels
from goboc.core.errors import DataError, ModelError
from goboc.core.quant.tensor import SUBMATRIX


class Host:
    def __init__(self, program: Program, feeds: Mapping[str, np.ndarray]) -> None:
        self._program = program
        self._graph = graph = program.graph
        self._dtype = program.machine.dtype
        empty = {t.name: np.zeros(t.shape, t.dtype) for t in graph.tensors if not t.tokens}
        self._values: dict[str, Any] = {**empty, **feeds}
        self._arriving: dict[Tensor, np.ndarray] = {}
        self._readers_left: dict[str, int] = defaultdict(int, dict.fromkeys(graph.outputs, 1))
        for instruction in program.trace:
            for name in self._reads(instruction):
                self._readers_left[name] += 1

    def run(self, instruction: isa.Host) -> None:
        part = self._graph.host_parts[instruction.part]
        feeds = {name: self._take(name) for name in part.inputs}
        try:
            opened = runtime.open_session(self._program.host_models[instruction.part])
        except ModelError as error:
            raise Fault(str(error)) from error
        try:
            self._values |= runtime.run(opened, feeds)
        except DataError as error:
            raise DataError(f"the model cannot run on these inputs: {error}; check them") from error

    def write(self, instruction: isa.Write, memory: np.ndarray) -> None:
        tensor = self._graph.tensors[instruction.tensor]
        value = self._take(tensor.name)
        if np.shape(value) != tensor.shape:
            raise DataError(
                f"these inputs give {tensor.name!r} the shape {list(np.shape(value))}, but the "
                f"trace is for {list(tensor.shape)}; a trace cannot follow shapes that vary"
            )
        panels = to_panels(value.reshape(tensor.tokens, tensor.columns), self._dtype)
        memory[:] = panels.ravel().view(np.uint8)[instruction.offset :][: instruction.size]

    def read(self, instruction: isa.Read, memory: np.ndarray) -> None:
        tensor = self._graph.tensors[instruction.tensor]
        if tensor not in self._arriving:
            size = isa.panel_bytes(tensor.tokens, tensor.columns, self._dtype.itemsize)
            self._arriving[tensor] = np.zeros(size, np.uint8)
        self._arriving[tensor][instruction.offset :][: instruction.size] = memory

    def outputs(self) -> dict[str, Any]:
        return {name: self._take(name) for name in self._graph.outputs}

    def _reads(self, instruction: isa.Instruction) -> tuple[str, ...]:
        if isinstance(instruction, isa.Host):
            return self._graph.host_parts[instruction.part].inputs
        if isinstance(instruction, isa.Write):
            return (self._graph.tensors[instruction.tensor].name,)
        return ()

    def _take(self, name: str) -> Any:
        """A value, which the host forgets once its last reader has it."""
        self._unpack_arrivals()
        if name not in self._values:
            raise Fault(f"the host needs {name!r}, which nothing has given it")
        self._readers_left[name] -= 1
        return self._values[name] if self._readers_left[name] else self._values.pop(name)

    def _unpack_arrivals(self) -> None:
        while self._arriving:
            tensor, data = self._arriving.popitem()
            matrix = from_panels(data.view(self._dtype).reshape(-1, tensor.tokens, SUBMATRIX))
            with np.errstate(over="ignore"):
                value = matrix[:, : tensor.columns].astype(tensor.dtype, order="C")
            self._values[tensor.name] = value.reshape(tensor.shape)
