"""The flags that several commands share, so that each is spelt and explained one way."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from goboc import reports
from goboc.core.errors import OptionError

_RENAMED = {"overrides": "set", "params": "param", "shapes": "shape", "targets": "target"}

CompiledModel = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A file or folder that `goboc compile` wrote.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
Report = Annotated[
    Path | None,
    typer.Option(
        "--report",
        metavar="FILE.html",
        callback=reports.check_path,
        help="Also write a page with charts.",
    ),
]
Inputs = Annotated[
    Path | None,
    typer.Option(
        "--inputs",
        metavar="FILE",
        help="Examples: an .npz keyed by input name, or text (lines, CSV, JSON, Parquet, .xlsx).",
    ),
]
Tokenizer = Annotated[
    Path | None,
    typer.Option(
        "--tokenizer",
        metavar="PATH",
        help="The tokenizer.json for text, or its folder.  [default: beside the model]",
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding",
        metavar="NAME",
        help="The code page of text that is not Unicode, such as cp1251 or shift_jis.",
    ),
]
TextColumn = Annotated[
    list[str] | None,
    typer.Option(
        "--text-column",
        metavar="NAME",
        help="The column that holds the text, by name or by number from 1. Twice for pairs.",
    ),
]
SeqLen = Annotated[int, typer.Option("--seq-len", metavar="N", min=1, help="Tokens in an input.")]
Batch = Annotated[int, typer.Option("--batch", metavar="N", min=1, help="Inputs in a batch.")]
Shapes = Annotated[
    list[str] | None,
    typer.Option(
        "--shape",
        metavar="NAME=DIMS",
        help="The shape of one input, such as pixel_values=1x3x224x224. Repeatable.",
    ),
]
Params = Annotated[
    list[str] | None,
    typer.Option(
        "--param",
        metavar="KEY=VALUE",
        help="Change one value of the machine, such as dram.channels=1. Repeatable.",
    ),
]


def output(what: str) -> typer.models.OptionInfo:
    """`-o`, for use as `Annotated[Path | None, output("The file to write.")]`."""
    return typer.Option("--output", "-o", metavar="PATH", help=what)


def sizes(flag: str, what: str, default: str) -> typer.models.OptionInfo:
    """A flag that takes several sizes. Join its values with commas."""
    forms = "one size, a list such as 8,32 or a range such as 8:128:x2. Repeatable."
    return typer.Option(flag, metavar="N", help=f"{what}: {forms}  [default: {default}]")


def share(what: str) -> typer.models.OptionInfo:
    """A flag that takes a share, as 0.15 or as 15%."""
    return typer.Option(metavar="X", parser=_parse_share, help=what)


def _parse_share(text: str) -> float:
    number = text.strip()
    try:
        # As an exponent, so that 0.7% is the same float as 0.007.
        return float(f"{number[:-1].rstrip()}e-2" if number.endswith("%") else number)
    except ValueError:
        raise typer.BadParameter(f"it takes a share such as 0.1 or 10%, not {text!r}") from None


def assignments(flag: str, texts: list[str] | None) -> dict[str, str]:
    """The values of a repeatable NAME=VALUE flag; the last one for a name counts."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise OptionError(f"{flag} takes NAME=VALUE, not {text!r}")
        pairs.pop(name, None)
        pairs[name] = value
    return pairs


def shapes(texts: list[str] | None) -> dict[str, tuple[int, ...]]:
    """The values of `--shape`, whose sizes are joined by "x" or commas."""
    return {name: _sizes(name, dims) for name, dims in assignments("--shape", texts).items()}


def _sizes(name: str, dims: str) -> tuple[int, ...]:
    sizes = [size.strip() for size in re.split("[xX,]", dims.strip("[]()"))]
    if not all(re.fullmatch("[0-9]{1,18}", size) for size in sizes):
        raise OptionError(f"--shape {name} needs whole sizes such as 1x3x224x224, not {dims!r}")
    return tuple(map(int, sizes))


def spell(keyword: str, value: object) -> str:
    """The flag for a keyword argument of the public API, with `value` unless that is `...`."""
    name = _RENAMED.get(keyword, keyword).replace("_", "-")
    if value is ... or isinstance(value, bool):
        return f"--no-{name}" if value is False else f"--{name}"
    if isinstance(value, Mapping):
        return " ".join(f"--{name} {f'{key}={item}'!r}" for key, item in value.items())
    return f"--{name} {','.join(map(str, value)) if isinstance(value, list) else value}"
