"""Prove which tokens of a value [batch, tokens, ...] its readers depend on."""

import contextlib
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.ops.encoder import MaskForm, View
from goboc.core.ops.fused import DENSE, general_of
from goboc.passes.fusion.masks import Mask, read_mask
from goboc.passes.fusion.patterns import pair
from goboc.passes.fusion.positions import require_count
from goboc.passes.symbolic.facts import (
    Facts,
    UnknownError,
    attribute,
    kind,
    operand,
    operands,
    require,
)

_MASK_TYPES = ("INT64", "INT32", "UINT8", "BOOL", "FLOAT")
_MAX_DEPTH = 100

# Ops by what they do to a token's values. These keep finite values finite,
_GENTLE = """Abs Add Cast CastLike Ceil Clip Cos Dropout Elu Equal Erf Exp Expand Floor Gelu Greater
    HardSigmoid HardSwish Identity LeakyRelu Less Max Min Mul Neg Not Relu Sigmoid Sin Softplus Sub
    Tanh Where""".split()  # noqa: SIM905
# and these may not, given the zeros that stand at padded positions.
_RISKY = ("Div", "Log", "Pow", "Reciprocal", "Sqrt")
# These work along an axis, which is by default the one given.
_ALONG_AXIS = {
    "Concat": 0,
    "LayerNormalization": -1,
    "RMSNormalization": -1,
    "LpNormalization": -1,
    "Split": 0,
}
_REDUCTIONS = ("ReduceL2", "ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum")


@dataclass(frozen=True)
class PaddingMask:
    """An attention mask that is a formula of `source`, [batch, tokens]; None if it is all zeros."""

    source: ir.Value | None
    form: MaskForm
    fill: float

    @classmethod
    def of(cls, facts: Facts, additive: ir.Value) -> "PaddingMask":
        mask = read_mask(facts, additive)
        if (source := mask.source) is None:
            require(mask.at(np.zeros(1)) == 0)
            return cls(None, "nonzero", -np.inf)
        require(source.dtype is not None and source.dtype.name in _MASK_TYPES)
        require(_lies_along(facts, mask, source, -4, -1))
        probes = mask.probes()
        actual, values = mask.at(probes), probes.astype(np.float32)
        fill = actual[0]
        require(fill < 0)
        with np.errstate(all="ignore"):
            forms: dict[MaskForm, np.ndarray] = {
                "nonzero": np.where(values == 0, fill, 0),
                "one": np.where(values == 1, 0, fill),
                "linear": (1 - values) * fill,
            }
        for form, expected in forms.items():
            if np.array_equal(actual, expected, equal_nan=True):
                return cls(source, form, float(fill))
        raise UnknownError


def _lies_along(facts: Facts, mask: Mask, source: ir.Value, batch: int, tokens: int) -> bool:
    """Whether `mask` is made from `source`, with its two axes in these places."""
    if mask.source is not source or len(shape := facts.shape(source)) != 2:
        return False
    wanted = ((-2, batch), (-1, tokens))
    return sorted(mask.axes) == [(axis, place) for axis, place in wanted if shape[axis] != 1]


