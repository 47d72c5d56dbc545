"""Sum up the times of a model's runs."""

from collections.abc import Sequence

import numpy as np

from goboc.front.bench.result import Timing

Turns = Sequence[Sequence[float]]  # The seconds of each run, round by round.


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
