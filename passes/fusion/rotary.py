"""Recognise rotary positions by following each value of a head through the nodes.

Exporters cut, negate, stack and join in many ways. Whatever the way, each value of the result
must come out as its own value times a cosine, plus or minus its partner's times a sine.
"""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.passes.fusion.norms import norm
from goboc.passes.fusion.patterns import CUTS, GOBO_MATMUL, cut, either_order, follows, made_by
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    kind,
    operand,
    operands,
    require,
)
from goboc.passes.symbolic.layouts import RESHAPES, Layout

ROTARY_ENDS = ("Add", "Concat", *RESHAPES)
_MAX_DEPTH = 16
_NEAR = 24  # The most nodes from a matmul to a product with a table.


@dataclass(frozen=True)
class _Term:
    """sign · x[place] · table[column], or without a table just sign · x[place]."""

    place: int
    sign: int = 1
    table: ir.Value | None = None
    column: int = 0


@dataclass(frozen=True)
class _Value:
    terms: tuple[_Term, ...]

    def __add__(self, other: "_Value") -> "_Value":
        return _Value(self.terms + other.terms)

    def __neg__(self) -> "_Value":
        return _Value(tuple(_Term(t.place, -t.sign, t.table, t.column) for t in self.terms))

    def times(self, table: ir.Value, column: int) -> "_Value":
        require(all(term.table is None for term in self.terms))
        return _Value(tuple(_Term(t.place, t.sign, table, column) for t in self.terms))