class Readers:
    """Judges the nodes that read a value whose first two axes are those of the mask, `source`."""

    def __init__(self, facts: Facts, source: ir.Value | None) -> None:
        self._facts, self._source = facts, source
        self._judged: dict[tuple[ir.Value, bool], bool] = {}

    def ignores_padding(self, node: ir.Node, x: ir.Value) -> bool:
        """Whether no output of the graph changes if `node` reads zeros at the padding of `x`."""
        return self._source is not None and self._ignores(node, x, 3, True, _MAX_DEPTH)

    def _ignores(self, node: ir.Node, x: ir.Value, rank: int, finite: bool, depth: int) -> bool:
        """The padding of `x` holds anything, which with `finite` is neither NaN nor infinite."""
        if node.graph is not x.graph or depth == 0:
            return False
        if kind(node) == "Shape" or self._masks(node, x, rank, finite):
            return True
        try:
            rank = self._rank_after(node, x, rank)
        except UnknownError:
            return False
        finite &= kind(node) not in _RISKY or self._is_scaling(node, x)
        return all(self._unread(value, rank, finite, depth - 1) for value in node.outputs)

    def _unread(self, x: ir.Value, rank: int, finite: bool, depth: int) -> bool:
        if (x, finite) not in self._judged:
            self._judged[x, finite] = not x.is_graph_output() and all(
                self._ignores(node, x, rank, finite, depth) for node in x.consumers()
            )
        return self._judged[x, finite]

    def _masks(self, node: ir.Node, x: ir.Value, rank: int, finite: bool) -> bool:
        """Whether the node multiplies the padding of `x` by zero, or takes another value there."""
        with contextlib.suppress(UnknownError):
            inputs = operands(node)
            require(inputs.count(x) == 1)
            if kind(node) == "Where":
                at_padding = self._formula(inputs[0], -rank, 1 - rank).at(self._zero)
                return x is inputs[2 if at_padding else 1]
            if kind(node) == "Mul":
                return finite and self._vanishes(inputs[1 - inputs.index(x)], -rank, 1 - rank)
            require(kind(node) == "MatMul" and rank == 3 and x is inputs[1])
            return finite and self._vanishes(inputs[0], -3, -1)
        return False

    def _vanishes(self, factor: ir.Value, batch: int, tokens: int, depth: int = 3) -> bool:
        """Whether `factor` is zero at the padding, as the mask is, and any multiple of it."""
        with contextlib.suppress(UnknownError):
            return bool(self._formula(factor, batch, tokens).at(self._zero) == 0)
        node = factor.producer()
        if node is None or depth == 0 or kind(node) not in ("Div", "Mul"):
            return False
        parts = operands(node)[: 1 if node.op_type == "Div" else 2]
        return any(self._vanishes(part, batch, tokens, depth - 1) for part in parts)

    def _rank_after(self, node: ir.Node, x: ir.Value, rank: int) -> int:
        """Require that each token of the results depends on no other token of `x`."""
        facts, op_type = self._facts, kind(node)
        if op_type in _GENTLE or op_type in _RISKY:
            if op_type == "Expand":
                require(len(facts.shape(node.outputs[0])) == rank)
            else:
                others = [value for value in node.inputs if value not in (None, x)]
                require(all(len(facts.shape(value)) <= rank for value in others if value))
            return rank
        if node.domain == ops.DOMAIN:
            require(rank > 2 and (node.op_type == ops.MATMUL or general_of(node.op_type) == DENSE))
            return rank
        require(op_type == "Concat" or x not in node.inputs[1:])
        if op_type == "MatMul":
            require(len(facts.shape(operand(node, 1))) == 2)
            axes, added = [-1], 0
        elif op_type in ("Softmax", "LogSoftmax"):
            axes, added = [attribute(node, "axis", 1)], 0
        elif op_type in _ALONG_AXIS:
            axes, added = [attribute(node, "axis", _ALONG_AXIS[op_type])], 0
        elif op_type == "Gather":
            axes, added = [attribute(node, "axis", 0)], len(facts.shape(operand(node, 1))) - 1
        elif op_type == "Slice":
            axes, added = [axis for axis, *_ in facts.slices(node)], 0
        elif op_type == "Unsqueeze":
            axes = facts.axes(node)
            rank, added = rank + len(axes), 0
        else:
            require(op_type in ("ArgMax", "Squeeze", *_REDUCTIONS))
            axes = [attribute(node, "axis", 0)] if op_type == "ArgMax" else facts.axes(node)
            added = -len(axes) if op_type == "Squeeze" or not attribute(node, "keepdims", 1) else 0
        require(axes and all(axis % rank >= 2 for axis in axes))
        return rank + added

    def _is_scaling(self, node: ir.Node, x: ir.Value) -> bool:
        """A division of `x` by a constant."""
        by_constant = kind(node) == "Div" and self._facts.scalar(operand(node, 1))
        return bool(by_constant) and operand(node, 0) is x

    def is_zeroing(self, node: ir.Node, x: ir.Value) -> bool:
        """Whether the node gives `x` with zeros at its padding, and nothing more."""
        with contextlib.suppress(UnknownError):
            require(kind(node) == "Where" and self._keeps_shape(node, x))
            condition, *branches = operands(node)
            chosen = self._formula(condition, -3, -2)
            probes = chosen.probes()
            takes_x = chosen.at(probes) == (branches[0] is x)
            other = branches[branches[0] is x]
            return self._facts.scalar(other) == 0 and np.array_equal(takes_x, probes != 0)
        return False

    def summed(self, node: ir.Node, x: ir.Value) -> tuple[ir.Node, View]:
        """The node that ends a sum of `x` over the real tokens, if `node` starts one."""
        if kind(node) == "MatMul":
            require(operand(node, 1) is x)
            end, weights = node, self._formula(operand(node, 0), -3, -1)
            (batch, _, width) = self._facts.shape(x)
            require(self._facts.shape(node.outputs[0]) == (batch, 1, width))
        else:
            require(kind(node) == "Mul" and self._keeps_shape(node, x))
            (product,), inputs = node.outputs, operands(node)
            weights = self._formula(inputs[inputs[0] is x], -3, -2)
            require(len(product.uses()) == 1 and not product.is_graph_output())
            (end,) = product.consumers()
            require(kind(end) == "ReduceSum" and self._facts.axes(end) in ([1], [-2]))
            require(end.graph is node.graph)
        probes = weights.probes()
        if np.array_equal(weights.at(probes), probes != 0):
            return end, "sum"
        require(np.array_equal(weights.at(probes), probes.astype(np.float32)))
        return end, "weighted"

    def _keeps_shape(self, node: ir.Node, x: ir.Value) -> bool:
        return self._facts.shape(node.outputs[0]) == self._facts.shape(x)

    def _formula(self, value: ir.Value, batch: int, tokens: int) -> Mask:
        mask = read_mask(self._facts, value)
        require(self._source and _lies_along(self._facts, mask, self._source, batch, tokens))
        return mask

    @property
    def _zero(self) -> np.ndarray:
        assert self._source is not None and self._source.dtype is not None
        return np.zeros(1, self._source.dtype.numpy())


