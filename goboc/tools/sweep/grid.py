"""Every combination that a sweep runs, checked before any of them starts."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from goboc.backends.accel import PAPER_MACHINES, Machine, load_machine
from goboc.core.errors import OptionError, option
from goboc.core.records import flatten
from goboc.tools.ranges import MAX_POINTS, expand, expand_counts
from goboc.tools.sweep.results import label

PAPER_BASELINE = "tensor-cores"


class Size(NamedTuple):
    seq_len: int
    batch: int


@dataclass(frozen=True, eq=False)
class Design:
    """A target, with one value for each swept key that it has."""

    target: str
    params: dict[str, object]
    machine: Machine


@dataclass(frozen=True)
class Grid:
    designs: list[Design]
    sizes: list[Size]
    baseline: Design
    varied: tuple[str, ...]

    def label(self, design: Design, size: Size | None = None) -> str:
        settings = design.params | (size._asdict() if size else {})
        return label(design.target, {key: settings[key] for key in self.varied if key in settings})


def plan(
    targets: Sequence[str | os.PathLike[str]],
    params: Mapping[str, object],
    seq_len: object,
    batch: object,
    baseline: str | os.PathLike[str] | None,
) -> Grid:
    """A key is swept in the targets that have it. The baseline takes each key's first value."""
    paths = list(dict.fromkeys(os.fspath(each) for each in targets)) or list(PAPER_MACHINES)
    base = os.fspath(baseline or (paths[0] if targets else PAPER_BASELINE))
    machines = {path: load_machine(path) for path in ([] if base in paths else [base]) + paths}
    axes = {key: expand(key, given) for key, given in flatten(params).items()}
    own_axes = _own_axes(machines, axes)
    counts = {
        "seq_len": expand_counts(option("seq_len"), seq_len),
        "batch": expand_counts(option("batch"), batch),
    }
    sizes = [Size(*size) for size in product(*counts.values())]
    points = len(sizes) * sum(math.prod(map(len, own.values())) for own in own_axes.values())
    if points > MAX_POINTS:
        raise OptionError(f"the sweep has {points:,} points; keep it to {MAX_POINTS:,}")

    # Files in different folders may give their machines one name.
    names = [machine.name for machine in machines.values()]
    designs = {
        path: _designs(path, name if names.count(name) == 1 else path, own_axes[path])
        for path, name in zip(machines, names, strict=True)
    }
    listed = [design for own in designs.values() for design in own]
    taken = {key: {each.params[key] for each in listed if key in each.params} for key in axes}
    varied = tuple(key for key, values in {**taken, **counts}.items() if len(values) > 1)
    return Grid(listed, sizes, designs[base][0], varied)


def _values(machine: Machine) -> dict[str, object]:
    return flatten(dataclasses.asdict(machine))


def _own_axes(
    machines: Mapping[str, Machine], axes: Mapping[str, list[object]]
) -> dict[str, dict[str, list[object]]]:
    keys = {path: _values(machine) for path, machine in machines.items()}
    for key, values in axes.items():
        if not any(key in own for own in keys.values()):
            # Loading refuses the key by name, and suggests the nearest.
            load_machine(next(reversed(keys)), {key: values[0]})
            raise OptionError(f"{key} cannot be swept; give a target for each of its values")
    return {path: {key: axes[key] for key in axes if key in own} for path, own in keys.items()}


def _designs(path: str, name: str, axes: Mapping[str, list[object]]) -> list[Design]:
    """Values that are spelt differently and mean the same give one design."""
    changes = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    machines = dict.fromkeys(load_machine(path, change) for change in changes)
    return [Design(name, {key: _values(each)[key] for key in axes}, each) for each in machines]
