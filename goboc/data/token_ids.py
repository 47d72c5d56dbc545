"""Token ids that resemble text, for a model that comes without its tokenizer."""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from goboc.core.examples import Examples, Feeds
from goboc.core.generated_inputs import generate_inputs, required_inputs, table_entries
from goboc.data.arrays import from_arrays
from goboc.data.tokens import counts_separators

_TOKENS = 12_000
_LENGTHS = (6, 8, 12, 12, 16, 16, 24, 24, 32, 48, 64, 128)
_MIN_VOCABULARY = 100
_COMMON_WORDS = 3  # The law's offset: the commonest word is about 5% of a text.
_MARK_SHARE, _PAIR_SHARE = 0.06, 0.3


@dataclass(frozen=True)
class _Vocabulary:
    """The ids that start and end a text, of "," and ".", and where words begin, commonest first."""

    start: int | None = None
    end: int | None = None
    marks: tuple[int, int] | None = None
    first_word: int = 0


# Widely shared vocabularies, by their size. Most others too list common tokens first.
_KNOWN = {
    30_522: _Vocabulary(101, 102, (1010, 1012), 1996),  # BERT, uncased
    28_996: _Vocabulary(101, 102, (117, 119), 1103),  # BERT, cased
    119_547: _Vocabulary(101, 102, (117, 119), 10_104),  # multilingual BERT
    30_527: _Vocabulary(0, 2, (1014, 1016), 2000),  # MPNet
    50_265: _Vocabulary(0, 2, (6, 4), 4),  # RoBERTa and BART
    250_002: _Vocabulary(0, 2, (4, 5), 4),  # XLM-R
    250_037: _Vocabulary(0, 2, (4, 5), 4),  # multilingual MiniLM
    32_128: _Vocabulary(None, 1, (6, 5), 3),  # T5
    50_257: _Vocabulary(None, None, (11, 13), 256),  # GPT-2
}


def token_input(model: ir.Model) -> ir.Value | None:
    """The input [batch, tokens] that looks up the largest table, if that could be a vocabulary."""
    candidates = {
        value: entries
        for value in required_inputs(model)
        if len(value.shape or ()) == 2 and "position" not in str(value.name)
        if (entries := table_entries(value) or 0) >= _MIN_VOCABULARY
    }
    return max(candidates, key=candidates.__getitem__, default=None)


def takes_only_tokens(model: ir.Model) -> bool:
    """Whether every input is ids or a mask, [batch, tokens]. Noise is no stand-in for features."""
    return all(
        len(value.shape or ()) == 2
        and value.dtype is not None
        and ("mask" in str(value.name).lower() or not value.dtype.is_floating_point())
        for value in required_inputs(model)
    )


def generated_tokens(model: ir.Model, ids: ir.Value, max_length: int) -> Examples:
    """Words drawn by Zipf's law, in sentences with their special tokens where those are known."""
    size, random = table_entries(ids) or 0, np.random.default_rng(0)
    vocabulary = _KNOWN.get(size, _Vocabulary())
    shares = np.cumsum(1 / (np.arange(size - vocabulary.first_word) + _COMMON_WORDS))
    pair_share = 0 if counts_separators(model) else _PAIR_SHARE
    rows: list[Feeds] = []
    tokens = 0
    while tokens < _TOKENS or len(rows) < 2:
        length = min(int(random.choice(_LENGTHS)), max_length)
        feeds = generate_inputs(model, length=length, seed=len(rows))
        words = feeds[str(ids.name)]
        words[...] = vocabulary.first_word + shares.searchsorted(
            random.random(words.shape) * shares[-1]
        )
        second = _punctuate(words, vocabulary, pair_share, random)
        for value in required_inputs(model):
            if "token_type" in str(value.name) and (table_entries(value) or 0) > 1:
                feeds[str(value.name)][..., second:] = 1
        rows.append(feeds)
        tokens += max(words.size, 1)
    return from_arrays(rows, required_inputs(model))


def _punctuate(
    words: np.ndarray, vocabulary: _Vocabulary, pair_share: float, random: np.random.Generator
) -> int:
    """In place. Returns where a pair's second text starts, or the length."""
    second = length = words.shape[1]
    if vocabulary.marks is None or length < 4:
        return length
    is_mark = random.random(words.shape) < _MARK_SHARE
    words[is_mark] = random.choice(vocabulary.marks, np.count_nonzero(is_mark))
    words[:, -1 if vocabulary.end is None else -2] = vocabulary.marks[1]
    if vocabulary.start is not None:
        words[:, 0] = vocabulary.start
    if vocabulary.end is not None:
        words[:, -1] = vocabulary.end
        if length > 20 and len(words) == 1 and random.random() < pair_share:
            second = int(random.integers(8, 16))
            words[:, second - 1] = vocabulary.end
    return second
