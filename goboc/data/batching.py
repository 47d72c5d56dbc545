"""Tokenize any number of texts, a window at a time, into batches of similar lengths."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from goboc.core.errors import DataError
from goboc.core.examples import Feeds
from goboc.data.texts import Text
from goboc.data.tokenizer import field_for, padding_id, valid_text

if TYPE_CHECKING:
    from tokenizers import Encoding, Tokenizer

# Texts are sorted within a window, which ends at either limit.
_WINDOW_TEXTS, _WINDOW_TOKENS = 4096, 1 << 17
_BATCH_TOKENS = 2048  # With padding.
# The tokenizer gets this much at once, and takes a few hundred bytes for each character.
_CHUNK_TEXTS, _CHUNK_CHARACTERS = 512, 1 << 15
# It reads a text whole before it cuts it. So it gets this many characters for each token that the
# model takes, and more only if those gave too few tokens.
_CHARACTERS_PER_TOKEN = 8, 64, 512


class Tokens(NamedTuple):
    ids: np.ndarray
    type_ids: np.ndarray
    is_cut: bool


@dataclass(frozen=True)
class Inputs:
    """A text model's inputs, with the sizes that its graph fixes, if any.

    `caches` has the declared shape of each input that belongs to a decoder's cache.
    """

    dtypes: Mapping[str, np.dtype]
    caches: Mapping[str, tuple[int | str | None, ...]]
    rows: int | None
    length: int | None


@dataclass(frozen=True)
class Batch:
    """Its texts are at these `places` of their window. A fixed batch may have more rows."""

    places: np.ndarray
    lengths: np.ndarray
    feeds: Feeds


class Batcher:
    """Takes `tokenizer` over. Nothing changes after that, so threads may share a batcher."""

    def __init__(self, tokenizer: "Tokenizer", inputs: Inputs, length: int, cut_side: str) -> None:
        self._tokenizer, self._inputs, self.length = tokenizer, inputs, length
        self._keeps_end = cut_side == "left"
        self._padding_id = padding_id(tokenizer)
        self._fields = {name: field for name in inputs.dtypes if (field := field_for(name))}
        tokenizer.no_padding()
        tokenizer.enable_truncation(length, direction=cut_side)

    def windows(self, texts: Iterable[object], prompt: str) -> Iterator[list[Tokens]]:
        """Every text's tokens, in the order given."""
        window: list[Tokens] = []
        count = 0
        for chunk in _chunks(texts, prompt):
            tokenized = self._tokenize(chunk)
            window += tokenized
            count += sum(len(tokens.ids) for tokens in tokenized)
            if len(window) >= _WINDOW_TEXTS or count >= _WINDOW_TOKENS:
                yield window
                window, count = [], 0
        if window:
            yield window

    def batches(self, window: Sequence[Tokens]) -> Iterator[Batch]:
        """The longest texts come first, so that later batches reuse their memory."""
        lengths = np.array([len(tokens.ids) for tokens in window])
        order = np.argsort(-lengths, kind="stable")
        while len(order):
            width = self._inputs.length or max(int(lengths[order[0]]), 1)
            places = order[: self._inputs.rows or max(_BATCH_TOKENS // width, 1)]
            if "attention_mask" not in self._fields.values():  # Padding would count as text.
                places = places[lengths[places] == lengths[places[0]]]
            order = order[len(places) :]
            rows = np.resize(places, self._inputs.rows or len(places))
            feeds = self._feeds([window[row] for row in rows.tolist()], lengths[rows], width)
            yield Batch(places, lengths[places], feeds)

    def prompt_length(self, prompt: str) -> int:
        """The tokens up to a prompt's end, as sentence-transformers counts them."""
        encoding = self._tokenizer.encode(valid_text(prompt))
        return len(encoding) - sum(encoding.special_tokens_mask[-1:])

    def _tokenize(self, texts: Sequence[Text]) -> list[Tokens]:
        """A pair's parts are cut before they are joined.

        The tokenizer would otherwise keep every combination of the pieces that it cut off.
        """
        tokenized = []
        try:
            parts = iter(self._encode([part for text in texts for part in _parts(text)]))
            for text in texts:
                first, second = next(parts), None if isinstance(text, str) else next(parts)
                encoding = self._tokenizer.post_process(first, second)
                ids, types = np.array(encoding.ids, np.int32), np.array(encoding.type_ids, np.int8)
                is_cut = len(ids) >= self.length and bool(encoding.overflowing)
                tokenized.append(Tokens(ids, types, is_cut))
        except MemoryError:
            raise
        except Exception as error:  # The library raises nothing narrower.
            raise DataError(f"the tokenizer fails ({error}); check its tokenizer.json") from error
        return tokenized

    def _encode(self, parts: Sequence[str], attempt: int = 0) -> list["Encoding"]:
        """Without special tokens, and of `length` tokens at most."""
        limit = self.length * _CHARACTERS_PER_TOKEN[attempt]
        clipped = [valid_text(part[-limit:] if self._keeps_end else part[:limit]) for part in parts]
        encodings = self._tokenizer.encode_batch_fast(clipped, add_special_tokens=False)
        for at, part in enumerate(parts if attempt + 1 < len(_CHARACTERS_PER_TOKEN) else ()):
            if len(part) > limit and len(encodings[at]) < self.length:
                (encodings[at],) = self._encode([part], attempt + 1)
        return encodings

    def _feeds(self, rows: Sequence[Tokens], lengths: np.ndarray, width: int) -> Feeds:
        real = np.arange(width) < lengths[:, None]
        feeds = {}
        for name, field in self._fields.items():
            filler = self._padding_id if field == "ids" else 0
            feeds[name] = array = np.full(real.shape, filler, self._inputs.dtypes[name])
            if field == "positions":
                array[:] = np.arange(width)
            elif field == "attention_mask":
                array[real] = 1
            else:
                array[real] = np.concatenate([getattr(row, field) for row in rows])
        for name, declared in self._inputs.caches.items():  # With a row for each text, but no past.
            free = [len(rows), *[0] * len(declared)]
            shape = [n if isinstance(n, int) else free[axis] for axis, n in enumerate(declared)]
            feeds[name] = np.zeros(shape, self._inputs.dtypes[name])
        return feeds


def as_text(item: object) -> Text | None:
    """None if `item` is neither a text nor a pair of texts."""
    item = item.tolist() if isinstance(item, np.ndarray) else item
    if isinstance(item, tuple | list) and len(item) == 2 and all(isinstance(p, str) for p in item):
        return item[0], item[1]
    return item if isinstance(item, str) else None


def _chunks(items: Iterable[object], prompt: str) -> Iterator[list[Text]]:
    # A dict or a data frame would give the names of its columns, and bytes their numbers.
    is_table = isinstance(items, Mapping) or hasattr(items, "columns")
    if is_table or isinstance(items, bytes) or not _is_iterable(items):
        raise DataError(
            f"cannot take texts from a {type(items).__name__}; give strings or pairs of strings, "
            "in a list, a table's column or any other iterable"
        )
    chunk: list[Text] = []
    characters = 0
    for index, item in enumerate(items):
        if (text := as_text(item)) is None:
            raise DataError(
                f"the item at index {index:,} is a {type(item).__name__}, and neither a string nor "
                'a pair of strings; give "" for a text that is missing'
            )
        chunk.append(prompt + text if isinstance(text, str) else (prompt + text[0], text[1]))
        characters += sum(map(len, _parts(chunk[-1])))
        if len(chunk) >= _CHUNK_TEXTS or characters >= _CHUNK_CHARACTERS:
            yield chunk
            chunk, characters = [], 0
    if chunk:
        yield chunk


def _is_iterable(items: object) -> bool:
    return isinstance(items, Iterable) or hasattr(items, "__getitem__")


def _parts(text: Text) -> Sequence[str]:
    return (text,) if isinstance(text, str) else text
