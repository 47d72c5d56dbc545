"""Decide how much of each activation stays in the buffer, and where the rest lies in DRAM."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from goboc.backends.accel.arrays import ceil_div
from goboc.backends.accel.isa import panel_bytes
from goboc.backends.accel.lowering.blocking import TRAFFIC_WEIGHT, Plan, Search, dram_rate
from goboc.backends.accel.lowering.partition import Stage, Workload
from goboc.backends.accel.machine import Machine
from goboc.backends.accel.program import Layer
from goboc.backends.dram.layout import round_up
from goboc.core.errors import OptionError
from goboc.core.quant.tensor import SUBMATRIX

# A tensor that does not fit whole may keep any number of these parts of its panels.
_PARTS = 8

Kept = dict[int, int]  # Panels in the buffer, by the tensor's number.


@dataclass(frozen=True)
class Home:
    """Where a tensor lies for one stage: its first `kept` panels in the buffer, the rest in DRAM.

    Attributes:
        stride: the bytes of a panel.
        dram: where its first panel would lie, counted from the end of the image.
    """

    panels: int
    stride: int
    kept: int
    buffer: int
    dram: int


@dataclass(frozen=True)
class Placement:
    """A stage's tensors and plans, by their numbers. The buffer is free for slots from `top` up."""

    homes: Mapping[int, Home]
    plans: Mapping[int, Plan]
    top: int
    spill_bytes: int


class Placer:
    """Tries each way of keeping a stage's activations, with the best blockings in what is left."""

    def __init__(self, workload: Workload, machine: Machine) -> None:
        self._machine = machine
        self._workload = workload
        self._tensors = workload.graph.tensors
        alike = defaultdict(list)
        for layer in workload.graph.layers:
            alike[self._kind(layer)].append(workload.weights[layer.weight])
        self._searches = {
            kind: Search(machine, kind[0], weights) for kind, weights in alike.items() if kind[0]
        }

    def place(self, stage: Stage) -> Placement:
        every = self._workload.graph.layers
        layers = {n: every[n] for n in stage.layers if self._tensors[every[n].x].tokens}
        choices, options = list(self._choices(list(layers.values()))), []
        for kept in reversed(choices):
            size = sum(panels * self._stride(tensor) for tensor, panels in kept.items())
            if (plans := self._plans(layers, kept, self._machine.buffer.bytes - size)) is not None:
                cost = sum(plan.cost for plan in plans.values()) + self._filling_cost(size)
                options.append((cost, kept, plans))
                if kept is choices[-1] and self._has_room_to_spare(layers, kept, plans):
                    break
        if not options:
            raise OptionError(
                f"a buffer of {self._machine.buffer.bytes} bytes cannot hold one block of "
                f"{every[stage.layers[0]].name}; raise buffer.bytes"
            )
        _, kept, plans = min(options, key=lambda option: option[0])
        return self._allocate(list(layers.values()), kept, plans)

    def _choices(self, layers: Sequence[Layer]) -> Iterator[Kept]:
        """Keep ever more: the inputs and then the outputs, or the other way round."""
        readers = Counter(layer.x for layer in layers)
        inputs, outputs = list(readers), [layer.y for layer in layers]
        if self._machine.host.policy == "dram":
            # Everything passes through DRAM, but an input that layers share need come only once.
            orders = [[tensor for tensor in inputs if readers[tensor] > 1]]
        else:
            orders = [inputs + outputs, outputs + inputs]
        yield {}
        for order in orders:
            kept: Kept = {}
            for tensor in order:
                for parts in range(1, _PARTS + 1):
                    kept = kept | {tensor: self._panels(tensor) * parts // _PARTS}
                    yield kept

    def _plans(self, layers: Mapping[int, Layer], kept: Kept, room: int) -> dict[int, Plan] | None:
        plans = {}
        for number, layer in layers.items():
            search = self._searches[self._kind(layer)]
            plan = room > 0 and search.best(kept.get(layer.x, 0), kept.get(layer.y, 0), room)
            if not plan:
                return None
            plans[number] = plan
        return plans

    def _has_room_to_spare(
        self, layers: Mapping[int, Layer], everything: Kept, plans: dict[int, Plan]
    ) -> bool:
        """Whether the plans are as good as in an empty buffer, so that no spill could help."""
        unhindered = self._plans(layers, everything, self._machine.buffer.bytes)
        return self._machine.host.policy == "buffer" and plans == unhindered

    def _filling_cost(self, size: int) -> float:
        if self._machine.host.policy == "buffer":
            return 0
        # Part of it is hidden behind the first layer's matmuls.
        return size / dram_rate(self._machine) * (0.5 + TRAFFIC_WEIGHT)

    def _allocate(self, layers: Sequence[Layer], kept: Kept, plans: dict[int, Plan]) -> Placement:
        homes, top, spilled = {}, 0, 0
        for tensor in dict.fromkeys(each for layer in layers for each in (layer.x, layer.y)):
            panels, stride = self._panels(tensor), self._stride(tensor)
            homes[tensor] = home = Home(panels, stride, kept.get(tensor, 0), top, spilled)
            top += home.kept * stride
            if home.kept < panels or self._machine.host.policy == "dram":
                spilled += round_up(panels * stride, self._machine.dram.row_bytes)
        return Placement(homes, plans, top, spilled)

    def _kind(self, layer: Layer) -> tuple[int, ...]:
        return (
            self._tensors[layer.x].tokens,
            *self._workload.weights[layer.weight].shape,
            layer.bits,
        )

    def _panels(self, tensor: int) -> int:
        return ceil_div(self._tensors[tensor].columns, SUBMATRIX)

    def _stride(self, tensor: int) -> int:
        return panel_bytes(self._tensors[tensor].tokens, SUBMATRIX, self._machine.widths.value)
