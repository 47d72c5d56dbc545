"""Load a model's tokenizer, and tell which of the model's inputs it feeds."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

from goboc.core.errors import DataError, option
from goboc.core.io.configs import find_file, folders_of
from goboc.core.io.text_files import read_text

if TYPE_CHECKING:
    from tokenizers import Tokenizer

# A tokenizer.json, its folder, or a loaded tokenizer.
TokenizerSource: TypeAlias = Union[str, os.PathLike[str], "Tokenizer"]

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


def field_for(name: str | None) -> str | None:
    """None for an input that text cannot feed."""
    return _FIELDS.get(str(name).partition(":")[0])


def is_cache(name: str | None) -> bool:
    """Whether an input belongs to a decoder's cache, which is empty for a new text."""
    return str(name).startswith(("past", "use_cache"))


def padding_id(tokenizer: "Tokenizer") -> int:
    ids = [(tokenizer.padding or {}).get("pad_id"), *map(tokenizer.token_to_id, _PAD_TOKENS), 0]
    return next(each for each in ids if each is not None)


def valid_text(text: str) -> str:
    """JSON and Python can spell half a surrogate pair, which the tokenizer refuses."""
    return text.encode(errors="replace").decode()


def find_tokenizer(beside: Sequence[Path]) -> Path | None:
    """The tokenizer.json that travels with one of these models' files."""
    return find_file(folders_of(beside), "tokenizer.json")


def tokenizer_path(source: str | os.PathLike[str] | None, folders: Sequence[Path]) -> Path:
    """The file that `source` names, or else the one in a model's `folders`."""
    path = Path(source) if source is not None else find_file(folders, "tokenizer.json")
    if path is None:
        raise DataError(
            "text needs a tokenizer, and there is no tokenizer.json beside the model; "
            f"name one with {option('tokenizer')}"
        )
    return path / "tokenizer.json" if path.is_dir() else path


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
    path = tokenizer_path(source, folders_of(beside))
    text = read_text(path)
    try:
        return Tokenizer.from_str(text)
    except Exception as error:  # The library raises nothing narrower.
        raise DataError(
            f"{path} is not a tokenizer ({error}); name the model's tokenizer.json"
        ) from error
