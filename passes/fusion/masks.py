"""Rebuild an attention mask from its source in a few small nodes.

Exporters spread a [batch, tokens] input over [batch, 1, tokens, tokens] with up to fifty nodes of
index arithmetic. Reading those nodes as functions of position shows when each element of the mask
is a formula of one element of the input. The formula is then applied to the input itself, and
broadcasting does the rest. A value that cannot be read that way is its own source.

A causal mask or a sliding window also depends on the distance from the query to the key. That
part leaves the formula, and becomes attention's `Window`.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.passes.fusion.distances import COMPARISONS, Band, Plane, compared, triangle
from goboc.passes.fusion.positions import AxisMap, gathered_axes, moved_axes, require_never_negative
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand, require

_FORMULA_OPS: dict[str, Any] = {
    "Add": np.add,
    "And": np.logical_and,
    "Cast": None,
    "Equal": np.equal,
    "Mul": np.multiply,
    "Not": np.logical_not,
    "Or": np.logical_or,
    "Sub": np.subtract,
    "Where": np.where,
}
_MAX_DEPTH = 40
_SHUT_OUT = -9000  # The kernel skips the keys beyond a window only if their mask is under this.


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


_Formula = ir.Value | _Step | _Number | Band


@dataclass(frozen=True)
class Window:
    """A query sees so many keys before and after itself, or all if -1. Others get `fill`."""

    before: int
    after: int
    fill: float


@dataclass(frozen=True)
class Mask:
    """`formula` of `source`, broadcast. Without a source, it is the same everywhere.

    `axes` pairs each axis of the source with the one where it lies in the mask. Axes count from
    the end, as broadcasting does, and those of size one are left out. Bands lie in `plane`.
    """

    formula: _Formula
    source: ir.Value | None = None
    rank: int = 0
    axes: tuple[tuple[int, int], ...] = ()
    plane: Plane | None = None

    def moved(self, moves: AxisMap) -> "Mask":
        require(all(place in moves for _, place in self.axes))
        axes = tuple((axis, moves[place]) for axis, place in self.axes)
        return Mask(
            self.formula, self.source, self.rank, axes, self.plane and self.plane.moved(moves)
        )

    def at(self, values: np.ndarray, distance: int = 0) -> np.ndarray:
        """The formula, for each of these values of the source."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_evaluate(self.formula, values, distance), values.shape)

    def cast(self, to: ir.DataType) -> "Mask":
        return _apply("Cast", [self], int(to))

    def probes(self) -> np.ndarray:
        """Values of the source, from 0 on, that tell formulas apart.

        A formula is a polynomial of low degree, except where it compares with one of its constants.
        """
        if self.source is None:
            return np.zeros(1)
        if self.source.dtype is None:
            raise UnknownError
        numbers = [float(x.value) for x in _leaves(self.formula) if isinstance(x, _Number)]
        numbers = [0, 1, 2, 3, 7, -1, 0.5, 1.5, *(x for x in numbers if abs(x) < 2**24)]
        with np.errstate(all="ignore"):
            return np.array(numbers).astype(self.source.dtype.numpy())

    def windowed(self) -> tuple["Mask", Window]:
        """The mask within a window around the query, outside which it is one low number."""
        bands = [leaf for leaf in _leaves(self.formula) if isinstance(leaf, Band)]
        edges = {edge for band in bands for edge in band.edges()}
        # The formula changes only at an edge, so these distances stand for all.
        distances = sorted({0, *(edge + step for edge in edges for step in (-1, 0, 1))})
        probes = self.probes()
        rows = {distance: self.at(probes, distance) for distance in distances}
        inside = [at for at in distances if np.array_equal(rows[at], rows[0], equal_nan=True)]
        require(inside == [at for at in distances if inside[0] <= at <= inside[-1]])
        fills = {float(fill) for at in distances if at not in inside for fill in rows[at]}
        require(len(fills) == 1 and (fill := fills.pop()) < _SHUT_OUT)
        before = -inside[0] if inside[0] > distances[0] else -1
        after = inside[-1] if inside[-1] < distances[-1] else -1
        within = replace(self, formula=_at_query(self.formula), plane=None)
        require(within.new_axes() is not None)
        return within, Window(before, after, fill)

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


