"""One library in a process of its own, which answers a line of JSON with another.

It is run by its path, and imports nothing of the project's, since sentence-transformers' ONNX back
end needs an environment with transformers 4.
"""

import itertools
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

# Takes texts and a batch size.
Encode = Callable[[Any, int], np.ndarray]

_WIDTH = 384


def _goboc(folder: str, file: str, threads: int) -> Encode:
    import goboc

    encoder = goboc.Encoder(folder, file=file, threads=threads)
    return lambda texts, _: encoder.encode(texts)


def _sentence_transformers(folder: str, file: str, threads: int) -> Encode:
    import onnxruntime
    import torch
    from sentence_transformers import SentenceTransformer

    torch.set_num_threads(
        1
    )  # It only pools, and its idle threads would spin on the runtime's cores.
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    settings = {"file_name": file, "session_options": options, "provider": "CPUExecutionProvider"}
    model = SentenceTransformer(folder, backend="onnx", device="cpu", model_kwargs=settings)
    return lambda texts, size: model.encode(texts, batch_size=size)


def _fastembed(folder: str, file: str, threads: int) -> Encode:
    from fastembed import TextEmbedding
    from fastembed.common.model_description import ModelSource, PoolingType

    TextEmbedding.add_custom_model(file, PoolingType.MEAN, True, ModelSource(hf=file), _WIDTH, file)
    model = TextEmbedding(file, threads=threads, specific_model_path=folder)
    return lambda texts, size: np.array(list(model.embed(texts, batch_size=size)))


_LOADERS = {
    "goboc": _goboc,
    "sentence-transformers": _sentence_transformers,
    "fastembed": _fastembed,
}


class Worker:
    def __init__(self) -> None:
        self._baseline = _status_bytes("VmRSS")  # Python and NumPy.
        self._encoders: dict[str, Encode] = {}

    def load(self, library: str, folder: str, files: list[str], threads: int) -> str:
        self._encoders = {file: _LOADERS[library](folder, file, threads) for file in files}
        return sys.modules[library.replace("-", "_")].__version__

    def time(self, file: str, size: int, texts: list[str], saved: str | None = None) -> float:
        start = time.perf_counter()
        vectors = self._encoders[file](texts, size)
        seconds = time.perf_counter() - start
        if saved:
            np.save(saved, vectors)
        return seconds

    def stream(self, file: str, texts: list[str], count: int) -> int:
        """The peak bytes beyond the result, with the library's imports and the model."""
        endless: Iterable[str] = (f"{text} {at}" for at, text in enumerate(itertools.cycle(texts)))
        vectors = self._encoders[file](itertools.islice(endless, count), 0)
        return _status_bytes("VmHWM") - self._baseline - vectors.nbytes


def _status_bytes(key: str) -> int:
    """Linux's own count. `getrusage` would give the parent's peak if that is higher."""
    (kibibytes,) = re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) << 10


def main() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    worker = Worker()
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        print(json.dumps(getattr(worker, method)(*arguments)), file=replies, flush=True)


if __name__ == "__main__":
    main()
