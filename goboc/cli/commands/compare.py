"""`goboc compare`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import goboc
from goboc.cli import console, flags

if TYPE_CHECKING:
    from goboc.tools.compare import Comparison

_LAYERS_SHOWN = 10

Reference = Annotated[
    Path, typer.Argument(metavar="A", help="The reference, often the float model.")
]
Other = Annotated[Path, typer.Argument(metavar="B", help="Another form of it, compiled or not.")]
Layers = Annotated[
    bool, typer.Option("--layers/--no-layers", help="Also measure each of B's weights alone.")
]


def command(
    reference: Reference,
    other: Other,
    inputs: flags.Inputs = None,
    tokenizer: flags.Tokenizer = None,
    encoding: flags.Encoding = None,
    text_column: flags.TextColumn = None,
    layers: Layers = True,
    as_json: flags.Json = False,
) -> None:
    """Measure how far B's outputs are from A's, and which layers contribute most.

    Example:
      goboc compare model.onnx model.gobo.onnx --inputs sentences.txt
    """
    with console.progress() as progress:
        result = goboc.compare(
            reference,
            other,
            inputs,
            tokenizer=tokenizer,
            encoding=encoding,
            text_column=text_column or None,
            layers=layers,
            progress=progress,
        )
    if as_json:
        console.print_json(result)
    else:
        _print(result)


def _print(result: "Comparison") -> None:
    console.print_line(f"On {result.inputs}:\n")
    console.print_table(
        ("Output", "Drift (relative L2)", "Cosine", "Top-1 agreement"),
        (
            (o.name, f"{o.drift:.3g}", f"{o.cosine:.4f}", f"{o.top1_agreement:.1%}")
            for o in result.outputs
        ),
    )
    if search := result.neighbours:
        vectors = f"{search.output}{f', {search.pooling} pooling' if search.pooling else ''}"
        console.print_line(f"\nEach of {search.examples:,} examples as a query ({vectors}):\n")
        console.print_table(
            ("Search with", f"Top-{search.k} neighbours kept"),
            (
                ("everything embedded again by B", f"{search.kept_new_index:.1%}"),
                ("B's queries against A's index", f"{search.kept_old_index:.1%}"),
            ),
        )
    if shown := result.layers[:_LAYERS_SHOWN]:
        console.print_line(
            f"\nThe {len(shown)} of {len(result.layers)} weights that matter most:\n"
        )
        console.print_table(
            ("Weight", "Bits", "Drift alone", "Share"),
            ((one.name, one.bits, f"{one.drift:.3f}", f"{one.share:.1%}") for one in shown),
        )
    for note in result.notes:
        console.print_line(f"\n{note}")
