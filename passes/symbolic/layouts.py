"""Follow where each logical axis of attention goes through Reshape and Transpose."""

from collections.abc import Mapping
from dataclasses import dataclass

import onnx_ir as ir

from goboc.passes.symbolic.dims import Dim, Shape, product
from goboc.passes.symbolic.facts import Facts, attribute, kind, operand, require

RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze")


@dataclass(frozen=True)
class Layout:
    """For each axis of a tensor, the logical axes that it merges, outermost first.

    A logical axis is a letter. Those of size one are left out, as their place means nothing.
    """

    axes: tuple[str, ...]
    sizes: Mapping[str, Dim]

    @classmethod
    def of(cls, axes: str, sizes: Mapping[str, Dim]) -> "Layout":
        """From words such as "B S HD"."""
        kept = ("".join(name for name in word if sizes[name] != 1) for word in axes.split())
        return cls(tuple(kept), sizes)

    def is_(self, axes: str) -> bool:
        return self.axes == Layout.of(axes, self.sizes).axes

    def matrices(self, rows: str, columns: str) -> tuple[str, ...]:
        """The leading axes, of a stack of matrices that must have these rows and columns."""
        require(self.axes[-2:] == Layout.of(f"{rows} {columns}", self.sizes).axes)
        return self.axes[:-2]

    def stacked(self, leading: tuple[str, ...], rows: str, columns: str) -> "Layout":
        return Layout(leading + Layout.of(f"{rows} {columns}", self.sizes).axes, self.sizes)

    def after(self, facts: Facts, node: ir.Node) -> "Layout":
        """That of the output of a Transpose, a reshape, a repeat or an op that moves nothing."""
        if kind(node) == "Transpose":
            perm = attribute(node, "perm", range(len(self.axes))[::-1])
            require(sorted(perm) == list(range(len(self.axes))))
            return Layout(tuple(self.axes[axis] for axis in perm), self.sizes)
        if kind(node) == "Expand":
            return self._repeated(facts.shape(node.outputs[0]))
        if kind(node) == "Tile":
            return self._tiled(facts.dims(operand(node, 1)))
        if kind(node) not in RESHAPES:
            return self
        rest, axes = "".join(self.axes), []
        for dim in facts.shape(node.outputs[0]):
            words = [rest[:count] for count in range(len(rest) + 1)]
            fitting = [word for word in words if product(self.sizes[name] for name in word) == dim]
            require(fitting)
            axes.append(fitting[0])
            rest = rest.removeprefix(fitting[0])
        require(not rest)
        return Layout(tuple(axes), self.sizes)

    def _tiled(self, repeats: list[Dim]) -> "Layout":
        """What has no batch may get a copy for each example."""
        axes = list(self.axes)
        for at in (at for at, count in enumerate(repeats) if count != 1):
            require(repeats[at] == self.sizes["B"] and "B" not in "".join(axes))
            axes[at] = f"B{axes[at]}"
        return Layout(tuple(axes), self.sizes)

    def _repeated(self, shape: Shape) -> "Layout":
        """A copy for each head of a group may come on an axis of its own, G."""
        require(len(shape) == len(self.axes))
        axes = list(self.axes)
        for at, dim in enumerate(shape):
            if dim != product(self.sizes[name] for name in axes[at]):
                require(not axes[at] and dim == self.sizes["G"] and "G" not in "".join(axes))
                axes[at] = "G"
        return Layout(tuple(axes), self.sizes)
