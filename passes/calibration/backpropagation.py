"""How the outputs respond to an error in each weight's result, by one backward pass.

The outputs are projected on random signs. The gradient g of that projection at a layer's result
has E[g gᵀ] = Jᵀ J, so an error e there adds E[(g · e)²] to the squared drift.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
from onnx import helper

from goboc.core import ops, sessions
from goboc.core.examples import Feeds, real_positions
from goboc.core.graphs import subgraphs
from goboc.passes.calibration.gradient_rules import FLAT, RULES, Call, unbroadcast
from goboc.passes.calibration.layers import Layer, blob_of, is_lookup, operand_of
from goboc.passes.constants import stored_tensor

_HUGE = 1e30  # Masked logits are as large, and say nothing.


class NotDifferentiableError(Exception):
    """Between a weight and an output lies an op without a rule, or a subgraph."""


class Backpropagation:
    """For a model that was just rewritten, with the float weights in place of its blobs."""

    def __init__(self, model: ir.Model) -> None:
        self._opset = model.opset_imports[""]
        self._nodes, self._moving = _between_weights_and_outputs(model.graph)
        outputs = [value for value in model.graph.outputs if value in self._moving]
        # A decoder's cache matters through the other outputs, which it would outnumber.
        self._outputs = [y for y in outputs if not str(y.name).startswith("present")] or outputs
        self._matrices: dict[str, np.ndarray] = {}
        read = dict.fromkeys([*self._outputs, *(v for n in self._nodes for v in self._reads(n))])
        inputs = (value for node in self._nodes for value in node.inputs if value in self._moving)
        self._read, self._measured = list(read), [v for v in dict.fromkeys(inputs) if v not in read]
        options = sessions.brief_options(threads=max(sessions.usable_cores() // 2, 1))
        self._session = sessions.create_session(self._forward(model).SerializeToString(), options)

    def run(self, feeds: Feeds) -> dict[ir.Value, np.ndarray]:
        """The forward pass: the values and shapes that the backward one needs."""
        results = sessions.run(self._session, feeds | self._matrices, tokens_of=feeds)
        tape = {value: _widened(array) for value, array in zip(self._read, results, strict=False)}
        shapes = zip(self._measured, results[len(self._read) :], strict=True)
        return tape | {value: np.broadcast_to(np.float32(0), shape) for value, shape in shapes}

    def signs(
        self, feeds: Feeds, tape: dict[ir.Value, np.ndarray], seed: int
    ) -> Iterator[tuple[ir.Value, np.ndarray, float]]:
        """Each output, random signs for its entries that count, and the sum of those' squares."""
        random = np.random.default_rng(seed)
        for value in self._outputs:
            output = np.atleast_1d(tape[value])
            counts = np.abs(output) < _HUGE
            entries = real_positions(feeds, output.shape) if output.ndim == 2 else None
            if entries is None and (rows := real_positions(feeds, output.shape[:-1])) is not None:
                entries = rows[..., None]
            counts &= True if entries is None else entries
            signs = (random.integers(2, size=output.shape, dtype=np.int8) * 2 - 1) * counts
            energy = float(np.square(output, where=counts, out=np.zeros_like(output)).sum())
            yield value, signs.astype(np.float32).reshape(tape[value].shape), energy

    def pull(
        self, tape: dict[ir.Value, np.ndarray], gradients: dict[ir.Value, np.ndarray]
    ) -> Iterator[tuple[ir.Node, np.ndarray, np.ndarray]]:
        """From the outputs' `gradients`: each weight's node, its operand and its result's gradient.

        The last comes first, and both dictionaries are emptied on the way.
        """
        for node in reversed(self._nodes):
            arriving = [gradients.pop(value, None) for value in node.outputs]
            outputs = [tape.pop(value, None) for value in node.outputs]
            if all(gradient is None for gradient in arriving):
                continue
            if node.domain == ops.DOMAIN:
                assert arriving[0] is not None
                yield node, tape[operand_of(node)], arriving[0]
            inputs = [None if value is None else tape.get(value) for value in node.inputs]
            call = Call(node, self._opset, inputs, outputs[0], arriving)
            for at, value in enumerate(node.inputs):
                if value in self._moving and not (node.op_type == "CastLike" and at):
                    pulled = unbroadcast(np.asarray(self._pull(call, at)), tape[value].shape)
                    gradients[value] = gradients[value] + pulled if value in gradients else pulled

    @np.errstate(all="ignore")  # What is not finite is found in the results.
    def _pull(self, call: Call, at: int) -> np.ndarray:
        if call.node.domain != ops.DOMAIN:
            return RULES[call.node.op_type].pull(call, at)
        matrix = self._matrices[_matrix_name(call.node)]
        rows = call.gradient.reshape(-1, matrix.shape[1]) @ matrix.T
        return rows.reshape(call.inputs[0].shape)

    def _reads(self, node: ir.Node) -> list[ir.Value]:
        if node.domain == ops.DOMAIN:
            return [operand_of(node)]
        reads, inputs = RULES[node.op_type].reads, [v for v in node.inputs if v is not None]
        moving = [value in self._moving for value in inputs]
        is_linear = sum(moving) == 1 and (moving[0] or node.op_type != "Div")
        if reads == "inputs" or (reads == "factors" and not is_linear):
            return inputs
        still = [value for value in inputs if value not in self._moving]
        return still + [node.outputs[0]] * (reads == "output")

    def _forward(self, model: ir.Model) -> onnx.ModelProto:
        """The float model. Its weights are inputs, so that the runtime makes no copy of them."""
        nodes: list[onnx.NodeProto] = []
        for node in model.graph:
            is_ours = node.domain == ops.DOMAIN
            nodes += self._float_layer(node) if is_ours else [ir.serde.serialize_node(node)]
        taps = [("Identity", value) for value in self._read]
        taps += [("Shape", value) for value in self._measured]
        names = [f"goboc.tap{number}" for number in range(len(taps))]
        for (op_type, value), name in zip(taps, names, strict=True):
            nodes.append(helper.make_node(op_type, [str(value.name)], [name]))
        fed = [value for value in model.graph.inputs if not value.is_initializer()]
        used = {name for node in nodes for name in node.input} | _captured(model.graph)
        graph = helper.make_graph(
            nodes,
            "forward",
            [helper.make_tensor_value_info(str(v.name), v.dtype or 0, None) for v in fed]
            + [helper.make_tensor_value_info(n, ir.DataType.FLOAT, None) for n in self._matrices],
            [onnx.ValueInfoProto(name=name) for name in names],
            [
                onnx.numpy_helper.from_array(tensor.numpy(), name)
                for name, value in model.graph.initializers.items()
                if name in used and (tensor := stored_tensor(value)) is not None
            ],
        )
        opsets = [helper.make_opsetid(*opset) for opset in model.opset_imports.items()]
        return helper.make_model(graph, opset_imports=opsets, ir_version=model.ir_version)

    def _float_layer(self, node: ir.Node) -> list[onnx.NodeProto]:
        x, y, name = str(operand_of(node).name), str(node.outputs[0].name), _matrix_name(node)
        if name not in self._matrices:
            matrix = Layer.original(node).matrix
            turned = not is_lookup(node) or ops.is_transposed(node)
            # A view of the model's file may be unaligned, which only BLAS minds.
            needs: Any = ["C"] if is_lookup(node) else ["C", "A"]
            self._matrices[name] = np.require(matrix.T if turned else matrix, None, needs)
        if is_lookup(node):
            return [helper.make_node("Gather", [name, x], [y], axis=int(ops.is_transposed(node)))]
        steps: list[tuple[str, list[str], dict[str, Any]]] = [("MatMul", [name], {})]
        if (dtype := node.attributes.get_int("dtype")) != ir.DataType.FLOAT:
            steps = [("Cast", [], {"to": ir.DataType.FLOAT}), *steps, ("Cast", [], {"to": dtype})]
        steps += [("Add", [str(bias.name)], {}) for bias in node.inputs[2:] if bias is not None]
        names = [x, *(f"goboc.{y}.{number}" for number in range(len(steps) - 1)), y]
        return [
            helper.make_node(op_type, [names[at], *others], [names[at + 1]], **attributes)
            for at, (op_type, others, attributes) in enumerate(steps)
        ]


