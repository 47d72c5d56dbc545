import itertools

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.linear_model import Ridge

from goboc.core.quant.quantizer import quantize
from goboc.passes.calibration.grid import Sample
from goboc.passes.calibration.regression import Regression
from goboc.passes.calibration.rounding import Capacity, Factor, Losses, Metric, blocks, round_matrix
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


def covariance(size, seed):
    rows = np.random.default_rng(seed).normal(size=(size // 4 + 1, size))
    return (rows.T @ rows / len(rows) + 0.1 * np.eye(size)).astype(np.float32)


def cost(error, inputs, outputs):
    return np.trace(error.T @ inputs @ error @ outputs)


@pytest.mark.parametrize("shape", [(37, 10), (5, 7), (70, 3), (1, 9)])
def test_rounding_is_babais_on_the_kronecker_product(shape):
    weights = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    inputs, outputs = (covariance(size, size) for size in shape)
    metric = Metric(Factor.of(inputs), [Factor.of(outputs)])
    tensor = round_matrix(weights, metric, Capacity(3, 0, weights.dtype, on_levels=False))

    rows, columns = (np.argsort(each.diagonal()) for each in (inputs, outputs))
    order = np.add.outer(rows * shape[1], columns).ravel()
    upper = np.linalg.cholesky(np.kron(inputs, outputs).astype(float)[np.ix_(order, order)]).T
    exact = weights.ravel()[order].astype(float)
    rounded = exact.copy()
    for at in reversed(range(len(exact))):
        target = exact[at] + upper[at] @ (exact - rounded) / upper[at, at]
        rounded[at] = tensor.centroids[np.abs(tensor.centroids - target).argmin()]
    np.testing.assert_array_equal(tensor.dequantize().ravel()[order], rounded)


def test_each_side_lowers_the_cost_and_outliers_keep_to_their_count():
    weights = np.random.default_rng(0).standard_t(6, (WIDTH, 400)).astype(np.float32)
    inputs, outputs = covariance(WIDTH, 1), covariance(400, 2)
    metrics = (
        Metric.of_inputs(Factor.diagonal(np.ones(WIDTH)), 400),
        Metric.of_inputs(Factor.of(inputs), 400),
        Metric(Factor.of(inputs), [Factor.of(outputs[each, each]) for each in blocks(400)]),
    )
    tensors = [round_matrix(weights, m, Capacity(4, 100, weights.dtype, True)) for m in metrics]
    nearest, one, both = (cost(t.dequantize() - weights, inputs, outputs) for t in tensors)
    assert both < 0.6 * one < 0.6 * 0.6 * nearest
    assert all(80 < len(tensor.outlier_positions) <= 100 for tensor in tensors)
    plain = quantize(weights, 4, method="kmeans", outlier_share=100 / weights.size).dequantize()
    assert nearest < 1.05 * cost(plain - weights, inputs, outputs)


@pytest.mark.parametrize("bits", [2, 3, 5])
def test_the_centroids_are_as_good_as_scikit_learns(bits):
    random = np.random.default_rng(bits)
    values, prices = random.standard_t(8, 5000).astype(np.float32), random.random(5000)
    sample = Sample(values, prices, 0)
    oracle = KMeans(2**bits, n_init=3, random_state=0).fit(values[:, None], sample_weight=prices)
    assert sample.error(sample.fit(bits)) * 5000 < 1.15 * oracle.inertia_


@pytest.mark.parametrize("outliers", [0, 50, 2000])
def test_a_tables_error_is_foreseen_for_any_count_of_outliers(outliers):
    random = np.random.default_rng(0)
    sample, row_costs = random.random(200) ** 2, 1 / np.arange(1, 101)
    every = np.sort(np.outer(row_costs, sample).ravel())
    losses = Losses(sample, row_costs, 200)
    assert losses.error(outliers) == pytest.approx(every[: len(every) - outliers].sum(), rel=0.02)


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
        size, error = totals[tuple(c.width for c in frontier.plan(index).values())]
        assert size == frontier.sizes[index]
        assert error == pytest.approx(min(e for s, e in totals.values() if s <= limit))


@pytest.mark.parametrize(("bits", "level"), [(3, 64), (5, 64), (6, 127)])
def test_centroids_go_on_the_kernels_fastest_levels(bits, level):
    sample = Sample(WEIGHTS.ravel(), np.ones(WEIGHTS.size), 0.001)
    grid = sample.fit(bits)
    stepped = sample.on_levels(grid)
    levels = stepped.centroids * level / np.abs(stepped.centroids).max()
    np.testing.assert_allclose(levels, np.round(levels), atol=1e-4)
    assert sample.error(stepped) < 1.15 * sample.error(grid)


def test_centroids_too_uneven_for_any_levels_stay_as_they_are():
    sample = Sample(np.append(WEIGHTS.ravel(), np.float32(1e4)), np.ones(WEIGHTS.size + 1), 0)
    grid = sample.fit(3)
    assert np.count_nonzero(np.abs(grid.centroids) < 1) == 7
    assert sample.on_levels(grid) is grid
