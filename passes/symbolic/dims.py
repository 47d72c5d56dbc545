"""Sizes that are known only when the model runs. Two that compare equal are equal on any input."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Product:
    """A positive factor times symbols, each with its power."""

    factor: int
    powers: frozenset[tuple[Hashable, int]]


Dim = int | Product
Shape = tuple[Dim, ...]


@dataclass(frozen=True)
class _Capped:
    dim: Dim
    limit: int


@dataclass(frozen=True)
class _Broadcast:
    dims: frozenset[Dim]


def symbol(name: Hashable = None) -> Product:
    """The size called `name`; without a name, one that equals no other."""
    return Product(1, frozenset({(object() if name is None else name, 1)}))


def capped(dim: Dim, limit: int) -> Dim:
    """The smaller of the two, which is what `table[:dim]` has."""
    return min(dim, limit) if isinstance(dim, int) else symbol(_Capped(dim, limit))


def product(dims: Iterable[Dim]) -> Dim:
    factor, powers = 1, Counter[Hashable]()
    for dim in dims:
        own_factor, own_powers = _split(dim)
        factor *= own_factor
        powers.update(own_powers)
    return _join(factor, powers)


def quotient(whole: Dim, part: Dim) -> Dim | None:
    """`whole / part`, if that is exact on any input."""
    (factor, powers), (divisor, removed) = _split(whole), _split(part)
    if divisor == 0 or factor % divisor or removed - powers:
        return None
    return _join(factor // divisor, powers - removed)


def broadcast(*shapes: Shape) -> Shape:
    """The shape of an elementwise op's result, on any input that the op accepts."""
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(_broadcast_axis(set(dims) - {1}) for dims in zip(*padded, strict=True))


def _broadcast_axis(dims: set[Dim]) -> Dim:
    if len(dims) <= 1:
        return next(iter(dims), 1)
    if fixed := [dim for dim in dims if isinstance(dim, int)]:
        return max(fixed)
    members: set[Dim] = set()
    for dim in dims:
        name = _name(dim)
        members |= name.dims if isinstance(name, _Broadcast) else {dim}
    # Where n and min(n, limit) broadcast at all, they give n.
    members -= {
        dim for dim in members if isinstance(name := _name(dim), _Capped) and name.dim in members
    }
    return members.pop() if len(members) == 1 else symbol(_Broadcast(frozenset(members)))


def _name(dim: Dim) -> Hashable:
    """The name of a size that is one bare symbol."""
    if isinstance(dim, Product) and dim.factor == 1 and len(dim.powers) == 1:
        ((name, power),) = dim.powers
        return name if power == 1 else None
    return None


def _split(dim: Dim) -> tuple[int, Counter[Hashable]]:
    if isinstance(dim, Product):
        return dim.factor, Counter(dict(dim.powers))
    return dim, Counter()


def _join(factor: int, powers: Counter[Hashable]) -> Dim:
    return Product(factor, frozenset(powers.items())) if powers and factor else factor
