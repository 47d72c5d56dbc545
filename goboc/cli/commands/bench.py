"""`goboc bench`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import goboc
from goboc.cli import console, flags
from goboc.core import display
from goboc.core.errors import OptionError

if TYPE_CHECKING:
    from goboc.tools.bench.result import BenchResult, Measured, Runtime, Timing

Model = Annotated[
    Path, typer.Argument(metavar="MODEL", help="An .onnx file or its folder, compiled or not.")
]
# What follows the first name after --against reaches the command as arguments.
More = Annotated[list[Path] | None, typer.Argument(metavar="OTHER", hidden=True)]
Against = Annotated[
    list[Path] | None, typer.Option(metavar="OTHER ...", help="Models to compare it with.")
]
SeqLens = Annotated[list[str] | None, flags.sizes("--seq-len", "Tokens in an input", "8,32,128")]
Inputs = Annotated[
    Path | None,
    typer.Option(metavar="FILE.npz", help="Time these arrays, keyed by input name, as one input."),
]
Texts = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Time a sample of these texts, in batches as they arrive and sorted by length.",
    ),
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", help="Threads of each session.  [default: one a core]")
]
Exact = Annotated[bool, typer.Option("--exact", help="Also run MODEL in the kernel's exact mode.")]
Stock = Annotated[bool, typer.Option("--stock", help="Also run MODEL without goboc's kernel.")]
Seconds = Annotated[float, typer.Option(metavar="X", help="Time for each model on each input.")]
Loads = Annotated[int, typer.Option(metavar="N", help="How often to load each model.")]


def command(
    model: Model,
    more: More = None,
    against: Against = None,
    seq_len: SeqLens = None,
    batch: flags.Batch = 1,
    shapes: flags.Shapes = None,
    inputs: Inputs = None,
    texts: Texts = None,
    tokenizer: flags.Tokenizer = None,
    encoding: flags.Encoding = None,
    text_column: flags.TextColumn = None,
    threads: Threads = None,
    exact: Exact = False,
    stock: Stock = False,
    seconds: Seconds = 1.0,
    loads: Loads = 3,
    as_json: flags.Json = False,
) -> None:
    """Measure speed, load time and memory on this machine, in turns with other models.

    Example:
      goboc bench model.gobo.onnx --against model.onnx model.int8.onnx
      goboc bench model.gobo.onnx --texts sentences.txt --batch 32
    """
    if more and not against:
        raise OptionError(f"bench takes one model; to compare it, write --against {more[0]}")
    if inputs and not texts and (seq_len or shapes or batch != 1):
        raise OptionError("--inputs sets every size; leave out --seq-len, --batch and --shape")
    modes: dict[Runtime, bool] = {"exact": exact, "stock": stock}
    again = [goboc.Contender(model, runtime) for runtime, wanted in modes.items() if wanted]
    with console.progress() as progress:
        result = goboc.bench(
            model,
            [*again, *(against or ()), *(more or ())],
            seq_len=",".join(seq_len) if seq_len else None,
            batch=batch,
            shapes=flags.shapes(shapes),
            inputs=inputs,
            texts=texts,
            tokenizer=tokenizer,
            encoding=encoding,
            text_column=text_column,
            threads=threads,
            seconds=seconds,
            loads=loads,
            progress=progress,
        )
    if as_json:
        console.print_json(result)
    else:
        _print(result)


def _print(result: "BenchResult") -> None:
    threads = f"{result.threads} thread{'s' * (result.threads > 1)}"
    console.print_line(f"{result.cpu}, {threads}, ONNX Runtime {result.onnxruntime}\n")
    console.print_table(
        ("", "Model", "Runs on", "File", "Load", "Peak in load", "Memory"),
        (_model_row(number, model) for number, model in enumerate(result.models, 1)),
        align="rllrrrr",
    )
    console.print_line()
    headers: tuple[str, ...]
    headers = "Input", "Model", "Median", "Middle half", "Runs", "Speedup of model 1", "By round"
    columns = None if len(result.models) > 1 else 5
    if result.models[0].timings[0].texts_per_second is not None:
        headers = *headers[:2], "Texts a second", *headers[3:]
    console.print_table(
        headers[:columns],
        (
            _timing_row(number, timing)[:columns]
            for timings in zip(*(model.timings for model in result.models), strict=True)
            for number, timing in enumerate(timings, 1)
        ),
    )
    for note in result.notes:
        console.print_line(f"\n{note}")


def _model_row(number: int, model: "Measured") -> tuple[object, ...]:
    runtime = {"kernel": "kernel", "exact": "exact kernel", "stock": "stock runtime"}[model.runtime]
    return (
        number,
        model.path,
        f"{runtime} ({model.cpu_path})" if model.cpu_path else runtime,
        display.size(model.bytes),
        display.quantity(model.load_seconds, "s"),
        display.size(model.peak_load_bytes),
        display.size(model.memory_bytes),
    )


def _timing_row(number: int, timing: "Timing") -> tuple[object, ...]:
    shares = [quartile / timing.seconds for quartile in timing.quartiles]
    median = display.quantity(timing.seconds, "s")
    if (rate := timing.texts_per_second) is not None:
        median, shares = f"{rate:,.{0 if rate >= 100 else 1}f}", [1 / share for share in shares]
    low, high = sorted(share - 1 for share in shares)
    return (
        timing.input if number == 1 else "",
        number,
        median,
        f"{low:+.0%} to {high:+.0%}",
        timing.runs,
        f"{timing.speedup:.2f}" if number > 1 else "",
        "{1:.2f} ({0:.2f} to {2:.2f})".format(*timing.speedup_by_round) if number > 1 else "",
    )
