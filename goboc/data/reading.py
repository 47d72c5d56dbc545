"""Turn the examples that users have, arrays or text, into inputs for a model."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core.errors import DataError
from goboc.core.examples import Examples, Feeds, count_tokens
from goboc.core.generated_inputs import generate_inputs, required_inputs
from goboc.core.io.npz import is_npz, read_npz
from goboc.data.arrays import from_arrays
from goboc.data.columns import TextColumn, parse_text_column
from goboc.data.texts import Found, Text, from_records, read_texts
from goboc.data.tokenizer import TokenizerSource
from goboc.data.tokens import encode, tokenize

Arrays = Mapping[str, np.ndarray]
# A file; arrays by input name, or several batches of them; texts, or pairs of texts.
ExampleSource = str | os.PathLike[str] | Arrays | Iterable[Arrays] | Iterable[Text]
TextSource = str | os.PathLike[str] | Iterable[Text]

__all__ = [
    "ExampleSource",
    "TextColumn",
    "TextSource",
    "TokenizerSource",
    "generate_examples",
    "read_examples",
    "read_text_rows",
]

_GENERATED_EXAMPLES = 32
_GENERATED_TOKENS = 1024


def read_examples(
    source: ExampleSource,
    model: ir.Model,
    tokenizer: TokenizerSource | None = None,
    beside: Sequence[Path] = (),
    encoding: str | None = None,
    text_column: TextColumn | None = None,
) -> Examples:
    """The examples in `source`. Without `tokenizer`, text needs one `beside` a model's file."""
    inputs, columns = required_inputs(model), parse_text_column(text_column)
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if is_npz(path):
            examples = from_arrays([read_npz(path)], inputs)
            return replace(examples, note=f"Read {examples.counted()} from the arrays of {path}.")
        found = read_texts(path, encoding, columns)
        examples = tokenize(found.texts, model, tokenizer, beside)
        return replace(examples, note=f"{found.note} {examples.note}".strip())
    items = _items(source)
    if all(isinstance(item, Mapping) for item in items):
        if not (columns and items and any(isinstance(cell, str) for cell in items[0].values())):
            return from_arrays(items, inputs)
        items = from_records([dict(item) for item in items], columns).texts
    if all(map(_is_text, items)):
        return replace(tokenize(items, model, tokenizer, beside), note="")
    raise DataError("examples must be all texts, pairs of texts, or dicts of arrays by input name")


def read_text_rows(
    source: TextSource,
    model: ir.Model,
    tokenizer: TokenizerSource | None = None,
    beside: Sequence[Path] = (),
    encoding: str | None = None,
    text_column: TextColumn | None = None,
) -> tuple[list[Feeds], str]:
    """Each text's vectors of tokens, in the order given, and a note on what was read."""
    columns = parse_text_column(text_column)
    if isinstance(source, str | os.PathLike):
        found = read_texts(Path(source), encoding, columns)
    elif all(map(_is_text, items := _items(source))):
        found = Found(items, f"Read {len(items):,} text{'s' * (len(items) != 1)}.")
    elif all(isinstance(item, Mapping) for item in items) and columns:
        found = from_records([dict(item) for item in items], columns)
    else:
        raise DataError("texts must be all strings, or all pairs of strings")
    rows, note = encode(found.texts, model, tokenizer, beside)
    return rows, f"{found.note} {note}".strip()


def generate_examples(model: ir.Model) -> Examples:
    """Random inputs, for when the user has none."""
    rows = [generate_inputs(model, seed=0)]
    count = min(_GENERATED_EXAMPLES, max(_GENERATED_TOKENS // count_tokens(rows[0]), 2))
    rows += [generate_inputs(model, seed=seed) for seed in range(1, count)]
    try:
        return from_arrays(rows, required_inputs(model))
    except DataError:  # The inputs have no common axis of examples.
        return Examples(tuple(rows))


def _items(source: Iterable[Any]) -> list[Any]:
    if isinstance(source, Mapping):
        return [source]
    try:
        return list(source)
    except TypeError as error:
        raise DataError(
            f"cannot take examples from a {type(source).__name__}; give a path, texts or arrays"
        ) from error


def _is_text(item: object) -> bool:
    is_pair = isinstance(item, tuple | list) and len(item) == 2
    return all(isinstance(part, str) for part in (item if is_pair else [item]))  # type: ignore[attr-defined]
