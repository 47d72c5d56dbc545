"""Join an encoder's embeddings, mask and fused layers into one node."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder, replace_value
from goboc.core.graphs import with_nested
from goboc.core.ops.encoder import LAYER_NORM, MASK_INPUT, RMS_NORM, Encoder, Step, View
from goboc.core.ops.fused import BY_TOKEN, FUSED, operand_names
from goboc.passes.cleanup import remove_unused
from goboc.passes.fusion.norms import whole_norm
from goboc.passes.fusion.padding import PaddingMask, Pick, Readers
from goboc.passes.fusion.rewrite import is_attention, or_zeros
from goboc.passes.symbolic.facts import Facts, UnknownError, attribute, kind, operands, require
from goboc.passes.symbolic.shapes import infer

# The kernel keeps room for a few hundred rows of each result, so a vocabulary's logits stay out.
_MAX_WIDTH = 8192
_LOOK_UPS = ("Gather", ops.GATHER)
_NORMS = {"layer": LAYER_NORM, "rms": RMS_NORM}


@dataclass
class _Step:
    """An op that the kernel can run on packed tokens. Attention's `mask` is not among `inputs`.

    `by_token` are those of them that have a value for each token.
    """

    op_type: str
    inputs: list[ir.Value]
    by_token: list[ir.Value]
    attributes: list[ir.Attr] = field(default_factory=list)
    mask: PaddingMask | None = None

    @property
    def multiplies(self) -> bool:
        return self.op_type == ops.MATMUL or self.op_type in FUSED


class FuseEncoderPass(ir.passes.InPlacePass):
    """Attention under a padding mask, and the ops by token before and after it  →  GoboEncoder

    No such op mixes examples, so the kernel may take a few at a time through all of them. Each
    reader of a result gets the least view of it that provably leaves the graph's outputs as they
    are, and the kernel computes only the tokens that the views hold.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        graph = model.graph
        if not any(map(is_attention, graph)):
            return ir.passes.PassResult(model, modified=False)
        facts, build = infer(graph), Builder(model)
        steps = {}
        for node in list(graph):
            with contextlib.suppress(UnknownError):
                steps[node.outputs[0]] = _read_step(facts, build, node)
        masks = Counter(step.mask for step in steps.values() if step.mask)
        if masks:
            ((mask, _),) = masks.most_common(1)
            members = _after_attention(graph, facts, steps, mask)
            readers = _live_readers(graph, steps, members)
            _add_earlier(facts, steps, members, readers)
            ordered = {value: step for value, step in steps.items() if value in members}
            _Writer(facts, build, ordered, mask).write(_live_readers(graph, steps, members))
        graph.sort()
        remove_unused(model)
        return ir.passes.PassResult(model, modified=True)


def _read_step(facts: Facts, build: Builder, node: ir.Node) -> _Step:
    require(node.outputs)
    shape = facts.shape(end := node.outputs[0])
    if not (0 < len(shape) <= 3 and isinstance(width := shape[-1], int) and width <= _MAX_WIDTH):
        raise UnknownError
    with contextlib.suppress(UnknownError):
        norm = whole_norm(facts, end)
        require(norm.width == width and facts.shape(norm.x) == shape)
        require(norm.kind == "layer" or norm.beta is None)
        shift = [or_zeros(build, norm.beta, width)] if norm.kind == "layer" else []
        epsilon = ir.AttrFloat32("epsilon", norm.epsilon)
        return _Step(_NORMS[norm.kind], [norm.x, norm.gamma, *shift], [norm.x], [epsilon])
    inputs, attributes = operands(node), list(node.attributes.values())
    if kind(node) == "Add":
        require(all(facts.shape(term)[-1:] == (width,) for term in inputs))
        return _Step("Add", inputs, inputs)
    require(attribute(node, "axis", 0) == 0)
    if kind(node) == "Gather":
        require(len(facts.shape(inputs[0])) == 2)
        return _Step("Gather", inputs, inputs[1:])
    require(node.domain == ops.DOMAIN and attribute(node, "dtype") in (None, ir.DataType.FLOAT))
    if node.op_type not in FUSED:
        by_token = inputs[1:] if node.op_type == ops.GATHER else inputs[:1]
        return _Step(node.op_type, inputs, by_token, attributes)
    names = operand_names(node.op_type, node.attributes)
    require("memory" not in names)
    by_token = [value for name, value in zip(names, inputs, strict=True) if name in BY_TOKEN]
    mask = PaddingMask.of(facts, inputs.pop()) if is_attention(node) else None
    return _Step(node.op_type, inputs, by_token, attributes, mask)


