"""The tasks of a search engine: finding passages by their vectors, and reranking them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from models.accuracy import datasets
from models.accuracy.datasets import shuffled
from models.accuracy.encoder_tasks import Rows
from models.accuracy.runner import Runner
from models.accuracy.task import Result, Task, enough, flattened
from models.examples import Feeds

TOP = 10
_PASSAGES = 1000
_MIN_PASSAGE_WORDS = 30
_RERANKED_QUESTIONS = 100
_CANDIDATES = 3


class Retrieval(Task):
    """XQuAD's questions against its paragraphs, among WikiText-2's, by mean token vectors.

    The outputs are the unit vectors of the questions, and those of the passages.
    """

    metric, max_tokens = "nDCG@10", 256

    @cached_property
    def parts(self) -> list[Rows]:
        return [[row for paragraph in datasets.xquad(self.folder) for row in paragraph]]

    @cached_property
    def passages(self) -> list[str]:
        return self._paragraphs[:_PASSAGES]

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        return enough(map(self.encode, self._paragraphs[_PASSAGES:]))

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        queries = self._embed(runners[0], [row[0] for row in rows])
        passages = self._embed(runners[0], self.passages)
        right = [self.passages.index(row[1]) for row in rows]
        return Result(ndcg(nearest(queries, passages), right), [queries, passages])

    @cached_property
    def _paragraphs(self) -> list[str]:
        others = (p for p in datasets.wikitext(self.folder) if p.count(" ") >= _MIN_PASSAGE_WORDS)
        return list(dict.fromkeys([*(row[1] for row in self.parts[0]), *shuffled(list(others))]))

    def _embed(self, runner: Runner, texts: list[str]) -> np.ndarray:
        outputs = runner.each([self.encode(text) for text in texts])
        vectors = np.array([states.mean(axis=0) for states, *_ in outputs])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Reranking(Task):
    """XQuAD's questions, each with its paragraph and the next ones. It has only a drift."""

    @cached_property
    def parts(self) -> list[Rows]:
        groups = datasets.xquad(self.folder)
        questions = shuffled([(row[0], at) for at, group in enumerate(groups) for row in group])
        return [
            [
                (question, groups[(at + step) % len(groups)][0][1])
                for question, at in questions[:_RERANKED_QUESTIONS]
                for step in range(_CANDIDATES)
            ]
        ]

    def calibration(self, fold: int, model: str) -> list[Feeds]:
        return enough(self.encode(*row[:2]) for row in datasets.mnli(self.folder))

    def run(self, runners: Sequence[Runner], rows: Rows) -> Result:
        outputs = runners[0].each([self.encode(*row) for row in rows])
        return Result(np.zeros(len(rows)), flattened(outputs))


def nearest(queries: np.ndarray, passages: np.ndarray) -> np.ndarray:
    """For each query, the indexes of its `TOP` passages, the best first."""
    return np.argsort(-queries @ passages.T, axis=1)[:, :TOP]


def ndcg(found: np.ndarray, right: Sequence[int]) -> np.ndarray:
    """Of each query, which has one right passage."""
    return (found == np.array(right)[:, None]) @ (1 / np.log2(np.arange(found.shape[1]) + 2))


def share_kept(before: np.ndarray, after: np.ndarray) -> float:
    return float((before[:, :, None] == after[:, None]).any(axis=2).mean())
