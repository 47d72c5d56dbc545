"""ONNX Runtime, with goboc's kernel if the model is compiled."""

import functools
from collections.abc import Callable

import numpy as np
import onnxruntime

import goboc
from models.benchmark.engines import real_rows
from models.examples import Feeds

VERSION = f"ONNX Runtime {onnxruntime.__version__}"
_with_kernel = (
    goboc.session
)  # Imported now, so that its modules do not count as a session's memory.


class Engine:
    def __init__(self, name: str, path: str, threads: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        load = _with_kernel if path.endswith(".gobo.onnx") else onnxruntime.InferenceSession
        self._session = load(path, options)

    def bind(self, feeds: Feeds) -> Callable[[], object]:
        return functools.partial(self._session.run, None, feeds)

    def results(self, feeds: Feeds) -> np.ndarray:
        return real_rows(feeds, self._session.run(None, feeds)[0])
