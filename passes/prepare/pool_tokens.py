"""Turn an encoder's token states into one vector for each text, in standard ONNX nodes."""

import numpy as np
import onnx_ir as ir

from goboc.core import display
from goboc.core.builder import Builder, Operand
from goboc.core.errors import ModelError, option
from goboc.core.examples import is_mask_name
from goboc.core.generated_inputs import required_inputs
from goboc.core.graphs import UniqueNamesPass, rank_of
from goboc.core.pooling import NORMALIZE_KEY, OUTPUT, POOLING_KEY, SHORTEST_NORM, STATE_NAMES

POOLINGS = ("mean", "cls", "last")
_FLOAT = ir.DataType.FLOAT


class PoolTokensPass(ir.passes.InPlacePass):
    """Adds the output `sentence_embedding`, [batch, width], of states x, [batch, tokens, width].

        mean:  ReduceSum(x · real) / max(ReduceSum(real), 1)
        cls:   GatherElements(x, ArgMax(real)), the first real token
        last:  GatherElements(x, ArgMax(CumSum(real))), the last real token

    `real` is 1 where the attention mask is not 0. So no padded position counts, wherever it lies,
    and an example without a real token gives zeros. Without a mask, every token is real. Sums are
    in float32 or wider, since float16 would overflow.

    Without a `pooling`, `normalize` applies to the `sentence_embedding` that the model has.
    """

    def __init__(self, pooling: str | None, normalize: bool) -> None:
        super().__init__()
        self._pooling, self._normalize = pooling, normalize

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        existing, build = find_embedding(model), Builder(model)
        if self._pooling and existing is not None:
            raise ModelError(
                f"the model already has the output {OUTPUT!r}; leave out {option('pooling')}, and "
                f"keep that output alone with {option('outputs', [OUTPUT])}"
            )
        source = _token_states(model) if self._pooling else existing
        if source is None:
            raise ModelError(
                f"{option('normalize')} is for the output {OUTPUT!r}, which the model lacks; "
                f"add {option('pooling', 'mean')}"
            )
        dtype = source.dtype or _FLOAT
        wide = dtype if dtype == ir.DataType.DOUBLE else _FLOAT
        y = build.cast(source, source.dtype, wide)
        if self._pooling:
            y = _pooled(build, y, _mask(model), self._pooling, source.shape, wide)
            model.metadata_props[POOLING_KEY] = self._pooling
        if self._normalize:
            norm = build.op("Sqrt", build.with_axes("ReduceSum", build.op("Mul", y, y), [-1]))
            y = build.op("Div", y, build.op("Max", norm, build.scalar(SHORTEST_NORM, wide)))
            model.metadata_props[NORMALIZE_KEY] = "true"
        y = build.cast(y, wide, dtype)
        y.name, y.dtype = OUTPUT, dtype
        if existing is None:
            batch, _, width = source.shape or (None, None, None)
            y.shape = ir.Shape([batch, width])
            model.graph.outputs.append(y)
        else:
            y.shape = existing.shape
            model.graph.outputs[model.graph.outputs.index(existing)] = y
        UniqueNamesPass()(model)
        return ir.passes.PassResult(model, modified=True)


def find_embedding(model: ir.Model) -> ir.Value | None:
    return next((value for value in model.graph.outputs if value.name == OUTPUT), None)


def _pooled(
    build: Builder,
    x: ir.Value,
    mask: ir.Value | None,
    pooling: str,
    declared: ir.Shape | None,
    dtype: ir.DataType,
) -> ir.Value:
    if mask is None and pooling == "mean":
        tokens = build.op("Cast", build.dimension(x, 1), to=int(dtype))
        return build.op("Div", build.with_axes("ReduceSum", x, [1], keepdims=0), tokens)
    if mask is None:
        return build.op("Gather", x, np.array(0 if pooling == "cls" else -1, np.int64), axis=1)

    zero = build.scalar(0, dtype)
    real = build.op("Cast", build.cast(mask, mask.dtype, ir.DataType.BOOL), to=int(dtype))
    count = build.with_axes("ReduceSum", real, [1])
    if pooling == "mean":
        kept = build.op("Mul", x, build.with_axes("Unsqueeze", real, [2]))
        total = build.with_axes("ReduceSum", kept, [1], keepdims=0)
        y = build.op("Div", total, build.op("Max", count, build.scalar(1, dtype)))
    else:
        # ArgMax gives the first of equals, and the running count peaks at the last real token.
        ranks = real if pooling == "cls" else build.op("CumSum", real, np.array(1, np.int64))
        place = build.with_axes("Unsqueeze", build.op("ArgMax", ranks, axis=1), [2])
        width: Operand
        if declared and isinstance(declared[2], int) and declared[2] > 0:
            width = [declared[2]]
        else:
            width = build.op("Gather", build.op("Shape", x), [2])
        row = build.op("GatherElements", x, build.op("Expand", place, width), axis=1)
        y = build.with_axes("Squeeze", row, [1])
    # The states of an example that is all padding may be NaN, which no factor would remove.
    return build.op("Where", build.op("Greater", count, zero), y, zero)


def _token_states(model: ir.Model) -> ir.Value:
    """The output with a usual name, or else the only one of rank 3 that is not logits."""
    floats = [y for y in model.graph.outputs if y.dtype is None or y.dtype.is_floating_point()]
    named = [y for y in floats if y.name in STATE_NAMES and rank_of(y) in (3, None)]
    shaped = [y for y in floats if rank_of(y) == 3 and "logits" not in str(y.name).lower()]
    if named or len(shaped) == 1:
        return (named or shaped)[0]
    given = display.some_names([f"{y.name} {y.shape or ''}".strip() for y in model.graph.outputs])
    raise ModelError(
        f"{option('pooling')} needs one output of token states, [batch, tokens, width], but the "
        f"model gives {given}; export its encoder with the output {STATE_NAMES[0]!r}"
    )


def _mask(model: ir.Model) -> ir.Value | None:
    """None only if no input could be a mask, since pooling would otherwise take in padding."""
    suspects = [x for x in required_inputs(model) if "mask" in str(x.name).lower()]
    usable = [x for x in suspects if is_mask_name(str(x.name)) and rank_of(x) in (2, None)]
    usual = [x for x in usable if x.name == "attention_mask"]
    if usual or len(usable) == 1 or not suspects:
        return next(iter(usual or usable), None)
    raise ModelError(
        f"{option('pooling')} cannot tell the real tokens from "
        f"{display.some_names([str(x.name) for x in suspects])}; export the model with the input "
        "'attention_mask', [batch, tokens], which is 0 for padding"
    )
