"""Read what depends on the distance from a query to a key alone: windows, and position biases.

Exporters compute these for every pair of tokens, which takes memory by the square of the length.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.core.graphs import optional_input
from goboc.passes.constants import trace_constant
from goboc.passes.fusion.patterns import made_by, pair
from goboc.passes.fusion.positions import AxisMap, counted_axis, moved_axes
from goboc.passes.symbolic.dims import Dim
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    kind,
    operand,
    operands,
    require,
)

# The integers a - b for which each comparison holds.
COMPARISONS = {
    "Less": (-math.inf, -1),
    "LessOrEqual": (-math.inf, 0),
    "Greater": (1, math.inf),
    "GreaterOrEqual": (0, math.inf),
}
_ELEMENTWISE = """Abs Add And Cast Ceil Clip Div Equal Floor Greater GreaterOrEqual Less LessOrEqual
    Log Max Min Mul Neg Not Or Sign Sub Where""".split()  # noqa: SIM905
_MAX_DEPTH = 40
_MAX_EDGE = 2**30
# A bias must be too small to lift a key that the mask shuts out.
_MAX_BIAS = 2000


@dataclass(frozen=True)
class Plane:
    """The axes, from the end, along which the queries and the keys lie, and their lengths."""

    axes: tuple[int, int]
    lengths: tuple[Dim, Dim]

    def moved(self, moves: AxisMap) -> "Plane":
        require(all(axis in moves for axis in self.axes))
        return Plane((moves[self.axes[0]], moves[self.axes[1]]), self.lengths)


@dataclass(frozen=True)
class Band:
    """True where the key's position less the query's is from `low` to `high`."""

    low: float
    high: float

    def holds(self, distance: int) -> bool:
        return self.low <= distance <= self.high

    def edges(self) -> list[int]:
        edges = [int(edge) for edge in (self.low, self.high) if math.isfinite(edge)]
        require(all(abs(edge) < _MAX_EDGE for edge in edges))
        return edges


@dataclass(frozen=True)
class _Sum:
    """A constant, plus the position along each of some axes, of some length, times a sign."""

    signs: dict[tuple[int, Dim], int]
    constant: int = 0

    def plus(self, other: "_Sum", sign: int) -> "_Sum":
        signs = Counter(self.signs)
        signs.update({place: sign * own for place, own in other.signs.items()})
        return _Sum(dict(signs), self.constant + sign * other.constant)

    def distance(self) -> tuple[int, Plane]:
        """Require ± (key - query) + constant, with the keys on the later axis. Gives that sign."""
        require(sorted(self.signs.values()) == [-1, 1])
        queries, keys = sorted(self.signs, key=lambda place: place[0])
        require(queries[0] != keys[0])
        return self.signs[keys], Plane((queries[0], keys[0]), (queries[1], keys[1]))


def _sum(facts: Facts, value: ir.Value, depth: int = 8) -> _Sum:
    if isinstance(number := facts.scalar(value), int):
        return _Sum({}, number)
    require(depth)
    if (op_type := kind(value.producer())) in ("Add", "Sub"):
        left, right = (_sum(facts, term, depth - 1) for term in pair(value, op_type))
        return left.plus(right, 1 if op_type == "Add" else -1)
    if op_type == "Range":
        return _Sum({counted_axis(facts, value): 1})
    source, moves = moved_axes(facts, value)
    inner = _sum(facts, source, depth - 1)
    require(all(axis in moves for axis, _ in inner.signs))
    signs = {(moves[axis], length): sign for (axis, length), sign in inner.signs.items()}
    return _Sum(signs, inner.constant)


def compared(facts: Facts, node: ir.Node) -> tuple[Band, Plane]:
    """Read a comparison of positions, or of the size of their difference with a limit."""
    (low, high), (left, right) = COMPARISONS[node.op_type], operands(node)
    if kind(left.producer()) == "Abs":
        limit, left = _sum(facts, right), operand(made_by(left, "Abs"), 0)
        require(not limit.signs and low == -math.inf)
        total, high = _sum(facts, left), high + limit.constant
        low = -high
    else:
        total = _sum(facts, left).plus(_sum(facts, right), -1)
    sign, plane = total.distance()
    low, high = low - total.constant, high - total.constant
    return Band(low, high) if sign > 0 else Band(-high, -low), plane


def triangle(facts: Facts, node: ir.Node) -> tuple[Band, Plane]:
    """What a Trilu keeps."""
    shape, given = facts.shape(node.outputs[0]), optional_input(node, 1)
    require(len(shape) >= 2 and 1 not in shape[-2:])
    edge = 0 if given is None else facts.constant(given).item()
    band = Band(edge, math.inf) if attribute(node, "upper", 1) else Band(-math.inf, edge)
    return band, Plane((-2, -1), (shape[-2], shape[-1]))


class ByDistance:
    """An integer tensor whose elements are one formula of the key's position less the query's."""

    def __init__(self, facts: Facts, value: ir.Value) -> None:
        self._facts, self._value = facts, value
        self._planes: dict[ir.Value, Plane | None] = {}
        self._sums: dict[ir.Value, _Sum] = {}
        self._same: dict[ir.Value, ir.Value | np.ndarray] = {}
        if (plane := self._read(value, _MAX_DEPTH)) is None:
            raise UnknownError
        self.plane = plane

    def _read(self, value: ir.Value, depth: int) -> Plane | None:
        """Where the value's distances lie; None if it is the same everywhere."""
        if value not in self._planes:
            self._planes[value] = self._look_through(value, depth - 1)
        return self._planes[value]

    def _look_through(self, value: ir.Value, depth: int) -> Plane | None:
        facts, node = self._facts, value.producer()
        if value in facts.contents:
            require(facts.constant(value).size == 1)
            self._same[value] = facts.constant(value).reshape(())
            return None
        if node is None or depth == 0:
            raise UnknownError
        if kind(node) == "ConstantOfShape" and "value" in node.attributes:
            self._same[value] = attribute(node, "value").numpy().reshape(())
            return None
        if kind(node) not in _ELEMENTWISE:
            source, moves = moved_axes(facts, value)
            self._same[value], plane = source, self._read(source, depth)
            return plane and plane.moved(moves)
        try:
            planes = {self._read(x, depth) for x in operands(node)} - {None}
        except UnknownError:
            require(value.dtype in (None, ir.DataType.INT64))
            self._sums[value] = _sum(facts, value)
            return self._sums[value].distance()[1]
        require(len(planes) <= 1)
        return next(iter(planes), None)

    def write(self, build: Builder, distances: ir.Value) -> ir.Value:
        """The formula of a vector of distances."""
        written: dict[ir.Value, ir.Value] = {}

        def write(value: ir.Value | np.ndarray) -> ir.Value:
            if isinstance(value, np.ndarray):
                return build.constant(value)
            if value in written:
                return written[value]
            if value in self._same:
                new = write(self._same[value])
            elif total := self._sums.get(value):
                op_type = "Add" if total.distance()[0] > 0 else "Sub"
                new = build.op(op_type, np.array(total.constant, np.int64), distances)
            else:
                node = made_by(value, *_ELEMENTWISE)
                inputs = [write(x) for x in operands(node)]
                new = build.add(ir.Node("", node.op_type, inputs, node.attributes.values()))
            return written.setdefault(value, new)

        return write(self._value)


