"""Run a session on examples of many lengths, without padding."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from onnxruntime import InferenceSession, SessionOptions

import goboc
from models.examples import Feeds

Runtime = Literal["kernel", "exact", "stock"]


@dataclass(frozen=True)
class Runner:
    """`session` is ONNX Runtime's or CTranslate2's. `batch` is the most examples in a run."""

    session: Any
    batch: int

    def each(self, examples: Sequence[Feeds]) -> list[list[np.ndarray]]:
        """The outputs of each example, without their batch axis."""
        alike = defaultdict(list)
        for index, feeds in enumerate(examples):
            alike[feeds["input_ids"].shape].append(index)
        results: dict[int, list[np.ndarray]] = {}
        for indexes in alike.values():
            for start in range(0, len(indexes), self.batch):
                group = indexes[start : start + self.batch]
                feeds = {key: np.vstack([examples[i][key] for i in group]) for key in examples[0]}
                outputs = self.session.run(None, feeds)
                results |= {i: [out[row] for out in outputs] for row, i in enumerate(group)}
        return [results[index] for index in range(len(examples))]


def threads() -> int:
    """As many as NumPy has: OMP_NUM_THREADS, or 0 for all."""
    return int(os.environ.get("OMP_NUM_THREADS", "0"))


def open_session(path: Path, runtime: Runtime = "stock") -> InferenceSession:
    options = SessionOptions()
    options.intra_op_num_threads = threads()
    options.log_severity_level = 3
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if runtime == "stock":
        return InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return goboc.session(path, options, exact=runtime == "exact")
