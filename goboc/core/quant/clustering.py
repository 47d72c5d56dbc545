"""Cluster a distribution into a dictionary: GOBO's method and its two baselines.

In one dimension a cluster is a run of the sorted values, so an assignment is a list of edges and
prefix sums give every mean and L1 norm without another look at the weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

# K-Means at 7 bits needs some thousands; this only ends a cycle caused by rounding.
_MAX_ITERATIONS = 100_000


class Distribution:
    """Distinct ascending values and how often each occurs. Bin i is `edges[i]:edges[i + 1]`."""

    def __init__(self, values: np.ndarray, counts: np.ndarray) -> None:
        self.values = values.astype(np.float64)
        self._counts = counts
        self._ranks = np.concatenate([[0], np.cumsum(counts)])
        # Sums run outward from the median, so that neither an offset nor a far tail swamps them.
        middle = int(np.searchsorted(self._ranks, self._ranks[-1] / 2)) - 1
        self._centre = self.values[middle]
        terms = (self.values - self._centre) * counts
        self._sums = np.concatenate(
            [-np.cumsum(terms[:middle][::-1])[::-1], [0], np.cumsum(terms[middle:])]
        )

    def count_up_to(self, limits: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.values, limits, side="right")

    def edges_at(self, limits: np.ndarray) -> np.ndarray:
        """The edges of the bins that end at each of `limits`, and of one more for the rest."""
        return np.concatenate([[0], self.count_up_to(limits), [len(self.values)]])

    def limits_at(self, edges: np.ndarray) -> np.ndarray:
        """A value between each two neighbouring bins."""
        return (self.values[edges[1:-1] - 1] + self.values[edges[1:-1]]) / 2

    def equal_population_edges(self, bins: int) -> np.ndarray:
        return np.searchsorted(self._ranks, np.arange(bins + 1) * self._ranks[-1] // bins)

    def means(self, edges: np.ndarray) -> np.ndarray:
        """The mean of each bin. None may be empty."""
        means = self._centre + np.diff(self._sums[edges]) / np.diff(self._ranks[edges])
        return np.clip(means, self.values[edges[:-1]], self.values[edges[1:] - 1])

    def l1(self, edges: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each bin's L1 distance from its mean: twice that of the values below the mean."""
        starts, middles = edges[:-1], self.count_up_to(means)
        count = self._ranks[middles] - self._ranks[starts]
        return 2 * ((means - self._centre) * count - (self._sums[middles] - self._sums[starts]))

    def squared_error(self, edges: np.ndarray, centroids: np.ndarray) -> float:
        return float((self._counts * (self.values - centroids.repeat(np.diff(edges))) ** 2).sum())


@dataclass(frozen=True)
class Clusters:
    """At most the bins that were asked for: there may be fewer distinct values."""

    edges: np.ndarray
    centroids: np.ndarray
    iterations: int


def gobo(weights: Distribution, bins: int) -> Clusters:
    """Iterate while the L1 norm falls, and keep the last iterate that lowered it."""
    iterates = _iterates(weights, bins)
    best = next(iterates)
    least = weights.l1(best.edges, best.centroids).sum()
    for clusters in iterates:
        l1 = weights.l1(clusters.edges, clusters.centroids).sum()
        if l1 >= least:
            break
        best, least = clusters, l1
    return best


def kmeans(weights: Distribution, bins: int) -> Clusters:
    """Iterate until no value changes its bin."""
    return max(_iterates(weights, bins), key=lambda clusters: clusters.iterations)


def linear(weights: Distribution, bins: int) -> Clusters:
    """Bins of one width over the values' range, each represented by its middle."""
    limits = np.linspace(weights.values[0], weights.values[-1], bins + 1)
    if len(weights.values) == 1:
        return Clusters(np.array([0, 1]), weights.values, 0)
    edges = weights.edges_at(limits[1:-1])
    edges[1:-1] = edges[1:-1].clip(1, len(weights.values) - 1)
    return Clusters(edges, midpoints(limits), 0)


def midpoints(points: np.ndarray) -> np.ndarray:
    wide = points.astype(np.float64)
    return (wide[:-1] + wide[1:]) / 2


def _iterates(weights: Distribution, bins: int) -> Iterator[Clusters]:
    """Lloyd's iterates, from bins of equal population to the fixed point."""
    edges = _fill_empty_bins(weights, weights.equal_population_edges(bins), bins)
    for iteration in range(_MAX_ITERATIONS):
        centroids = weights.means(edges)
        yield Clusters(edges, centroids, iteration)
        moved = _fill_empty_bins(weights, weights.edges_at(midpoints(centroids)), bins)
        if np.array_equal(moved, edges):
            return
        edges = moved


def _fill_empty_bins(weights: Distribution, edges: np.ndarray, bins: int) -> np.ndarray:
    """Spend the bins that ties leave empty, as a pruned tensor's zeros do, on the worst others."""
    edges = np.unique(edges)
    while len(edges) <= bins:
        means = weights.means(edges)
        middles = weights.count_up_to(means)
        divisible = middles < edges[1:]
        if not divisible.any():
            break
        worst = np.argmax(np.where(divisible, weights.l1(edges, means), -np.inf))
        edges = np.insert(edges, worst + 1, middles[worst])
    return edges