def _after_attention(
    graph: ir.Graph, facts: Facts, steps: dict[ir.Value, _Step], mask: PaddingMask
) -> set[ir.Value]:
    """The first attention under `mask`, and the steps that follow from it without a detour."""
    first = next(value for value, step in steps.items() if step.mask == mask)
    members, detours = {first}, set[ir.Value | None]()
    for node in graph:
        end = node.outputs[0] if node.outputs else None
        if end is first:
            continue
        if end is not None and (step := steps.get(end)) and step.mask in (None, mask):
            reads = [value for value in step.inputs if value in members]
            fits = facts.shape(end)[:-1] == facts.shape(first)[:-1]
            is_direct = not detours.intersection(step.inputs)
            if reads and reads == [v for v in step.by_token if v in members] and fits and is_direct:
                members.add(end)
                continue
        inputs = {value for inner in with_nested(node) for value in inner.inputs}
        if inputs & members or inputs & detours:
            detours.update(node.outputs)
    return members


def _live_readers(
    graph: ir.Graph, steps: dict[ir.Value, _Step], members: set[ir.Value]
) -> dict[ir.Value, list[ir.Node]]:
    """The nodes that will still read each value, with a member's last node standing for it."""
    readers: dict[ir.Value, list[ir.Node]] = defaultdict(list)
    for node in reversed(graph):
        if not any(readers.get(value) or value.is_graph_output() for value in node.outputs):
            continue
        if node.outputs[0] in members:
            pairs = [(node, value) for value in steps[node.outputs[0]].inputs]
        else:
            pairs = [(inner, v) for inner in with_nested(node) for v in inner.inputs if v]
        for reader, value in dict.fromkeys(pairs):
            readers[value].append(reader)
    return readers


def _add_earlier(
    facts: Facts,
    steps: dict[ir.Value, _Step],
    members: set[ir.Value],
    readers: dict[ir.Value, list[ir.Node]],
) -> None:
    """Add the steps, such as embedding look-ups, whose results only members read."""
    full = facts.shape(next(iter(members)))[:-1]
    inner: set[ir.Node] = set()  # The nodes of members, which LayerNorm's formula has several of.
    for value in members:
        inner |= _nodes_of(value, steps[value])
    for value, step in reversed(steps.items()):
        if value in members or step.mask or value.is_graph_output():
            continue
        # A matmul of something that examples share would be repeated for each.
        is_cheap = not step.multiplies or facts.shape(value)[:-1] == full
        users = [steps[member] for member in members if value in steps[member].inputs]
        by_token = all(user.inputs.count(value) == user.by_token.count(value) for user in users)
        is_features = not any(user.op_type in _LOOK_UPS for user in users)
        if is_cheap and users and by_token and is_features and inner.issuperset(readers[value]):
            members.add(value)
            inner |= _nodes_of(value, step)


def _nodes_of(value: ir.Value, step: _Step) -> set[ir.Node]:
    """Those of a step's nodes that nothing else needs."""
    last = value.producer()
    assert last is not None
    nodes = {last}
    while step.op_type in _NORMS.values():
        sources = {v for node in nodes for v in node.inputs if v and v not in step.inputs}
        private = {
            producer
            for source in sources
            if (producer := source.producer()) and not source.is_graph_output()
            if nodes.issuperset(source.consumers())
        }
        if private <= nodes:
            break
        nodes |= private
    return nodes