@dataclass(frozen=True)
class Table:
    """The `columns` of `source`, whose other axes are, by name, B, S, or "" for one of size 1."""

    source: ir.Value
    columns: tuple[int, ...]
    width: int
    axes: tuple[str, ...] = ()

    def placed(self, facts: Facts, layout: Layout) -> "Table":
        """With the axes that it has where it meets values of this layout."""
        source, shape = self.source, facts.shape(self.source)[:-1]
        words = layout.axes[len(layout.axes) - 1 - len(shape) : -1]
        axes = [
            "" if size == 1 else word.replace("T", "S")
            for size, word in zip(shape, words, strict=True)
        ]
        require("".join(axes) in ("", "S", "BS"))
        require(
            all(
                size in (1, layout.sizes.get(word)) for size, word in zip(shape, words, strict=True)
            )
        )
        while (node := source.producer()) and kind(node) == "Unsqueeze":
            added = {axis % (len(axes) + 1) for axis in facts.axes(node)}
            if len(axes) in added:
                break
            source, axes = operand(node, 0), [w for at, w in enumerate(axes) if at not in added]
        return Table(source, self.columns, self.width, tuple(axes))

    def equals(self, other: "Table") -> bool:
        alike = (self.columns, self.axes) == (other.columns, other.axes)
        return alike and _computed_alike(self.source, other.source, _MAX_DEPTH // 2)

    def write(self, build: Builder) -> ir.Value:
        """As it broadcasts to [batch, tokens, the values that turn]."""
        y, spare = self.source, [at for at, word in enumerate(self.axes) if not word]
        if self.axes not in (("", "S"), ("", "")) and spare:
            y = build.with_axes("Squeeze", y, spare)
        if self.columns != tuple(range(self.width)):
            y = build.op("Gather", y, list(self.columns), axis=-1)
        return y


def _computed_alike(a: ir.Value | None, b: ir.Value | None, depth: int) -> bool:
    if a is b or a is None or b is None:
        return a is b
    tensors = [None if x.is_graph_input() else ir.convenience.get_const_tensor(x) for x in (a, b)]
    if tensors[0] is not None and tensors[1] is not None:
        return np.array_equal(tensors[0].numpy(), tensors[1].numpy())
    p, q = a.producer(), b.producer()
    if p is None or q is None or depth == 0 or kind(p).startswith("Random"):
        return False
    shapes = [
        (kind(n), len(n.inputs), {k: str(each.value) for k, each in n.attributes.items()})
        for n in (p, q)
    ]
    pairs = zip(p.inputs, q.inputs, strict=False)
    is_same_op = shapes[0] == shapes[1] and a.index() == b.index()
    return is_same_op and all(_computed_alike(x, y, depth - 1) for x, y in pairs)


@dataclass(frozen=True)
class Rotation:
    """Of the last axis of `x`, in the `layout` halves or pairs."""

    x: ir.Value
    layout: str
    cos: Table
    sin: Table

    def placed(self, facts: Facts, layout: Layout) -> "Rotation":
        tables = (table.placed(facts, layout) for table in (self.cos, self.sin))
        return Rotation(self.x, self.layout, *tables)

    def equals(self, other: "Rotation") -> bool:
        tables_agree = self.cos.equals(other.cos) and self.sin.equals(other.sin)
        return self.layout == other.layout and tables_agree


def rotation(facts: Facts, value: ir.Value) -> Rotation:
    made_by(value, *ROTARY_ENDS)
    follower = _Follower(facts, facts.shape(value)[:-1])
    sums = [each.terms for each in follower.read(value, _MAX_DEPTH)]
    width = sum(len(terms) == 2 for terms in sums)
    x = follower.x
    if x is None or width == 0 or width % 2 or facts.shape(x) != facts.shape(value):
        raise UnknownError
    require(sums[width:] == [(_Term(place),) for place in range(width, len(sums))])
    ordered = [sorted(sums[at], key=lambda term: term.place != at) for at in range(width)]
    own, other = zip(*ordered, strict=True)
    require([(term.place, term.sign) for term in own] == [(at, 1) for at in range(width)])
    layouts = {
        "halves": [(at + width // 2) % width for at in range(width)],
        "pairs": [at ^ 1 for at in range(width)],
    }
    for name, partners in layouts.items():
        expected = [(place, 1 if place < at else -1) for at, place in enumerate(partners)]
        if [(term.place, term.sign) for term in other] == expected:
            return Rotation(x, name, _table(facts, own), _table(facts, other))
    raise UnknownError


def _table(facts: Facts, terms: tuple[_Term, ...]) -> Table:
    table = terms[0].table
    if table is None or not isinstance(width := facts.shape(table)[-1], int):
        raise UnknownError
    require(all(term.table is table for term in terms))
    return Table(table, tuple(term.column for term in terms), width)


class _Follower:
    """Gives a tensor's axes after the `leading` ones as an array of sums of the values of `x`."""

    def __init__(self, facts: Facts, leading: tuple[object, ...]) -> None:
        self._facts, self._leading = facts, leading
        self._read: dict[ir.Value, np.ndarray] = {}
        self.x: ir.Value | None = None

    def read(self, value: ir.Value, depth: int) -> np.ndarray:
        if value not in self._read:
            require(depth and self._is_by_head(value))
            array = self._look_through(value, depth - 1)
            if array is None:
                require(self.x is None and len(self._trailing(value)) == 1)
                self.x, (size,) = value, self._trailing(value)
                array = np.array([_Value((_Term(place),)) for place in range(size)], object)
            self._read[value] = array.reshape(self._trailing(value))
        return self._read[value]

    def _is_by_head(self, value: ir.Value) -> bool:
        shape, count = self._facts.shape(value), len(self._leading)
        is_fixed = all(isinstance(size, int) for size in shape[count:])
        return len(shape) > count and shape[:count] == self._leading and is_fixed

    def _trailing(self, value: ir.Value) -> list[int]:
        return [n for n in self._facts.shape(value)[len(self._leading) :] if isinstance(n, int)]

    def _look_through(self, value: ir.Value, depth: int) -> np.ndarray | None:
        """None if the value is the head itself."""
        facts, node, count = self._facts, value.producer(), len(self._leading)
        if node is None or self._is_norm(value):
            return None
        if kind(node) == "Mul":
            return self._product(value, depth)
        if kind(node) in RESHAPES:
            inner = operand(node, 0)
            return self.read(inner, depth) if self._is_by_head(inner) else None
        if kind(node) in CUTS:
            if (part := cut(facts, value)).axis < count:
                return None
            return self.read(part.source, depth).take(np.array(part.places, int), part.axis - count)
        if kind(node) not in ("Add", "Concat", "Neg", "Sub"):
            return None
        parts = [self.read(x, depth) for x in operands(node)]
        if kind(node) == "Concat":
            axis = attribute(node, "axis") % len(facts.shape(value)) - count
            require(axis >= 0)
            return np.concatenate(parts, axis)
        require(parts[0].shape == parts[-1].shape)
        if kind(node) == "Neg":
            return -parts[0]
        return parts[0] + (parts[1] if kind(node) == "Add" else -parts[1])

    def _is_norm(self, value: ir.Value) -> bool:
        try:
            return bool(norm(self._facts, value))
        except UnknownError:
            return False

    def _product(self, value: ir.Value, depth: int) -> np.ndarray | None:
        for x, table in either_order(value, "Mul"):
            if self._facts.scalar(table) is not None:
                return None
            if follows(x, [GOBO_MATMUL], _NEAR) and not follows(table, [GOBO_MATMUL], _NEAR):
                values = self.read(x, depth)
                require(values.shape == self._facts.shape(table)[-1:])
                return np.array([each.times(table, at) for at, each in enumerate(values)], object)
        raise UnknownError
