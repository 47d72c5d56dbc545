"""`goboc.sweep`: plan the points, run them, and compare each with the baseline."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from itertools import product
from numbers import Integral
from pathlib import Path

import loky

from goboc.backends import accel
from goboc.backends.containers import find_containers
from goboc.core.errors import GobocError, OptionError
from goboc.core.io.atomic import atomic_folder, check_folder
from goboc.core.io.folders import one_model
from goboc.core.io.model_writer import to_proto
from goboc.core.io.models import ModelSource, load_model, stored_bytes
from goboc.core.progress import Progress, silent
from goboc.core.sessions import available_memory
from goboc.tools.sweep import files
from goboc.tools.sweep.grid import Design, Grid, Size, plan
from goboc.tools.sweep.results import SweepPoint, SweepResult
from goboc.tools.sweep.workers import Outcome, Runner, run_all

Target = str | os.PathLike[str]

# A worker's peak memory: the interpreter, and a multiple of the compiled model's size.
_INTERPRETER_BYTES = 300 << 20
_TIMING_MULTIPLE, _VALUES_MULTIPLE = 10, 30


def sweep(
    model: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    targets: Target | Sequence[Target] = (),
    params: Mapping[str, object] | None = None,
    baseline: Target | None = None,
    seq_len: int | str | Iterable[int] = 128,
    batch: int | str | Iterable[int] = 1,
    shapes: Mapping[str, Sequence[int]] | None = None,
    timing_only: bool = False,
    jobs: int | None = None,
    progress: Progress = silent,
) -> SweepResult:
    """Simulate a compiled model on every combination of machines, parameters and input sizes.

    Args:
        output: a folder for the CSV, the JSON and the plots. Without it, nothing is written.
        targets: built-in machines or TOML files; by default the paper's nine.
        params: for each key, a value, a list, or text such as "1,2,4" or "1MiB:8MiB:x2". A key is
            swept in the targets that have it.
        baseline: the target that the others are compared with, at the first value of each key. By
            default the first target, or "tensor-cores" among the paper's nine.
        seq_len, batch: one size or several, given as for `params`.
        timing_only: compute no values. Cycles, traffic and energy stay the same.
        jobs: worker processes; by default one for each core, as far as memory allows.
    """
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise OptionError(f"jobs takes a whole number from 1, not {jobs!r}")
    listed = [targets] if isinstance(targets, str | os.PathLike) else targets
    grid = plan(listed, params or {}, seq_len, batch, baseline)
    path = None if output is None else Path(output)
    if path:
        check_folder(path, files.JSON_FILE)
    runner, worker_bytes = _runner(one_model(model), shapes, not timing_only)
    jobs = jobs or min(loky.cpu_count(), available_memory() // worker_bytes)
    result = _compare(grid, _simulate(grid, runner, jobs, progress), path)
    if path:
        progress("plotting", 0, 1)
        with atomic_folder(path, files.JSON_FILE) as draft:
            files.write_files(result, draft)
    return result


def _runner(
    model: ModelSource, shapes: Mapping[str, Sequence[int]] | None, values: bool
) -> tuple[Runner, int]:
    """A runner that can be sent to other processes, and the memory that each will need."""
    loaded = load_model(model)
    find_containers(loaded)
    source = Path(model).absolute() if isinstance(model, str | os.PathLike) else to_proto(loaded)
    multiple = _VALUES_MULTIPLE if values else _TIMING_MULTIPLE
    return Runner(source, shapes, values), _INTERPRETER_BYTES + multiple * stored_bytes(loaded)


def _simulate(
    grid: Grid, runner: Runner, jobs: int, progress: Progress
) -> dict[tuple[Size, Design], Outcome]:
    keys = list(product(grid.sizes, grid.designs))
    tasks = [(size, design.machine) for size, design in keys]
    outcomes = {}
    progress("simulating", 0, len(tasks))
    with closing(run_all(runner, tasks, max(1, min(jobs, len(tasks))))) as finished:
        for number, outcome in finished:
            if isinstance(outcome, GobocError) and keys[number][1] is grid.baseline:
                name = grid.label(grid.baseline)
                raise type(outcome)(f"the baseline {name} cannot run the model: {outcome}")
            outcomes[keys[number]] = outcome
            progress("simulating", len(outcomes), len(tasks))
    return outcomes


def _compare(
    grid: Grid, outcomes: Mapping[tuple[Size, Design], Outcome], path: Path | None
) -> SweepResult:
    points, skipped = [], {}
    for design, size in product(grid.designs, grid.sizes):
        outcome, base = outcomes[size, design], outcomes[size, grid.baseline]
        assert isinstance(base, accel.Simulation)
        if isinstance(outcome, GobocError):
            skipped[grid.label(design, size)] = str(outcome)
        else:
            points.append(_point(grid.label(design, size), design, size, outcome, base))
    return SweepResult(path, grid.label(grid.baseline), grid.varied, tuple(points), skipped)


def _point(
    label: str, design: Design, size: Size, run: accel.Simulation, base: accel.Simulation
) -> SweepPoint:
    return SweepPoint(
        label=label,
        target=design.target,
        params=design.params,
        seq_len=size.seq_len,
        batch=size.batch,
        cycles=run.cycles,
        seconds=run.seconds,
        speedup=_ratio(base.seconds, run.seconds),
        energy_joules=run.energy_joules,
        relative_energy=_ratio(run.energy_joules, base.energy_joules),
        static_energy_joules=run.static_energy_joules,
        dram_bytes=run.dram_bytes,
        utilization=run.utilization,
        macs=run.macs,
        clock_ghz=run.clock_ghz,
        peak_macs_per_cycle=run.peak_macs_per_cycle,
        peak_dram_bytes_per_cycle=run.peak_dram_bytes_per_cycle,
        compute_bound_cycles=run.compute_bound_cycles,
        memory_bound_cycles=run.memory_bound_cycles,
        area_mm2=run.area_mm2,
        area_is_estimate=run.area_is_estimate,
        distance=run.check.distance if run.check else None,
        passed=run.check.passed if run.check else None,
        time=dataclasses.asdict(run.time),
        traffic=dataclasses.asdict(run.traffic),
        energy=dataclasses.asdict(run.energy),
    )


def _ratio(numerator: float, denominator: float) -> float:
    """Costs may be set to zero."""
    return numerator / denominator if denominator else math.nan
