"""Round a layer's weights for the least error in its output, rather than in the weights.

Matrices here are [inputs, outputs], sorted so that the input of the largest variance comes last
and is rounded first.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from goboc.core.quant.clustering import midpoints
from goboc.core.quant.tensor import QuantizedTensor
from goboc.passes.calibration.cholesky import lower_factor
from goboc.passes.calibration.grid import Grid, fit_grid
from goboc.passes.calibration.regression import Objective

_BLOCK = 64  # Inputs whose errors reach the rest in one matrix product.
_PILOT_OUTPUTS, _PILOT_ROUNDS = 192, 2
_DESCENTS = 2


@dataclass(frozen=True)
class _Rounding:
    """`targets` are the weights after feedback; `errors`, the weights less their final values."""

    targets: np.ndarray
    errors: np.ndarray
    is_outlier: np.ndarray


def round_weights(
    objective: Objective, like: QuantizedTensor
) -> tuple[np.ndarray, np.ndarray, Grid]:
    """The rounded weights [outputs, inputs], which of them are outliers, and their centroids.

    They take no more bits or outliers than `like`.
    """
    order = np.argsort(objective.hessian.diagonal(), kind="stable")
    hessian = objective.hessian[np.ix_(order, order)]
    weights = np.ascontiguousarray(objective.weights.T[order])
    feedback = lower_factor(hessian)
    costs = feedback.diagonal() ** 2
    feedback /= feedback.diagonal().copy()
    # Feedback widens the spread of what is rounded, so the grid is fitted to rounds of a sample.
    targets = pilot = np.ascontiguousarray(weights[:, :: -(-weights.shape[1] // _PILOT_OUTPUTS)])
    for _ in range(_PILOT_ROUNDS):
        grid = fit_grid(targets, costs, like)
        targets = _round_with_feedback(pilot, feedback, costs, grid, pilot.size).targets
    grid = fit_grid(targets, costs, like).on_levels(like.centroids.dtype)
    rounding = _round_with_feedback(weights, feedback, costs, grid, len(like.outlier_positions))
    for _ in range(_DESCENTS):
        _descend(weights, rounding, hessian, grid)
    back = np.argsort(order)
    return (weights - rounding.errors)[back].T, rounding.is_outlier[back].T, grid


def _blocks(count: int) -> Iterator[tuple[int, int]]:
    return ((max(stop - _BLOCK, 0), stop) for stop in range(count, 0, -_BLOCK))


def _round_with_feedback(
    weights: np.ndarray, feedback: np.ndarray, costs: np.ndarray, grid: Grid, budget: int
) -> _Rounding:
    """Each input makes up for the errors of those before it, as in GPTQ."""
    limits = midpoints(grid.centroids).astype(np.float32)
    reaches = np.sqrt(grid.ceiling / costs)
    targets, errors = weights.copy(), np.empty_like(weights)
    is_outlier = np.zeros(weights.shape, bool)
    for start, stop in _blocks(len(weights)):
        targets[start:stop] += feedback[stop:, start:stop].T @ errors[stop:]
        for row in reversed(range(start, stop)):
            target = targets[row]
            target += feedback[row + 1 : stop, row] @ errors[row + 1 : stop]
            rounded = grid.centroids[limits.searchsorted(target)]
            far = np.flatnonzero(np.abs(target - rounded) > reaches[row])[:budget]
            budget -= len(far)
            rounded[far], is_outlier[row, far] = target[far], True
            errors[row] = weights[row] - rounded
    return _Rounding(targets, errors, is_outlier)


def _descend(weights: np.ndarray, rounding: _Rounding, hessian: np.ndarray, grid: Grid) -> None:
    """Move each weight in turn to its best value given all the others, later ones included."""
    limits = midpoints(grid.centroids).astype(np.float32)
    errors = rounding.errors
    for start, stop in _blocks(len(weights)):
        pull = hessian[start:stop] / hessian.diagonal()[start:stop, None]
        slopes = pull @ errors
        changes = np.zeros_like(slopes)
        for row in reversed(range(start, stop)):
            current = weights[row] - errors[row]
            best = current + slopes[row - start] + pull[row - start, start:stop] @ changes
            nearest = grid.centroids[limits.searchsorted(best)]
            changes[row - start] = current - np.where(rounding.is_outlier[row], best, nearest)
            errors[row] += changes[row - start]
