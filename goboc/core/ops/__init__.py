"""The `ai.gobo` ops: how to make and recognise their nodes, and the functions that define them.

See docs/ops.md.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx_ir as ir
from onnxscript import OpBuilder, build_function

from goboc.core.errors import FormatError, ModelError
from goboc.core.ops.decode_body import constant, decode_body
from goboc.core.ops.encoder import STANDARD_STEPS, Encoder, malformed
from goboc.core.ops.fused_bodies import Body

DOMAIN = "ai.gobo"
VERSION = 2  # A model without a GoboEncoder still imports version 1.
MIN_OPSET = 11
MATMUL = "GoboMatMul"
GATHER = "GoboGather"
DECODE = "GoboDecode"
ATTENTION = "GoboAttention"
LINEAR_NORM = "GoboLinearNorm"
FEED_FORWARD = "GoboFeedForward"
FEED_FORWARD_NORM = "GoboFeedForwardNorm"
ENCODER = "GoboEncoder"

FUNCTIONS_IR_VERSION = 8
_AS_STORED, _TURNED = (0, 1), (1, 0)


@dataclass(frozen=True)
class Definition:
    """An op: its body, the names of its inputs, which of them are blobs, and its attributes."""

    body: Callable[..., ir.Value]
    inputs: tuple[str, ...]
    blobs: tuple[int, ...]
    attributes: dict[str, ir.AttributeType] = field(default_factory=dict)


@dataclass(frozen=True)
class Call:
    """A node, or one step of a GoboEncoder. Among a step's inputs, another's result is None."""

    op_type: str
    inputs: tuple[ir.Value | None, ...]

    @property
    def blobs(self) -> list[ir.Value | None]:
        places = DEFINITIONS[self.op_type].blobs if self.op_type in DEFINITIONS else ()
        return [self.inputs[at] if at < len(self.inputs) else None for at in places]


def matmul(
    x: ir.Value,
    blob: ir.Value,
    bias: ir.Value | None = None,
    *,
    dtype: ir.DataType,
    transposed: bool = False,
) -> ir.Node:
    """x · Wᵀ + bias, or x · W + bias if `transposed`."""
    perm = list(_AS_STORED if transposed else _TURNED)
    inputs = [x, blob] if bias is None else [x, blob, bias]
    return ir.node(MATMUL, inputs, {"perm": perm, "dtype": int(dtype)}, domain=DOMAIN)


def gather(blob: ir.Value, indices: ir.Value, *, axis: int = 0) -> ir.Node:
    """ONNX's Gather on W, in float32."""
    return ir.node(GATHER, [blob, indices], {"axis": axis}, domain=DOMAIN)


def is_op(node: ir.Node, name: str) -> bool:
    return node.domain == DOMAIN and node.op_type == name


def is_transposed(node: ir.Node) -> bool:
    """Whether a GoboMatMul multiplies by W, not Wᵀ, or a GoboGather picks columns, not rows."""
    if node.op_type == GATHER:
        return node.attributes.get_int("axis", 0) % 2 == 1
    return tuple(node.attributes.get_ints("perm", _TURNED)) == _AS_STORED


def calls(node: ir.Node) -> list[Call]:
    """What a node of ours does: its steps, or else itself. Another domain's gives none."""
    if node.domain != DOMAIN:
        return []
    if node.op_type != ENCODER:
        return [Call(node.op_type, tuple(node.inputs))]
    return [
        Call(step.op_type, tuple(None if at < 0 else node.inputs[at] for at in step.inputs))
        for step in Encoder.of(node).steps
    ]


def blob_inputs(node: ir.Node) -> list[ir.Value]:
    """The containers that `node` reads; none if it is not one of ours."""
    return [blob for call in calls(node) for blob in call.blobs if blob is not None]


def is_compiled(model: ir.Model) -> bool:
    return any(map(blob_inputs, model.graph.all_nodes()))


def add_functions(model: ir.Model) -> None:
    """Give `model` the definition of each op of ours that it uses, and no others."""
    for key in [key for key in model.functions if key[0] == DOMAIN]:
        del model.functions[key]
    nodes = [node for node in model.graph.all_nodes() if node.domain == DOMAIN]
    if not nodes:
        model.opset_imports.pop(DOMAIN, None)
        return
    encoders = [node for node in nodes if node.op_type == ENCODER]
    if len(encoders) > 1:
        raise ModelError(f"a model can hold only one {ENCODER}; compile the original model again")
    opset, version = model.opset_imports.setdefault("", MIN_OPSET), VERSION if encoders else 1
    functions = [encoder_function(node, opset) for node in encoders]
    needed = {call.op_type for node in nodes for call in calls(node)}
    for name in reversed(DEFINITIONS):
        if name in needed:
            functions.append(_fresh_function(name, opset, version))
            needed |= {node.op_type for node in functions[-1] if node.domain == DOMAIN}
    model.functions.update((each.identifier(), each) for each in reversed(functions))
    model.opset_imports[DOMAIN] = version
    model.ir_version = max(model.ir_version, FUNCTIONS_IR_VERSION)


def _fresh_function(name: str, opset: int, version: int) -> ir.Function:
    copy = _cached_function(name, opset).clone()
    copy.opset_imports[DOMAIN] = version
    for node in copy.all_nodes():
        node.name = None  # Cloning names them.
    return copy


@functools.cache
def _cached_function(name: str, opset: int) -> ir.Function:
    """Building takes far longer than copying."""
    return function(name, {"": opset, DOMAIN: VERSION})


