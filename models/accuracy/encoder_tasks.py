"""The tasks that take one run of one model for each example."""

import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from tokenizers import Encoding

from models import zoo
from models.accuracy import datasets
from models.accuracy.datasets import shuffled
from models.accuracy.runner import Runner
from models.accuracy.task import Result, Task, enough, flattened, in_parts
from models.examples import Feeds

Rows = Sequence[Any]

_MAX_ANSWER_TOKENS = 30
_SENTENCES_FOR_DRIFT = 200  # Of each part: every token's vector is kept.
_MNLI_CALIBRATION_ROWS = 300
_PARAGRAPHS_FOR_DRIFT = 24
_LOGITS_KEPT = 1024


class Sentiment(Task):
    metric = "accuracy"

    @cached_property
    def parts(self) -> list[Rows]:
        return [datasets.sst2(self.folder)[0]]

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        return enough(map(self.encode, datasets.sst2(self.folder)[1]))

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        outputs = runners[0].each([self.encode(text) for text, _ in rows])
        return _classified(outputs, [label for _, label in rows])


class Inference(Task):
    """MNLI. Some rows are set aside for calibration, since a second fold would double its cost."""

    metric = "accuracy"

    @cached_property
    def parts(self) -> list[Rows]:
        return in_parts(shuffled(datasets.mnli(self.folder))[_MNLI_CALIBRATION_ROWS:], 4)

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        scored = {premise for premise, _, _ in self.rows_of(fold)}
        rows = shuffled(datasets.mnli(self.folder))[:_MNLI_CALIBRATION_ROWS]
        return enough(self.encode(*row[:2]) for row in rows if row[0] not in scored)

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        labels = zoo.config(self.models[0])["label2id"]
        outputs = runners[0].each([self.encode(*row[:2]) for row in rows])
        return _classified(outputs, [labels[row[2]] for row in rows])


class Similarity(Task):
    """STS-B, by the cosine of two sentences' mean token vectors."""

    metric, folds = "Spearman", 2

    @cached_property
    def parts(self) -> list[Rows]:
        return in_parts(shuffled(datasets.stsb(self.folder)), 2)

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        scored = set(_sentences(self.rows_of(fold)))
        others = dict.fromkeys(_sentences(self.rows_of(1 - fold)))
        return enough(self.encode(text) for text in others if text not in scored)

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        outputs = runners[0].each([self.encode(text) for text in _sentences(rows)])
        vectors = np.array([states.mean(axis=0) for states, *_ in outputs])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        cosines = (vectors[::2] * vectors[1::2]).sum(axis=1)
        marks = np.column_stack([cosines, [score for _, _, score in rows]])
        return Result(marks, flattened(outputs[:_SENTENCES_FOR_DRIFT]))

    def score(self, marks: np.ndarray) -> float:
        return 100 * float(stats.spearmanr(*marks.T).statistic)


class Answering(Task):
    """Extractive question answering. A paragraph's questions are all in one part."""

    metric, folds = "F1", 2

    @cached_property
    def parts(self) -> list[Rows]:
        groups = in_parts(shuffled(datasets.xquad(self.folder)), 4)
        return [[row for paragraph in group for row in paragraph] for group in groups]

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        rows = {row[1]: row for row in self.rows_of(1 - fold)}  # One for each paragraph first.
        ordered = [
            *rows.values(),
            *(r for r in shuffled(self.rows_of(1 - fold)) if r != rows[r[1]]),
        ]
        return enough(self.encode(*row[:2]) for row in ordered)

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        encodings = [self.tokenizer.encode(*row[:2]) for row in rows]
        outputs = runners[0].each([self.feeds(encoding) for encoding in encodings])
        marks = [
            max(word_f1(row[1][best_span(encoding, *logits)], answer) for answer in row[2])
            for row, encoding, logits in zip(rows, encodings, outputs, strict=True)
        ]
        return Result(np.array(marks), flattened(outputs))


class Reading(Task):
    """A model with no task of its own, on `count` of some `texts`. It has only a drift."""

    def __init__(
        self,
        title: str,
        folder: Path,
        model: str,
        texts: Callable[[Path], list[str]] = datasets.wikitext,
        count: int = _PARAGRAPHS_FOR_DRIFT,
    ) -> None:
        super().__init__(title, folder, model)
        self._texts, self._count = texts, count

    @cached_property
    def parts(self) -> list[Rows]:
        return [shuffled(self._texts(self.folder))[: self._count]]

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        return enough(map(self.encode, shuffled(self._texts(self.folder))[self._count :]))

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        outputs = [[thinned(runners[0].each([self.encode(text)])[0][0])] for text in rows]
        return Result(np.zeros(len(rows)), flattened(outputs))


def thinned(vectors: np.ndarray) -> np.ndarray:
    """An even sample of the features, if they are as many as a vocabulary."""
    return vectors[..., :: max(vectors.shape[-1] // _LOGITS_KEPT, 1)].copy()


def best_span(encoding: Encoding, starts: np.ndarray, ends: np.ndarray) -> slice:
    """The characters of the paragraph that the most likely answer covers."""
    places = np.flatnonzero([sequence == 1 for sequence in encoding.sequence_ids])
    lengths = places[None] - places[:, None]
    scores = np.add.outer(starts[places], ends[places], dtype=np.float32)
    scores[(lengths < 0) | (lengths >= _MAX_ANSWER_TOKENS)] = -np.inf
    first, last = divmod(int(scores.argmax()), len(places))
    return slice(encoding.offsets[places[first]][0], encoding.offsets[places[last]][1])


def word_f1(given: str, right: str) -> float:
    """SQuAD's measure: the overlap of words, without case, punctuation or articles."""
    ours, theirs = _words(given), _words(right)
    return 2 * (ours & theirs).total() / max(ours.total() + theirs.total(), 1)


def _words(text: str) -> Counter[str]:
    bare = text.lower().translate(str.maketrans("", "", string.punctuation))
    return Counter(re.sub(r"\b(a|an|the)\b", " ", bare).split())


def _sentences(rows: Rows) -> list[str]:
    return [text for row in rows for text in row[:2]]


def _classified(outputs: list[list[np.ndarray]], labels: list[int]) -> Result:
    guesses = np.array([logits.argmax() for logits, *_ in outputs])
    return Result((guesses == labels).astype(float), flattened(outputs))
