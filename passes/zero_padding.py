"""Define the padded positions of a model's outputs as zero."""

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.examples import is_mask_name
from goboc.core.quant.container import read_header
from goboc.passes.symbolic.facts import Facts
from goboc.passes.symbolic.shapes import infer

# Inputs with these in their names belong to a second sequence, which exports often give the same
# names of sizes as the first.
_OTHER_SEQUENCE = ("decoder", "encoder", "past")


class ZeroPaddingPass(ir.passes.InPlacePass):
    """y  →  Where(mask == 0, 0, y), for each output y whose first two axes are the mask's

    Unlike other passes, this one changes what the model gives. After it no output reads a padded
    position, which lets fusion leave those out.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        graph = model.graph
        if (mask := attention_mask(graph)) is None:
            return ir.passes.PassResult(model, modified=False)
        facts, build = infer(graph), Builder(model)
        ranks = {y: rank for y in graph.outputs if (rank := _rank_by_token(graph, facts, y, mask))}
        for y, rank in ranks.items():
            assert y.dtype is not None
            is_real = build.cast(mask, mask.dtype, ir.DataType.BOOL)
            if rank > 2:
                is_real = build.with_axes("Unsqueeze", is_real, list(range(2, rank)))
            zeroed = build.op("Where", is_real, y, build.constant(np.zeros((), y.dtype.numpy())))
            # Other nodes go on reading y itself.
            for at in [at for at, output in enumerate(graph.outputs) if output is y]:
                graph.outputs[at] = zeroed
            zeroed.name, y.name = y.name, zeroed.name
            zeroed.type, zeroed.shape, zeroed.doc_string = y.type, y.shape, y.doc_string
            zeroed.metadata_props.update(y.metadata_props)
        return ir.passes.PassResult(model, modified=bool(ranks))


def attention_mask(graph: ir.Graph) -> ir.Value | None:
    """The one input [batch, tokens] that marks padding, in a model of one sequence."""
    names = [(value.name or "").lower() for value in graph.inputs if not value.is_initializer()]
    if any(word in name for name in names for word in _OTHER_SEQUENCE):
        return None
    masks = [value for value in graph.inputs if is_mask_name(value.name or "")]
    return masks[0] if len(masks) == 1 and masks[0].shape and len(masks[0].shape) == 2 else None


def _rank_by_token(graph: ir.Graph, facts: Facts, y: ir.Value, mask: ir.Value) -> int | None:
    """The rank of `y`, if it is computed and has a value for each token."""
    kinds = ir.DataType.FLOAT, ir.DataType.FLOAT16, ir.DataType.INT32, ir.DataType.INT64
    if y.producer() is None or not isinstance(y.type, ir.TensorType) or y.dtype not in kinds:
        return None
    sizes, shape = facts.shape(mask), facts.shapes.get(y, ())
    # The mask's sizes may have other names than those of the ids.
    ids = [facts.shapes.get(x, ()) for x in graph.inputs if (x.name or "").endswith("input_ids")]
    if len(shape) < 2 or shape[:2] not in (sizes, *ids):
        assert mask.shape is not None
        is_named = all(isinstance(size, int) or size.value for size in mask.shape)
        if not is_named or y.shape is None or y.shape[:2] != mask.shape[:2]:
            return None
        if len(shape) > 1 and isinstance(shape[1], int) and shape[1] != sizes[1]:
            return None  # Whatever the file says, as when it gives every output the same names.
    rank = len(shape or y.shape or ())
    # At a fixed length, features or heads may be as many as tokens by chance.
    if isinstance(sizes[1], int) and (rank > 3 or (rank == 2 and sizes[1] in _widths(graph))):
        return None
    return rank


def _widths(graph: ir.Graph) -> set[int]:
    """The numbers of outputs of the model's weights."""
    widths = set()
    for value in graph.initializers.values():
        if value.const_value is None:
            continue
        if any(value in ops.blob_inputs(node) for node in value.consumers()):
            is_table = all(ops.is_op(node, ops.GATHER) for node in value.consumers())
            header = read_header(value.const_value.numpy())
            widths.add(header.columns if is_table else header.rows)
        elif len(value.const_value.shape) == 2 and value.const_value.dtype.is_floating_point():
            widths.update(value.const_value.shape.numpy())
    return widths
