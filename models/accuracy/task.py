"""What every task has: rows in parts, examples to calibrate on, and a score."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from tokenizers import Encoding, Tokenizer

from models import zoo
from models.accuracy.runner import Runner
from models.examples import Feeds
from models.recipes import RECIPES

# goboc holds out a fifth, and so fits 10,000.
CALIBRATION_TOKENS = 12_500


@dataclass(frozen=True)
class Result:
    """`marks` has a row of whatever the score needs for each example. `outputs` are for drift."""

    marks: np.ndarray
    outputs: list[np.ndarray]


class Task(ABC):
    """A part is the unit of work that is cached; the first alone is the task's subset.

    A set without training rows is cross-fitted: each half is scored by a model that was
    calibrated on the other half.
    """

    metric: ClassVar[str] = ""
    folds: ClassVar[int] = 1
    max_tokens: ClassVar[int] = 512

    def __init__(self, title: str, folder: Path, *models: str) -> None:
        self.title, self.folder, self.models = title, folder, models

    @property
    @abstractmethod
    def parts(self) -> Sequence[Sequence[Any]]: ...

    @abstractmethod
    def calibration(self, fold: int, model: str) -> list[Feeds]:
        """Examples that share nothing with the parts of `fold`."""

    @abstractmethod
    def run(self, runners: Sequence[Runner], rows: Sequence[Any]) -> Result: ...

    def score(self, marks: np.ndarray) -> float:
        """In points, up to 100."""
        return 100 * float(marks.mean())

    @cached_property
    def key(self) -> str:
        """Names its results in the cache, so that other rows get other results."""
        digest = hashlib.sha256(repr(self.parts).encode()).hexdigest()[:8]
        return f"{type(self).__name__.lower()}-{digest}"

    def fold_of(self, part: int) -> int:
        return part * self.folds // len(self.parts)

    def rows_of(self, fold: int) -> list[Any]:
        return [r for at, part in enumerate(self.parts) if self.fold_of(at) == fold for r in part]

    @cached_property
    def tokenizer(self) -> Tokenizer:
        tokenizer = zoo.tokenizer(self.models[0])
        tokenizer.enable_truncation(self.max_tokens)
        return tokenizer

    def feeds(self, encoding: Encoding) -> Feeds:
        fields = {
            "input_ids": encoding.ids,
            "attention_mask": encoding.attention_mask,
            "token_type_ids": encoding.type_ids,
        }
        return {name: np.array([fields[name]]) for name in RECIPES[self.models[0]].inputs}

    def encode(self, text: str, pair: str | None = None) -> Feeds:
        return self.feeds(self.tokenizer.encode(text, pair))


def in_parts(rows: Sequence[Any], count: int) -> list[Sequence[Any]]:
    return [rows[at * len(rows) // count : (at + 1) * len(rows) // count] for at in range(count)]


def enough(examples: Iterable[Feeds], tokens: int = CALIBRATION_TOKENS) -> list[Feeds]:
    """The first examples that reach `tokens`."""
    taken = []
    for feeds in examples:
        taken.append(feeds)
        if (tokens := tokens - feeds["input_ids"].size) <= 0:
            break
    return taken


def flattened(outputs: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Each output of all the examples as one vector."""
    return [
        np.concatenate(each, axis=None, dtype=np.float32) for each in zip(*outputs, strict=True)
    ]
