"""Rebuild an attention mask from its source in a few small nodes.

Exporters spread a [batch, tokens] input over [batch, 1, tokens, tokens] with up to fifty nodes of
index arithmetic. Reading those nodes as functions of position shows when each element of the mask
is a formula of one element of the input. The formula is then applied to the input itself, and
broadcasting does the rest. A value that cannot be read that way is its own source.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.passes.fusion.positions import AxisMap, gathered_axes, moved_axes, require_never_negative
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand, require

_FORMULA_OPS: dict[str, Any] = {
    "Add": np.add,
    "And": np.logical_and,
    "Cast": None,
    "Equal": np.equal,
    "Mul": np.multiply,
    "Not": np.logical_not,
    "Sub": np.subtract,
    "Where": np.where,
}
_MAX_DEPTH = 40


@dataclass(frozen=True)
class _Step:
    """An elementwise op. `to` is the type that a Cast gives."""

    op_type: str
    arguments: tuple["_Formula", ...]
    to: int | None = None


@dataclass(frozen=True)
class _Number:
    value: np.generic
    dtype: np.dtype


_Formula = ir.Value | _Step | _Number


@dataclass(frozen=True)
class Mask:
    """`formula` of `source`, broadcast. Without a source, it is the same everywhere.

    `axes` pairs each axis of the source with the one where it lies in the mask. Axes count from
    the end, as broadcasting does, and those of size one are left out.
    """

    formula: _Formula
    source: ir.Value | None = None
    rank: int = 0
    axes: tuple[tuple[int, int], ...] = ()

    def moved(self, moves: AxisMap) -> "Mask":
        require(all(place in moves for _, place in self.axes))
        axes = tuple((axis, moves[place]) for axis, place in self.axes)
        return Mask(self.formula, self.source, self.rank, axes)

    def at(self, values: np.ndarray) -> np.ndarray:
        """The formula, for each of these values of the source."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_evaluate(self.formula, values), values.shape)

    def numbers(self) -> list[np.generic]:
        """The constants in the formula."""
        return _numbers(self.formula)

    def new_axes(self) -> list[int] | None:
        """What Unsqueeze must add to the source, or None if that cannot put its axes in place."""
        places = [place for _, place in self.axes]
        if all(axis == place for axis, place in self.axes):
            return [] if self.rank <= 4 else None
        if places != sorted(places) or min(places) < -4:
            return None
        # The source may have axes of size one, but only in front.
        if [axis for axis, _ in self.axes] != list(range(-len(places), 0)):
            return None
        rank = self.rank - len(places) - min(places)
        added = [axis + rank for axis in range(min(places), 0) if axis not in places]
        return added if rank <= 4 else None


def _evaluate(formula: _Formula, source: np.ndarray) -> np.ndarray:
    if isinstance(formula, ir.Value):
        return source
    if isinstance(formula, _Number):
        return np.asarray(formula.value)
    arguments = [_evaluate(argument, source) for argument in formula.arguments]
    if formula.to is not None:
        return arguments[0].astype(ir.DataType(formula.to).numpy())
    return np.asarray(_FORMULA_OPS[formula.op_type](*arguments))


def _numbers(formula: _Formula) -> list[np.generic]:
    if isinstance(formula, _Step):
        return [number for argument in formula.arguments for number in _numbers(argument)]
    return [formula.value] if isinstance(formula, _Number) else []


def read_mask(facts: Facts, value: ir.Value) -> Mask:
    return _Reader(facts).read(value, _MAX_DEPTH)


def describe_mask(facts: Facts, value: ir.Value) -> Mask:
    """As `read_mask` gives it, if `MaskWriter` can write that."""
    mask = read_mask(facts, value)
    return mask if mask.new_axes() is not None else _itself(facts, value)


def describe_fill(facts: Facts, condition: ir.Value, fill: np.float32) -> Mask:
    """The mask that is `fill` where `condition` holds, and 0 elsewhere."""
    return _apply("Where", [describe_mask(facts, condition), _same(fill), _same(np.float32(0))])


