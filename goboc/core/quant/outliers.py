"""Find the weights that do not fit their tensor's Gaussian."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from goboc.core.errors import WeightError

# The density rule depends on the weights' scale: past a deviation of 21.8 it takes them all.
MAX_OUTLIER_SHARE = 0.01
# The paper fits with scikit-learn's GaussianMixture, which adds this to the variance.
_VARIANCE_FLOOR = 1e-6
# Weights handled at once: their float64 copy stays in the L2 cache.
CHUNK = 1 << 16
_SAMPLE = 4093


def chunks(flat: np.ndarray, size: int = CHUNK) -> Iterator[tuple[int, np.ndarray]]:
    """Each run of `size` weights as float32, after where it starts."""
    for start in range(0, len(flat), size):
        yield start, flat[start : start + size].astype(np.float32, copy=False)


def round_down(limits: np.ndarray | float) -> np.ndarray:
    """The float32 limits that exactly the same float32 values exceed."""
    wide = np.asarray(limits, np.float64)
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
        return np.where(narrow > wide, np.nextafter(narrow, np.float32(-np.inf)), narrow)


@dataclass(frozen=True)
class Gaussian:
    mean: float
    variance: float

    @classmethod
    def fit(cls, flat: np.ndarray) -> "Gaussian":
        # Moments are taken about a typical weight, so a narrow spread far from zero is not lost.
        with np.errstate(invalid="ignore"):
            centre = float(flat[:CHUNK].mean(dtype=np.float64))
            total = squares = 0.0
            for _, chunk in chunks(flat):
                centred = np.subtract(chunk, centre, dtype=np.float64)
                total += centred.sum()
                # Not np.dot: its sum depends on how many threads BLAS has.
                squares += np.einsum("i,i->", centred, centred)
        if not math.isfinite(squares):
            raise WeightError("the weights hold NaN or infinity")
        shift = total / len(flat)
        return cls(float(centre + shift), max(float(squares / len(flat) - shift**2), 0.0))

    def radius(self, log_density: float) -> float:
        """The distance from the mean at which the density falls to this."""
        variance = self.variance + _VARIANCE_FLOOR
        return math.sqrt(max(variance * (-2 * log_density - math.log(2 * math.pi * variance)), 0))


def farthest(flat: np.ndarray, mean: float, count: int, radius: float = 0.0) -> np.ndarray:
    """The ascending positions of the `count` weights farthest from `mean`, none within `radius`.

    Among equals the first are taken. A sample says how far out to look, so that only about
    `count` weights are ever ranked.
    """
    if count == 0:
        return np.empty(0, np.int64)
    sample = flat[np.linspace(0, len(flat) - 1, min(len(flat), _SAMPLE)).astype(np.int64)]
    distances = np.sort(np.abs(sample.astype(np.float64) - mean))[::-1]
    rank = int(1.25 * count / len(flat) * len(sample)) + 16
    while True:
        # A hair nearer, lest rounding leave out some of the weights at exactly this distance.
        guess = float(distances[rank]) * (1 - 1e-9) if rank < len(sample) else 0.0
        positions = _beyond(flat, mean, max(guess, radius))
        if len(positions) >= count or guess <= radius:
            break
        rank *= 4
    if len(positions) <= count:
        return positions
    order = np.argsort(-np.abs(flat[positions].astype(np.float64) - mean), kind="stable")
    return np.sort(positions[order[:count]])


def _beyond(flat: np.ndarray, mean: float, radius: float) -> np.ndarray:
    low, high = round_down(mean - radius), -round_down(-mean - radius)
    found = [np.flatnonzero((chunk <= low) | (chunk >= high)) + at for at, chunk in chunks(flat)]
    return np.concatenate(found).astype(np.int64, copy=False)
