"""CTranslate2's int8 encoder, which takes lists of token ids and so computes no padding."""

import functools
from collections.abc import Callable
from pathlib import Path

import ctranslate2
import numpy as np

from models import ctranslate
from models.benchmark.engines import unpadded
from models.examples import Feeds

VERSION = f"CTranslate2 {ctranslate2.__version__}"


def convert(name: str, form: str, data: Path) -> Path:
    return ctranslate.converted(name)


class Engine:
    """A reranker's last layer, one dot product for each pair, is not in the timed run."""

    def __init__(self, name: str, path: str, threads: int) -> None:
        self._name, self._threads = name, threads
        self._encoder = ctranslate.load_encoder(name, threads)

    def bind(self, feeds: Feeds) -> Callable[[], object]:
        ids, types = (unpadded(feeds, name) for name in ("input_ids", "token_type_ids"))
        return functools.partial(self._encoder.forward_batch, ids, token_type_ids=types)

    def results(self, feeds: Feeds) -> np.ndarray:
        """One text at a time, which changes nothing: each token has a scale of its own."""
        session = ctranslate.EncoderSession(self._name, self._threads)
        rows = zip(unpadded(feeds, "input_ids"), unpadded(feeds, "token_type_ids"), strict=True)
        texts = [{"input_ids": np.array([a]), "token_type_ids": np.array([b])} for a, b in rows]
        return np.vstack([session.run(None, text)[0][0] for text in texts])