def _matrix_name(node: ir.Node) -> str:
    """Of the float weight as this node takes it: [inputs, outputs], or a table as stored."""
    form = "table" if is_lookup(node) else "stored" if ops.is_transposed(node) else "turned"
    return f"goboc.{form}.{blob_of(node).name}"


def _between_weights_and_outputs(graph: ir.Graph) -> tuple[list[ir.Node], set[ir.Value]]:
    """The nodes through which a weight moves an output, and the values that a weight moves."""
    moving: set[ir.Value] = set()
    for node in graph:
        inner = [each for subgraph in subgraphs(node) for each in subgraph.all_nodes()]
        if any(n.domain == ops.DOMAIN or moving.intersection(n.inputs) for n in inner):
            raise NotDifferentiableError
        if node.domain == ops.DOMAIN or (
            moving.intersection(node.inputs) and not _is_flat(node, moving)
        ):
            moving.update(node.outputs)
    needed, nodes = moving.intersection(graph.outputs), []
    for node in reversed(graph):
        if needed.isdisjoint(node.outputs):
            continue
        places = [at for at, value in enumerate(node.inputs) if value in moving]
        if node.domain != ops.DOMAIN:
            rule = RULES.get(node.op_type) if node.domain == "" else None
            if rule is None or (places[-1] >= rule.operands and node.op_type != "CastLike"):
                raise NotDifferentiableError
        needed |= moving.intersection(node.inputs)
        nodes.append(node)
    if not nodes:
        raise NotDifferentiableError
    return nodes[::-1], moving


def _is_flat(node: ir.Node, moving: set[ir.Value]) -> bool:
    if node.op_type == "Cast":
        return not ir.DataType(node.attributes["to"].as_int()).is_floating_point()
    return node.op_type in FLAT or (node.op_type == "CastLike" and node.inputs[0] not in moving)


def _captured(graph: ir.Graph) -> set[str | None]:
    return {
        value.name
        for node in graph.all_nodes()
        if node.graph is not graph
        for value in node.inputs
        if value is not None
    }


def _widened(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32, copy=False) if array.dtype.kind == "f" else array
