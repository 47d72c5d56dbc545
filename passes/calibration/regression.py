"""What a layer sees and what it should make of it, as the sums that least squares needs."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from threadpoolctl import ThreadpoolController

_POOLS = ThreadpoolController()
_ROWS = 2048  # Multiplied at once: enough for BLAS to run at full speed.
# Shares of the inputs' variance, with as many rows as inputs. They were chosen by held-out drift,
# which moves by about 2% when they are halved or doubled.
_RIDGE, _DAMPING = 1.5, 0.5
_DOUBT_POWER = 0.7
_BIAS_PRIOR_ROWS = 8


@dataclass(frozen=True)
class Objective:
    """An error E in `weights` [outputs, inputs] costs the trace of E · `hessian` · Eᵀ."""

    weights: np.ndarray
    hessian: np.ndarray


class Regression:
    """Ridge regression of a layer's targets on its inputs, pulled toward its float `weights`.

    With `centred`, the layer has a bias to take up the means, so the weights need not.
    """

    def __init__(self, weights: np.ndarray, *, centred: bool = False) -> None:
        self._weights, self._centred = weights, centred
        outputs, inputs = weights.shape
        self.rows = 0
        self._waiting: list[tuple[np.ndarray, ...]] = []
        # Sums are taken about a first estimate of the mean, or float32 would lose the variance.
        self._origin = np.zeros(inputs, np.float32)
        self._gram = np.zeros((inputs, inputs), np.float32)
        self._cross: np.ndarray | None = None
        self._input_sum, self._target_sum = np.zeros(inputs), np.zeros(outputs)

    def add(self, inputs: np.ndarray, targets: np.ndarray | None = None) -> None:
        """Rows of both, without the bias. If no `targets` are ever given, the weights stay."""
        self.rows += len(inputs)
        self._waiting.append((inputs,) if targets is None else (inputs, targets))
        if sum(len(part[0]) for part in self._waiting) >= _ROWS:
            self._flush()

    def solve(self, damping: float = 0.0) -> Objective | None:
        """None if the inputs are missing, constant or not finite.

        `damping`, as a share of the inputs' variance, adds to the cost of error in any direction.
        """
        self._flush()
        if not self.rows:
            return None
        offset = (self._input_sum / self.rows).astype(np.float32)
        hessian = self._gram / self.rows
        _add_outer(hessian, -offset, offset)
        variances = hessian.diagonal().clip(0)
        if not (np.isfinite(hessian).all() and variances.any()):
            return None
        pull = None if self._cross is None else self._pull(hessian, offset)
        if not self._centred:
            _add_outer(hessian, self._origin + offset, self._origin + offset)
        # The fewer rows there are for each input, the less of what they show is to be believed.
        doubt = (len(hessian) / self.rows) ** _DOUBT_POWER
        scale = variances.mean()
        diagonal = np.diag_indices_from(hessian)
        hessian[diagonal] += (_DAMPING * doubt + damping) * scale
        if pull is None:
            return Objective(self._weights, hessian)
        ridged = hessian.copy()
        ridged[diagonal] += (_RIDGE - _DAMPING) * doubt * scale
        try:
            with one_blas_thread():
                factor = linalg.cho_factor(ridged.T, True, overwrite_a=True, check_finite=False)
                change = linalg.cho_solve(factor, pull, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        return Objective(self._weights + change.T, hessian) if np.isfinite(change).all() else None

    def bias_change(self, final: np.ndarray) -> np.ndarray:
        """What makes the mean output of the weights `final` right. A few rows count for little."""
        shortfall = self._shortfall(final)
        return shortfall * self.rows / (self.rows + _BIAS_PRIOR_ROWS)

    def _shortfall(self, weights: np.ndarray) -> np.ndarray:
        mean = (self._origin + self._input_sum / self.rows).astype(np.float32)
        if self._cross is None:
            return (self._weights - weights) @ mean
        return (self._target_sum / self.rows).astype(np.float32) - weights @ mean

    def _pull(self, covariance: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """How the inputs go with what the float weights leave of the targets: [inputs, outputs]."""
        assert self._cross is not None
        targets = (self._target_sum / self.rows).astype(np.float32)
        pull = self._cross / self.rows - np.outer(offset, targets) - covariance @ self._weights.T
        if not self._centred:
            pull += np.outer(self._origin + offset, self._shortfall(self._weights))
        return pull

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not sum(len(part[0]) for part in waiting):
            return
        inputs, *targets = (np.concatenate(p, dtype=np.float32) for p in zip(*waiting, strict=True))
        if len(inputs) == self.rows:
            self._origin = inputs.mean(axis=0)
        inputs -= self._origin
        self._gram += inputs.T @ inputs
        self._input_sum += inputs.sum(axis=0)
        if targets:
            cross = inputs.T @ targets[0]
            self._cross = cross if self._cross is None else np.add(self._cross, cross, out=cross)
            self._target_sum += targets[0].sum(axis=0)


def one_blas_thread() -> AbstractContextManager[object]:
    """For SciPy. It and NumPy each bring a BLAS, whose idle threads spin and slow the other's."""
    return _POOLS.limit(limits=1, user_api="blas")


def _add_outer(matrix: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
    """A strip at a time, which spares a second matrix and stays in the cache."""
    for start in range(0, len(matrix), 32):
        matrix[start : start + 32] += np.outer(column[start : start + 32], row)
