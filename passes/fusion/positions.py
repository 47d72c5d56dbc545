"""Prove that an op only moves a tensor's axes, even when it does so by gathering with indexes.

Axes count from the end, as broadcasting does, and those of size one are left out.
"""

from dataclasses import dataclass

import onnx_ir as ir

from goboc.passes.fusion.patterns import either_order, first_match, made_by
from goboc.passes.symbolic.dims import Dim, product
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    kind,
    operand,
    operands,
    require,
)
from goboc.passes.symbolic.layouts import RESHAPES

# Where each axis of a tensor lies in another.
AxisMap = dict[int, int]
_MAX_DEPTH = 12


@dataclass(frozen=True)
class _Count:
    """The numbers 0, step, 2 · step and so on, `length` of them."""

    length: Dim
    step: Dim = 1


def moved_axes(facts: Facts, value: ir.Value) -> tuple[ir.Value, AxisMap]:
    """The tensor of which `value` is a broadcast, once axes of size one are added or dropped."""
    node = made_by(value, *RESHAPES, "Expand", "Identity", "Slice", "Transpose")
    source = operand(node, 0)
    if node.op_type == "Transpose":
        rank = len(facts.shape(source))
        perm = list(attribute(node, "perm", range(rank)[::-1]))
        return source, {axis: perm.index(axis + rank) - rank for axis in _long_axes(facts, source)}
    if node.op_type == "Slice":
        require(all((start, step) == (0, 1) for _, start, _, step in facts.slices(node)))
        require(facts.shape(source) == facts.shape(value))
    if node.op_type not in RESHAPES:
        return source, {axis: axis for axis in _long_axes(facts, source)}
    after = _long_axes(facts, value)
    while list((before := _long_axes(facts, source)).values()) != list(after.values()):
        source = operand(made_by(source, *RESHAPES), 0)
    return source, dict(zip(before, after, strict=True))


def gathered_axes(facts: Facts, node: ir.Node) -> tuple[ir.Value, AxisMap]:
    """The tensor that a Gather or GatherND reads whole and in order, and where its axes go."""
    table, indexes = operand(node, 0), operand(node, 1)
    if node.op_type == "GatherND":
        require(attribute(node, "batch_dims", 0) == 0)
        return table, _coordinate_axes(facts, table, made_by(indexes, "Concat"))
    _, *trailing = facts.shape(table)
    require(attribute(node, "axis", 0) == 0 and all(dim == 1 for dim in trailing))
    while kind(reshape := table.producer()) in RESHAPES:
        assert reshape is not None
        table = operand(reshape, 0)
    shape, places = facts.shape(table), _places(_counts(facts, indexes, _MAX_DEPTH))
    wanted = {
        axis: _Count(dim, product(shape[len(shape) + axis + 1 :]))
        for axis, dim in _long_axes(facts, table).items()
    }
    require(set(wanted.values()) == set(places))
    return table, {axis: places[count] - len(trailing) for axis, count in wanted.items()}


def require_never_negative(facts: Facts, value: ir.Value) -> None:
    _counts(facts, value, _MAX_DEPTH)


def require_count(facts: Facts, value: ir.Value, axis: int, length: Dim) -> None:
    """Require that `value` holds 0, 1, 2 and so on along `axis`, and varies along no other."""
    require(_counts(facts, value, _MAX_DEPTH) == ({} if length == 1 else {axis: _Count(length)}))


def counted_axis(facts: Facts, value: ir.Value) -> tuple[int, Dim]:
    """The one axis along which `value` holds 0, 1, 2 and so on, and its length."""
    counts = _counts(facts, value, _MAX_DEPTH)
    require([count.step for count in counts.values()] == [1])
    ((axis, count),) = counts.items()
    return axis, count.length


def _coordinate_axes(facts: Facts, table: ir.Value, concat: ir.Node) -> AxisMap:
    shape, coordinates = facts.shape(table), operands(concat)
    require(attribute(concat, "axis") == -1 and len(coordinates) == len(shape))
    moves: AxisMap = {}
    for axis, coordinate in enumerate(coordinates, -len(shape)):
        require(facts.shape(coordinate)[-1:] == (1,))
        places = _places(_counts(facts, coordinate, _MAX_DEPTH))
        require(list(places) == ([] if shape[axis] == 1 else [_Count(shape[axis])]))
        moves.update((axis, place + 1) for place in places.values())
    require(len(set(moves.values())) == len(moves))
    return moves


def _places(counts: dict[int, _Count]) -> dict[_Count, int]:
    places = {count: axis for axis, count in counts.items()}
    require(len(places) == len(counts))
    return places


def _counts(facts: Facts, value: ir.Value, depth: int) -> dict[int, _Count]:
    """Read an integer tensor as a sum of counts, one along each of some axes."""
    if value in facts.contents:
        require(facts.dims(value) == [0])
        return {}
    node = value.producer()
    if node is None or depth == 0:
        raise UnknownError
    if kind(node) == "Range":
        start, _, step = operands(node)
        require(facts.scalar(start) == 0 and facts.scalar(step) == 1)
        return {axis: _Count(dim) for axis, dim in _long_axes(facts, value).items()}
    if kind(node) == "Add":
        left, right = (_counts(facts, term, depth - 1) for term in operands(node))
        require(not left.keys() & right.keys())
        return left | right
    if kind(node) == "Mul":
        return first_match(lambda two: _stepped(facts, *two, depth), either_order(value, "Mul"))
    source, moves = moved_axes(facts, value)
    counts = _counts(facts, source, depth - 1)
    require(counts.keys() <= moves.keys())
    return {moves[axis]: count for axis, count in counts.items()}


def _stepped(facts: Facts, value: ir.Value, factor: ir.Value, depth: int) -> dict[int, _Count]:
    dims = facts.dims(factor)
    require(len(dims) == 1 and not (isinstance(dims[0], int | float) and dims[0] <= 0))
    counts = _counts(facts, value, depth - 1).items()
    return {axis: _Count(count.length, product([count.step, *dims])) for axis, count in counts}


def _long_axes(facts: Facts, value: ir.Value) -> dict[int, Dim]:
    shape = facts.shape(value)
    return {axis: shape[axis] for axis in range(-len(shape), 0) if shape[axis] != 1}
