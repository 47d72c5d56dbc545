"""Read DeBERTa's two further scores, and its mask, which shuts out queries as well as keys.

Each score is Q or K times a linear layer of one table of positions, gathered by distance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from goboc.core.builder import Builder
from goboc.passes.fusion.distances import ByDistance, Plane
from goboc.passes.fusion.masks import Mask, filled, read_mask
from goboc.passes.fusion.patterns import Linear, either_order, first_match, made_by, pair, scaled
from goboc.passes.fusion.projections import Projection
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operand, require
from goboc.passes.symbolic.layouts import Layout

_MAX_DEPTH = 4


@dataclass(frozen=True)
class _Product:
    """Of Q with the keys' positions, or else of K with the queries'."""

    is_of_query: bool
    layer: Linear
    rows: int
    buckets: ByDistance
    scale: float

    def write_buckets(self, build: Builder, distances: ir.Value) -> ir.Value:
        given = distances if self.is_of_query else build.op("Neg", distances)
        buckets = build.op("Cast", self.buckets.write(build, given), to=int(ir.DataType.INT64))
        is_from_the_end = build.op("Less", buckets, np.array(0, np.int64))
        wrapped = build.op("Add", buckets, np.array(self.rows, np.int64))
        return build.op("Where", is_from_the_end, wrapped, buckets)


@dataclass(frozen=True)
class RelativePositions:
    of_query: _Product
    of_key: _Product

    @classmethod
    def of(
        cls, facts: Facts, value: ir.Value, query: Linear, key: Linear, scale: float, like: Layout
    ) -> "RelativePositions":
        """`value` is added to scores of the layout `like`, which have this scale."""
        require(like.sizes["G"] == 1 and query.x is key.x)
        products = [_product(facts, term, query, key, like) for term in _terms(facts, value)]
        require(sorted(product.is_of_query for product in products) == [False, True])
        require(all(math.isclose(product.scale, scale, rel_tol=1e-6) for product in products))
        require(products[0].layer.x is products[1].layer.x)
        return cls(*sorted(products, key=lambda product: not product.is_of_query))

    @property
    def table(self) -> ir.Value:
        return self.of_query.layer.x

    def write(self, build: Builder, distances: ir.Value) -> dict[str, ir.Value | None]:
        """The op's operands."""
        return {
            "positions": self.table,
            **self.of_query.layer.operands("pk"),
            **self.of_key.layer.operands("pq"),
            "key_buckets": self.of_query.write_buckets(build, distances),
            "query_buckets": self.of_key.write_buckets(build, distances),
        }


def _terms(facts: Facts, value: ir.Value, depth: int = _MAX_DEPTH) -> list[ir.Value]:
    if depth and kind(value.producer()) == "Add":
        return [term for x in pair(value, "Add") for term in _terms(facts, x, depth - 1)]
    return [] if facts.scalar(value) == 0 else [value]


def _product(facts: Facts, term: ir.Value, query: Linear, key: Linear, like: Layout) -> _Product:
    value, scale = scaled(facts, term)
    rank = len(like.axes)
    if not (is_of_query := kind(value.producer()) != "Transpose"):
        transpose = made_by(value, "Transpose")
        require(list(attribute(transpose, "perm", ())) == [*range(rank - 2), rank - 1, rank - 2])
        value = operand(transpose, 0)
    require(attribute(made_by(value, "GatherElements"), "axis", 0) in (-1, rank - 1))
    products, indexes = pair(value, "GatherElements")
    tokens, buckets = like.sizes["S"], ByDistance(facts, indexes)
    require(facts.shape(indexes) == (*facts.shape(products)[:-1], tokens))
    require(buckets.plane == Plane((-2, -1), (tokens, tokens)))

    own, table = (Projection.of(facts, side) for side in pair(products, "MatMul"))
    require(own.layer == (query if is_of_query else key))
    *leading, rows, _ = facts.shape(table.layer.x)
    if not isinstance(rows, int) or leading not in ([], [1]):
        raise UnknownError
    like = replace(like, sizes={**like.sizes, "U": 1, "R": rows})
    sides = (own, "B S HD", "SD"), (table, "U " * len(leading) + "R HD", "DR")
    for side, start, matrix in sides:
        layout, turn = side.placed(facts, start, like)
        require(layout.matrices(*matrix) == like.axes[:-2] and not turn and not side.norm)
        require(len(side.outputs) == side.layer.rows == query.rows)
    return _Product(is_of_query, table.layer, rows, buckets, scale * own.scale * table.scale)


def mask_of_both(facts: Facts, hidden: ir.Value, fill: float) -> Mask:
    """The mask of the keys, where `hidden` holds unless the query and the key are both real."""
    value, is_negated = hidden, False
    while (node := value.producer()) and kind(node) in ("Cast", "Not"):
        require(attribute(node, "to", ir.DataType.BOOL) == ir.DataType.BOOL)
        value, is_negated = operand(node, 0), is_negated != (node.op_type == "Not")
    require(is_negated)

    def match(factors: tuple[ir.Value, ir.Value]) -> Mask:
        queries, keys = (read_mask(facts, factor) for factor in factors)
        require(keys.source is not None and keys.formula is queries.formula is keys.source)
        require(all(place in (-4, -1) for _, place in keys.axes))
        require(queries == keys.moved({-4: -4, -1: -2}) and keys.new_axes() is not None)
        return filled(keys.cast(ir.DataType.BOOL), fill, where=False)

    return first_match(match, either_order(value, "Mul"))