def _same(number: np.generic) -> Mask:
    return Mask(_Number(number, number.dtype))


def _itself(facts: Facts, value: ir.Value) -> Mask:
    shape = facts.shape(value)
    axes = tuple((axis, axis) for axis in range(-len(shape), 0) if shape[axis] != 1)
    return Mask(value, value, len(shape), axes)


def _apply(op_type: str, arguments: list[Mask], to: int | None = None) -> Mask:
    first, formulas = arguments[0].formula, [argument.formula for argument in arguments]
    if op_type == "Cast" and isinstance(first, _Step) and first.to == to:
        return arguments[0]
    if op_type == "Cast" and isinstance(first, _Number) and to == ir.DataType.BOOL:
        return _same(np.bool_(first.value))
    if op_type == "Where" and isinstance(first, _Number):
        return arguments[1 if first.value else 2]
    if op_type == "And" and _same(np.True_) in arguments:
        return arguments[1 - arguments.index(_same(np.True_))]
    placed = {(each.source, each.rank, each.axes) for each in arguments if each.source is not None}
    require(len(placed) <= 1)
    return Mask(_Step(op_type, tuple(formulas), to), *next(iter(placed), (None, 0, ())))


class _Reader:
    def __init__(self, facts: Facts) -> None:
        self.facts = facts
        self._read: dict[ir.Value, Mask] = {}

    def read(self, value: ir.Value, depth: int) -> Mask:
        if value not in self._read:
            try:
                self._read[value] = self._look_through(value, depth - 1)
            except UnknownError:
                self._read[value] = _itself(self.facts, value)
        return self._read[value]

    def _look_through(self, value: ir.Value, depth: int) -> Mask:
        facts, node = self.facts, value.producer()
        if value in facts.contents:
            require(facts.constant(value).size == 1)
            return _same(facts.constant(value).ravel()[0])
        if node is None or depth == 0:
            raise UnknownError
        if kind(node) in _FORMULA_OPS:
            arguments = [self.read(operand(node, at), depth) for at in range(len(node.inputs))]
            require(set(node.attributes) <= {"to", "saturate", "round_mode"})
            return _apply(node.op_type, arguments, attribute(node, "to"))
        if kind(node) == "GreaterOrEqual":
            require(facts.scalar(operand(node, 1)) == 0)
            require_never_negative(facts, operand(node, 0))
            return _same(np.True_)
        if kind(node) in ("Gather", "GatherND"):
            table, moves = gathered_axes(facts, node)
        else:
            table, moves = moved_axes(facts, value)
        return self.read(table, depth).moved(moves)


class MaskWriter:
    """Writes the nodes of each distinct mask once."""

    def __init__(self) -> None:
        self._built: dict[object, ir.Value] = {}

    def total(self, build: Builder, masks: Iterable[Mask]) -> ir.Value:
        """The sum of `masks`."""
        total: _Formula = _Number(np.float32(0), np.dtype(np.float32))
        for number, mask in enumerate(masks):
            if mask not in self._built:
                value, axes = self._formula(build, mask.formula), mask.new_axes()
                self._built[mask] = build.with_axes("Unsqueeze", value, axes) if axes else value
            total = _Step("Add", (total, self._built[mask])) if number else self._built[mask]
        return self._formula(build, total)

    def _formula(self, build: Builder, formula: _Formula) -> ir.Value:
        if isinstance(formula, ir.Value):
            return formula
        if isinstance(formula, _Number):
            return build.constant(np.asarray(formula.value))
        if formula not in self._built:
            arguments = [self._formula(build, argument) for argument in formula.arguments]
            attributes: dict[str, Any] = {} if formula.to is None else {"to": formula.to}
            self._built[formula] = build.op(formula.op_type, *arguments, **attributes)
        return self._built[formula]
