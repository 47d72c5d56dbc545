"""Find the matrices that can be compressed, and say why each other one cannot."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import onnx_ir as ir

from goboc.core.graphs import is_standard, optional_input
from goboc.core.io.stored_tensors import FLOAT_TYPES
from goboc.core.quant.container import encoded_size
from goboc.core.quant.tensor import MAX_BITS
from goboc.passes.constants import Constant, stored_tensor, trace_constant
from goboc.passes.prepare.expand import is_expandable
from goboc.passes.prepare.expose_weights import is_exposable
from goboc.passes.weights.merge_weights import merge_uses
from goboc.passes.weights.names import aliases_of
from goboc.passes.weights.weight import MIN_ELEMENTS, FloatTensor, Use, Weight

_WEIGHT_OPERANDS = {"MatMul": (1, 0), "Gemm": (1, 0), "Gather": (0,)}


@dataclass(frozen=True)
class Survey:
    """`floats` has each weight that cannot be compressed, and every other large float matrix."""

    weights: list[Weight]
    floats: list[FloatTensor]


def find_weights(model: ir.Model) -> Survey:
    """Look through the main graph and its subgraphs, in order. Nothing is changed."""
    candidates = [use for node in model.graph.all_nodes() if (use := _weight_input(node))]
    reasons: dict[ir.Value, str] = {}
    uses = []
    for use in candidates:
        if reason := _unsupported(use):
            reasons |= {source: _as_read(source, use, reason) for source in use.constant.sources}
        else:
            uses.append(use)
    # A blob beside a float copy that must stay would only add bytes and error.
    while blocked := _sources_read_elsewhere(uses):
        reasons = blocked | reasons
        uses = [use for use in uses if blocked.keys().isdisjoint(use.constant.sources)]
    compressed = {source for use in uses for source in use.constant.sources}
    floats = _float_tensors(model, candidates, compressed, reasons)
    return Survey(merge_uses(uses), list(floats))


def stored_values(model: ir.Model) -> Iterator[tuple[ir.Value, ir.TensorProtocol]]:
    """The initializers and Constant outputs of the main graph and its subgraphs."""
    for graph in model.graphs():
        outputs = (node.outputs[0] for node in graph if is_standard(node, "Constant"))
        for value in (*graph.initializers.values(), *outputs):
            if (tensor := stored_tensor(value)) is not None:
                yield value, tensor


def _weight_input(node: ir.Node) -> Use | None:
    """The largest float constant in a place where `node` could take a blob."""
    if not is_standard(node, *_WEIGHT_OPERANDS) or len(node.inputs) < 2 or not node.outputs:
        return None
    found = [
        Use(node, operand, constant)
        for operand in _WEIGHT_OPERANDS[node.op_type]
        if (constant := trace_constant(optional_input(node, operand))) and _is_float(constant)
    ]
    return max(found, key=lambda use: math.prod(use.constant.shape), default=None)


def _is_float(constant: Constant) -> bool:
    tensors = (stored_tensor(source) for source in constant.sources)
    stored_as_float = any(tensor is not None and tensor.dtype in FLOAT_TYPES for tensor in tensors)
    return constant.dtype in FLOAT_TYPES and stored_as_float


def _unsupported(use: Use) -> str | None:
    shape = use.constant.shape
    if math.prod(shape) < MIN_ELEMENTS:
        return f"has fewer than {MIN_ELEMENTS:,} elements"
    if len(shape) < 2:
        return "is a vector"
    if math.prod(shape[:-2]) != 1:
        return "is a stack of matrices"
    if use.is_lookup and use.node.attributes.get_int("axis", 0) % len(shape) < len(shape) - 2:
        return "is gathered along a dimension of one"
    if _is_thin(use):
        return "is too thin to gain from packing"
    return None


def _as_read(source: ir.Value, use: Use, reason: str) -> str:
    """`reason` is true of the matrix that `use` reads, perhaps a part or a view of `source`."""
    tensor, shape = stored_tensor(source), use.constant.shape
    assert tensor is not None
    if sorted(tensor.shape.numpy()) == sorted(shape):
        return reason
    form = "in a part of" if tensor.size > math.prod(shape) else "with"
    return f"is read {form} shape {list(shape)}, which {reason}"


def _is_thin(use: Use) -> bool:
    """Whether the padding to whole groups could make its container larger than its floats."""
    rows, columns = use.constant.shape[-2:][:: -1 if use.is_stored_turned else 1]
    dtype = use.stored_dtype
    return encoded_size((rows, columns), MAX_BITS, 0, dtype) >= rows * columns * dtype.itemsize


def _sources_read_elsewhere(uses: list[Use]) -> dict[ir.Value, str]:
    """The sources that would still be needed if all of `uses` read blobs, and why."""
    replaced = {(use.node, use.operand) for use in uses}
    steps = {step for use in uses for step in use.constant.steps}
    sources = dict.fromkeys(source for use in uses for source in use.constant.sources)
    readers = {source: _other_reader(source, replaced, steps) for source in sources}
    return {
        source: "is also an output"
        if isinstance(reader, ir.Value)
        else f"is also read by {reader.op_type}"
        for source, reader in readers.items()
        if reader is not None
    }


def _other_reader(
    source: ir.Value, replaced: set[tuple[ir.Node, int]], steps: set[ir.Node]
) -> ir.Node | ir.Value | None:
    """A node that needs `source` as floats, or the graph output that it becomes."""
    pending, seen = [source], set()
    while pending:
        value = pending.pop()
        if value.is_graph_output():
            return value
        for node, operand in value.uses():
            if (node, operand) in replaced or node in seen:
                continue
            if node not in steps and not (node.outputs and _is_constant(node)):
                return node
            seen.add(node)
            pending += node.outputs
    return None


def _is_constant(node: ir.Node) -> bool:
    return trace_constant(node.outputs[0]) is not None


def _float_tensors(
    model: ir.Model, candidates: list[Use], compressed: set[ir.Value], reasons: dict[ir.Value, str]
) -> Iterator[FloatTensor]:
    aliases: dict[ir.Value, list[str]] = defaultdict(list)
    for use in candidates:
        for source in use.constant.sources:
            aliases[source] += aliases_of(use)
    for value, tensor in stored_values(model):
        is_large_matrix = len(tensor.shape) > 1 and tensor.size >= MIN_ELEMENTS
        if value in compressed or tensor.dtype not in FLOAT_TYPES:
            continue
        if value in aliases or is_large_matrix:
            readers = [node.name for node in value.consumers() if node.name]
            names = (*aliases[value], value.name or "", *readers)
            reason = reasons.get(value) or _why_not_a_weight(value)
            yield FloatTensor(names[0], tuple(tensor.shape.numpy()), tensor.nbytes, reason, names)


def _why_not_a_weight(value: ir.Value) -> str:
    reader = _other_reader(value, set(), set())
    if reader is None:
        return "is not used"
    if isinstance(reader, ir.Value):
        return "is an output"
    if is_standard(reader, *_WEIGHT_OPERANDS):
        return f"is read by {reader.op_type}, but not as its weight"
    if is_exposable(value):
        return f"is read by {reader.op_type}, which only a preset or a budget compresses"
    if is_expandable(reader):
        return f"is read by {reader.op_type}, in a form that goboc cannot take apart"
    return f"is read by {reader.op_type}, which has no compressed form"