@dataclass(frozen=True)
class Pick:
    """`end` holds one token of each example of a value, and nothing else of it.

    Attributes:
        index: the token's number, or an int64 tensor with that of each example.
        is_spread: `index` repeats each number along a third axis.
        keeps_axis: `end` is [batch, 1, width], not [batch, width].
    """

    end: ir.Value
    index: int | ir.Value
    keeps_axis: bool
    is_spread: bool = False

    @classmethod
    def of(cls, facts: Facts, node: ir.Node, x: ir.Value) -> "Pick":
        require(node.graph is x.graph and operand(node, 0) is x)
        (batch, _, width), end = facts.shape(x), node.outputs[0]
        if kind(node) == "Slice":
            cuts = facts.slices(node)
            require(len(cuts) == 1)
            ((axis, start, stop, step),) = cuts
            require(axis in (1, -2) and step == 1 and isinstance(stop, int))
            require((start, stop) == (0, 1) or (start == -1 and stop >= 2**31 - 1))  # type: ignore[operator]
            return cls(end, 0 if start == 0 else -1, keeps_axis=True)
        index = operand(node, 1)
        if kind(node) == "Gather":
            require(attribute(node, "axis", 0) in (1, -2) and facts.shape(index) in ((), (1,)))
            return cls(end, int(facts.constant(index).item()), bool(facts.shape(index)))
        if kind(node) == "GatherND" and attribute(node, "batch_dims", 0) == 0:
            example, token = pair(index, "Concat")
            require(facts.shape(index) == (batch, 2) and facts.shape(token) == (batch, 1))
            require_count(facts, example, -2, batch)
            return cls(end, token, keeps_axis=False)
        if kind(node) == "GatherND":
            require(attribute(node, "batch_dims") == 1)
            require(facts.shape(index)[1:] in ((1,), (1, 1)))
            return cls(end, index, keeps_axis=len(facts.shape(index)) == 3)
        require(kind(node) == "GatherElements" and attribute(node, "axis", 0) in (1, -2))
        require(facts.shape(index) == (batch, 1, width))
        require(all(place != -1 for _, place in read_mask(facts, index).axes))
        return cls(end, index, keeps_axis=True, is_spread=True)

    def write_index(self, build: Builder) -> ir.Value:
        if isinstance(self.index, int):
            return build.constant([self.index])
        index = build.op("Slice", self.index, [0], [1], [2]) if self.is_spread else self.index
        return build.cast(index, self.index.dtype, ir.DataType.INT64)
