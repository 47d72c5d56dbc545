"""Lower and simulate many machines, each worker process on its own."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import loky
import onnx

from goboc.backends import accel
from goboc.core import errors
from goboc.core.errors import GobocError, ModelError, OptionError, option
from goboc.tools.sweep.grid import Size

Task = tuple[Size, accel.Machine]
# A simulation, or why the machine cannot run the model.
Outcome = accel.Simulation | GobocError


@dataclass
class Runner:
    """Runs tasks, and keeps the partitioned model for as long as their size stays the same."""

    model: Path | onnx.ModelProto
    shapes: Mapping[str, Sequence[int]] | None
    values: bool
    _latest: tuple[Size, accel.Workload] | None = field(default=None, repr=False)

    def run(self, size: Size, machine: accel.Machine) -> Outcome:
        workload = self._workload(size)
        try:
            program = accel.lower(workload, machine, values=self.values)
        except (ModelError, OptionError) as error:
            return error
        return replace(accel.simulate(program, values=self.values), outputs={})

    def _workload(self, size: Size) -> accel.Workload:
        if self._latest is None or self._latest[0] != size:
            self._latest = None  # Frees the earlier one first.
            self._latest = size, accel.partition(self.model, shapes=self.shapes, **size._asdict())
        return self._latest[1]


def run_all(
    runner: Runner, tasks: Sequence[Task], jobs: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each task's number and outcome as it ends."""
    if jobs == 1:
        yield from enumerate(runner.run(*task) for task in tasks)
        return
    # Unlike the standard pools, loky's neither forks threads nor runs the caller's script again.
    pool = loky.ProcessPoolExecutor(
        jobs, initializer=_start_worker, initargs=(runner, errors.speller)
    )
    try:
        numbers = {pool.submit(_run_in_worker, *task): at for at, task in enumerate(tasks)}
        for future in loky.as_completed(numbers):
            yield numbers[future], future.result()
    except loky.BrokenProcessPool as error:
        raise GobocError(
            f"a worker was stopped, most likely for lack of memory; use fewer {option('jobs')}"
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


_runner: Runner


def _start_worker(runner: Runner, speller: errors.Speller) -> None:
    global _runner
    _runner = runner
    errors.use_speller(speller)


def _run_in_worker(size: Size, machine: accel.Machine) -> Outcome:
    return _runner.run(size, machine)
