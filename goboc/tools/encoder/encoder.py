"""`goboc.Encoder`"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from goboc.core.errors import ModelError
from goboc.core.progress import Progress, silent
from goboc.data.batching import as_text
from goboc.tools.encoder.text_model import PathLike, TextModel

Texts = str | Iterable[str] | Iterable[Sequence[str]]


class Encoder:
    """Turns texts into vectors, or into a reranker's or a classifier's scores.

    It follows the model's sentence-transformers files, and takes the mean of the token states if
    there are none. A float model is compiled with the preset "faithful" on first use, and cached.
    Threads may share one encoder.

    Args:
        model: a folder, a Hugging Face id, or an .onnx file with its tokenizer.json beside it.
        file: which of a folder's or a repository's .onnx files to run, if it has several.
        tokenizer: a tokenizer.json or its folder; by default the model's own.
        max_length: the tokens to which a text is cut; by default the model's own limit.
        threads: of the session; by default one for each core.
        progress: is told of the download and the compile.
    """

    def __init__(
        self,
        model: PathLike,
        *,
        file: str | None = None,
        tokenizer: PathLike | None = None,
        max_length: int | None = None,
        threads: int | None = None,
        progress: Progress = silent,
    ) -> None:
        self._model = TextModel(model, file, tokenizer, max_length, threads, progress)

    @property
    def path(self) -> Path:
        """The compiled file that runs."""
        return self._model.path

    @property
    def dimensions(self) -> int:
        """The numbers in a vector, or the scores for one text."""
        return self._model.width

    @property
    def max_length(self) -> int:
        return self._model.batcher.length

    @property
    def prompts(self) -> dict[str, str]:
        """The model's prompts by name. "query" and "document" are always there, perhaps empty."""
        return dict(self._model.settings.prompts)

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each column of `score`; empty for an embedding model."""
        named, count = self._model.settings.labels, self._model.width * self._model.is_scorer
        return tuple(str(named.get(str(index), f"LABEL_{index}")) for index in range(count))

    def encode(
        self,
        texts: Texts,
        *,
        prompt: str | None = None,
        prompt_name: str | None = None,
        normalize: bool = False,
        progress: Progress = silent,
    ) -> np.ndarray:
        """One float32 row for each text, in the order given. A single string gives one vector.

        Args:
            texts: any iterable, which is read once, a part at a time.
            prompt: goes before each text, in place of the model's default prompt.
            prompt_name: takes that from `prompts`, such as "query".
            normalize: give each vector a length of 1, even if the model does not.
        """
        if self._model.is_scorer:
            raise ModelError("this model is a reranker or a classifier; call `score`")
        chosen = self._model.settings.prompt(prompt, prompt_name)
        if isinstance(texts, str):
            return self._gather([texts], chosen, normalize, progress)[0]
        return self._gather(texts, chosen, normalize, progress)

    def score(
        self,
        pairs: Texts,
        *,
        prompt: str | None = None,
        prompt_name: str | None = None,
        progress: Progress = silent,
    ) -> np.ndarray:
        """One score for each pair or text, or a row of logits if the model has several `labels`.

        A single score goes through the activation that the model names, by default a sigmoid.
        A string, or a tuple of two, is one input and gives its result alone.
        """
        if not self._model.is_scorer:
            raise ModelError("this model gives vectors; call `encode`, and compare those")
        chosen = self._model.settings.prompt(prompt, prompt_name)
        if isinstance(pairs, str | tuple) and as_text(pairs) is not None:
            return self._gather([pairs], chosen, False, progress)[0]
        return self._gather(pairs, chosen, False, progress)

    def _gather(
        self, texts: Iterable[object], prompt: str, normalize: bool, progress: Progress
    ) -> np.ndarray:
        # A bytearray grows in place. Joining the blocks at the end would hold the result twice.
        result = bytearray()
        for block, _ in self._model.blocks(texts, prompt, normalize, progress):
            result += block.data
        return np.frombuffer(result, np.float32).reshape(-1, *self._model.row_shape)
