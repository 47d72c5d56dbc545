"""`goboc.simulate`: run a lowered folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from goboc.backends import accel
from goboc.backends.accel.folder import program_files
from goboc.core.errors import OptionError, option
from goboc.core.io.atomic import check_file
from goboc.core.io.npz import read_npz, write_npz
from goboc.core.progress import Progress, silent

PathLike = str | os.PathLike[str]


def simulate(
    folder: PathLike,
    inputs: Mapping[str, Any] | PathLike | None = None,
    *,
    outputs: PathLike | None = None,
    timing_only: bool = False,
    check: bool = True,
    engine: str = "native",
    timeline: PathLike | None = None,
    dram_trace: PathLike | None = None,
    progress: Progress = silent,
) -> accel.Simulation:
    """Execute the trace in a folder that `goboc.lower` wrote for an accelerator.

    Args:
        inputs: arrays by input name, or an .npz file of them. By default they are seeded.
        outputs: an .npz file to write the model's outputs to. The result holds them too.
        timing_only: count the same cycles, traffic and energy, but compute no values.
        check: compare the outputs with ONNX Runtime's; the result's `check` has the verdict.
        engine: "native", or "reference" for the cycle-by-cycle Python tile, which is very slow.
        timeline: a JSON file to write for Perfetto.
        dram_trace: a file to write the DRAM requests to, in DRAMsim3's format.
    """
    if timing_only and (inputs is not None or outputs is not None):
        raise OptionError(
            f"{option('timing_only')} computes no values; "
            f"leave out {option('inputs')} and {option('outputs')}"
        )
    progress("reading", 0, 1)
    program = accel.read_program(folder)
    taken = program_files(Path(folder))
    if isinstance(inputs, str | os.PathLike):
        taken.append(Path(inputs))
        inputs = read_npz(Path(inputs))
    elif inputs is not None and not isinstance(inputs, Mapping):
        raise OptionError(f"inputs are arrays by name, or a file, not a {type(inputs).__name__}")
    for target in map(Path, filter(None, (outputs, timeline, dram_trace))):
        check_file(target, taken)
        taken.append(target)
    result = accel.simulate(
        program,
        inputs,
        values=not timing_only,
        check=check,
        engine=engine,
        timeline=timeline,
        dram_trace=dram_trace,
        progress=progress,
    )
    if outputs:
        write_npz(result.outputs, Path(outputs))
    return result
