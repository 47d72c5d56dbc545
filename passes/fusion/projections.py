"""Follow Q, K or V from the matmul of attention back to the linear layer that makes it."""

import contextlib
from dataclasses import dataclass, replace

import onnx_ir as ir

from goboc.passes.fusion.norms import Norm, norm
from goboc.passes.fusion.patterns import (
    CUTS,
    FLOAT_WEIGHT,
    GOBO_MATMUL,
    Cut,
    Linear,
    cut,
    linear_part,
    scaled,
)
from goboc.passes.fusion.rotary import ROTARY_ENDS, Rotation, rotation
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand, require
from goboc.passes.symbolic.layouts import RESHAPES, Layout

_Step = ir.Node | Cut | Norm | Rotation
_MAX_STEPS = 32
_PACKED = 3  # The size of the axis P, along which Q, K and V lie before a cut takes one.


def only_moves(node: ir.Node) -> bool:
    """Whether the node's output holds its float32 input's numbers, in some order."""
    if kind(node) == "Cast":
        return attribute(node, "to") == ir.DataType.FLOAT
    return kind(node) in (*RESHAPES, "Transpose", "Identity")


@dataclass(frozen=True)
class Projection:
    """Some `outputs` of a linear layer, then `steps` in order, and a factor after any norm.

    `norm` is among the steps.
    """

    layer: Linear
    outputs: range
    steps: tuple[_Step, ...]
    scale: float
    norm: Norm | None

    @classmethod
    def of(cls, facts: Facts, value: ir.Value) -> "Projection":
        steps: list[_Step] = []
        scale, found = 1.0, None
        for _ in range(_MAX_STEPS):
            try:
                layer, outputs = linear_part(facts, value)
                break
            except UnknownError as error:
                if str(error) == FLOAT_WEIGHT or kind(value.producer()) == GOBO_MATMUL:
                    raise
            try:
                value, factor = scaled(facts, value)
            except UnknownError:
                value, step = _step_before(facts, value)
                steps.insert(0, step)
                # The op normalizes first, and then turns, once each.
                require(found is None or not isinstance(step, Norm | Rotation))
                found = step if isinstance(step, Norm) else found
            else:
                require(found is None)
                scale *= factor
        else:
            raise UnknownError
        for part in (step for step in steps if isinstance(step, Cut)):
            require(len(outputs) == layer.rows and part.places.step == 1)
            require(len(part.places) * _PACKED == part.size and layer.rows % _PACKED == 0)
            number, rest = divmod(part.places.start, len(part.places))
            require(rest == 0)
            outputs = range(number * layer.rows // _PACKED, (number + 1) * layer.rows // _PACKED)
        return cls(layer, outputs, tuple(steps), scale, found)

    def placed(self, facts: Facts, axes: str, like: Layout) -> tuple[Layout, Rotation | None]:
        """The layout after the steps, if it starts as `axes`, and the rotation among them."""
        if any(isinstance(step, Cut) for step in self.steps):
            axes = axes.replace("H", "PH")
        layout, turn = Layout.of(axes, {**like.sizes, "P": _PACKED}), None
        for step in self.steps:
            if isinstance(step, ir.Node):
                layout = layout.after(facts, step)
            elif isinstance(step, Cut):
                words = list(layout.axes)
                require(words[step.axis].startswith("P"))
                words[step.axis : step.axis + 1] = [words[step.axis][1:]] * step.keeps_axis
                layout = replace(layout, axes=tuple(words))
            elif isinstance(step, Norm):
                require(layout.axes[-1] == "D", "Q or K is normalized over more than a head")
                require(step.width == layout.sizes["D"])
            else:
                require(layout.axes[-1] == "D" and turn is None)
                turn = step.placed(facts, layout)
        return layout, turn


def _step_before(facts: Facts, value: ir.Value) -> tuple[ir.Value, _Step]:
    if (node := value.producer()) is None:
        raise UnknownError
    with contextlib.suppress(UnknownError):
        return (found := norm(facts, value)).x, found
    if kind(node) in ROTARY_ENDS:
        with contextlib.suppress(UnknownError):
            return (turn := rotation(facts, value)).x, turn
    if only_moves(node) or kind(node) in ("Expand", "Tile"):
        return operand(node, 0), node
    if kind(node) in CUTS:
        return (part := cut(facts, value)).source, part
    is_cached = kind(node) == "Concat" and any(x and not x.producer() for x in node.inputs)
    raise UnknownError(
        "its keys come from a cache"
        if is_cached
        else f"Q, K or V passes through an op of a kind or form that does not fuse: {node.op_type}"
    )
