"""The plans worth considering: for each size, the widths that add up to the least error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from goboc.passes.weights.plan_bits import Width

# Of plans whose sizes differ by less than this share, only the best is carried on.
_RESOLUTION = 5e-4


@dataclass(frozen=True)
class Choice:
    """A width for one weight, and the squared drift that it is expected to add."""

    width: Width
    bytes: int
    error: float
    outliers: int | None = None  # If not as many as without calibration.


class Frontier:
    """A multiple-choice knapsack, solved for every size at once by dynamic programming.

    Plan i has `sizes[i]`, which ascend, and `errors[i]`, which descend.
    """

    def __init__(self, choices: Mapping[str, Sequence[Choice]]) -> None:
        self._choices = choices
        self._links: list[np.ndarray] = []
        self.sizes, self.errors = np.zeros(1, np.int64), np.zeros(1)
        for options in choices.values():
            sizes = np.add.outer(self.sizes, [option.bytes for option in options]).reshape(-1)
            errors = np.add.outer(self.errors, [option.error for option in options]).reshape(-1)
            kept = _undominated(sizes, errors)
            self._links.append(kept)
            self.sizes, self.errors = sizes[kept], errors[kept]

    def plan(self, index: int) -> dict[str, Choice]:
        picked = []
        for options, links in reversed(list(zip(self._choices.values(), self._links, strict=True))):
            index, chosen = divmod(int(links[index]), len(options))
            picked.append(options[chosen])
        return dict(zip(self._choices, reversed(picked), strict=True))


def _undominated(sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    order = np.lexsort((errors, sizes))
    least = np.minimum.accumulate(errors[order])
    order = order[np.diff(least, prepend=np.inf) < 0]
    kept = np.diff(np.log(sizes[order]) // _RESOLUTION, append=np.inf) > 0
    kept[0] = True
    return order[kept]
