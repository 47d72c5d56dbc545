"""What `goboc.bench` compares, and what it finds."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

Runtime = Literal["kernel", "exact", "stock"]
Turns = Sequence[Sequence[float]]  # The seconds of each run, round by round.


@dataclass(frozen=True)
class Contender:
    """A model for `bench`, and the way to run it.

    Attributes:
        runtime: "kernel", its "exact" mode, or "stock" for ONNX Runtime without goboc's library.
            By default the kernel for a compiled model, and the stock runtime for any other.
        cpu_path: one of the kernel's paths to force, such as "avx2".
    """

    path: str | os.PathLike[str]
    runtime: Runtime | None = None
    cpu_path: str | None = None


@dataclass(frozen=True)
class Timing:
    """One model on one input.

    Attributes:
        seconds: the median time of a run.
        quartiles: the times between which the middle half of the runs lie.
        speedup: how many times faster the first model is than this one.
        speedup_by_round: the lower quartile, median and upper quartile of that ratio within each
            round of turns, which a busy machine disturbs less.
    """

    input: str
    seconds: float
    quartiles: tuple[float, float]
    runs: int
    speedup: float
    speedup_by_round: tuple[float, float, float] = (math.nan, math.nan, math.nan)


@dataclass(frozen=True)
class Measured:
    """One model.

    Attributes:
        cpu_path: the kernel's; None on the stock runtime.
        bytes: of its file, with any external data.
        load_seconds: the median time to make a session, each time in a new process.
        peak_load_bytes: the most resident memory that the session added while it loaded.
        memory_bytes: the resident memory that it had added once every input had run.
    """

    path: Path
    runtime: Runtime
    cpu_path: str | None
    bytes: int
    load_seconds: float
    peak_load_bytes: int
    memory_bytes: int
    timings: tuple[Timing, ...]


@dataclass(frozen=True)
class BenchResult:
    """What `bench` measured. `models` are in the order given, and `onnxruntime` is its version."""

    cpu: str
    threads: int
    onnxruntime: str
    models: tuple[Measured, ...]


def summarize(name: str, turns: Turns, first_turns: Turns) -> Timing:
    """One model on the input `name`, beside the first model's turns in the same rounds."""
    times = np.concatenate(turns)
    low, median, high = _quartiles(times)
    speedup = median / float(np.median(np.concatenate(first_turns)))
    # On a host that is busy half the time, one model's median may come from the quiet spells and
    # another's from the busy ones. The turns of one round mostly share a spell.
    paired = [np.median(own) / np.median(its) for own, its in zip(turns, first_turns, strict=True)]
    return Timing(name, median, (low, high), len(times), speedup, _quartiles(np.array(paired)))


def _quartiles(values: np.ndarray) -> tuple[float, float, float]:
    low, median, high = np.percentile(values, [25, 50, 75]).tolist()
    return low, median, high
