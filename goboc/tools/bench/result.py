"""What `goboc.bench` compares, and what it finds."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

Runtime = Literal["kernel", "exact", "stock"]
RunsOn = Runtime | Literal["engine"]
Turns = Sequence[Sequence[float]]  # The seconds of each run, round by round.


@dataclass(frozen=True)
class Contender:
    """A model for `bench`, and the way to run it.

    Attributes:
        runtime: "kernel", its "exact" mode, or "stock" for ONNX Runtime without goboc's library.
            By default the kernel for a compiled model, and the stock runtime for any other.
        cpu_path: one of the kernel's paths to force, such as "avx2".
        engine: to run `path` with another library. In the model's own process, it is called with
            the path and the count of threads, so it must pickle. What it returns has a method
            `bind(feeds)`, which gives a function without arguments: one run of those arrays.
    """

    path: str | os.PathLike[str]
    runtime: Runtime | None = None
    cpu_path: str | None = None
    engine: Callable[[str, int], Any] | None = None


@dataclass(frozen=True)
class Timing:
    """One model on one input. For an input of several batches, a run is one pass over them.

    Attributes:
        seconds: the median time of a run.
        quartiles: the times between which the middle half of the runs lie.
        speedup: how many times faster the first model is than this one.
        speedup_by_round: the lower quartile, median and upper quartile of that ratio within each
            round of turns, which a busy machine disturbs less.
        round_seconds: the median time of a run in each round, from which any two models' ratio
            within a round follows.
        texts_per_second: None unless `bench` was given texts.
    """

    input: str
    seconds: float
    quartiles: tuple[float, float]
    runs: int
    speedup: float
    speedup_by_round: tuple[float, float, float] = (math.nan, math.nan, math.nan)
    round_seconds: tuple[float, ...] = ()
    texts_per_second: float | None = None


@dataclass(frozen=True)
class Measured:
    """One model.

    Attributes:
        cpu_path: the kernel's; None on the stock runtime.
        bytes: of its file, with any external data, or of an engine's folder.
        load_seconds: the median time to make a session, each time in a new process.
        peak_load_bytes: the most resident memory that the session added while it loaded.
        memory_bytes: the resident memory that it had added once every input had run.
    """

    path: Path
    runtime: RunsOn
    cpu_path: str | None
    bytes: int
    load_seconds: float
    peak_load_bytes: int
    memory_bytes: int
    timings: tuple[Timing, ...]


@dataclass(frozen=True)
class BenchResult:
    """What `bench` measured.

    Attributes:
        onnxruntime: its version.
        models: in the order given.
        notes: which texts were timed, in sentences.
    """

    cpu: str
    threads: int
    onnxruntime: str
    models: tuple[Measured, ...]
    notes: tuple[str, ...] = ()


def summarize(name: str, turns: Turns, first_turns: Turns, texts: int | None = None) -> Timing:
    """One model on the input `name`, beside the first model's turns in the same rounds."""
    times = np.concatenate(turns)
    low, median, high = _quartiles(times)
    speedup = median / float(np.median(np.concatenate(first_turns)))
    # On a host that is busy half the time, one model's median may come from the quiet spells and
    # another's from the busy ones. The turns of one round mostly share a spell.
    rounds = tuple(float(np.median(turn)) for turn in turns)
    paired = _quartiles(np.divide(rounds, [np.median(turn) for turn in first_turns]))
    rate = None if texts is None else texts / median
    return Timing(name, median, (low, high), len(times), speedup, paired, rounds, rate)


def _quartiles(values: np.ndarray) -> tuple[float, float, float]:
    low, median, high = np.percentile(values, [25, 50, 75]).tolist()
    return low, median, high
