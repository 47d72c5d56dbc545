"""`goboc sweep`"""

from pathlib import Path
from typing import Annotated

import typer

import goboc
from goboc.cli import console, flags
from goboc.core import display
from goboc.core.errors import GobocError
from goboc.core.io.atomic import beside

Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--target",
        metavar="NAME|FILE.toml",
        help="A machine, or several with commas. Repeatable.  [default: the paper's nine]",
    ),
]
Params = Annotated[
    list[str] | None,
    typer.Option(
        "--param",
        metavar="KEY=VALUES",
        help="Values for one key of the machines that have it: a list such as 1,2,4, or a range "
        "such as 1:4, 128:768:128 or 1MiB:8MiB:x2. Repeatable; every combination is run.",
    ),
]
Baseline = Annotated[
    str | None,
    typer.Option(
        metavar="NAME|FILE.toml",
        help="The machine to compare with.  [default: the first --target, or tensor-cores]",
    ),
]
SeqLens = Annotated[list[str] | None, flags.sizes("--seq-len", "Tokens in an input", "128")]
Batches = Annotated[list[str] | None, flags.sizes("--batch", "Inputs in a batch", "1")]
TimingOnly = Annotated[
    bool,
    typer.Option("--timing-only", help="Compute no values: faster, with the same other figures."),
]
Jobs = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Worker processes.  [default: one for each core]"),
]
Output = Annotated[
    Path | None, flags.output("The folder to write.  [default: NAME-sweep, beside the model]")
]


def command(
    model: flags.CompiledModel,
    targets: Targets = None,
    params: Params = None,
    baseline: Baseline = None,
    seq_len: SeqLens = None,
    batch: Batches = None,
    shapes: flags.Shapes = None,
    timing_only: TimingOnly = False,
    jobs: Jobs = None,
    output: Output = None,
    report: flags.Report = None,
    as_json: flags.Json = False,
) -> None:
    """Simulate many machines in parallel, and write a table (CSV and JSON) and plots.

    Example:
      goboc sweep model.gobo.onnx --timing-only
      goboc sweep model.gobo.onnx --target tensor-cores+,gobo-accel --param dram.channels=1:8:x2
    """
    with console.progress() as progress:
        result = goboc.sweep(
            model,
            output or beside(model, "-sweep"),
            targets=[name for given in targets or () for name in _names(given)],
            params=flags.assignments("--param", params),
            baseline=baseline,
            seq_len=",".join(seq_len or ["128"]),
            batch=",".join(batch or ["1"]),
            shapes=flags.shapes(shapes),
            timing_only=timing_only,
            jobs=jobs,
            progress=progress,
        )
        if report:
            goboc.write_report(result, report, progress=progress)
    for label, reason in result.skipped.items():
        console.warn(f"skipped {label}: {reason}")
    if as_json:
        console.print_json(result)
    else:
        _print_table(result)
    if failed := [point for point in result.points if point.passed is False]:
        raise GobocError(
            f"the outputs of {len(failed)} of {len(result.points)} points are too far from ONNX "
            f"Runtime's, first {failed[0].label} at {failed[0].distance:.2g}; in FP16 try --param "
            "accumulators=fp32, or else lower that point and compare with `simulate --outputs`"
        )


def _names(given: str) -> list[str]:
    return [given] if Path(given).is_file() else [name.strip() for name in given.split(",")]


def _print_table(result: "goboc.SweepResult") -> None:
    headers = ["Machine", "Cycles", "Speedup", "Energy", "Relative", "DRAM", "Utilization"]
    rows = [
        [
            point.label,
            f"{point.cycles:,}",
            f"{point.speedup:.2f}",
            display.quantity(point.energy_joules, "J"),
            f"{point.relative_energy:.3f}",
            display.size(point.dram_bytes),
            f"{point.utilization:.1%}",
            *([] if point.distance is None else [f"{point.distance:.1e}"]),
        ]
        for point in result.points
    ]
    console.print_table([*headers, "Distance"][: len(rows[0])], rows)
    console.print_line(f"\nSpeedup and relative energy are against {result.baseline}.")
    console.print_line(f"Wrote the table and the plots to {result.path}.")
