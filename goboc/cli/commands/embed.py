"""`goboc embed`"""

from pathlib import Path
from typing import Annotated

import typer

import goboc
from goboc.cli import console, flags
from goboc.core import display

Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A folder, a Hugging Face id or an .onnx file. A float model is compiled on first "
        "use, and cached.",
    ),
]
Texts = Annotated[
    Path, typer.Argument(metavar="TEXTS", help="A file of lines, CSV, JSON, Parquet or .xlsx.")
]
Output = Annotated[Path | None, flags.output("The .npy file to write.  [default: beside TEXTS]")]
Prompt = Annotated[
    str | None, typer.Option(metavar="TEXT", help="Put this before each text, such as 'query: '.")
]
PromptName = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Use one of the model's own prompts, such as query."),
]
Normalize = Annotated[
    bool, typer.Option("--normalize", help="Give each vector a length of 1, if the model does not.")
]
MaxLength = Annotated[
    int | None,
    typer.Option(metavar="N", help="Cut each text to N tokens.  [default: the model's limit]"),
]
File = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which .onnx file to run, if MODEL has several.")
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", help="Threads to run on.  [default: one for each core]")
]


def command(
    model: Model,
    texts: Texts,
    output: Output = None,
    prompt: Prompt = None,
    prompt_name: PromptName = None,
    normalize: Normalize = False,
    max_length: MaxLength = None,
    file: File = None,
    tokenizer: flags.Tokenizer = None,
    encoding: flags.Encoding = None,
    text_column: flags.TextColumn = None,
    threads: Threads = None,
    as_json: flags.Json = False,
) -> None:
    """Write a vector for each row of a file of texts, in order. A reranker gives scores.

    Example:
      goboc embed Xenova/all-MiniLM-L6-v2 sentences.txt -o vectors.npy
      goboc embed minilm reviews.csv --text-column body --normalize
    """
    with console.progress() as progress:
        result = goboc.embed(
            model,
            texts,
            output,
            prompt=prompt,
            prompt_name=prompt_name,
            normalize=normalize,
            max_length=max_length,
            file=file,
            tokenizer=tokenizer,
            encoding=encoding,
            text_column=text_column or None,
            threads=threads,
            progress=progress,
        )
    if as_json:
        console.print_json(result)
        return
    for note in result.notes:
        console.print_line(note)
    if result.cut:
        verb = "were" if result.cut > 1 else "was"
        console.print_line(f"{result.cut:,} {verb} cut to {result.max_length:,} tokens.")
    console.print_line(
        f"Wrote {result.path}: {result.kind} of shape {display.shape(result.shape)}, in "
        f"{display.quantity(result.seconds, 's')} ({result.texts_per_second:,.0f} texts a second)."
    )
