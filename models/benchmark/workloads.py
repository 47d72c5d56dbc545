"""What the benchmark runs: real texts, tokenized and batched as a service would."""

import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tokenizers import Tokenizer

from models import zoo
from models.accuracy import datasets
from models.examples import Feeds, example_inputs

BATCH, BATCHES = 32, 3
LENGTHS = 8, 16, 128, 384
ARRIVING, SORTED, RERANKING = "as they arrive", "sorted", "reranking"
LARGE_BATCH = 256, 512  # Texts, and tokens in each.
RERANKER = "minilm-reranker"

_MAX_TOKENS = 512
_CALIBRATION_TEXTS = 300  # NNCF's default.

Text = str | tuple[str, str]


def timed(name: str, data: Path) -> dict[str, list[Feeds]]:
    """Each workload's batches. The first workload is also the one that measures drift."""
    if name == RERANKER:
        return {RERANKING: [_batch(name, _candidates(data, 0))]}
    sentences = [text for first, second, _ in datasets.stsb(data) for text in (first, second)]
    texts, tokenizer = datasets.shuffled(sentences)[: BATCH * BATCHES], zoo.tokenizer(name)
    orders = {ARRIVING: texts, SORTED: sorted(texts, key=lambda text: len(tokenizer.encode(text)))}
    batched = {
        label: [_batch(name, order[at : at + BATCH]) for at in range(0, len(order), BATCH)]
        for label, order in orders.items()
    }
    return batched | {single(length): [example_inputs(name, length)] for length in LENGTHS}


def single(length: int) -> str:
    return f"{length} tokens"


def large_batch(name: str) -> Feeds:
    texts, tokens = LARGE_BATCH
    return example_inputs(name, tokens, texts)


def calibration(name: str, data: Path) -> list[Feeds]:
    """For a peer that needs examples: of the timed kind, and none of the timed ones."""
    texts: Sequence[Text]
    if name == RERANKER:
        texts = [pair for query in range(1, 4) for pair in _candidates(data, query)]
    else:
        texts = datasets.sst2(data)[1][:_CALIBRATION_TEXTS]
    return [_batch(name, [text]) for text in texts]


def padding_share(batches: Sequence[Feeds]) -> float:
    masks = [feeds["attention_mask"] for feeds in batches]
    return 1 - sum(int(mask.sum()) for mask in masks) / sum(mask.size for mask in masks)


def digest(batches: Sequence[Feeds], *others: object) -> str:
    """Names a cached file after what it was made from."""
    causes = [feeds["input_ids"].tolist() for feeds in batches], others
    return hashlib.blake2b(repr(causes).encode(), digest_size=8).hexdigest()


def _candidates(data: Path, query: int) -> list[tuple[str, str]]:
    """One of XQuAD's questions, with its paragraph and others. No two queries share a passage."""
    paragraphs = datasets.shuffled(datasets.xquad(data))[query * BATCH :][:BATCH]
    return [(paragraphs[0][0][0], questions[0][1]) for questions in paragraphs]


@functools.cache
def _padding_tokenizer(name: str) -> Tokenizer:
    tokenizer = zoo.tokenizer(name)
    tokenizer.enable_truncation(_MAX_TOKENS)
    tokenizer.enable_padding()
    return tokenizer


def _batch(name: str, texts: Sequence[Text]) -> Feeds:
    encodings = _padding_tokenizer(name).encode_batch(list(texts))
    fields = {"input_ids": "ids", "attention_mask": "attention_mask", "token_type_ids": "type_ids"}
    return {key: np.array([getattr(e, field) for e in encodings]) for key, field in fields.items()}
