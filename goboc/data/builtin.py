"""The calibration text that ships with goboc, for users who have none.

`builtin_text.jsonl` is model-written. Its first line is a header, and each other line an example.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import onnx_ir as ir

from goboc.core.examples import Examples
from goboc.data import tokens
from goboc.data.texts import Text
from goboc.data.tokenizer import TokenizerSource, find_tokenizer, load_tokenizer

if TYPE_CHECKING:
    from tokenizers import Tokenizer


@dataclass(frozen=True)
class BuiltinText:
    language: str  # As in ISO 639-1.
    kind: str
    text: str
    pair: str | None = None

    @property
    def example(self) -> Text:
        return (self.text, self.pair) if self.pair else self.text


def takes_text(model: ir.Model) -> bool:
    """Whether a tokenizer gives all that the model needs."""
    return tokens.takes_text(tokens.text_inputs(model))


def builtin_examples(
    model: ir.Model, tokenizer: TokenizerSource | None = None, beside: Sequence[Path] = ()
) -> Examples | None:
    """The built-in texts that the tokenizer covers, as the model's inputs.

    None if the model takes no text, which `takes_text` tells, or else if there is no tokenizer
    that covers any: none is given, and none lies `beside` a model's file.
    """
    if not takes_text(model):
        return None
    if tokenizer is None and not (find_tokenizer(beside) and find_spec("tokenizers")):
        return None
    covered = covered_texts(load_tokenizer(tokenizer, beside))
    if not covered:
        return None
    texts = [text.example for text in covered]
    if tokens.counts_separators(model):
        singles = [text.text for text in covered if not text.pair]
        pairs = zip(singles[::2], singles[1::2], strict=False)
        texts = [*(text.example for text in covered if text.pair), *pairs]
    return replace(tokens.tokenize(texts, model, tokenizer, beside), note="")


def covered_texts(tokenizer: "Tokenizer") -> list[BuiltinText]:
    """The texts without unknown tokens, in the languages that the vocabulary was made for.

    An English vocabulary spells other languages in letters, bytes or scraps of words. So each
    language has a least number of characters per token, between what English vocabularies (BERT's,
    RoBERTa's) and multilingual ones (mBERT's, XLM-R's) reach. Turns padding and truncation off.
    """
    tokenizer.no_padding()
    tokenizer.no_truncation()
    unknown = _unknown_id(tokenizer)
    min_characters_per_token, languages = _read()
    covered = []
    for language, texts in languages.items():
        known, characters, count = [], 0, 0
        for text in texts:
            joined = f"{text.text} {text.pair}" if text.pair else text.text
            ids = tokenizer.encode(joined, add_special_tokens=False).ids
            if ids and unknown not in ids:
                known.append(text)
                characters, count = characters + len(joined), count + len(ids)
        if 2 * len(known) > len(texts) and characters >= min_characters_per_token[language] * count:
            covered += known
    return covered


def _unknown_id(tokenizer: "Tokenizer") -> int | None:
    if hasattr(tokenizer.model, "unk_token"):
        token = tokenizer.model.unk_token
        return tokenizer.token_to_id(token) if token else None
    return json.loads(tokenizer.to_str())["model"].get("unk_id")  # Unigram has no attribute for it.


@cache
def _read() -> tuple[dict[str, float], dict[str, list[BuiltinText]]]:
    lines = (resources.files(__package__) / "builtin_text.jsonl").read_bytes().splitlines()
    header, *records = map(json.loads, lines)
    languages = defaultdict(list)
    for record in records:
        languages[record["language"]].append(BuiltinText(**record))
    return header["min_characters_per_token"], languages
