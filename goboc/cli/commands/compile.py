"""`goboc compile`"""

from pathlib import Path
from typing import Annotated, Literal

import typer

import goboc
from goboc.cli import console, flags, summaries
from goboc.core.errors import OptionError
from goboc.sources import hub

Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A float .onnx file, an exported folder, or a Hugging Face id: OWNER/NAME[@REV].",
    ),
]
Output = Annotated[
    Path | None,
    flags.output(
        "The file or folder to write.  [default: NAME.gobo.onnx, or the folder NAME.gobo]"
    ),
]
Preset = Annotated[
    str,
    typer.Option(
        metavar="paper|small|faithful",
        help="paper: GOBO as published. small: no larger, with far less drift. faithful: closest "
        "to float, and 6.5 times smaller. These two choose the bits and calibrate, with no data.",
    ),
]
Bits = Annotated[int, typer.Option(metavar="N", help="Bits for each weight, from 2 to 7.")]
EmbeddingBits = Annotated[
    int | None,
    typer.Option(metavar="N", help="Bits in embedding tables.  [default: 4, or --bits if larger]"),
]
Method = Annotated[
    str, typer.Option(metavar="gobo|kmeans|linear", help="How centroids are chosen.")
]
OutlierThreshold = Annotated[
    float | None,
    typer.Option(
        metavar="X",
        help="Keep weights of this log density or less exactly, up to 1% of a tensor.  "
        "[default: -4]",
    ),
]
OutlierShare = Annotated[
    float | None,
    flags.share("Keep exactly this share of each tensor instead, such as 0.001 or 0.1%."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="PATTERN=BITS|float",
        help="The width of the weights whose tensor name, node name or module path holds PATTERN, "
        "in which * is any text. Repeatable; the last match counts.",
    ),
]
Calibrate = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Fit the weights to these examples: an .npz keyed by input name, or text (lines, "
        "CSV, TSV, JSON lines). On text models, 10,000 tokens about halve the drift.",
    ),
]
Inputs = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Examples that only measure the drift, in the same forms."),
]
MaxDrift = Annotated[
    float | None,
    flags.share("Choose the bits: the smallest model that drifts at most X, such as 0.1 or 10%."),
]
TargetSize = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Choose the bits: the least drift in a size such as 40MB."),
]
Widths = Annotated[
    str | None,
    typer.Option(
        metavar="LIST",
        help="The widths that a budget may choose, such as 3,4,float, or `accelerator` for 2,3,4.",
    ),
]
Fast = Annotated[
    bool, typer.Option("--fast", help="Keep a budget to the widths that run at full speed.")
]
Plan = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Take each weight's width from a saved plan.")
]
SavePlan = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write each weight's width, as JSON.")
]
Pooling = Annotated[
    str | None,
    typer.Option(
        metavar="mean|cls|last",
        help="Add the output sentence_embedding, pooled from the states of the real tokens.",
    ),
]
Normalize = Annotated[
    bool, typer.Option("--normalize", help="Give sentence_embedding a length of 1.")
]
Outputs = Annotated[
    str | None,
    typer.Option(
        metavar="NAMES",
        help="Keep only these outputs, such as sentence_embedding. Calibration and budgets then "
        "aim at them.",
    ),
]
SkipPadding = Annotated[
    bool | None,
    typer.Option(
        "--skip-padding/--no-skip-padding",
        help="Give zeros at padded positions, so that they need not be computed.  "
        "[default: with small and faithful]",
        show_default=False,
    ),
]
Fuse = Annotated[
    bool, typer.Option("--fuse/--no-fuse", help="Merge each layer into a few ops, for speed.")
]
Check = Annotated[
    bool, typer.Option("--check/--no-check", help="End by running both models and comparing them.")
]


def command(
    model: Model,
    output: Output = None,
    preset: Preset = "paper",
    bits: Bits = 3,
    embedding_bits: EmbeddingBits = None,
    method: Method = "gobo",
    outlier_threshold: OutlierThreshold = None,
    outlier_share: OutlierShare = None,
    overrides: Overrides = None,
    calibrate: Calibrate = None,
    inputs: Inputs = None,
    tokenizer: flags.Tokenizer = None,
    encoding: flags.Encoding = None,
    text_column: flags.TextColumn = None,
    max_drift: MaxDrift = None,
    target_size: TargetSize = None,
    widths: Widths = None,
    fast: Fast = False,
    plan: Plan = None,
    save_plan: SavePlan = None,
    pooling: Pooling = None,
    normalize: Normalize = False,
    outputs: Outputs = None,
    skip_padding: SkipPadding = None,
    fuse: Fuse = True,
    check: Check = True,
    report: flags.Report = None,
    as_json: flags.Json = False,
) -> None:
    """Compress a model's weights. The result is an ONNX file that any ONNX Runtime can run.

    Example:
      goboc compile model.onnx --preset faithful -o model.gobo.onnx
      goboc compile model.onnx --bits 4 --set 'layer.0=float'
      goboc compile model.onnx --target-size 12MB --fast
      goboc compile model.onnx --pooling mean --normalize --outputs sentence_embedding
      goboc compile Xenova/all-MiniLM-L6-v2 -o minilm
    """
    fixed = {name: _width(name, n) for name, n in flags.assignments("--set", overrides).items()}
    with console.progress() as progress:
        result = goboc.compile(
            model,
            output or _default_output(model),
            preset=preset,
            bits=bits,
            embedding_bits=embedding_bits,
            method=method,
            outlier_threshold=outlier_threshold,
            outlier_share=outlier_share,
            overrides=fixed,
            calibrate=calibrate,
            inputs=inputs,
            tokenizer=tokenizer,
            encoding=encoding,
            text_column=text_column or None,
            max_drift=max_drift,
            target_size=target_size,
            widths=widths,
            fast=fast,
            plan=plan,
            save_plan=save_plan,
            pooling=pooling,
            normalize=normalize,
            outputs=outputs,
            skip_padding=skip_padding,
            fuse=fuse,
            check=check,
            progress=progress,
        )
        if report:
            goboc.write_report(result, report, progress=progress)
    if as_json:
        console.print_json(result)
    else:
        summaries.print_compiled(result)


def _default_output(source: str) -> Path:
    if hub.is_id(source):
        return Path(f"{source.partition('@')[0].partition('/')[2]}.gobo")
    model = Path(source)
    if hub.is_folder_or_id(model):
        folder = model.resolve() if model.name in ("", "..") else model
        return folder.parent / f"{folder.name}.gobo"
    stem = model.stem if model.suffix.lower() == ".onnx" else model.name
    return model.parent / f"{stem}.gobo.onnx"


def _width(pattern: str, text: str) -> int | Literal["float"]:
    if text.lower() == "float":
        return "float"
    try:
        return int(text)
    except ValueError:
        raise OptionError(f"--set {pattern} takes 2 to 7 bits or float, not {text!r}") from None
