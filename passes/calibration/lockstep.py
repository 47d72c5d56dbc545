"""Run a graph on every batch at once, pausing at each weight, so that each node runs only once.

Standard nodes run in ONNX Runtime, a stretch at a time. The caller computes our own ops, and so
can settle a weight before anything after it runs.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
from onnx import helper

from goboc.core import ops, sessions
from goboc.core.examples import Feeds, examples_refused
from goboc.core.graphs import subgraphs, with_nested
from goboc.passes.constants import stored_tensor

# What a value is in each batch: arrays, or lists of them for ONNX's sequences.
Batches = list[Any]


@dataclass(frozen=True)
class _Step:
    proto: onnx.NodeProto
    reads: frozenset[str]
    node: ir.Node | None = None
    pauses: bool = False
    nests_ours: bool = False


class Lockstep:
    """Streams through one graph, which differ only in what the caller stores.

    With `to_end`, the graph's outputs can be read after the last pause.
    """

    def __init__(self, model: ir.Model, batches: Sequence[Feeds], *, to_end: bool = False) -> None:
        self._model = model
        self._values = {name: [[feeds[name] for feeds in batches]] for name in batches[0]}
        self._streams, self._batches = 1, len(batches)
        self._constants: dict[str, ir.TensorProtocol] = {}
        self._results = {str(value.name) for value in model.graph.outputs if to_end}
        self._pending = self._steps(model.graph)

    def __iter__(self) -> Iterator[ir.Node]:
        """Yield each GoboMatMul and GoboGather once its inputs are known; `store` its output.

        Those in a loop, or in an If that the batches do not all take one way, are not yielded.
        """
        while pauses := [at for at, step in enumerate(self._pending) if step.pauses]:
            stretch = self._pending[: pauses[0]]
            self._pending = self._pending[pauses[0] : None if self._results else pauses[-1] + 1]
            self._run(stretch)
            step = self._pending.pop(0)
            assert step.node is not None
            if step.node.domain == ops.DOMAIN:
                yield step.node
            else:
                self._pending[:0] = self._branch(step.node, step)
        stretch, self._pending = self._pending, []
        self._run(stretch)

    def keep_to(self, nodes: Iterable[ir.Node]) -> None:
        """Leave out all that `nodes` do not depend on."""
        wanted, needed, kept = set(nodes), set[str](), []
        for step in reversed(self._pending):
            assert step.node is not None
            if needed.intersection(step.proto.output) or wanted.intersection(
                with_nested(step.node)
            ):
                needed |= step.reads
                kept.append(step)
        self._pending = kept[::-1]

    def fork(self) -> None:
        """Add a stream that has been the same as the first until now."""
        self._values = {name: [*streams, streams[0]] for name, streams in self._values.items()}
        self._streams += 1

    def __contains__(self, value: ir.Value) -> bool:
        return value.name in self._values

    def __getitem__(self, value: ir.Value) -> list[Batches]:
        """`value` in each stream."""
        if value.name in self._values:
            return self._values[value.name]
        return [[self._constants[str(value.name)].numpy()] * self._batches] * self._streams

    def needs(self, value: ir.Value) -> bool:
        return value.name in self._needed()

    def store(self, value: ir.Value, streams: list[Batches]) -> None:
        self._values[str(value.name)] = streams

    def _needed(self) -> set[str]:
        return self._results.union(*(step.reads for step in self._pending))

    def _steps(self, graph: ir.Graph) -> list[_Step]:
        steps = []
        for name, value in graph.initializers.items():
            if value.const_value is not None:
                self._constants[name] = value.const_value
        for node in graph:
            if node.outputs and (tensor := stored_tensor(node.outputs[0])) is not None:
                self._constants[str(node.outputs[0].name)] = tensor
                continue
            ours = any(inner.domain == ops.DOMAIN for inner in with_nested(node))
            pauses = ours and (node.domain == ops.DOMAIN or node.op_type == "If")
            steps.append(_Step(ir.serde.serialize_node(node), _reads(node), node, pauses, ours))
        return steps

    def _branch(self, node: ir.Node, step: _Step) -> list[_Step]:
        assert node.inputs[0] is not None
        taken = {bool(flag.item()) for stream in self[node.inputs[0]] for flag in stream}
        if len(taken) > 1:
            return [replace(step, pauses=False)]
        graph = node.attributes["then_branch" if taken.pop() else "else_branch"].as_graph()
        names = zip(graph.outputs, node.outputs, strict=True)
        aliases = [helper.make_node("Identity", [str(a.name)], [str(b.name)]) for a, b in names]
        return self._steps(graph) + [_Step(alias, frozenset(alias.input)) for alias in aliases]

    def _run(self, stretch: list[_Step]) -> None:
        needed = self._needed()
        made = dict.fromkeys(name for step in stretch for name in step.proto.output)
        reads = sorted({name for step in stretch for name in step.reads} - made.keys())
        if outputs := [name for name in made if name in needed]:
            inputs = {name: self._values[name] for name in reads if name in self._values}
            constants = [name for name in reads if name not in inputs]
            try:
                session = self._session(stretch, inputs, constants, outputs)
                streams = [self._run_stream(session, inputs, at) for at in range(self._streams)]
            except (sessions.LoadError, sessions.RunError) as error:
                raise examples_refused(error) from error
            for index, name in enumerate(outputs):
                self._values[name] = [[batch[index] for batch in stream] for stream in streams]
        self._values = {name: value for name, value in self._values.items() if name in needed}

    def _run_stream(
        self, session: onnxruntime.InferenceSession, inputs: dict[str, list[Batches]], stream: int
    ) -> list[list[Any]]:
        return [
            sessions.run(session, {name: value[stream][batch] for name, value in inputs.items()})
            for batch in range(self._batches)
        ]

    def _session(
        self,
        stretch: list[_Step],
        inputs: dict[str, list[Batches]],
        constants: list[str],
        outputs: list[str],
    ) -> onnxruntime.InferenceSession:
        graph = helper.make_graph(
            [step.proto for step in stretch],
            "stretch",
            [_declare(name, streams[0][0]) for name, streams in inputs.items()],
            [onnx.ValueInfoProto(name=name) for name in outputs],
            [onnx.numpy_helper.from_array(self._constants[n].numpy(), n) for n in constants],
        )
        opsets = {**self._model.opset_imports, ops.DOMAIN: ops.VERSION}
        proto = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid(*opset) for opset in opsets.items()],
            functions=_functions(opsets[""]) if any(step.nests_ours for step in stretch) else [],
            ir_version=max(self._model.ir_version, ops.FUNCTIONS_IR_VERSION),
        )
        return sessions.create_session(proto.SerializeToString(), sessions.brief_options())


@cache
def _functions(opset: int) -> list[onnx.FunctionProto]:
    opsets = {"": opset, ops.DOMAIN: ops.VERSION}
    names = ops.DECODE, ops.GATHER, ops.MATMUL
    return [ir.serde.serialize_function(ops.function(name, opsets)) for name in names]


def _reads(node: ir.Node) -> frozenset[str]:
    """The node's inputs, and the outer values that its subgraphs capture."""
    names = {value.name for value in node.inputs if value is not None}
    for graph in subgraphs(node):
        used = {value.name for value in graph.outputs}.union(*map(_reads, graph))
        own = [*graph.inputs, *graph.initializers.values(), *(v for n in graph for v in n.outputs)]
        names |= used - {value.name for value in own}
    return frozenset(name for name in names if name)


def _declare(name: str, sample: np.ndarray | list[np.ndarray]) -> onnx.ValueInfoProto:
    if isinstance(sample, np.ndarray):
        return helper.make_tensor_value_info(
            name, helper.np_dtype_to_tensor_dtype(sample.dtype), None
        )
    dtype = helper.np_dtype_to_tensor_dtype(sample[0].dtype) if sample else onnx.TensorProto.FLOAT
    return helper.make_tensor_sequence_value_info(name, dtype, None)