def _evaluate(formula: _Formula, source: np.ndarray, distance: int) -> np.ndarray:
    if isinstance(formula, Band):
        return np.asarray(formula.holds(distance))
    if isinstance(formula, ir.Value):
        return source
    if isinstance(formula, _Number):
        return np.asarray(formula.value)
    arguments = [_evaluate(argument, source, distance) for argument in formula.arguments]
    if formula.to is not None:
        return arguments[0].astype(ir.DataType(formula.to).numpy())
    return np.asarray(_FORMULA_OPS[formula.op_type](*arguments))


def _leaves(formula: _Formula) -> list[_Formula]:
    if isinstance(formula, _Step):
        return [leaf for argument in formula.arguments for leaf in _leaves(argument)]
    return [formula]


def _at_query(formula: _Formula) -> _Formula:
    """At a distance of zero."""
    if isinstance(formula, Band):
        return _same(np.bool_(formula.holds(0))).formula
    if not isinstance(formula, _Step):
        return formula
    arguments = [Mask(_at_query(argument)) for argument in formula.arguments]
    return _apply(formula.op_type, arguments, formula.to).formula


def read_mask(facts: Facts, value: ir.Value, bands: bool = False) -> Mask:
    """With `bands`, it may also depend on distances."""
    return _Reader(facts, bands).read(value, _MAX_DEPTH)


def describe_mask(facts: Facts, value: ir.Value) -> Mask:
    """As `read_mask` gives it, if `MaskWriter` can write that."""
    mask = read_mask(facts, value)
    return mask if mask.new_axes() is not None else _itself(facts, value)


def filled(condition: Mask, fill: float, where: bool = True) -> Mask:
    """The mask that is `fill` where `condition` is as given, and 0 elsewhere."""
    branches = [_same(np.float32(fill)), _same(np.float32(0))]
    return _apply("Where", [condition, *branches[:: 1 if where else -1]])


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
    if op_type == "Not" and isinstance(first, _Number):
        return _same(np.bool_(not first.value))
    if op_type == "Where" and isinstance(first, _Number):
        return arguments[1 if first.value else 2]
    if op_type == "And" and _same(np.True_) in arguments:
        return arguments[1 - arguments.index(_same(np.True_))]
    placed = {(each.source, each.rank, each.axes) for each in arguments if each.source is not None}
    planes = {each.plane for each in arguments if each.plane}
    require(len(placed) <= 1 and len(planes) <= 1)
    source, rank, axes = next(iter(placed), (None, 0, ()))
    return Mask(_Step(op_type, tuple(formulas), to), source, rank, axes, next(iter(planes), None))


class _Reader:
    def __init__(self, facts: Facts, bands: bool) -> None:
        self.facts, self._bands = facts, bands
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
        if kind(node) == "GreaterOrEqual" and facts.scalar(operand(node, 1)) == 0:
            with contextlib.suppress(UnknownError):
                require_never_negative(facts, operand(node, 0))
                return _same(np.True_)
        if self._bands and kind(node) in (*COMPARISONS, "Trilu", "ConstantOfShape"):
            return self._banded(node, depth)
        if kind(node) in ("Gather", "GatherND"):
            table, moves = gathered_axes(facts, node)
        else:
            table, moves = moved_axes(facts, value)
        return self.read(table, depth).moved(moves)

    def _banded(self, node: ir.Node, depth: int) -> Mask:
        if node.op_type == "ConstantOfShape":
            tensor = attribute(node, "value")
            return _same(np.float32(0) if tensor is None else tensor.numpy().ravel()[0])
        if node.op_type in COMPARISONS:
            band, plane = compared(self.facts, node)
            return Mask(band, plane=plane)
        (band, plane), kept = triangle(self.facts, node), self.read(operand(node, 0), depth)
        zero = _same(kept.at(kept.probes()).dtype.type(0))
        return _apply("Where", [Mask(band, plane=plane), kept, zero])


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
        assert isinstance(formula, _Step)
        if formula not in self._built:
            arguments = [self._formula(build, argument) for argument in formula.arguments]
            attributes: dict[str, Any] = {} if formula.to is None else {"to": formula.to}
            self._built[formula] = build.op(formula.op_type, *arguments, **attributes)
        return self._built[formula]