@dataclass(frozen=True)
class PositionBias:
    """table[buckets], where the table is [buckets, heads], as T5 and MPNet have it."""

    table: np.ndarray
    buckets: ByDistance

    @classmethod
    def of(cls, facts: Facts, value: ir.Value, heads: int, tokens: Dim) -> "PositionBias":
        """`value` must broadcast to [batch, heads, tokens, tokens]."""
        places = {axis: axis for axis in (-3, -2, -1)}
        while kind(value.producer()) != "Gather":
            value, moves = moved_axes(facts, value)
            places = {axis: places[place] for axis, place in moves.items() if place in places}
        gather = made_by(value, "Gather")
        table, buckets = trace_constant(operand(gather, 0)), ByDistance(facts, operand(gather, 1))
        if table is None or table.overridable or table.shape[1:] != (heads,):
            raise UnknownError
        require(attribute(gather, "axis", 0) == 0 and (heads == 1 or places.get(-1) == -3))
        plane = buckets.plane.moved({axis + 1: place for axis, place in places.items()})
        require(plane == Plane((-2, -1), (tokens, tokens)))
        require(np.abs(numbers := table.read()).max() < _MAX_BIAS)
        return cls(np.ascontiguousarray(numbers.T), buckets)

    def write(self, build: Builder, distances: ir.Value) -> ir.Value:
        """[heads, distances]"""
        return build.op("Gather", self.table, self.buckets.write(build, distances), axis=1)


def write_distances(build: Builder, facts: Facts, x: ir.Value) -> ir.Value:
    """From 1 - tokens to tokens - 1, for x [batch, tokens, width]."""
    assert x.graph is not None
    alike = [given for given in x.graph.inputs if facts.shapes.get(given) == facts.shape(x)[:2]]
    # A mask is the input most likely to be fed smaller than declared, and broadcast.
    source = min(alike, key=lambda given: "mask" in (given.name or ""), default=x)
    one, tokens = np.array(1, np.int64), build.dimension(source, 1)
    return build.op("Range", build.op("Sub", one, tokens), tokens, one)