def encoder_function(node: ir.Node, opset: int) -> ir.Function:
    """The function that defines one GoboEncoder node, whose attributes it holds as constants."""
    encoder = Encoder.of(node)
    for step in encoder.steps:
        if step.op_type in STANDARD_STEPS:
            inputs, attributes = STANDARD_STEPS[step.op_type]
        elif definition := DEFINITIONS.get(step.op_type):
            inputs, attributes = len(definition.inputs), definition.attributes
        else:
            raise FormatError(f"this goboc has no step {step.op_type!r}; upgrade goboc")
        given = len(step.inputs) + (step.op_type == MATMUL and len(step.inputs) < inputs)
        if (given, {k: each.type for k, each in step.attributes.items()}) != (inputs, attributes):
            raise malformed(node)

    def body(op: OpBuilder, *inputs: ir.Value) -> list[ir.Value]:
        return encoder.write(Body(op, _linear), op.builder.opset(DOMAIN, VERSION), inputs)

    built = build_function(
        body,
        [ir.Value(name=f"x{number}") for number in range(len(node.inputs))],
        domain=DOMAIN,
        name=ENCODER,
        attributes=[ir.Attr(key, each.type, None) for key, each in node.attributes.items()],
        opset_imports={"": opset, DOMAIN: VERSION},
    )
    _shrink(built)
    return built


def function(name: str, opsets: dict[str, int], **options: Any) -> ir.Function:
    """The function that defines the op `name`. `options` go to its body."""
    definition = DEFINITIONS[name]
    built = build_function(
        functools.partial(definition.body, **options),
        [ir.Value(name=input_name) for input_name in definition.inputs],
        domain=DOMAIN,
        name=name,
        attributes=[ir.Attr(key, kind, None) for key, kind in definition.attributes.items()],
        opset_imports=dict(opsets),
    )
    _shrink(built)
    return built


def _shrink(function: ir.Function) -> None:
    """Share equal constants and drop the builder's notes: a runtime copies the body per call."""
    constants: dict[tuple[str, bytes], ir.Value] = {}
    for number, node in enumerate(list(function.all_nodes())):
        (output,) = node.outputs
        node.name, output.name, output.type, output.shape = None, f"t{number}", None, None
        node.metadata_props.clear()
        shared = node.op_type == "Constant" and node.graph is function.graph
        if shared and (tensor := node.attributes.get_tensor("value")):
            first = constants.setdefault(
                (f"{tensor.dtype}{tensor.shape}", tensor.tobytes()), output
            )
            if first is not output:
                output.replace_all_uses_with(first)
                function.remove(node, safe=True)


def _matmul_body(op: OpBuilder, x: ir.Value, weight: ir.Value, bias: ir.Value) -> ir.Value:
    perm = ir.RefAttr("perm", "perm", ir.AttributeType.INTS)
    dtype = ir.RefAttr("to", "dtype", ir.AttributeType.INT)
    matrix = op.builder.opset(DOMAIN, VERSION).GoboDecode(weight, perm=perm)
    # Gemm's third input is optional, so this is the bias, or zeros when the caller left it out.
    zero = op.Cast(constant(op, [[0]], np.float32), to=dtype)
    outputs = op.Gather(op.Shape(matrix), constant(op, [1]))
    offsets = op.Reshape(op.Gemm(zero, op.Expand(zero, outputs), bias), constant(op, [-1]))
    return op.Add(op.MatMul(x, op.Cast(matrix, to=dtype)), offsets)


def _gather_body(op: OpBuilder, weight: ir.Value, indices: ir.Value) -> ir.Value:
    matrix = op.builder.opset(DOMAIN, VERSION).GoboDecode(weight, perm=list(_AS_STORED))
    return op.Gather(matrix, indices, axis=ir.RefAttr("axis", "axis", ir.AttributeType.INT))


def _linear(op: OpBuilder, x: ir.Value, weight: ir.Value, bias: ir.Value) -> ir.Value:
    gobo = op.builder.opset(DOMAIN, VERSION)
    return gobo.GoboMatMul(x, weight, bias, perm=list(_TURNED), dtype=int(ir.DataType.FLOAT))


def _fused(
    write: Callable[..., ir.Value], inputs: str, **attributes: ir.AttributeType
) -> Definition:
    def body(op: OpBuilder, *values: ir.Value, known: Mapping[str, Any] | None = None) -> ir.Value:
        return write(Body(op, _linear, known), *values)

    names = tuple(inputs.split())
    blobs = tuple(at for at, name in enumerate(names) if name.startswith("w"))
    return Definition(body, names, blobs, attributes)


# A body may call only the ops listed before it.
DEFINITIONS = {
    DECODE: Definition(decode_body, ("weight",), (0,), {"perm": ir.AttributeType.INTS}),
    GATHER: Definition(_gather_body, ("weight", "indices"), (0,), {"axis": ir.AttributeType.INT}),
    MATMUL: Definition(
        _matmul_body,
        ("x", "weight", "bias"),
        (1,),
        {"perm": ir.AttributeType.INTS, "dtype": ir.AttributeType.INT},
    ),
    ATTENTION: _fused(
        Body.attention,
        "x wq wk wv bq bk bv mask",
        heads=ir.AttributeType.INT,
        scale=ir.AttributeType.FLOAT,
        nan_to_zero=ir.AttributeType.INT,
    ),
    LINEAR_NORM: _fused(
        Body.linear_norm, "x w bias residual gamma beta", epsilon=ir.AttributeType.FLOAT
    ),
    FEED_FORWARD: _fused(Body.feed_forward, "x w1 b1 w2 b2"),
    FEED_FORWARD_NORM: _fused(
        Body.feed_forward_norm, "x w1 b1 w2 b2 gamma beta", epsilon=ir.AttributeType.FLOAT
    ),
}
