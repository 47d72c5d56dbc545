"""One module for each library that runs a model. Importing a module imports its library.

Each has the `VERSION` of its library, and an `Engine` made of the zoo's name for a model, a file
and a count of threads. Those of other libraries than ONNX Runtime also `convert` the model.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from models.examples import Feeds


class Engine(Protocol):
    def bind(self, feeds: Feeds) -> Callable[[], object]:
        """One run of a padded batch. Whatever the library wants done to it first is done here."""

    def results(self, feeds: Feeds) -> np.ndarray:
        """A row for each real token, or for a reranker, for each pair."""


def unpadded(feeds: Feeds, name: str) -> list[list[int]]:
    rows = zip(feeds[name], feeds["attention_mask"], strict=True)
    return [row[mask == 1].tolist() for row, mask in rows]


def real_rows(feeds: Feeds, output: np.ndarray) -> np.ndarray:
    return output[feeds["attention_mask"] == 1] if output.ndim == 3 else output
