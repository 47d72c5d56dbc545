"""The bytes of the buffer and of DRAM, and the panels that activations lie in."""

import numpy as np

from goboc.backends.accel.program import Program
from goboc.core.quant.tensor import SUBMATRIX


class Fault(Exception):
    """An instruction that the machine cannot carry out."""


class Memories:
    """DRAM is the image, which is never written, and then the activations that spill."""

    def __init__(self, program: Program) -> None:
        self.buffer = np.zeros(program.machine.buffer.bytes, np.uint8)
        self._image = program.image
        self._spilled = np.zeros(program.spill_bytes, np.uint8)

    def in_buffer(self, address: int, size: int) -> np.ndarray:
        if not 0 < size <= self.buffer.size - address:
            raise Fault(f"{size:,} bytes at {address:#x} do not lie in the buffer")
        return self.buffer[address : address + size]

    def in_dram(self, address: int, size: int, *, writing: bool = False) -> np.ndarray:
        """Empty for the weights of an image that was only planned."""
        if not writing and 0 < size <= self._image.size - address:
            return self._image.data[address : address + size]
        offset = address - self._image.size
        if offset < 0 or not 0 < size <= self._spilled.size - offset:
            part = "the writable part of DRAM" if writing else "DRAM"
            raise Fault(f"{size:,} bytes at {address:#x} do not lie in {part}")
        return self._spilled[offset : offset + size]


def to_panels(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """[tokens, columns] as [panels, tokens, 16], padded with zeros."""
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % SUBMATRIX)))
    with np.errstate(over="ignore"):
        return padded.reshape(len(matrix), -1, SUBMATRIX).swapaxes(0, 1).astype(dtype, order="C")


def from_panels(panels: np.ndarray) -> np.ndarray:
    """[tokens, columns], with the padding."""
    return panels.swapaxes(0, 1).reshape(panels.shape[1], len(panels) * SUBMATRIX)


def panels_at(
    data: np.ndarray, address: int, stride: int, panels: int, tokens: int, dtype: np.dtype
) -> np.ndarray:
    """A view of the panels that lie `stride` bytes apart in `data`."""
    strides = stride, SUBMATRIX * dtype.itemsize, dtype.itemsize
    return np.ndarray((panels, tokens, SUBMATRIX), dtype, data, address, strides)
