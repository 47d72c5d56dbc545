"""Tokenize texts into the inputs of a text model."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import onnx_ir as ir

from goboc.core.errors import DataError, option
from goboc.core.examples import Examples, Feeds, count_positions
from goboc.core.generated_inputs import generate_inputs, required_inputs
from goboc.core.io.configs import find_file, folders_of
from goboc.core.io.text_files import read_text
from goboc.data.arrays import from_arrays
from goboc.data.lengths import max_length
from goboc.data.texts import MAX_TEXTS, Text

if TYPE_CHECKING:
    from tokenizers import Encoding, Tokenizer

# A tokenizer.json, its folder, or a loaded tokenizer.
TokenizerSource: TypeAlias = Union[str, os.PathLike[str], "Tokenizer"]

# No tokenizer packs more characters than this into a token, on average; the rest is never used.
_CHARACTERS_PER_TOKEN = 32
_PAD_TOKENS = ("[PAD]", "<pad>", "<|endoftext|>")
# The field of a `tokenizers.Encoding` that feeds each input.
_FIELDS = {
    "input_ids": "ids",
    "input_word_ids": "ids",
    "attention_mask": "attention_mask",
    "input_mask": "attention_mask",
    "token_type_ids": "type_ids",
    "input_type_ids": "type_ids",
    "segment_ids": "type_ids",
    "position_ids": "positions",
}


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
    return [v for v in required_inputs(model) if not str(v.name).startswith(("past", "use_cache"))]


def takes_text(inputs: list[ir.Value]) -> bool:
    """Whether a tokenizer gives all that these inputs need."""
    fields = [_FIELDS.get(str(value.name).partition(":")[0]) for value in inputs]
    return "ids" in fields and None not in fields


def _parts(text: Text, length: int) -> list[Any]:
    parts = [text] if isinstance(text, str) else text
    # JSON can spell half a surrogate pair, which the tokenizer refuses.
    return [p[: length * _CHARACTERS_PER_TOKEN].encode(errors="replace").decode() for p in parts]


def _values(encoding: "Encoding", field: str) -> list[int]:
    return list(range(len(encoding))) if field == "positions" else getattr(encoding, field)


def _field(value: ir.Value) -> str:
    name = str(value.name).partition(":")[0]
    if name not in _FIELDS:
        raise DataError(
            f"text cannot feed the model's input {value.name!r}; "
            "give the examples as an .npz file with an array for each input"
        )
    return _FIELDS[name]


def find_tokenizer(beside: Sequence[Path]) -> Path | None:
    """The tokenizer.json that travels with one of these models' files."""
    return find_file(folders_of(beside), "tokenizer.json")


def load_tokenizer(source: TokenizerSource | None, beside: Sequence[Path]) -> "Tokenizer":
    try:
        from tokenizers import Tokenizer
    except ImportError as error:
        raise DataError(
            "reading text needs the tokenizers package; install goboc's extra `text`"
        ) from error
    if source is not None and not isinstance(source, str | os.PathLike):
        # A copy, since its padding is about to change. `transformers` wraps one of these.
        loaded = getattr(source, "backend_tokenizer", source)
        if not hasattr(loaded, "to_str"):
            raise DataError(
                f"cannot tokenize with a {type(source).__name__}; give a tokenizer.json, or a "
                "fast tokenizer"
            )
        return Tokenizer.from_str(loaded.to_str())
    path = Path(source) if source is not None else find_tokenizer(beside)
    if path is None:
        raise DataError(
            "text needs a tokenizer, and there is no tokenizer.json beside the model; "
            f"name one with {option('tokenizer')}"
        )
    path = path / "tokenizer.json" if path.is_dir() else path
    text = read_text(path)
    try:
        return Tokenizer.from_str(text)
    except Exception as error:  # The library raises nothing narrower.
        raise DataError(
            f"{path} is not a tokenizer ({error}); name the model's tokenizer.json"
        ) from error


def _set_length(tokenizer: "Tokenizer", model: ir.Model, folders: Sequence[Path]) -> int:
    """Truncate to what the model takes, and pad only if its length is fixed."""
    lengths = [value.shape[-1] for value in text_inputs(model) if value.shape]
    fixed = next((dim for dim in lengths if isinstance(dim, int) and dim > 0), None)
    stored = (tokenizer.truncation or {}).get("max_length")
    length = fixed or max_length(model.graph, folders, stored)
    tokenizer.enable_truncation(length)
    pad_ids = [(tokenizer.padding or {}).get("pad_id"), *map(tokenizer.token_to_id, _PAD_TOKENS), 0]
    if fixed:
        tokenizer.enable_padding(length=fixed, pad_id=next(i for i in pad_ids if i is not None))
    else:
        tokenizer.no_padding()
    return length
