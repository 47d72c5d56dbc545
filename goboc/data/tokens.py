"""Tokenize texts into the inputs of a text model."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import onnx_ir as ir

from goboc.core.errors import DataError, option
from goboc.core.examples import Feeds
from goboc.core.io.text_files import read_text
from goboc.data.texts import Text

if TYPE_CHECKING:
    from tokenizers import Encoding, Tokenizer

# A tokenizer.json, its folder, or a loaded tokenizer.
TokenizerSource: TypeAlias = Union[str, os.PathLike[str], "Tokenizer"]

MAX_TEXTS = 20_000
MAX_TOKENS_PER_TEXT = 512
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
    texts: Sequence[Text],
    inputs: list[ir.Value],
    source: TokenizerSource | None,
    beside: Sequence[Path],
) -> list[Feeds]:
    """Batches of arrays, each of texts that have the same length."""
    fields = {str(value.name): _field(value) for value in inputs}
    tokenizer = load_tokenizer(source, beside)
    length = _set_length(tokenizer, inputs, beside)
    if len(texts) > MAX_TEXTS:
        texts = [texts[index * len(texts) // MAX_TEXTS] for index in range(MAX_TEXTS)]
    encodings = [tokenizer.encode(*_parts(text, length)) for text in texts]
    batches: dict[int, list[Encoding]] = {}
    for encoding in filter(len, encodings):
        batches.setdefault(len(encoding), []).append(encoding)
    return [
        {name: np.array([_values(one, field) for one in batch]) for name, field in fields.items()}
        for batch in batches.values()
    ]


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
    path = Path(source) if source is not None else find_beside(beside, "tokenizer.json")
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


def find_beside(models: Sequence[Path], name: str) -> Path | None:
    """The file `name` in a model's folder, or above it as in a hub's `onnx/model.onnx`."""
    folders = [model.absolute().parent for model in models]
    folders += [folder.parent for folder in folders if folder.name == "onnx"]
    return next((folder / name for folder in folders if (folder / name).is_file()), None)


def _set_length(tokenizer: "Tokenizer", inputs: list[ir.Value], beside: Sequence[Path]) -> int:
    """Truncate to what the model takes, and pad only if its length is fixed."""
    lengths = [value.shape[-1] for value in inputs if value.shape]
    fixed = next((dim for dim in lengths if isinstance(dim, int) and dim > 0), None)
    own = (tokenizer.truncation or {}).get("max_length") or MAX_TOKENS_PER_TEXT
    length = fixed or min(own, _positions(beside), MAX_TOKENS_PER_TEXT)
    tokenizer.enable_truncation(length)
    pad_ids = [(tokenizer.padding or {}).get("pad_id"), *map(tokenizer.token_to_id, _PAD_TOKENS), 0]
    if fixed:
        tokenizer.enable_padding(length=fixed, pad_id=next(i for i in pad_ids if i is not None))
    else:
        tokenizer.no_padding()
    return length


def _positions(beside: Sequence[Path]) -> int:
    """The size of the position table, if a config.json beside the model tells it."""
    path = find_beside(beside, "config.json")
    try:
        config: Any = json.loads(read_text(path)) if path else {}
        return max(int(config["max_position_embeddings"]), 8)
    except (DataError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
        return MAX_TOKENS_PER_TEXT