class _Writer:
    """Writes the node, and gives each reader of a result its view."""

    def __init__(
        self, facts: Facts, build: Builder, steps: dict[ir.Value, _Step], mask: PaddingMask
    ) -> None:
        self._facts, self._build, self._steps, self._mask = facts, build, steps, mask
        self._judge = Readers(facts, mask.source)
        self._views: dict[tuple[ir.Value, View], ir.Value] = {}
        self._pick: Pick | None = None

    def write(self, readers: dict[ir.Value, list[ir.Node]]) -> None:
        outside = {
            value: [node for node in readers[value] if node.outputs[0] not in self._steps]
            for value in self._steps
        }
        # Every reader is judged before any is changed.
        edits = [self._judged(node, value) for value, nodes in outside.items() for node in nodes]
        for edit in edits:
            edit()
        for value in self._steps:
            if value.is_graph_output():
                replace_value(value, self._view(value, "all"))
        self._add_node()

    def _judged(self, node: ir.Node, x: ir.Value) -> Callable[[], None]:
        with contextlib.suppress(UnknownError):
            pick = Pick.of(self._facts, node, x)
            require(self._pick is None or self._pick.index == pick.index)
            require(isinstance(pick.index, int) or not self._follows_steps(pick.index))
            self._pick = pick
            return lambda: self._replace(pick.end, x, "picked", pick.keeps_axis)
        with contextlib.suppress(UnknownError):
            end, total = self._judge.summed(node, x)
            return lambda: self._replace(end.outputs[0], x, total, attribute(end, "keepdims", 1))
        if self._judge.is_zeroing(node, x):
            return lambda: self._replace(node.outputs[0], x, "real", keeps_axis=True)
        view: View = "real" if self._judge.ignores_padding(node, x) else "all"
        return lambda: _redirect(node, x, self._view(x, view))

    def _follows_steps(self, value: ir.Value) -> bool:
        pending, seen = [value], {value}
        while pending:
            if node := pending.pop().producer():
                inputs = {v for inner in with_nested(node) for v in inner.inputs if v} - seen
                pending += inputs
                seen |= inputs
        return not seen.isdisjoint(self._steps)

    def _view(self, value: ir.Value, view: View) -> ir.Value:
        if (value, view) not in self._views:
            made = ir.Value(name=f"{value.name}/{view}", type=ir.TensorType(ir.DataType.FLOAT))
            if view in ("all", "real"):
                made.shape = value.shape
            self._views[value, view] = made
        return self._views[value, view]

    def _replace(self, old: ir.Value, x: ir.Value, view: View, keeps_axis: bool) -> None:
        new = self._view(x, view)
        if not keeps_axis:
            new = self._build.with_axes("Squeeze", new, [1])
        elif new.is_graph_output():
            new = self._build.op("Identity", new)
        replace_value(old, new)

    def _add_node(self) -> None:
        build, mask = self._build, self._mask
        inputs = [
            mask.source or build.constant(np.ones((1, 1), np.int64)),
            self._pick.write_index(build) if self._pick else build.constant([0]),
        ]
        numbers = {value: number for number, value in enumerate(self._steps)}
        places: dict[ir.Value, int] = {}
        steps = []
        for number, step in enumerate(self._steps.values()):
            sources = [
                numbers[v] - number if v in numbers else places.setdefault(v, 2 + len(places))
                for v in step.inputs
            ]
            sources += [MASK_INPUT] if step.mask else []
            steps.append(Step(step.op_type, tuple(sources), {a.name: a for a in step.attributes}))
        outputs = tuple((numbers[value], view) for value, view in self._views)
        attributes = Encoder(tuple(steps), outputs, mask.form, mask.fill).attributes()
        views = list(self._views.values())
        names = [view.name for view in views]
        build.add(ir.Node(ops.DOMAIN, ops.ENCODER, [*inputs, *places], attributes, outputs=views))
        for view, name in zip(views, names, strict=True):
            view.name = name


def _redirect(node: ir.Node, old: ir.Value, new: ir.Value) -> None:
    for at, value in enumerate(node.inputs):
        if value is old:
            node.replace_input_with(at, new)
