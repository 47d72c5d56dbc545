import itertools

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from goboc.core.quant.quantizer import quantize
from goboc.passes.calibration.grid import Grid
from goboc.passes.calibration.regression import Objective, Regression
from goboc.passes.calibration.rounding import round_weights
from goboc.passes.weights.allocate_bits import Choice, Frontier
from tests.calibration import WIDTH, correlated

WEIGHTS = np.random.default_rng(0).normal(0, 0.1, (96, WIDTH)).astype(np.float32)


@pytest.mark.parametrize("centred", [True, False])
def test_the_refit_is_scikit_learns_ridge_regression(centred):
    exact = correlated(5000)
    seen, targets = exact + 0.2 * correlated(5000, seed=2), exact @ WEIGHTS.T
    regression = Regression(WEIGHTS, centred=centred)
    for rows in np.array_split(np.arange(5000), 7):
        regression.add(seen[rows], targets[rows])
    objective = regression.solve()
    alpha = 5000 * 1.5 * (WIDTH / 5000) ** 0.7 * seen.var(axis=0).mean()
    oracle = Ridge(alpha, fit_intercept=centred).fit(seen.astype(float), targets - seen @ WEIGHTS.T)
    np.testing.assert_allclose(objective.weights, WEIGHTS + oracle.coef_, atol=1e-4)
    if centred:
        change = regression.bias_change(objective.weights)
        np.testing.assert_allclose(change, oracle.intercept_, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("rows", [np.zeros((0, WIDTH)), np.full((9, WIDTH), np.nan)])
def test_rows_that_say_nothing_give_no_objective(rows):
    regression = Regression(WEIGHTS)
    regression.add(rows)
    assert regression.solve() is None


def test_rounding_beats_the_nearest_centroid_in_the_layers_output():
    x, like = correlated(2000), quantize(WEIGHTS, 3, method="kmeans")
    hessian = x.T @ x / len(x) + 0.01 * np.eye(WIDTH, dtype=np.float32)
    rounded, is_outlier, grid = round_weights(Objective(WEIGHTS, hessian), like)
    assert np.abs(rounded[~is_outlier][:, None] - grid.centroids).min(axis=1).max() < 1e-6
    assert is_outlier.sum() <= len(like.outlier_positions)
    ours, theirs = (np.linalg.norm(x @ (w - WEIGHTS).T) for w in (rounded, like.dequantize()))
    assert ours < 0.3 * theirs


def test_the_frontier_is_that_of_trying_every_plan():
    random = np.random.default_rng(0)
    choices = {
        name: [Choice(bits, size * bits, weight / 4**bits) for bits in (2, 3, 4, 5)]
        for name, size, weight in zip(
            "abcde", random.integers(1, 60, 5), random.random(5), strict=True
        )
    }
    totals = {
        tuple(choice.width for choice in plan): (
            sum(c.bytes for c in plan),
            sum(c.error for c in plan),
        )
        for plan in itertools.product(*choices.values())
    }
    frontier = Frontier(choices)
    for limit in {size for size, _ in totals.values()}:
        index = np.searchsorted(frontier.sizes, limit, side="right") - 1
        size, error = totals[tuple(frontier.plan(index).values())]
        assert size == frontier.sizes[index]
        assert error == pytest.approx(min(e for s, e in totals.values() if s <= limit))


@pytest.mark.parametrize(
    ("count", "outermost", "level"), [(16, 1.5, 64), (32, 1.5, 64), (32, 2, 127), (64, 1.1, 127)]
)
def test_centroids_go_on_the_fast_levels_where_those_are_fine_enough(count, outermost, level):
    centroids = np.array([-outermost, *np.linspace(-1, 1, count - 2), outermost], np.float32)
    levels = Grid(centroids, 1).on_levels(np.dtype("f")).centroids * level / outermost
    np.testing.assert_allclose(levels, np.round(centroids * level / outermost), atol=1e-4)
