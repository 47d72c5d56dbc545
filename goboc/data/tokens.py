"""Tokenize texts into the inputs of a text model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx_ir as ir

from goboc.core.errors import DataError
from goboc.core.examples import Examples, Feeds, count_positions
from goboc.core.generated_inputs import generate_inputs, required_inputs
from goboc.core.io.configs import folders_of
from goboc.data.arrays import from_arrays
from goboc.data.lengths import max_length
from goboc.data.texts import MAX_TEXTS, Text
from goboc.data.tokenizer import (
    TokenizerSource,
    field_for,
    is_cache,
    load_tokenizer,
    padding_id,
    valid_text,
)

if TYPE_CHECKING:
    from tokenizers import Encoding, Tokenizer

# No tokenizer packs more characters than this into a token, on average; the rest is never used.
_CHARACTERS_PER_TOKEN = 32


def tokenize(
    texts: Sequence[Text], model: ir.Model, source: TokenizerSource | None, beside: Sequence[Path]
) -> Examples:
    """Their `note` tells of any texts that were left out or cut."""
    rows, note = encode(texts, model, source, beside, text_inputs(model))
    # Each batch is of texts that have the same length.
    batches: dict[int, list[Feeds]] = {}
    for row in rows:
        batches.setdefault(count_positions(row), []).append(row)
    arrays = [
        {name: np.array([row[name] for row in batch]) for name in batch[0]}
        for batch in batches.values()
    ]
    if text_inputs(model) != required_inputs(model):  # A decoder's caches start empty.
        arrays = [generate_inputs(model, batch=len(a[min(a)]), length=1) | a for a in arrays]
    return replace(from_arrays(arrays, required_inputs(model)), note=note)


def encode(
    texts: Sequence[Text],
    model: ir.Model,
    source: TokenizerSource | None,
    beside: Sequence[Path],
    inputs: list[ir.Value] | None = None,
) -> tuple[list[Feeds], str]:
    """A vector for each input, of each text that has tokens, in order; and a note as above."""
    inputs, notes = inputs or required_inputs(model), []
    fields = {str(value.name): _field(value) for value in inputs}
    tokenizer, folders = load_tokenizer(source, beside), folders_of(beside)
    if isinstance(source, str | os.PathLike):
        folders.append(Path(source) if Path(source).is_dir() else Path(source).parent)
    length = _set_length(tokenizer, model, folders)
    if len(texts) > MAX_TEXTS:
        texts = [texts[index * len(texts) // MAX_TEXTS] for index in range(MAX_TEXTS)]
        notes.append(f"An even sample of {MAX_TEXTS:,} was taken.")
    rows, cut = [], 0
    for encoding in filter(len, (tokenizer.encode(*_parts(text, length)) for text in texts)):
        rows.append({name: np.array(_values(encoding, field)) for name, field in fields.items()})
        cut += bool(encoding.overflowing)
    if cut:
        notes.append(f"{cut:,} {'were' if cut > 1 else 'was'} cut to {length} tokens.")
    return rows, " ".join(notes)


def text_inputs(model: ir.Model) -> list[ir.Value]:
    """The required inputs, without those of a decoder's cache."""
    return [v for v in required_inputs(model) if not is_cache(v.name)]


def counts_separators(model: ir.Model) -> bool:
    """Whether it may pick out the end tokens, as BART's classifier does, and so fail on a batch
    that has both pairs and single texts."""
    return any(node.op_type == "NonZero" for node in model.graph.all_nodes())


def takes_text(inputs: list[ir.Value]) -> bool:
    """Whether a tokenizer gives all that these inputs need."""
    fields = [field_for(value.name) for value in inputs]
    return "ids" in fields and None not in fields


def _parts(text: Text, length: int) -> list[Any]:
    parts = [text] if isinstance(text, str) else text
    return [valid_text(p[: length * _CHARACTERS_PER_TOKEN]) for p in parts]


def _values(encoding: "Encoding", field: str) -> list[int]:
    return list(range(len(encoding))) if field == "positions" else getattr(encoding, field)


def _field(value: ir.Value) -> str:
    if (field := field_for(value.name)) is None:
        raise DataError(
            f"text cannot feed the model's input {value.name!r}; "
            "give the examples as an .npz file with an array for each input"
        )
    return field


def _set_length(tokenizer: "Tokenizer", model: ir.Model, folders: Sequence[Path]) -> int:
    """Truncate to what the model takes, and pad only if its length is fixed."""
    lengths = [value.shape[-1] for value in text_inputs(model) if value.shape]
    fixed = next((dim for dim in lengths if isinstance(dim, int) and dim > 0), None)
    stored = (tokenizer.truncation or {}).get("max_length")
    length = fixed or max_length(model.graph, folders, stored)
    tokenizer.enable_truncation(length)
    if fixed:
        tokenizer.enable_padding(length=fixed, pad_id=padding_id(tokenizer))
    else:
        tokenizer.no_padding()
    return length
